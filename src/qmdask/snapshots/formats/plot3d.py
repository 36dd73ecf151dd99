"""PLOT3D, through VTK: a solution file for each step, with the grid's file beside it."""

import itertools
import json
import math
from typing import Any

from qmdask.base.location import Location
from qmdask.errors import InputError
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions
from qmdask.snapshots.formats.steps import Collection, require_disk
from qmdask.snapshots.formats.vtk import catalog_of_parts, complaints_raised
from qmdask.snapshots.formats.vtk_objects import blocks, to_numpy, vtk_module

_GRIDS = (".xyz", ".x", ".g", ".grd")
# What a .p3d file calls each of the reader's settings, and the value that turns that on.
_SETTINGS = {
    "auto-detect-format": ("AutoDetectFormat", True),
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
    if is_text:
        settings = _form_of_text(grid, solution)
    elif not settings.keys() & _SETTINGS.keys():
        settings = {"auto-detect-format": True}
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
        raise InputError(f"{solution} is truncated. Write or copy it again.")
    times = (part.GetFieldData().GetArray("Properties") for _, part in parts)
    time = next((float(to_numpy(one)[3]) for one in times if one), None)
    return catalog_of_parts(name, parts, options.variables, time)


def _form_of_text(grid: Location, solution: Location) -> dict[str, Any]:
    """The settings under which a grid has as many numbers as it does. VTK cannot find them."""
    words = grid.read().split()
    sizes = [*map(int, itertools.takewhile(bytes.isdigit, words))]
    for several, axes, blanking in itertools.product((True, False), (3, 2), (False, True)):
        head = several + axes * (sizes[0] if several else 1)
        starts = range(several, min(head, len(sizes)), axes)
        counts = [math.prod(sizes[i : i + axes]) for i in starts]
        if len(words) == head + (axes + blanking) * sum(counts):
            if len(solution.read().split()) < head + 4 * len(counts) + (axes + 2) * sum(counts):
                raise InputError(f"{solution} is truncated. Write or copy it again.")
            return {"multi-grid": several, "2D": axes == 2, "blanking": blanking, "precision": 64}
    raise InputError(f"{grid} has not as many numbers as its sizes call for. It may be truncated.")
