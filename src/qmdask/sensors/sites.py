"""From rows to positions in space, and back."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from qmdask.base.arrays import Array
from qmdask.errors import InputError, warn
from qmdask.snapshots.formats import vtk_objects
from qmdask.snapshots.formats.mesh import AXES, Mesh
from qmdask.snapshots.labels import geometry
from qmdask.snapshots.labels.layout import Field, Layout

_MARGIN = 0.05  # of the domain's size, by which a position may lie outside it


@dataclass(frozen=True)
class Sites:
    """Where a variable has values: (N, len(axes)) points, and their (N, components) rows.

    Attributes:
        cells: the mesh, if the values lie on its cells. The points are then their centres.
    """

    axes: list[str]
    points: Array
    rows: Array
    cells: Mesh | None

    @classmethod
    def of(cls, layout: Layout, field: Field) -> "Sites":
        """A variable's sites. On a grid without a mesh, the axes are its dimensions or indices."""
        placed = geometry.placement(layout, field)
        in_space = layout.mesh or geometry.positions(layout, field) is not None
        axes = list("xyz") if in_space else geometry.spatial_dims(field)
        rows = placed.on_mesh(np.arange(field.rows.start, field.rows.stop))
        cells = placed.mesh if placed.place == "cell" else None
        return cls(axes, placed.mesh.centres(placed.place)[:, : len(axes)], rows, cells)

    @cached_property
    def spanned(self) -> list[str]:
        """The axes along which the data is more than one cell thick."""
        spans = np.ptp(self.points, axis=0)
        return list(compress(self.axes, spans > 1e-6 * spans.max()))  # beyond float32's rounding

    def locate(self, position: dict[str, float]) -> tuple[int, float]:
        """The site of a position and its distance: its cell, at 0, or else the nearest point.

        The position needs every spanned axis.
        """
        if missing := [axis for axis in self.spanned if axis not in position]:
            raise InputError(
                f"A position needs {', '.join(self.axes)}, and {missing[0]} is missing."
            )
        used = [i for i, axis in enumerate(self.axes) if axis in position]
        points, target = self.points[:, used], np.array([position[self.axes[i]] for i in used])
        distances = np.linalg.norm(points - target, axis=1)
        nearest = int(distances.argmin())
        if (cell := self._cell_at(position, nearest)) >= 0:
            return cell, 0.0
        low, high = points.min(axis=0), points.max(axis=0)
        margin = max(_MARGIN, len(points) ** (-1 / len(used))) * (high - low).max()
        if not np.all((low - margin <= target) & (target <= high + margin)):
            raise InputError(
                f"The position {position} lies outside the data, which spans {low.tolist()} to "
                f"{high.tolist()}. Check its units and the order of its axes."
            )
        return nearest, float(distances[nearest])

    def _cell_at(self, position: dict[str, float], nearest: int) -> int:
        """The cell that contains a position, or -1. Across a plane flow, any position will do."""
        if not self.cells:
            return -1
        pairs = zip(self.axes, self.points[nearest], strict=True)
        point = [position[axis] if axis in self.spanned else centre for axis, centre in pairs]
        if "points" not in self.cells.arrays:
            return _cell_of_grid(self.cells, point)
        if not find_spec("vtkmodules"):
            warn("Without the extra 'vtk', a position counts for the cell with the nearest centre.")
            return -1
        return int(self._locator.FindCell(point))

    @cached_property
    def _locator(self) -> Any:
        assert self.cells
        locator = vtk_objects.vtk_module("vtkCommonDataModel").vtkStaticCellLocator()
        locator.SetDataSet(vtk_objects.to_vtk(self.cells))
        locator.BuildLocator()
        return locator

    def rows_at(self, position: dict[str, float]) -> Array:
        """The rows of the site at a position, with a warning if that lies in a hole."""
        site, distance = self.locate(position)
        each_way = len(self.points) ** (1 / (len(self.spanned) or 1))
        even = np.ptp(self.points, axis=0).max() / each_way
        if self.spanned and distance > even:
            neighbour = np.partition(np.linalg.norm(self.points - self.points[site], axis=1), 1)[1]
            if distance > 2 * neighbour:
                warn(
                    f"The position {position} is {distance:.3g} away from the nearest point, which "
                    "is taken. Check that it does not lie inside a body."
                )
        return self.rows[site]


def describe_rows(layout: Layout, rows: Array) -> pd.DataFrame:
    """The row, variable, component and position of each, as far as the data tells them."""
    parts = []
    for field in layout.fields:
        mine = np.flatnonzero((field.rows.start <= rows) & (rows < field.rows.stop))
        if not mine.size:
            continue
        columns = {"row": rows[mine], "variable": field.name}
        with suppress(InputError):  # it is no field in space
            sites = Sites.of(layout, field)
            places = np.argsort(sites.rows.ravel())[rows[mine] - field.rows.start]
            point, component = np.divmod(places, sites.rows.shape[1])
            columns["component"] = component
            columns |= zip(sites.axes, sites.points[point].T, strict=True)
        parts.append(pd.DataFrame(columns, index=mine))
    return pd.concat(parts).sort_index().rename_axis("sensor")


def _cell_of_grid(mesh: Mesh, point: list[float]) -> int:
    """The cell of a rectilinear grid that contains a point, or -1."""
    number = 0
    for axis, value in zip(AXES, point[::-1], strict=True):
        if len(line := mesh.arrays[axis]) > 1:
            if not line.min() <= value <= line.max():
                return -1
            passed = (line[1:-1] <= value) == (line[0] < line[-1])
            number = number * (len(line) - 1) + int(passed.sum())
    return number
