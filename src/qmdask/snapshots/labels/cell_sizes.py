"""The true sizes of cells that may be concave or warped, by OpenFOAM's formulas.

VTK cuts a cell into simplices and adds their sizes without their signs, which is too much for a
concave one. Here a volume comes from the cell's faces, by the divergence theorem.
"""

from collections.abc import Mapping

import numpy as np

from qmdask.base.arrays import Array, batches

_POLYGONS, _POLYHEDRON = (7, 9), 42  # VTK's numbers, as are the keys below
# The corners of each face, all turning the same way as seen from outside.
_FACES = {
    12: ("0473", "1265", "0154", "3762", "0321", "4567"),  # a hexahedron
    13: ("012", "354", "0341", "1452", "2530"),  # a wedge
    14: ("0321", "014", "124", "234", "304"),  # a pyramid
}
_FLOATS_A_CELL = 100  # in each temporary array


def areas(mesh: Mapping[str, Array]) -> Array:
    """The area of each polygon and quadrilateral of a mesh's arrays, and NaN for other cells."""
    sizes, chosen = np.full(len(mesh["types"]), np.nan), np.isin(mesh["types"], _POLYGONS)
    for cells in _in_batches(chosen):
        corners, counts = _lists(mesh, "", cells)
        sizes[cells] = np.linalg.norm(_faces(mesh["points"][corners], counts)[0], axis=1)
    return sizes


def volumes(mesh: Mapping[str, Array]) -> Array:
    """The volume of each cell of a mesh's arrays whose faces are known, and NaN for the others."""
    sizes = np.full(len(mesh["types"]), np.nan)
    for kind, faces in _FACES.items():
        for cells in _in_batches(mesh["types"] == kind):
            places = mesh["offsets"][cells, None] + [*map(int, "".join(faces))]
            points = mesh["points"][mesh["connectivity"][places.ravel()]]
            counts = np.tile([*map(len, faces)], len(cells))
            sizes[cells] = _enclosed(points, counts, np.full(len(cells), len(faces)))
    for cells in _in_batches(mesh["types"] == _POLYHEDRON):
        numbers, faces_a_cell = _lists(mesh, "cell_face_", cells)
        corners, counts = _lists(mesh, "face_", numbers)
        sizes[cells] = _enclosed(mesh["points"][corners], counts, faces_a_cell)
    return sizes


def _in_batches(chosen: Array) -> list[Array]:
    cells = np.flatnonzero(chosen)
    return [cells[part] for part in batches(len(cells), _FLOATS_A_CELL)]


def _lists(mesh: Mapping[str, Array], prefix: str, chosen: Array) -> tuple[Array, Array]:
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
