"""The true sizes of cells that may be concave or warped, with NumPy alone.

VTK cuts a cell into simplices and adds their sizes without their signs, which is too much for a
concave one. Here a volume comes from the cell's faces, by the divergence theorem. A
polyhedron's follows OpenFOAM's formulas.
"""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qmdask.base.arrays import Array, batches
from qmdask.snapshots.formats import vtk_objects
from qmdask.snapshots.formats.mesh import Mesh

_Cells = Mapping[str, Array]  # the arrays of an unstructured `Mesh`

_HEXAHEDRON = "0473", "1265", "0154", "3762", "0321", "4567"
_WEDGE, _PYRAMID = ("012", "354", "0341", "1452", "2530"), ("0321", "014", "124", "234", "304")
# Keys are VTK's cell types. A quadratic cell is measured by its corners, which come first.
_LINES, _POLYGON, _POLYHEDRON = (3, 21), 7, 42
_OUTLINES = {5: "012", 22: "012", 8: "0132", 9: "0123", 23: "0123", 28: "0123"}
# The corners of each face, all turning the same way as seen from outside.
_FACES = {
    **dict.fromkeys([10, 24], ("021", "013", "123", "203")),
    11: ("0462", "1375", "0154", "2673", "0231", "4576"),
    **dict.fromkeys([12, 25, 29], _HEXAHEDRON),
    **dict.fromkeys([13, 26], _WEDGE),
    14: _PYRAMID,
}
_OF_GRIDS = {1: 3, 2: 8, 3: 11}  # the type whose corners are numbered as a grid's, by dimension
_FLOATS_A_CELL = 400  # in the temporary arrays, which then stay within the cache


def cells_of(mesh: Mesh) -> _Cells:
    """The arrays of an unstructured mesh, or those of a curvilinear grid as such a mesh."""
    if mesh.grid_shape is None:
        return mesh.arrays
    numbers = np.arange(mesh.count("point")).reshape(tuple(mesh.sizes("point").values()) or -1)
    corners = sliding_window_view(numbers, (2,) * numbers.ndim).reshape(-1, 2**numbers.ndim)
    points = mesh.arrays["points"].reshape(-1, 3)
    return Mesh.of_cells(points, [(_OF_GRIDS[numbers.ndim], corners)]).arrays


def sizes_of(mesh: _Cells) -> Array:
    """The volume of each cell, or if none has one the area, or else the length."""
    types = mesh["types"]
    lengths, areas, volumes = sizes = np.zeros((3, len(types)))
    for kind in np.unique(types).tolist():
        for cells in _in_batches(types == kind):
            if kind in _LINES:
                first, second = _corners(mesh, cells, "01")
                lengths[cells] = np.linalg.norm(second - first, axis=0)
            elif kind in _OUTLINES:
                normals = _normals(_corners(mesh, cells, _OUTLINES[kind]))
                areas[cells] = np.linalg.norm(normals, axis=0)
            elif kind == _POLYGON:
                corners, counts = _lists(mesh, "", cells)
                areas[cells] = np.linalg.norm(_faces(mesh["points"][corners], counts)[0], axis=1)
            elif kind in _FACES:
                volumes[cells] = _within_faces(mesh, cells, _FACES[kind])
            elif kind == _POLYHEDRON:
                numbers, faces_a_cell = _lists(mesh, "cell_face_", cells)
                corners, counts = _lists(mesh, "face_", numbers)
                volumes[cells] = _enclosed(mesh["points"][corners], counts, faces_a_cell)
            elif kind > 2:  # the others are points
                sizes[:, cells] = np.nan
    if np.isnan(sizes).any():
        sizes = np.where(np.isnan(sizes), _by_vtk(mesh), sizes)
    return next((one for one in sizes[::-1] if one.any()), lengths)


def _by_vtk(mesh: _Cells) -> Array:
    """(3, cells) lengths, areas and volumes. Only VTK's own readers make cells that need this."""
    size_filter = vtk_objects.vtk_module("vtkFiltersVerdict").vtkCellSizeFilter()
    grid = vtk_objects.filtered(size_filter, vtk_objects.to_vtk(Mesh.of(mesh)))
    measures = vtk_objects.arrays_on(grid, "cell")
    return np.abs([measures[kind] for kind in ("Length", "Area", "Volume")])


def _corners(mesh: _Cells, cells: Array, numbers: str) -> Array:
    """(corners, 3, cells) some corners of cells of one type, from the first of them."""
    places = mesh["offsets"][cells] + np.array([*map(int, numbers)])[:, None]
    points = mesh["points"].take(mesh["connectivity"][places], axis=0).transpose(0, 2, 1)
    return np.subtract(points, points[0], dtype=float, order="C")


def _normals(corners: Array) -> Array:
    """(3, cells) the normals of triangles or quadrilaterals, each as long as its area."""
    return np.cross(corners[2] - corners[0], corners[-1] - corners[1], axis=0) / 2


def _within_faces(mesh: _Cells, cells: Array, faces: tuple[str, ...]) -> Array:
    """The volumes of cells of one type. A warped face is a fan about its middle."""
    corners = _corners(mesh, cells, "01234567"[: int(max("".join(faces))) + 1])
    outlines = (corners[[*map(int, face)]] for face in faces)
    return np.abs(sum((_normals(one) * one.mean(axis=0)).sum(axis=0) for one in outlines)) / 3


def _in_batches(chosen: Array) -> list[Array]:
    cells = np.flatnonzero(chosen)
    return [cells[part] for part in batches(len(cells), _FLOATS_A_CELL)]


def _lists(mesh: _Cells, prefix: str, chosen: Array) -> tuple[Array, Array]:
    """Some of a mesh's lists one after another, and the length of each."""
    offsets = mesh[f"{prefix}offsets"]
    counts = offsets[chosen + 1] - offsets[chosen]
    places = np.repeat(offsets[chosen] - _starts(counts), counts) + np.arange(counts.sum())
    return mesh[f"{prefix}connectivity"][places], counts


def _enclosed(corners: Array, counts: Array, faces_a_cell: Array) -> Array:
    """The volume within each cell's faces. It is NaN if they do not close, or turn unlike."""
    normals, centres = _faces(corners, counts)
    middles = _sums(centres, faces_a_cell) / faces_a_cell[:, None]
    pyramids = np.vecdot(normals, centres - middles.repeat(faces_a_cell, axis=0)) / 3
    leak = np.linalg.norm(_sums(normals, faces_a_cell), axis=1)
    is_closed = leak <= 1e-6 * _sums(np.linalg.norm(normals, axis=1), faces_a_cell)
    return np.where(is_closed, np.abs(_sums(pyramids, faces_a_cell)), np.nan)


def _faces(corners: Array, counts: Array) -> tuple[Array, Array]:
    """Each polygon's normal, as long as its area, and its centre. It is a fan about its middle."""
    middles = _sums(corners.astype(float), counts) / counts[:, None]
    spokes = corners - middles.repeat(counts, axis=0)
    following = np.arange(1, len(corners) + 1)
    following[counts.cumsum() - 1] = _starts(counts)
    triangles = np.cross(spokes, spokes[following]) / 2
    sizes = np.linalg.norm(triangles, axis=1, keepdims=True)
    moments, totals = _sums(sizes * (spokes + spokes[following]) / 3, counts), _sums(sizes, counts)
    return _sums(triangles, counts), middles + moments / np.where(totals, totals, 1)


def _starts(counts: Array) -> Array:
    return counts.cumsum() - counts


def _sums(values: Array, counts: Array) -> Array:
    return np.add.reduceat(values, _starts(counts))
