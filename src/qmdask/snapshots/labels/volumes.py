"""``inner_product="volume"``: the share of space that each row stands for."""

import functools
import math

import numpy as np
import xarray as xr
from scipy.spatial import Delaunay, QhullError

from qmdask.base.arrays import Array
from qmdask.errors import InputError
from qmdask.snapshots.formats import vtk_objects
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.labels import cell_sizes, geometry
from qmdask.snapshots.labels.layout import Field, Layout

_LEAST = 1e-12  # of the largest volume, for what has none: a pole, or a face among solid cells


def volumes(layout: Layout) -> Array:
    """The (n,) volumes of the rows: a cell's own, or a point's share of each cell around it."""
    measured = functools.cache(_measure)
    parts = []
    for field in layout.fields:
        if layout.mesh or geometry.positions(layout, field) is not None:
            placed = geometry.placement(layout, field)
            weights = placed.in_rows(measured(placed.mesh, placed.place))
        else:
            weights = _on_grid(layout, field)
        weights = weights * _latitude_factor(layout, field)
        parts.append(np.maximum(weights, _LEAST * weights.max()))
    return np.concatenate(parts)


def _on_grid(layout: Layout, field: Field) -> Array:
    """The weights of the trapezoidal rule along each dimension."""
    weights = np.ones(field.shape)
    for dim in geometry.spatial_dims(field):
        axis = field.dims.index(dim)
        if field.shape[axis] > 1:
            if (line := geometry.along(layout, field, dim)) is None:
                raise InputError(
                    f"inner_product='volume' needs a mesh, or ordered coordinates, and {dim!r} of "
                    f"variable {field.name!r} has none. Pass mesh=, or the weights themselves."
                )
            widths = np.pad(np.abs(np.diff(line)), 1)
            np.moveaxis(weights, axis, -1)[...] *= (widths[1:] + widths[:-1]) / 2
    return weights.ravel()


def _latitude_factor(layout: Layout, field: Field) -> Array | float:
    for one in layout.coordinates:
        if one.name.lower() in ("lat", "latitude") and {*one.dims} <= {*field.dims}:
            radians = "rad" in str(one.attrs.get("units", ""))
            cosine = np.cos(one.array if radians else np.radians(one.array))
            sizes = dict(zip(field.dims, field.shape, strict=True))
            return np.abs(xr.Variable(one.dims, cosine).set_dims(sizes).values.ravel())
    return 1.0


def _measure(mesh: Mesh, place: str) -> Array:
    if mesh.is_scattered:
        return _around_points(mesh.arrays["points"])
    grid = vtk_objects.unstructured(vtk_objects.to_vtk(mesh))
    size_filter = vtk_objects.vtk_module("vtkFiltersVerdict").vtkCellSizeFilter()
    measures = vtk_objects.arrays_on(vtk_objects.filtered(size_filter, grid), "cell")
    kind = next((one for one in ("Volume", "Area") if measures[one].any()), "Length")
    sizes = np.abs(measures[kind])
    cells = vtk_objects.mesh_of(grid).arrays
    if kind != "Length":
        true = (cell_sizes.volumes if kind == "Volume" else cell_sizes.areas)(cells)
        sizes = np.where(np.isnan(true), sizes, true)
    if place == "cell":
        return sizes
    corners = np.diff(cells["offsets"])
    shares = (sizes / corners).repeat(corners)
    return np.bincount(cells["connectivity"], shares, mesh.count("point"))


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
