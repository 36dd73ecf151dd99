"""VTK files, legacy and XML, with one step each."""

import math
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from qmdask.arrays import Array
from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.memory import require_memory
from qmdask.snapshots.formats.catalog import Catalog, require
from qmdask.snapshots.formats.objects import entry_of

_XML = {
    "vtu": "UnstructuredGrid",
    "vtp": "PolyData",
    "vts": "StructuredGrid",
    "vtr": "RectilinearGrid",
    "vti": "ImageData",
}
SUFFIXES = (".vtk", *(f".{kind}" for kind in _XML), *(f".p{kind}" for kind in _XML))

_AXES = ("z", "y", "x")  # VTK numbers the points of a grid with x running fastest
_HIDDEN = {"point": 2, "cell": 32}  # bits of vtkGhostType, in which 1 marks a duplicate
_LOCK = threading.Lock()


def scan_vtk(location: Location) -> Catalog:
    mesh, name = _load(location), str(location)
    variables, labels = _variables(mesh)
    entries = {
        key: entry_of(values, name, key=key, dims=dims)
        for key, (dims, values) in (variables | labels).items()
    }
    return Catalog(name, entries, frozenset(labels), is_step=True, read_whole=True)


def _load(location: Location) -> Any:
    require("vtkmodules", "vtk", location, package="vtk")
    from vtkmodules import vtkIOLegacy, vtkIOXML

    kind = location.suffix[1:]
    if kind == "vtk":
        reader: Any = vtkIOLegacy.vtkDataSetReader()
        for what in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{what}On")()
    else:
        parallel = "P" if len(kind) == 4 else ""
        reader = getattr(vtkIOXML, f"vtkXML{parallel}{_XML[kind[-3:]]}Reader")()
    with _on_disk(location) as path, _complaints() as complaints:
        reader.SetFileName(path)
        if kind != "vtk":
            _require_ends(Location(path), location)
        reader.Update()
        mesh = reader.GetOutputDataObject(0)
        if kind == "vtk" and _ends_in_a_line(path):
            complaints.append("it stops in the middle of a line")
    if complaints or mesh is None or not mesh.GetNumberOfPoints():
        cause = complaints[0] if complaints else "it has no points"
        raise InputError(f"Cannot read {location} ({cause}). Check that it is complete.")
    return mesh


def _require_ends(file: Location, name: Location) -> None:
    """VTK reads past the end of an XML file with appended data, and says nothing."""
    with file.open_part(-200) as tail:
        if b"</VTKFile>" not in tail.read():
            raise InputError(f"Cannot read {name}: it is truncated. Write or copy it again.")
    for piece in _pieces(file):
        _require_ends(file.beside(piece), name.beside(piece))


def _pieces(location: Location) -> list[str]:
    """The files that a parallel file names."""
    pieces = (
        ElementTree.fromstring(location.read()).iter("Piece") if location.suffix[1] == "p" else ()
    )
    return [piece.attrib["Source"] for piece in pieces if "Source" in piece.attrib]


def _ends_in_a_line(path: str) -> bool:
    """Whether a text file is cut off, perhaps within a number, which VTK would not notice."""
    with open(path, "rb") as file:
        is_text = [file.readline().strip().upper() for _ in range(3)][2] == b"ASCII"
        file.seek(-1, os.SEEK_END)
        return is_text and not file.read().isspace()


@contextmanager
def _on_disk(location: Location) -> Iterator[str]:
    require_memory(location.size(), f"Reading {location}", "Write it in pieces, or as VTKHDF.")
    if location.is_local:
        yield location.url
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Location(f"{folder}/step{location.suffix}")
        copy.write(location.read())
        for piece in _pieces(copy):
            if ".." in Path(piece).parts or os.path.isabs(piece):
                raise InputError(
                    f"{location} names {piece}, outside its folder. Copy all to a disk."
                )
            copy.beside(piece).write(location.beside(piece).read())
        yield copy.url


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """VTK raises nothing. It returns what it has, and reports to a window for all threads."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    found: list[str] = []
    with _LOCK:
        usual, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
        verbosity = vtkLogger.GetCurrentVerbosityCutoff()
        vtkOutputWindow.SetInstance(window)
        vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
        try:
            yield found
        finally:
            vtkOutputWindow.SetInstance(usual)
            vtkLogger.SetStderrVerbosity(verbosity)
    for message in re.findall(r", line \d+\n(?:vtk\w+ \(\w+\): )?(.+)", window.GetOutput() or ""):
        if not message.startswith("Reading file version"):
            found.append(message.strip().rstrip(".!"))


_Variables = dict[str, tuple[tuple[str, ...], Array]]


def _variables(mesh: Any) -> tuple[_Variables, _Variables]:
    """The point and cell data, and the points' positions and the time, with dimension names."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    points, cells = {"point": mesh.GetNumberOfPoints()}, {"cell": mesh.GetNumberOfCells()}
    if is_grid := hasattr(mesh, "GetExtent"):
        counts = np.diff(np.reshape(mesh.GetExtent(), (3, 2)))[::-1, 0] + 1
        points = {axis: int(size) for axis, size in zip(_AXES, counts, strict=True) if size > 1}
        cells = {f"cell_{axis}": size - 1 for axis, size in points.items()}

    groups = {"point": (mesh.GetPointData(), points), "cell": (mesh.GetCellData(), cells)}
    variables = {}
    for group, (data, sizes) in groups.items():
        found = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        arrays = {array.GetName(): vtk_to_numpy(array) for array in found}
        # A grid's pieces are merged, so there a duplicate is the only copy that is left.
        unused = (arrays.pop("vtkGhostType", 0) & (_HIDDEN[group] | (not is_grid))) != 0
        unused |= arrays.pop("vtkValidPointMask", 1) == 0
        for name, values in arrays.items():
            if np.any(unused):
                values = np.where(unused, np.float32("nan"), values.T).T
            twice = name in _AXES or all(other.HasArray(name) for other, _ in groups.values())
            dims = (*sizes, "component")[: len(sizes) + values.ndim - 1]
            shaped = values.reshape(*sizes.values(), *values.shape[1:])
            variables[f"{group}/{name}" if twice else name] = dims, shaped
    labels = _positions(mesh, points)
    for array in filter(None, map(mesh.GetFieldData().GetArray, ("TimeValue", "TIME", "Time"))):
        labels["TimeValue"] = (), vtk_to_numpy(array)[0]
    return variables, labels


def _positions(mesh: Any, points: dict[str, int]) -> _Variables:
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersGeneral import vtkImageDataToPointSet

    if mesh.IsA("vtkImageData") and not mesh.GetDirectionMatrix().IsIdentity():
        points_of = vtkImageDataToPointSet()
        points_of.SetInputData(mesh)
        points_of.Update()
        mesh = points_of.GetOutput()
    if mesh.IsA("vtkPointSet"):
        xyz = vtk_to_numpy(mesh.GetPoints().GetData()).reshape(*points.values(), 3)
        # On a curvilinear grid x, y and z are taken by the dimensions.
        prefix = "" if "point" in points else "point_"
        return {prefix + axis: (tuple(points), xyz[..., i]) for i, axis in enumerate("xyz")}
    positions: _Variables = {}
    sizes = list(points.values())
    for i, (axis, size) in enumerate(points.items()):
        stride = math.prod(sizes[i + 1 :])
        line = [mesh.GetPoint(j * stride)["xyz".index(axis)] for j in range(size)]
        positions[axis] = (axis,), np.array(line)
    return positions
