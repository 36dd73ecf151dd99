"""Files that VTK reads: single steps, ParaView's collections, and VTKHDF."""

import json
import locale
import os
import re
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from qmdask.base.location import Location
from qmdask.base.memory import require_memory
from qmdask.base.text import as_text
from qmdask.errors import InputError
from qmdask.snapshots.formats import steps, vtk_objects
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, require_distinct, truncated
from qmdask.snapshots.formats.steps import Collection, wanted_names
from qmdask.snapshots.formats.vtk_objects import blocks, contents_of, joined, to_numpy, vtk_module

_XML = {"vtu": "UnstructuredGrid", "vtp": "PolyData"}
_XML |= {"vts": "StructuredGrid", "vtr": "RectilinearGrid", "vti": "ImageData"}
_READERS = {f".{kind}": name for kind, name in _XML.items()}
_READERS |= {f".p{kind}": f"P{name}" for kind, name in _XML.items()} | {".vtm": "MultiBlockData"}
SUFFIXES = (".vtk", *_READERS)
_OF_THE_MESH = "connectivity", "offsets", "types"  # legacy FEniCS lists these among the cell data

_LOCK = threading.RLock()


def scan_vtk(location: Location, options: ReadOptions) -> Catalog:
    whole = _load(location, options)
    parts = [*blocks(whole)]
    tables = [one.GetFieldData() for one in (whole, *(part for _, part in parts[:1]))]
    stamps = (table.GetArray(name) for table in tables for name in ("TimeValue", "TIME", "Time"))
    time = next((float(to_numpy(array)[0]) for array in stamps if array), None)
    return catalog_of_parts(str(location), parts, options.variables, time)


def catalog_of_parts(
    name: str,
    found: Iterable[tuple[str, Any]],
    variables: Sequence[str] | None,
    time: float | None = None,
) -> Catalog:
    """The catalog of one step, from its named data sets."""
    parts, faults = steps.parts_with([*found], vtk_objects.names_in, name, variables)
    mesh, data = contents_of(joined(parts))
    return steps.catalog_of(name, mesh, data, time, parts=len(parts), faults=faults)


def _load(location: Location, options: ReadOptions) -> Any:
    """VTK's data object. Other variables may be left out if the file has all that are wanted."""
    variables = options.variables
    if location.suffix == ".vtk":
        reader = vtk_module("vtkIOLegacy", location).vtkDataSetReader()
        for what in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{what}On")()
    elif location.suffix in _READERS:
        name = f"vtkXML{_READERS[location.suffix]}Reader"
        reader = getattr(vtk_module("vtkIOXML", location), name)()
    else:
        raise InputError(f"{location} is no file of VTK's. Open such files by a pattern.")
    with _on_disk(location) as path, complaints_raised(location):
        _require_end(Location(path), location)
        if options.with_mesh and location.suffix in _READERS:  # as only for a series' first step
            _require_distinct_names(Location(path), location, wanted_names(variables))
        reader.SetFileName(path)
        if location.suffix.startswith(".p") or (variables and location.suffix in _READERS):
            reader.UpdateInformation()
            _select(reader, variables)
        reader.Update()
    return reader.GetOutputDataObject(0)


def _select(reader: Any, variables: Sequence[str] | None) -> None:
    wanted = wanted_names(variables)
    tables = reader.GetPointDataArraySelection(), reader.GetCellDataArraySelection()
    has_all = wanted and all(any(table.ArrayExists(name) for table in tables) for name in wanted)
    for table in tables:
        for name in map(table.GetArrayName, range(table.GetNumberOfArrays())):
            is_read = name in wanted if has_all else name not in _OF_THE_MESH
            table.SetArraySetting(name, is_read or name.startswith("vtk"))


def _require_end(file: Location, name: Location) -> None:
    """Refuse a file without its closing tag or last line end. VTK would not notice the loss."""
    with file.open() as head, file.open_part(-200) as tail:
        if file.suffix == ".vtk":
            is_text = [head.readline().strip().upper() for _ in range(3)][2] == b"ASCII"
            whole = not is_text or tail.read()[-1:].isspace()
        else:
            whole = b"</VTKFile>" in tail.read()
    if not whole:
        raise truncated(name)
    for piece in _pieces(file):
        _require_end(file.beside(piece), name.beside(piece))


def _require_distinct_names(file: Location, name: Location, wanted: Sequence[str]) -> None:
    """Refuse two arrays of one name. VTK would give one of them in silence."""
    for _, table in re.findall(rb"(?s)<(Point|Cell)Data\b(.*?)</\1Data>", file.read()):
        found = map(as_text, re.findall(rb'<DataArray[^>]* Name="(.*?)"', table))
        require_distinct((one for one in found if one in wanted or not wanted), name)


def _pieces(file: Location) -> list[str]:
    """The files that a parallel or multiblock file names."""
    if not file.suffix.startswith((".p", ".vtm")):
        return []
    elements = ElementTree.fromstring(file.read()).iter()
    return [name for one in elements if (name := one.get("Source") or one.get("file"))]


@contextmanager
def _on_disk(location: Location) -> Iterator[str]:
    require_memory(location.size(), f"Reading {location}", "Save it as HDF5 or Zarr, with mesh=.")
    if location.is_local:
        yield location.url
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Location(f"{folder}/step{location.suffix}")
        _fetch(location, copy)
        yield copy.url


def _fetch(location: Location, copy: Location) -> None:
    copy.write(location.read())
    for piece in _pieces(copy):
        if ".." in Path(piece).parts or os.path.isabs(piece):
            raise InputError(f"{location} names {piece}, outside its folder. Copy all to a disk.")
        _fetch(location.beside(piece), copy.beside(piece))


@contextmanager
def complaints_raised(source: object, harmless: str = "Reading file version") -> Iterator[None]:
    """Turn VTK's complaints into errors. It only writes them to a window that all threads share."""
    core = vtk_module("vtkCommonCore", source)
    with _LOCK:
        usual, window = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
        verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
        language = locale.setlocale(locale.LC_ALL)
        core.vtkOutputWindow.SetInstance(window)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
        try:
            yield
        finally:
            core.vtkOutputWindow.SetInstance(usual)
            core.vtkLogger.SetStderrVerbosity(verbosity)
            # VTK 9.4's legacy reader leaves it at "C", in which open() takes text for ASCII.
            if locale.setlocale(locale.LC_ALL) != language:
                locale.setlocale(locale.LC_ALL, language)
    for message in re.findall(r", line \d+\n(?:vtk\w+ \(\w+\): )?(.+)", window.GetOutput() or ""):
        if not re.match(harmless, message):
            cause = message.strip().rstrip(".!")
            raise InputError(f"Cannot read {source} ({cause}). Check that it is complete.")


class FileList(Collection):
    """A .pvd or .series file, which names the files of each step."""

    needs_disk = False

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location)
        if location.suffix == ".series":
            listed = json.loads(location.read())["files"]
            rows = [(one.get("time"), 0, one["name"]) for one in listed]
        else:
            sets = ElementTree.fromstring(location.read()).iter("DataSet")
            rows = [(s.get("timestep"), int(s.get("part") or 0), s.attrib["file"]) for s in sets]
        # A solver that restarts may list a file twice.
        pieces = [*dict.fromkeys((None if t is None else float(t), i, x) for t, i, x in rows)]
        are_parts = location.suffix == ".pvd" and self._repeats_are_parts(pieces)
        labelled = ((t, name if are_parts else part, (part, name)) for t, part, name in pieces)
        found = steps.into_steps(labelled)
        self.times = [time for time, _ in found]
        ordered = (sorted(own, key=lambda one: one[0]) for _, own in found)
        self._parts = [[location.beside(name) for _, name in own] for own in ordered]

    def files(self, index: int) -> list[Location]:
        return self._parts[index]

    def read(self, index: int, options: ReadOptions) -> Catalog:
        files = self._parts[index]
        parts = (one for file in files for one in blocks(_load(file, options), file.name))
        return catalog_of_parts(self.name(index), parts, options.variables)

    def name(self, index: int) -> str:
        return f"{super().name(index)} in {self._parts[index][0].name}"

    def _repeats_are_parts(self, pieces: Sequence[tuple[Any, ...]]) -> bool:
        """Whether two files with one time and one part's number hold other points or variables."""
        first: dict[Any, str] = {}
        for *key, name in pieces:
            if (earlier := first.setdefault(tuple(key), name)) != name:
                return _form(self.location.beside(earlier)) != _form(self.location.beside(name))
        return False


def _form(file: Location) -> object:
    found = scan_vtk(file, ReadOptions())
    return found.mesh and found.mesh.checksums, found.entries.keys() - {"TimeValue"}


class TimedFile(Collection):
    """A file with steps, which VTK's ``reader`` of this ``module`` lists and reads."""

    module: str
    reader: str

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location)
        pipeline = vtk_module("vtkCommonExecutionModel", location).vtkStreamingDemandDrivenPipeline
        with self.kept(self._reader) as opened:
            self.times = opened.GetOutputInformation(0).Get(pipeline.TIME_STEPS()) or [None]

    def read(self, index: int, options: ReadOptions) -> Catalog:
        return catalog_of_parts(self.name(index), self._parts(index), options.variables)

    def read_alone(self, options: ReadOptions) -> Catalog:
        """The only step, as that of a file in a series."""
        name, time = str(self.location), self.times[0]
        return catalog_of_parts(name, self._parts(0), options.variables, time)

    def _parts(self, index: int) -> list[tuple[str, Any]]:
        with self.kept(self._reader) as reader:
            with complaints_raised(self.name(index)):
                self._update(reader, index)
            # The reader may fill the same arrays again for the next step.
            whole = reader.GetOutputDataObject(0)
            (own := whole.NewInstance()).DeepCopy(whole)
        return [(name, self._completed(part)) for name, part in blocks(own)]

    def _update(self, reader: Any, index: int) -> None:
        reader.Update() if len(self.times) == 1 else reader.UpdateTimeStep(self.times[index])

    def _completed(self, part: Any) -> Any:
        return part

    def _reader(self) -> Any:
        reader = getattr(vtk_module(self.module, self.location), self.reader)()
        with complaints_raised(self.location):
            reader.SetFileName(self.location.url)
            reader.UpdateInformation()
        return reader


class VtkHdf(TimedFile):
    module, reader = "vtkIOHDF", "vtkHDFReader"

    def _update(self, reader: Any, index: int) -> None:
        reader.SetStep(index)
        reader.Update()
        if reader.GetStep() != index:
            raise InputError(f"VTK does not give step {index} of {self.location}. Upgrade VTK.")
