"""VTK files, legacy and XML, with one step each."""

import math
import os
import posixpath
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmdask.arrays import Array
from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.snapshots.catalog import Catalog, require
from qmdask.snapshots.formats.parsed import scan_parsed

_XML = {
    "vtu": "UnstructuredGrid",
    "vtp": "PolyData",
    "vts": "StructuredGrid",
    "vtr": "RectilinearGrid",
    "vti": "ImageData",
}
SUFFIXES = (".vtk", *(f".{kind}" for kind in _XML), *(f".p{kind}" for kind in _XML))

_AXES = ("z", "y", "x")  # VTK numbers the points of a grid with x running fastest
_LOCK = threading.Lock()


def scan_vtk(location: Location) -> Catalog:
    variables, positions = _variables(_load(location))
    arrays = {key: values for key, (_, values) in (variables | positions).items()}
    catalog = scan_parsed(location, _parse, arrays, positions=tuple(positions))
    entries = {
        key: replace(catalog.entries[key], dims=dims)
        for key, (dims, _) in (variables | positions).items()
    }
    return replace(catalog, entries=entries, is_step=True)


def _parse(location: Location) -> dict[str, Array]:
    variables, positions = _variables(_load(location))
    return {key: values for key, (_, values) in (variables | positions).items()}


def _load(location: Location) -> Any:
    require("vtkmodules", "vtk", location, package="vtk")
    from vtkmodules import vtkIOLegacy, vtkIOXML

    kind = posixpath.splitext(str(location))[1][1:].lower()
    if kind == "vtk":
        reader: Any = vtkIOLegacy.vtkDataSetReader()
        for what in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{what}On")()
    else:
        parallel = "P" if len(kind) == 4 else ""
        reader = getattr(vtkIOXML, f"vtkXML{parallel}{_XML[kind[-3:]]}Reader")()
    with _on_disk(location) as path, _complaints() as complaints:
        reader.SetFileName(path)
        reader.Update()
        mesh = reader.GetOutputDataObject(0)
        if kind == "vtk" and _ends_in_a_line(path):
            complaints.append("it stops in the middle of a line")
    if complaints or mesh is None or not mesh.GetNumberOfPoints():
        cause = complaints[0] if complaints else "it has no points"
        raise InputError(f"Cannot read {location} ({cause}). Check that it is complete.")
    return mesh


def _ends_in_a_line(path: str) -> bool:
    """Whether a text file is cut off, perhaps within a number, which VTK would not notice."""
    with open(path, "rb") as file:
        is_text = [file.readline().strip().upper() for _ in range(3)][2] == b"ASCII"
        file.seek(-1, os.SEEK_END)
        return is_text and not file.read().isspace()


@contextmanager
def _on_disk(location: Location) -> Iterator[str]:
    if location.is_local:
        yield location.url
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "step")).write_bytes(location.read())
        yield str(copy)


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
    """The point and cell data, and the positions of the points, with dimension names."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    points, cells = {"point": mesh.GetNumberOfPoints()}, {"cell": mesh.GetNumberOfCells()}
    if hasattr(mesh, "GetExtent"):
        counts = np.diff(np.reshape(mesh.GetExtent(), (3, 2)))[::-1, 0] + 1
        points = {axis: int(size) for axis, size in zip(_AXES, counts, strict=True) if size > 1}
        cells = {f"cell_{axis}": size - 1 for axis, size in points.items()}

    def labelled(array: Any, sizes: dict[str, int]) -> tuple[tuple[str, ...], Array]:
        values = vtk_to_numpy(array)
        dims = (*sizes, "component")[: len(sizes) + values.ndim - 1]
        return dims, values.reshape(*sizes.values(), *values.shape[1:])

    groups = {"point": (mesh.GetPointData(), points), "cell": (mesh.GetCellData(), cells)}
    variables = {}
    for group, (data, sizes) in groups.items():
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            name = array.GetName()
            twice = name in _AXES or all(other.HasArray(name) for other, _ in groups.values())
            variables[f"{group}/{name}" if twice else name] = labelled(array, sizes)
    return variables, _positions(mesh, points)


def _positions(mesh: Any, points: dict[str, int]) -> _Variables:
    from vtkmodules.util.numpy_support import vtk_to_numpy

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
