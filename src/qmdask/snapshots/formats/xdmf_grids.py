"""The mesh and the values of one of XDMF's uniform grids."""

import math
from itertools import chain
from xml.etree.ElementTree import Element

import numpy as np

from qmdask.base.arrays import Array
from qmdask.snapshots.formats.catalog import ReadOptions
from qmdask.snapshots.formats.mesh import AXES, Mesh
from qmdask.snapshots.formats.xdmf_items import Document, setting

# Each kind of cell: its names, its number in a mixed topology, VTK's number, and its corners.
_CELLS = (
    ("polyvertex", 1, 1, 0),
    ("polyline", 2, 4, 0),
    ("polygon", 3, 7, 0),
    ("triangle", 4, 5, 3),
    ("quadrilateral", 5, 9, 4),
    ("tetrahedron", 6, 10, 4),
    ("pyramid", 7, 14, 5),
    ("wedge", 8, 13, 6),
    ("hexahedron", 9, 12, 8),
    ("edge_3", 34, 21, 3),
    ("quadrilateral_9 quad_9", 35, 28, 9),
    ("triangle_6 tri_6", 36, 22, 6),
    ("quadrilateral_8 quad_8", 37, 23, 8),
    ("tetrahedron_10 tet_10", 38, 24, 10),
    ("pyramid_13", 39, 27, 13),
    ("wedge_15", 40, 26, 15),
    ("wedge_18", 41, 32, 18),
    ("hexahedron_20 hex_20", 48, 25, 20),
    ("hexahedron_24 hex_24", 49, 33, 24),
    ("hexahedron_27 hex_27", 50, 29, 27),
)
_BY_NAME = {name: row[2:] for row in _CELLS for name in row[0].split()}
_BY_NUMBER = {row[1]: row[2:] for row in _CELLS}
_POLYLINE, _LINE, _POLYHEDRON = 4, 3, 16


def mesh_of(document: Document, grid: Element, options: ReadOptions) -> Mesh:
    topology, geometry = (document.child(grid, tag) for tag in ("Topology", "Geometry"))
    if topology is None or geometry is None:
        document.refuse("has a grid without a Topology or a Geometry")
    kind = setting(topology, "TopologyType", "Type")
    form = setting(geometry, "GeometryType", "Type")
    arrays = [document.values(one, options) for one in document.children(geometry, "DataItem")]
    sizes = topology.get("Dimensions") or topology.get("NumberOfElements", "")
    shape = [*map(int, sizes.split())]
    if form.startswith(("origin", "vx")):
        lines = [one.ravel() for one in arrays[::-1]]
        if form.startswith("origin"):  # slowest axis first, as everywhere in XDMF
            origin, spacing = (one.ravel()[-len(shape) :].astype(float) for one in arrays)
            lines = [x + dx * np.arange(n) for x, dx, n in zip(origin, spacing, shape, strict=True)]
        lines = [np.zeros(1)] * (3 - len(lines)) + [one.astype(float) for one in lines]
        return Mesh.of(dict(zip(AXES, lines, strict=True)))
    width = 2 if form == "xy" else 3
    points = np.column_stack([one.ravel() for one in arrays]) if "_" in form else arrays[0]
    points = points.reshape(-1, len(arrays) if "_" in form else width)
    if kind.endswith("smesh"):
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        return Mesh.of({"points": points.reshape(*[1] * (3 - len(shape)), *shape, 3)})
    if (item := document.child(topology, "DataItem")) is None:
        return Mesh.of_points(points)
    corners = document.values(item, options).astype(np.int64)
    if kind == "mixed":
        return _mixed(document, points, corners.ravel().tolist())
    if kind not in _BY_NAME:
        document.refuse(f"has cells of the type {kind}, which is not known")
    number, size = _BY_NAME[kind]
    size = size or int(topology.get("NodesPerElement", 0)) or math.prod(corners.shape[1:])
    corners = corners.reshape(-1, size) - int(topology.get("BaseOffset", 0))
    corners = corners[:, [*map(int, topology.get("Order", "").split())] or slice(None)]
    return Mesh.of_cells(points, [(_LINE if (number, size) == (_POLYLINE, 2) else number, corners)])


def _mixed(document: Document, points: Array, numbers: list[int]) -> Mesh:
    """A mesh from a list that has the type of each cell, and then its corners or its faces."""
    words, types, cells, faces, counts = iter(numbers), [], [], list[list[int]](), []

    def listed(size: int) -> list[int]:
        return [next(words) for _ in range(size or next(words))]

    for kind in words:
        if kind not in _BY_NUMBER and kind != _POLYHEDRON:
            document.refuse(f"has cells of the type {kind}, which is not known")
        number, size = _BY_NUMBER.get(kind, (42, 0))
        own = [listed(0) for _ in range(next(words))] if kind == _POLYHEDRON else []
        cells.append([*dict.fromkeys(chain(*own))] if own else listed(size))
        types.append(_LINE if (number, len(cells[-1])) == (_POLYLINE, 2) else number)
        faces += own
        counts.append(len(own))
    arrays = {"points": Mesh.of_points(points).arrays["points"], "types": np.array(types, "u1")}
    for prefix, lists in {"": cells, **({"face_": faces} if faces else {})}.items():
        arrays[f"{prefix}offsets"] = np.cumsum([0, *map(len, lists)])
        arrays[f"{prefix}connectivity"] = np.concatenate(lists)
    if faces:
        arrays["cell_face_offsets"] = np.cumsum([0, *counts])
        arrays["cell_face_connectivity"] = np.arange(len(faces))
    return Mesh.of(arrays)


def values_of(
    document: Document, attribute: Element, mesh: Mesh, options: ReadOptions
) -> tuple[str, Array]:
    """Whether an attribute lies on each "point" or "cell", and its values with a row for each."""
    arrays = [document.values(one, options) for one in document.children(attribute, "DataItem")]
    if setting(attribute, "ItemType") == "finiteelementfunction":
        return _finite_element(attribute, mesh, *(one.ravel() for one in arrays[:2]))
    place = "cell" if setting(attribute, "Center") == "cell" else "point"
    values = np.column_stack([one.ravel() for one in arrays]) if arrays[1:] else arrays[0]
    width, rest = divmod(values.size, count := mesh.count(place))
    is_scalar = setting(attribute, "AttributeType", "Type") == "scalar"
    if rest or (is_scalar and width not in (1, values.shape[-1])):
        name = attribute.get("Name")
        document.refuse(f"has {values.size:,} values of {name!r} for {count:,} {place}s")
    return place, values.reshape(-1, width)


def obstacle(attribute: Element) -> str:
    """Why an attribute cannot be read, if there is a reason."""
    if setting(attribute, "ItemType") == "finiteelementfunction":
        return ""
    centre = setting(attribute, "Center") or "node"
    return "" if centre in ("node", "cell") else f"lies on the {centre}, not on nodes or cells"


def _finite_element(
    attribute: Element, mesh: Mesh, dofs: Array, vector: Array
) -> tuple[str, Array]:
    """A function in one of FEniCS's checkpoints, whose numbering may change from step to step.

    A continuous linear one lies on the points. Any other gives each cell all of its own values.
    """
    cells = mesh.arrays["connectivity"].reshape(mesh.count("cell"), -1)
    on_cells = vector[dofs.astype(np.int64)].reshape(len(cells), -1)
    is_linear = attribute.get("ElementDegree", "1") == "1"
    if not (is_linear and setting(attribute, "ElementFamily") in ("cg", "q", "p", "lagrange")):
        return "cell", on_cells
    # A cell lists all values of the first component, then those of the second.
    by_corner = on_cells.reshape(len(cells), -1, cells.shape[1]).transpose(0, 2, 1)
    values = np.full((mesh.count("point"), by_corner.shape[2]), np.nan)
    values[cells] = by_corner
    return "point", values
