"""``inner_product="volume"`` and ``"auto"``: the share of space that each row stands for."""

import functools
import math
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.spatial import Delaunay, QhullError

from qmdask.base.arrays import Array
from qmdask.errors import InputError
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.formats.vocabulary import is_length
from qmdask.snapshots.labels import cell_sizes, geometry
from qmdask.snapshots.labels.layout import Field, Layout

_LEAST = 1e-12  # of the largest volume, for what has none: a pole, or a face among solid cells
_EVEN = 1.05  # sizes within this ratio are the same, but for the rounding of written coordinates
_LATITUDES = ("lat", "latitude")

_Measure = Callable[[Mesh, str], tuple[Array, bool]]


def volumes(layout: Layout) -> Array:
    """The (n,) volumes of the rows: a cell's own, or a point's share of each cell around it."""
    out, measured = np.empty(layout.size), functools.cache(_measure)
    for field in layout.fields:
        if layout.mesh or geometry.positions(layout, field) is not None:
            placed = geometry.placement(layout, field)
            weights = placed.in_rows(measured(placed.mesh, placed.place)[0])
        else:
            weights = _on_grid(field, _lines(layout, field, every=True))
        out[field.rows] = _finished(weights, _latitude_factor(layout, field))
    return out


def uneven_volumes(layout: Layout) -> Array | None:
    """`volumes` with a mean of 1 for each variable, or None if no variable's are uneven.

    It takes only volumes that are sure. Scattered points may lie around a body or on a surface, and
    two-dimensional longitudes may wrap, so their rows count alike.
    """
    out, measured = None, functools.cache(_measure)
    for field in layout.fields:
        weights = _if_uneven(layout, field, measured)
        if weights is not None and 0 < weights.sum() < np.inf:
            out = np.ones(layout.size) if out is None else out
            np.divide(weights, weights.mean(), out=out[field.rows])
    return out


def _if_uneven(layout: Layout, field: Field, measured: _Measure) -> Array | None:
    """A variable's volumes, if its mesh or grid is known and uneven."""
    if layout.mesh or geometry.positions(layout, field) is not None:
        is_on_globe = any(one.name.lower() in _LATITUDES for one in layout.coordinates)
        if not layout.mesh and (is_on_globe or len(geometry.spatial_dims(field)) not in (2, 3)):
            return None
        placed = geometry.placement(layout, field)
        if placed.mesh.is_scattered:
            return None
        weights, is_even = measured(placed.mesh, placed.place)
        return None if is_even else _finished(placed.in_rows(weights), 1.0)
    lines, factor = _lines(layout, field, every=False), _latitude_factor(layout, field)
    if all(map(_is_even, [factor, *map(np.diff, lines.values())])):
        return None
    return _finished(_on_grid(field, lines), factor)


def _is_even(sizes: Array | float) -> bool:
    return bool(np.abs(sizes).max() <= _EVEN * np.abs(sizes).min())


def _finished(weights: Array, factor: Array | float) -> Array:
    """The weights times the factor, and none of them zero. They are overwritten."""
    weights *= factor
    return np.maximum(weights, _LEAST * weights.max(), out=weights)


def _lines(layout: Layout, field: Field, every: bool) -> dict[str, Array]:
    """The coordinates along each dimension in space, or only along those that surely are."""
    lines = {}
    for dim in geometry.spatial_dims(field):
        if field.shape[field.dims.index(dim)] == 1:
            continue
        line = geometry.along(layout, field, dim)
        if line is None and every:
            raise InputError(
                f"inner_product='volume' needs a mesh, or ordered coordinates, and {dim!r} of "
                f"variable {field.name!r} has none. Pass mesh=, or the weights themselves."
            )
        names = dim, *(one.name for one in layout.coordinates if one.dims == (dim,))
        if line is not None and (every or any(map(is_length, names))):
            lines[dim] = line
    if {"r", "z"} <= lines.keys():  # a ring's area
        lines["r"] = np.pi * lines["r"] * np.abs(lines["r"])
    return lines


def _on_grid(field: Field, lines: dict[str, Array]) -> Array:
    """The weights of the trapezoidal rule along these dimensions."""
    weights = np.ones(field.shape)
    for dim, line in lines.items():
        np.moveaxis(weights, field.dims.index(dim), -1)[...] *= _around(np.abs(np.diff(line)))
    return weights.ravel()


def _around(widths: Array) -> Array:
    """Each point's share of the intervals on its two sides."""
    return np.convolve(widths, [0.5, 0.5])


def _latitude_factor(layout: Layout, field: Field) -> Array | float:
    for one in layout.coordinates:
        if one.name.lower() in _LATITUDES and {*one.dims} <= {*field.dims}:
            radians = "rad" in str(one.attrs.get("units", ""))
            cosine = np.cos(one.array if radians else np.radians(one.array))
            sizes = dict(zip(field.dims, field.shape, strict=True))
            return np.abs(xr.Variable(one.dims, cosine).set_dims(sizes).values.ravel())
    return 1.0


def _measure(mesh: Mesh, place: str) -> tuple[Array, bool]:
    """The size of each "cell" or around each "point", and whether all cells are of one size."""
    radius, power = mesh.arrays.get("radial", (0, 0))
    if "points" not in mesh.arrays:
        lines = {axis: mesh.arrays[axis] for axis in mesh.sizes("point")}
        if power == 1:
            lines["x"] = np.pi * lines["x"] ** 2
        elif power == 2:  # y is then the angle from the pole
            lines["x"] = 4 / 3 * np.pi * lines["x"] ** 3
            lines |= {"y": np.cos(lines["y"]) / 2} if "y" in lines else {}
        widths = [np.abs(np.diff(line)) for line in lines.values()]
        each = widths if place == "cell" else map(_around, widths)
        sizes = functools.reduce(np.multiply.outer, each, np.ones(())).ravel()
        return sizes, all(map(_is_even, widths))
    if mesh.is_scattered:
        return _around_points(mesh.arrays["points"]), False
    cells = cell_sizes.cells_of(mesh)
    sizes = cell_sizes.sizes_of(cells)
    if power:
        sizes = sizes * 2 * np.pi * np.abs(mesh.centres("cell")[:, radius])
    is_even = not sizes.any() or _is_even(sizes[sizes > 0])
    if place == "cell":
        return sizes, is_even
    corners = np.diff(cells["offsets"])
    shares = (sizes / np.maximum(corners, 1)).repeat(corners)
    return np.bincount(cells["connectivity"], shares, mesh.count("point")), is_even


def _around_points(points: Array) -> Array:
    """The volume around each point, from a triangulation that also fills any holes between them."""
    spread = points[:, np.ptp(points, axis=0) > 0].astype(float)
    try:
        cells = Delaunay(spread).simplices
    except (QhullError, ValueError) as error:
        raise InputError(
            "inner_product='volume' found no area or volume between the points. Pass mesh=, or "
            "the weights themselves."
        ) from error
    edges = spread[cells[:, 1:]] - spread[cells[:, :1]]
    sizes = np.abs(np.linalg.det(edges)) / math.factorial(cells.shape[1])
    return np.bincount(cells.ravel(), sizes.repeat(cells.shape[1]), len(points))
