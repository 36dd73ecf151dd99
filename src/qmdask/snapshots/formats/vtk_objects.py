"""Converts between VTK's data objects and plain arrays."""

import importlib
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.snapshots.formats.catalog import require
from qmdask.snapshots.formats.mesh import AXES, Mesh

_HIDDEN = {"point": 2, "cell": 32}  # bits of vtkGhostType, in which 1 marks a duplicate
_TURNED = "qmdask_turned_axes"
_Data = Mapping[str, Mapping[str, Array]]  # the arrays on each "point" and "cell"
_CELL_ARRAYS = {
    "": "GetCells",
    "face_": "GetPolyhedronFaces",
    "cell_face_": "GetPolyhedronFaceLocations",
}


def vtk_module(name: str, purpose: object = "a mesh") -> Any:
    require("vtkmodules", "vtk", purpose, package="vtk", verb="Working with")
    return importlib.import_module(f"vtkmodules.{name}")


def to_numpy(array: Any) -> Array:
    return vtk_module("util.numpy_support").vtk_to_numpy(array)


def filtered(algorithm: Any, *inputs: Any) -> Any:
    for one in inputs:
        algorithm.AddInputDataObject(one)
    algorithm.Update()
    return algorithm.GetOutputDataObject(0)


def unstructured(*parts: Any) -> Any:
    """The parts as one unstructured grid, with the arrays that all of them have."""
    append = vtk_module("vtkFiltersCore").vtkAppendFilter()
    if not all(part.IsA("vtkPointSet") for part in parts):  # it would round a grid's points
        append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
    return filtered(append, *parts)


def joined(parts: Sequence[Any]) -> Any:
    return parts[0] if len(parts) == 1 else unstructured(*parts)


def joined_meshes(meshes: Sequence[Mesh]) -> Mesh:
    return meshes[0] if len(meshes) == 1 else mesh_of(unstructured(*map(to_vtk, meshes)))


def blocks(data: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """The data sets in an object that are not empty, at any depth, with their names or numbers."""
    if data is not None and data.IsA("vtkCompositeDataSet"):
        cursor = data.NewIterator()
        cursor.InitTraversal()
        while not cursor.IsDoneWithTraversal():
            own = cursor.HasCurrentMetaData() and cursor.GetCurrentMetaData().Get(data.NAME())
            label = own or cursor.GetCurrentFlatIndex() - 1
            yield from blocks(cursor.GetCurrentDataObject(), f"{name} {label}".strip())
            cursor.GoToNextItem()
    elif data is not None and data.IsA("vtkDataSet") and data.GetNumberOfPoints():
        yield name, data


def attributes(data: Any, place: str) -> Any:
    return data.GetPointData() if place == "point" else data.GetCellData()


def arrays_on(data: Any, place: str) -> dict[str, Array]:
    table = attributes(data, place)
    found = filter(None, map(table.GetArray, range(table.GetNumberOfArrays())))
    return {array.GetName(): to_numpy(array) for array in found}


def names_in(data: Any) -> set[str]:
    names = {*arrays_on(data, "point"), *arrays_on(data, "cell")}
    return {name for name in names if name and not name.startswith("vtk")}


def add_array(data: Any, place: str, name: str, values: Array) -> None:
    (array := _wrapped(values)).SetName(name)
    attributes(data, place).AddArray(array)


def to_points(positions: Array) -> Any:
    (points := vtk_module("vtkCommonCore").vtkPoints()).SetData(_wrapped(positions))
    return points


def _wrapped(values: Array) -> Any:
    return vtk_module("util.numpy_support").numpy_to_vtk(np.ascontiguousarray(values))


def values_of(data: Any) -> dict[str, dict[str, Array]]:
    """The arrays on points and on cells, with NaN where VTK marks them as unused."""
    found = {}
    for place, hidden in _HIDDEN.items():
        arrays = arrays_on(data, place)
        # A grid's pieces are merged, so there a duplicate is the only copy that is left.
        unused = (arrays.pop("vtkGhostType", 0) & (hidden | (not hasattr(data, "GetExtent")))) != 0
        unused |= arrays.pop("vtkValidPointMask", 1) == 0
        if np.any(unused):
            arrays = {key: np.where(unused, np.float32("nan"), a.T).T for key, a in arrays.items()}
        found[place] = arrays
    return found


def mesh_of(data: Any) -> Mesh:
    if data.IsA("vtkImageData") and not data.GetDirectionMatrix().IsIdentity():
        data = filtered(vtk_module("vtkFiltersGeneral").vtkImageDataToPointSet(), data)
    if hasattr(data, "GetExtent"):
        shape = (np.diff(np.reshape(data.GetExtent(), (3, 2)))[::-1, 0] + 1).tolist()
        if data.IsA("vtkPointSet"):
            return Mesh.of({"points": to_numpy(data.GetPoints().GetData()).reshape(*shape, 3)})
        strides = [math.prod(shape[i + 1 :]) for i in range(3)]
        lines = [[data.GetPoint(j * strides[i])[2 - i] for j in range(shape[i])] for i in range(3)]
        return Mesh.of(dict(zip(AXES, map(np.array, lines), strict=True)))
    data = data if data.IsA("vtkUnstructuredGrid") else unstructured(data)
    points = to_numpy(data.GetPoints().GetData())
    if not data.GetNumberOfCells():
        return Mesh.of_points(points)
    arrays = {"points": points, "types": _cell_types(data)}
    for prefix, getter in _CELL_ARRAYS.items():
        if (cells := getattr(data, getter)()) and cells.GetNumberOfCells():
            cells.ConvertTo64BitStorage()
            arrays[f"{prefix}offsets"] = to_numpy(cells.GetOffsetsArray())
            arrays[f"{prefix}connectivity"] = to_numpy(cells.GetConnectivityArray())
    return Mesh.of(arrays)


def _cell_types(grid: Any) -> Array:
    try:
        types = grid.GetCellTypes()
    except TypeError:  # before VTK 9.6
        types = grid.GetCellTypesArray()
    plain = vtk_module("vtkCommonCore").vtkUnsignedCharArray()
    plain.DeepCopy(types)  # it may be a constant that takes no memory
    return to_numpy(plain)


def to_vtk(mesh: Mesh, data: _Data | None = None) -> Any:
    """The mesh as a VTK object, with arrays on each "point" and "cell" whose memory it shares."""
    model, support = vtk_module("vtkCommonDataModel"), vtk_module("util.numpy_support")
    arrays = mesh.arrays

    def cells(prefix: str) -> Any:
        out, names = model.vtkCellArray(), (f"{prefix}offsets", f"{prefix}connectivity")
        numbers = (np.asarray(arrays[name], np.int64) for name in names)
        out.SetData(*(support.numpy_to_vtkIdTypeArray(one, deep=True) for one in numbers))
        return out

    if "points" not in arrays:
        grid = model.vtkRectilinearGrid()
        for axis in AXES:
            getattr(grid, f"Set{axis.upper()}Coordinates")(_wrapped(arrays[axis]))
    else:
        grid = model.vtkStructuredGrid() if mesh.grid_shape else model.vtkUnstructuredGrid()
        grid.SetPoints(to_points(arrays["points"].reshape(-1, 3)))
    if mesh.grid_shape:
        grid.SetDimensions(mesh.grid_shape[::-1])
    elif "face_offsets" in arrays:
        grid.SetPolyhedralCells(_wrapped(arrays["types"]), *map(cells, ("", "cell_face_", "face_")))
    else:
        grid.SetCells(_wrapped(arrays["types"]), cells(""))
    for place, named in (data or {}).items():
        for name, values in named.items():
            add_array(grid, place, name, values)
    return grid


def to_rising_grid(mesh: Mesh, data: _Data) -> Any:
    """`to_vtk` for a rectilinear grid, in which VTK finds no point if a coordinate falls.

    Such an axis is turned, and the grid keeps a note of that for `contents_of`.
    """
    falling = np.array([np.any(np.diff(mesh.arrays[axis]) < 0) for axis in AXES], np.uint8)
    grid = to_vtk(*_turned(mesh, data, falling))
    if falling.any():
        (note := _wrapped(falling)).SetName(_TURNED)
        grid.GetFieldData().AddArray(note)
    return grid


def contents_of(grid: Any) -> tuple[Mesh, _Data]:
    """The mesh and the values of a data set, as they were before any `to_rising_grid`."""
    mesh, data, note = mesh_of(grid), values_of(grid), grid.GetFieldData().GetArray(_TURNED)
    return _turned(mesh, data, to_numpy(note)) if note and "x" in mesh.arrays else (mesh, data)


def _turned(mesh: Mesh, data: _Data, chosen: Array) -> tuple[Mesh, _Data]:
    axes = [*compress(AXES, chosen)]

    def flipped(place: str, values: Array) -> Array:
        sizes = mesh.sizes(place)
        along = tuple(i for i, dim in enumerate(sizes) if dim[-1] in axes)
        return np.flip(values.reshape(*sizes.values(), -1), along).reshape(values.shape)

    lines = {**mesh.arrays, **{axis: mesh.arrays[axis][::-1] for axis in axes}}
    found = {place: {k: flipped(place, x) for k, x in own.items()} for place, own in data.items()}
    return Mesh.of(lines), found
