"""PLOT3D, through VTK: a solution file for each step, with the grid's file beside it."""

import itertools
import json
import math
from typing import Any

import numpy as np

from qmdask.base.location import Location
from qmdask.errors import InputError
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, truncated
from qmdask.snapshots.formats.steps import Collection, require_disk
from qmdask.snapshots.formats.vtk import catalog_of_parts, complaints_raised
from qmdask.snapshots.formats.vtk_objects import add_array, arrays_on, blocks, to_numpy, vtk_module

_GRIDS = (".xyz", ".x", ".g", ".grd")
_HEAD_WORDS = 2**16  # which hold the sizes of 20,000 blocks
# What a .p3d file calls each of the reader's settings, and the value that turns that on.
_SETTINGS = {
    "multi-grid": ("MultiGrid", True),
    "blanking": ("IBlanking", True),
    "2D": ("TwoDimensionalGeometry", True),
    "precision": ("DoublePrecision", 64),
    "language": ("HasByteCount", "fortran"),
    "byte-order": ("ByteOrder", "little"),
}


def scan_solution(location: Location, options: ReadOptions) -> Catalog:
    require_disk(location)
    grids = [one for one in map(location.beside, location.parent.names()) if one.suffix in _GRIDS]
    own = [one for one in grids if one.name.removesuffix(one.suffix) == location.name[:-2]] or grids
    if len(own) != 1:
        raise InputError(
            f"{location} needs its grid beside it, as the one file that ends in "
            f"{', '.join(_GRIDS)}. Otherwise name both in a .p3d file, as for ParaView."
        )
    return _step(str(location), own[0], location, {}, options)


class Listing(Collection):
    """ParaView's .p3d file, which names the grid and the solution of each step."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location)
        self._settings = json.loads(location.read())
        self._steps = self._settings.pop("filenames")
        self.times = [step.get("time") for step in self._steps]

    def files(self, index: int) -> list[Location]:
        return [self.location.beside(self._steps[index][kind]) for kind in ("xyz", "q")]

    def read(self, index: int, options: ReadOptions) -> Catalog:
        grid, solution = self.files(index)
        return _step(self.name(index), grid, solution, self._settings, options)


def _step(
    name: str, grid: Location, solution: Location, settings: dict[str, Any], options: ReadOptions
) -> Catalog:
    reader = vtk_module("vtkIOParallel", solution).vtkMultiBlockPLOT3DReader()
    with grid.open() as file:
        is_text = b"\0" not in file.read(64)
    if is_text or settings.get("auto-detect-format") or not settings.keys() & _SETTINGS.keys():
        settings = _form(grid, solution, is_text)
        reader.ForceReadOn()
    reader.SetBinaryFile(not is_text)
    for key in settings.keys() & _SETTINGS.keys():
        getattr(reader, f"Set{_SETTINGS[key][0]}")(settings[key] == _SETTINGS[key][1])
    with complaints_raised(name):
        reader.SetXYZFileName(grid.url)
        reader.SetQFileName(solution.url)
        reader.Update()
    parts = [*blocks(reader.GetOutputDataObject(0))]
    variables = 5 - reader.GetTwoDimensionalGeometry()
    values = sum(variables * part.GetNumberOfPoints() + 4 for _, part in parts)
    if not is_text and solution.size() < values * (4 + 4 * reader.GetDoublePrecision()):
        raise truncated(solution)
    for _, part in parts:
        if (marks := arrays_on(part, "point").get("IBlank")) is not None:
            add_array(part, "point", "vtkValidPointMask", (marks != 0).astype("i1"))
    times = (part.GetFieldData().GetArray("Properties") for _, part in parts)
    time = next((float(to_numpy(one)[3]) for one in times if one), None)
    return catalog_of_parts(name, parts, options.variables, time)


def _form(grid: Location, solution: Location, is_text: bool) -> dict[str, Any]:
    """The settings under which both files are as long as they are. VTK's own guess may be wrong."""
    if is_text:
        words = grid.read().split()
        heads = {"little": [*map(int, itertools.takewhile(bytes.isdigit, words))]}
        lengths = len(words), len(solution.read().split())
    else:  # lengths are in words of four bytes
        with grid.open() as file:
            start = file.read(4 * min(grid.size() // 4, _HEAD_WORDS))
        numbers = np.frombuffer(start, "<i4")
        heads = {"little": numbers.tolist(), "big": numbers.byteswap().tolist()}
        lengths = grid.size() // 4, solution.size() // 4
    fitting, binary = [], [(0, 1)] if is_text else [*itertools.product((0, 1), (1, 2))]
    forms = itertools.product(heads, binary, (1, 0), (3, 2), (0, 1))
    for order, (marks, real), several, axes, blanking in forms:
        first = several * (1 + 2 * marks) + marks  # Fortran marks both ends of each record
        count = sum(heads[order][marks : marks + 1]) if several else 1
        sizes, head = heads[order][first : first + axes * count], first + axes * count + marks
        if count < 1 or len(sizes) < axes * count or min(sizes) < 1:
            continue
        points = sum(math.prod(sizes[i : i + axes]) for i in range(0, len(sizes), axes))
        if lengths[0] == head + 2 * marks * count + (axes * real + blanking) * points:
            spare = lengths[1] - head - 4 * (marks + real) * count - (axes + 2) * real * points
            form: dict[str, Any] = {"multi-grid": several, "2D": axes == 2, "blanking": blanking}
            form |= {"precision": 64 if is_text else 32 * real, "language": "fortran" * marks}
            fitting.append((spare, form | {"byte-order": order}))
    found = [form for spare, form in fitting if not spare]
    if not found and len(fitting) == 1 and fitting[0][0] > 0:  # OVERFLOW adds values of its own
        return fitting[0][1]
    if not found:
        raise truncated(solution if fitting else grid, "it is not as long as its sizes call for")
    if found[1:]:
        raise InputError(f"{grid} can be read in several ways. Give its form in a .p3d file.")
    return found[0]
