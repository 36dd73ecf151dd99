"""A mesh as plain arrays."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from fastcrc import crc32

from qmdask.base.arrays import Array
from qmdask.errors import InputError

AXES = ("z", "y", "x")  # VTK numbers the points of a grid with x running fastest

# VTK's numbers for the cell types whose corners meshio lists in VTK's order.
_TYPES = {"vertex": 1, "line": 3, "triangle": 5, "polygon": 7, "quad": 9, "tetra": 10}
_TYPES |= {"hexahedron": 12, "wedge": 13, "pyramid": 14, "line3": 21, "triangle6": 22, "quad8": 23}
_TYPES |= {"tetra10": 24, "hexahedron20": 25, "wedge15": 26, "quad9": 28, "hexahedron27": 29}


class _Checksums(NamedTuple):
    cells: int
    points: int
    in_any_order: int  # of the points


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points and cells, as VTK numbers them. The arrays' names are part of the store's format.

    - A rectilinear grid has "x", "y" and "z".
    - A curvilinear grid has "points", of shape (nz, ny, nx, 3).
    - Any other has "points" (N, 3), and "types", "offsets" and "connectivity" for its cells. With
      polyhedra it also has "face_offsets" and "face_connectivity", which give the points of each
      face, and "cell_face_offsets" and "cell_face_connectivity", which give each cell's faces.
    - One that stands for a body of revolution also has "radial": the number of the coordinate that
      is its radius, from 0 for x, and then 1 about an axis or 2 about a point.

    Attributes:
        checksums: of the cells and the points. They compare meshes even `without_arrays`.
    """

    arrays: Mapping[str, Array]
    checksums: _Checksums

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> "Mesh":
        cells = [arrays[name] for name in ("offsets", "connectivity") if name in arrays]
        cells = [np.asarray(one, np.int64) for one in cells]
        points = [arrays[name] for name in ("points", *AXES) if name in arrays]
        bits = sum(int(np.sum(one.view(f"u{one.itemsize}"), dtype=np.uint64)) for one in points)
        return cls(arrays, _Checksums(_checksum(cells), _checksum(points), bits))

    @classmethod
    def of_cells(cls, points: Array, blocks: list[tuple[int, Array]]) -> "Mesh":
        """A mesh of (N, 1 to 3) points, and (cells, corners) point numbers for each VTK type."""
        counts, sizes = zip(*(cells.shape for _, cells in blocks), strict=True)
        corners = np.concatenate([cells.ravel() for _, cells in blocks])
        arrays = {
            "points": np.pad(points, [(0, 0), (0, 3 - points.shape[1])]),
            "types": np.repeat([kind for kind, _ in blocks], counts).astype(np.uint8),
            "offsets": np.append(0, np.repeat(sizes, counts).cumsum()),
            "connectivity": corners.astype(np.int64),
        }
        return cls.of(arrays)

    @classmethod
    def of_points(cls, points: Array) -> "Mesh":
        """Scattered points, each a cell of its own."""
        return cls.of_cells(points, [(1, np.arange(len(points))[:, None])])

    def without_arrays(self) -> "Mesh":
        return Mesh({}, self.checksums)

    def has_centres_of(self, other: "Mesh", place: str) -> bool:
        """Whether each "point" or "cell" lies where the other mesh's does, but for rounding."""
        ours, theirs = self.centres(place), other.centres(place)
        return ours.shape == theirs.shape and abs(ours - theirs).max() <= 1e-5 * abs(ours).max()

    @property
    def grid_shape(self) -> tuple[int, ...] | None:
        """The (nz, ny, nx) points of a grid, or None for any other mesh."""
        if "points" not in self.arrays:
            return tuple(len(self.arrays[axis]) for axis in AXES)
        return self.arrays["points"].shape[:-1] if "types" not in self.arrays else None

    @property
    def is_scattered(self) -> bool:
        return "types" in self.arrays and bool(np.all(self.arrays["types"] <= 2))

    def sizes(self, place: str) -> dict[str, int]:
        """The dimensions of the values on each "point" or "cell"."""
        if self.grid_shape is None:
            return {place: len(self.arrays["points" if place == "point" else "types"])}
        sides = {axis: size for axis, size in zip(AXES, self.grid_shape, strict=True) if size > 1}
        return sides if place == "point" else {f"cell_{a}": size - 1 for a, size in sides.items()}

    def count(self, place: str) -> int:
        return math.prod(self.sizes(place).values())

    def centres(self, place: str) -> Array:
        """(count, 3) each point, or the average of each cell's corners."""
        if "points" in self.arrays:
            points = np.asarray(self.arrays["points"], float)
        else:
            lines = np.meshgrid(*(self.arrays[axis] for axis in AXES), indexing="ij")
            points = np.stack(lines[::-1], axis=-1)
        if place == "cell" and self.grid_shape is None:
            offsets, corners = self.arrays["offsets"], self.arrays["connectivity"]
            sums = [np.add.reduceat(column[corners], offsets[:-1]) for column in points.T]
            return np.column_stack(sums) / np.diff(offsets)[:, None]
        for axis in range(3) if place == "cell" else ():
            if points.shape[axis] > 1:
                points = (np.delete(points, 0, axis) + np.delete(points, -1, axis)) / 2
        return points.reshape(-1, 3)

    def positions(self) -> dict[str, tuple[tuple[str, ...], Array]]:
        """The dimensions and values of the points' coordinates."""
        sizes = self.sizes("point")
        if "points" not in self.arrays:
            return {axis: ((axis,), self.arrays[axis]) for axis in sizes}
        xyz = self.arrays["points"].reshape(*sizes.values(), 3)
        prefix = "" if "point" in sizes else "point_"  # on a grid the dimensions take x, y and z
        return {prefix + axis: (tuple(sizes), xyz[..., i]) for i, axis in enumerate("xyz")}


def mesh_of_meshio(points: Any, cells: Any) -> Mesh:
    """The mesh of meshio's points and blocks of cells."""
    if unknown := {block.type for block in cells} - _TYPES.keys():
        raise InputError(f"Cells of the type {min(unknown)} are not known. Save the mesh as .vtu.")
    blocks = [(_TYPES[block.type], block.data) for block in cells]
    return Mesh.of_cells(points, blocks) if blocks else Mesh.of_points(points)


def _checksum(arrays: list[Any]) -> int:
    total = 0
    for array in arrays:
        total = crc32.iscsi(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, total)
    return total
