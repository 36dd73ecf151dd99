"""How the rows of one variable become a picture: a curve, a plane of a grid, or triangles."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation

from qmdask.base.arrays import Array
from qmdask.errors import InputError
from qmdask.snapshots import Field, Layout
from qmdask.snapshots.formats import vtk_objects
from qmdask.snapshots.formats.vocabulary import direction_of
from qmdask.snapshots.labels import geometry

# Names come from users' files. Matplotlib would typeset what stands between dollar signs.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


class Picture(ABC):
    """One view of a variable.

    Attributes:
        rows: those of the matrix that it needs, ascending.
        axes: the names of the one or two that it is drawn along.
        where: says which slice it is.
        proportion: its height over its width, or None if its axes have no common unit.
    """

    rows: Array
    axes: list[str]
    where = ""
    proportion: float | None = None

    @abstractmethod
    def arrange(self, values: Array) -> Array:
        """From the values of ``rows`` to (..., components)."""

    @abstractmethod
    def draw(self, ax: Axes, values: Array, **style: Any) -> Any:
        """Draw one number for each place. Returns the artist."""

    def redraw(self, artist: Any, values: Array) -> None:
        """Give other numbers to what `draw` returned."""
        artist.set_array(values)


def picture_of(layout: Layout, field: Field, at: Mapping[str, Any]) -> Picture:
    on_axes = layout.mesh and "points" not in layout.mesh.arrays and {*field.dims} & {"x", "y", "z"}
    if (layout.mesh and not on_axes) or geometry.positions(layout, field) is not None:
        return _Triangles(geometry.placement(layout, field), at)
    return GridSlice(layout, field, at)


class GridSlice(Picture):
    """An index for all dimensions but one or two. By default the shortest are cut in the middle."""

    def __init__(self, layout: Layout, field: Field, at: Mapping[str, Any]) -> None:
        sizes = dict(zip(field.dims, field.shape, strict=True))
        for dim, index in at.items():
            size = sizes.get(dim, 0)
            if not (isinstance(index, Integral) and -size <= int(index) < size):
                raise InputError(f"at= cannot cut {dim!r} at {index!r}. Give indices into {sizes}.")
        space = [dim for dim in sizes if dim not in at and dim != geometry.component_dim(field)]
        space.sort(key=lambda dim: direction_of(dim) != "x")  # x and longitude run across
        free = sorted(space, key=lambda dim: -sizes[dim])
        if not free:
            raise InputError(
                f"A single point of {field.name!r} makes no picture. Leave an axis uncut."
            )
        halved = [dim for i, dim in enumerate(free) if i > 1 or (i and sizes[dim] == 1)]
        middle = {dim: sizes[dim] // 2 for dim in halved}
        cut = {dim: int(index) % sizes[dim] for dim, index in {**at, **middle}.items()}
        mesh = np.ix_(*([cut[dim]] if dim in cut else np.arange(sizes[dim]) for dim in sizes))
        self.rows = field.rows.start + np.ravel_multi_index(mesh, field.shape).ravel()
        self.where = "".join(f", slice {index} along {dim}" for dim, index in cut.items())

        kept, drawn = ([dim for dim in dims if dim not in cut] for dims in (sizes, space))
        self.axes, self._shape = drawn, [sizes[dim] for dim in kept]
        self._order = [kept.index(dim) for dim in (*drawn, *(d for d in kept if d not in drawn))]
        units = {one.name: one.attrs.get("units") for one in layout.coordinates}
        lines = [geometry.along(layout, field, dim) for dim in drawn]
        self._lines = [
            (np.arange(sizes[dim]), f"index along {dim}")
            if line is None
            else (line, titled(dim, units.get(dim)))
            for dim, line in zip(drawn, lines, strict=True)
        ]
        # degrees_east and degrees_north are one scale.
        scales = {str(units.get(dim)).partition("_")[0] for dim in drawn}
        if len(drawn) == 2 and all(line is not None for line in lines) and len(scales) == 1:
            self.proportion = float(np.ptp(self._lines[1][0]) / np.ptp(self._lines[0][0]))

    @property
    def is_curve(self) -> bool:
        return len(self._lines) == 1

    def arrange(self, values: Array) -> Array:
        ordered = values.reshape(self._shape).transpose(self._order)
        return ordered.reshape(*ordered.shape[: len(self._lines)], -1)

    def draw(self, ax: Axes, values: Array, **style: Any) -> Any:
        (x, across), *others = self._lines
        ax.set_xlabel(across, **VERBATIM)
        if self.is_curve:
            return ax.plot(x, values, **style)[0]
        ax.set_ylabel(others[0][1], **VERBATIM)
        ax.set_aspect("equal" if self.proportion else "auto")
        return ax.pcolormesh(x, others[0][0], values.T, shading="nearest", rasterized=True, **style)

    def redraw(self, artist: Any, values: Array) -> None:
        if self.is_curve:
            artist.set_ydata(values)
        else:
            artist.set_array(values.T)


class _Triangles(Picture):
    """A flat mesh, a slice of a solid one, or scattered points, seen along one axis.

    By default that is the one along which it is thinnest, and a slice goes through its middle.
    """

    def __init__(self, placed: geometry.Placement, at: Mapping[str, Any]) -> None:
        self._placed, arrays = placed, placed.mesh.arrays
        self.rows = np.arange(placed.field.rows.start, placed.field.rows.stop)
        listed = "points" in arrays
        points = arrays["points"].reshape(-1, 3).T if listed else [arrays[a] for a in "xyz"]
        low, high = (np.array([end(line) for line in points], float) for end in (np.min, np.max))
        normal = 2 - int(np.argmin((high - low)[::-1]))
        level = (low[normal] + high[normal]) / 2
        for axis, value in at.items():
            if len(at) > 1 or axis not in ("x", "y", "z") or not isinstance(value, Real):
                raise InputError(
                    f"On a mesh, at= takes one position such as {{'z': 0.5}}, not {at}."
                )
            normal, level = "xyz".index(axis), float(value)
        self.axes = [axis for axis in "xyz" if axis != "xyz"[normal]]
        if not low[normal] <= level <= high[normal]:
            raise InputError(
                f"at= lies outside the mesh, which spans {low[normal]:g} to {high[normal]:g}."
            )

        self._plane = None
        if placed.mesh.is_scattered:
            xyz, self._sources = self._nearest(np.array(points).T, normal, level)
            corners = None
        else:
            xyz, corners = self._cut(normal, level, high[normal] - low[normal])
        # A plane that meets every cell, as in OpenFOAM's two-dimensional cases, is the whole mesh.
        total = placed.mesh.count("point" if placed.mesh.is_scattered else "cell")
        is_cut = self._plane or placed.mesh.is_scattered
        if len(xyz) and is_cut and len(np.unique(self._sources)) < total:
            self.where = f", slice at {'xyz'[normal]} = {level:.3g}"
        x, y = np.delete(xyz, normal, axis=1).T
        try:
            self._triangles = Triangulation(x, y, corners)
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"{placed.field.name!r} has no area to draw across {'xyz'[normal]} = {level:g}. "
                "Choose another slice with at=, or write it for ParaView with write_fields."
            ) from error
        self.proportion = float(np.ptp(y) / np.ptp(x))

    def arrange(self, values: Array) -> Array:
        placed = self._placed
        on_mesh = placed.on_mesh(values)
        if placed.mesh.is_scattered or placed.place == "cell":
            return on_mesh[self._sources]
        found = vtk_objects.arrays_on(self._surface({"point": {"values": on_mesh}}), "point")
        return found["values"].reshape(-1, on_mesh.shape[1])

    def draw(self, ax: Axes, values: Array, **style: Any) -> Any:
        ax.set(xlabel=self.axes[0], ylabel=self.axes[1], aspect="equal", xmargin=0, ymargin=0)
        triangles, style = self._triangles, {"rasterized": True, **style}
        if self._placed.place == "cell" and not self._placed.mesh.is_scattered:
            return ax.tripcolor(triangles, facecolors=values, **style)
        if self._placed.mesh.is_scattered and _are_slivers(triangles):
            ax.margins(0.03)
            return ax.scatter(triangles.x, triangles.y, s=12, c=values, **style)
        masked = np.isnan(values)[triangles.triangles].any(axis=1)
        triangles = Triangulation(triangles.x, triangles.y, triangles.triangles, masked)
        return ax.tripcolor(triangles, values, shading="gouraud", **style)

    def _nearest(self, points: Array, normal: int, level: float) -> tuple[Array, Array]:
        """The points of a plane, or of a cloud about one layer's worth near it."""
        distance, spans = np.abs(points[:, normal] - level), np.ptp(points, axis=0)
        flat = spans[normal] < 0.01 * spans.max()
        count = len(points) if flat else math.ceil(len(points) ** (2 / 3))
        near = np.flatnonzero(distance <= np.sort(distance)[count - 1])
        return points[near], near

    def _cut(self, normal: int, level: float, thickness: float) -> tuple[Array, Array]:
        mesh = self._placed.mesh
        if vtk_objects.to_vtk(mesh).GetMaxSpatialDimension() == 3 and thickness:
            self._plane = vtk_objects.vtk_module("vtkCommonDataModel").vtkPlane()
            self._plane.SetNormal(np.eye(3)[normal])
            self._plane.SetOrigin(np.eye(3)[normal] * level)
        surface = self._surface({"cell": {"numbers": np.arange(mesh.count("cell"))}})
        if not surface.GetNumberOfPolys():
            return np.empty((0, 3)), np.empty((0, 3), int)
        self._sources = vtk_objects.arrays_on(surface, "cell")["numbers"]
        corners = vtk_objects.to_numpy(surface.GetPolys().GetConnectivityArray())
        return vtk_objects.to_numpy(surface.GetPoints().GetData()), corners.reshape(-1, 3)

    def _surface(self, data: Mapping[str, Mapping[str, Array]]) -> Any:
        core = vtk_objects.vtk_module("vtkFiltersCore")
        if self._plane:
            (first := core.vtkCutter()).SetCutFunction(self._plane)
        else:
            first = vtk_objects.vtk_module("vtkFiltersGeometry").vtkDataSetSurfaceFilter()
        (second := core.vtkTriangleFilter()).PassVertsOff()
        second.PassLinesOff()
        grid = vtk_objects.to_vtk(self._placed.mesh, data)
        return vtk_objects.filtered(second, vtk_objects.filtered(first, grid))


def _are_slivers(triangles: Triangulation) -> bool:
    """Whether triangles are as thin as those that span a curve, such as an airfoil's outline."""
    corners = (triangles.x + 1j * triangles.y)[triangles.triangles]
    sides = np.abs(corners - np.roll(corners, 1, axis=1))
    on_edge = (triangles.neighbors < 0).sum() > len(triangles.x) / 4
    return bool(on_edge and np.median(sides.max(axis=1) / sides.min(axis=1)) > 5)


def titled(name: str, units: object) -> str:
    return f"{name} ({units})" if units and str(units) not in name else name
