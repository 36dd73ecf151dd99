"""Where in space the values of a field lie: on its mesh, or on what its coordinates span."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from qmdask.base.arrays import Array
from qmdask.errors import InputError
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.formats.vocabulary import direction_of, is_position
from qmdask.snapshots.labels.layout import Field, Layout, are_unnamed, show_shape


@dataclass(frozen=True)
class Placement:
    """A field on each "point" or "cell". ``axes`` puts it in their order, with components last."""

    mesh: Mesh
    field: Field
    place: str
    axes: tuple[int, ...]

    def on_mesh(self, values: Array) -> Array:
        """Reshape the field's rows to (points or cells, components)."""
        shaped = values.reshape(self.field.shape).transpose(self.axes)
        return shaped.reshape(self.mesh.count(self.place), -1)

    def in_rows(self, values: Array) -> Array:
        """Spread a value for each point or cell to one for each of the field's rows."""
        shape = [self.field.shape[axis] for axis in self.axes]
        repeated = values.repeat(math.prod(shape) // len(values))
        return repeated.reshape(shape).transpose(np.argsort(self.axes)).ravel()


def with_mesh(layout: Layout, mesh: Mesh) -> Layout:
    """The layout on a mesh, which every field must fit. Unnamed axes get the mesh's names."""
    fields = []
    for field in layout.fields:
        placed = _on(mesh, field)
        if are_unnamed(field.dims) and field.shape[placed.axes[0]] == mesh.count(placed.place):
            further = (f"component_{i}" for i in range(2, len(field.shape)))
            names = [placed.place, "component", *further]
            field = replace(field, dims=tuple(names[i] for i in np.argsort(placed.axes)))
        fields.append(field)
    stacked = Layout.stacking(fields, layout.time, layout.coordinates)
    return replace(stacked, mesh=mesh, parts=layout.parts)


def fields_of(layout: Layout, matrix: Any) -> xr.Dataset:
    """`Layout.to_dataset`, with the positions on any mesh."""
    fields, positions = layout.to_dataset(matrix), _mesh_coordinates(layout)
    return fields.assign_coords({key: one for key, one in positions.items() if key not in fields})


def _mesh_coordinates(layout: Layout) -> dict[str, tuple[tuple[str, ...], Array]]:
    """The positions of the mesh's points or cells, for the fields that have no coordinates."""
    found: dict[str, tuple[tuple[str, ...], Array]] = {}
    for field in layout.fields if layout.mesh else ():
        if any({*one.dims} & {*field.dims} for one in layout.coordinates):
            continue
        placed = placement(layout, field)
        mesh, place, sizes = placed.mesh, placed.place, [field.shape[i] for i in placed.axes]
        sizes = sizes[: np.searchsorted(np.cumprod(sizes), mesh.count(place)) + 1]
        dims = tuple(field.dims[axis] for axis in placed.axes[: len(sizes)])
        if "points" not in mesh.arrays and len(dims) == len(mesh.sizes(place)):
            for dim, name in zip(dims, mesh.sizes(place), strict=True):
                line = mesh.arrays[name[-1]]
                found[name] = (dim,), line if place == "point" else (line[1:] + line[:-1]) / 2
            continue
        for axis, column in zip("xyz", mesh.centres(place).T, strict=True):
            name = axis if place == "point" else f"cell_{axis}"
            found[f"{name}_position" if name in dims else name] = dims, column.reshape(sizes)
    return found


def placement(layout: Layout, field: Field) -> Placement:
    """Place a field on the layout's mesh, or else on points or a grid, perhaps one of indices."""
    if layout.mesh:
        return _on(layout.mesh, field)
    space = spatial_dims(field)
    if len(space) > 3 or not space:
        raise InputError(
            f"Variable {field.name!r} has shape {show_shape(field.dims, field.shape)}, which is no "
            "field in space. Attach a mesh with mesh=, or use a format of arrays such as .nc."
        )
    order = [*space[::-1], *(dim for dim in field.dims if dim not in space)]
    axes = tuple(field.dims.index(dim) for dim in order)
    shape = [1] * (3 - len(space)) + [field.shape[axis] for axis in axes[: len(space)]]
    if (points := positions(layout, field)) is None:
        lines = [
            line if (line := along(layout, field, dim)) is not None else np.arange(size)
            for dim, size in zip(space, shape[::-1], strict=False)
        ]
        arrays = dict(zip("xyz", [*lines, [0], [0]], strict=False))
        mesh = Mesh.of({axis: np.asarray(line, float) for axis, line in arrays.items()})
    elif len(space) == 1:
        mesh = Mesh.of_points(points)
    else:
        mesh = Mesh.of({"points": points.reshape(*shape, 3)})
    return Placement(mesh, field, "point", axes)


def component_dim(field: Field) -> str | None:
    named = (dim for dim in field.dims if re.match(r"comp|channel|vector|ndim", dim.lower()))
    short = len(field.shape) > 1 and are_unnamed(field.dims) and field.shape[-1] <= 3
    found = next(named, field.dims[-1] if short or len(field.shape) > 3 else None)
    return found if len(field.dims) > 1 else None


def spatial_dims(field: Field) -> list[str]:
    """A field's dimensions in space, ordered x, y, z where names tell: longitude, then latitude."""
    dims = [dim for dim in field.dims if dim != component_dim(field)]
    known = sorted((dim for dim in dims if direction_of(dim)), key=lambda dim: direction_of(dim))
    across = [dim for dim in known if direction_of(dim) == "x"]
    return known if len(known) == len(dims) else across + [dim for dim in dims if dim not in across]


def along(layout: Layout, field: Field, dim: str) -> Array | None:
    """The numbers that label one dimension, if they rise or fall."""
    for one in layout.coordinates:
        labels = one.dims == (dim,) and (one.name == dim or is_position(one.name))
        if labels and one.array.dtype.kind in "iuf":
            line = one.array.astype(float)
            if abs(np.sign(np.diff(line)).sum()) == len(line) - 1:
                return line
    return None


def positions(layout: Layout, field: Field) -> Array | None:
    """The (points, 3) positions, x running fastest, if coordinates give one for each point."""
    space, columns = spatial_dims(field), {}
    for one in layout.coordinates:
        lists_points = one.dims[:1] == tuple(space) and one.name.endswith("coordinates")
        if sorted(one.dims) == sorted(space) and is_position(one.name):
            order = [one.dims.index(dim) for dim in space[::-1]]
            columns[direction_of(one.name)] = one.array.transpose(order).ravel()
        elif lists_points and one.array.ndim == 2:
            columns |= dict(zip("xyz", one.array.T, strict=False))
    if len(columns) < 2:
        return None
    zeros = np.zeros(len(next(iter(columns.values()))))
    return np.column_stack([columns.get(axis, zeros) for axis in "xyz"]).astype(float)


def _on(mesh: Mesh, field: Field) -> Placement:
    shape, straight = field.shape, tuple(range(len(field.shape)))
    named_cells = any(dim.startswith("cell") for dim in field.dims)
    for place in ("cell", "point") if named_cells else ("point", "cell"):
        sides, count = tuple(mesh.sizes(place).values()), mesh.count(place)
        named = [direction_of(dim) for dim in field.dims[: len(sides)]]
        turned = len(sides) > 1 and named[::-1] == [*map(direction_of, mesh.sizes(place))]
        if (shape[: len(sides)] == sides and not turned) or shape[:1] == (count,):
            return Placement(mesh, field, place, straight)
        if shape[: len(sides)] == sides[::-1]:  # a grid's values as (x, y, z)
            axes = straight[: len(sides)][::-1] + straight[len(sides) :]
            return Placement(mesh, field, place, axes)
        if shape[-1:] == (count,):
            return Placement(mesh, field, place, straight[-1:] + straight[:-1])
    raise InputError(
        f"Variable {field.name!r} has shape {show_shape(field.dims, shape)}, and the mesh has "
        f"{mesh.count('point'):,} points and {mesh.count('cell'):,} cells. Check the mesh and "
        "time_axis=. Give the rows of each component of a stacked matrix in variables=."
    )
