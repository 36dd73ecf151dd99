"""CGNS, through VTK. A file is one step, or a series with the times of its BaseIterativeData."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from qmdask.base.arrays import digest
from qmdask.base.location import Location
from qmdask.errors import InputError, doubt
from qmdask.snapshots.formats import hdf5
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions
from qmdask.snapshots.formats.steps import Collection
from qmdask.snapshots.formats.vtk import TimedFile
from qmdask.snapshots.formats.vtk_objects import add_array, arrays_on, values_of

_DATA = "/ data"  # the HDF5 dataset in which a node keeps its values


def open_series(location: Location, options: ReadOptions) -> Collection | None:
    """The steps of a file that has several."""
    series = _Cgns(location, options) if _is_for_vtk(location, options) else None
    return series if series and len(series.times) > 1 else None


def scan_cgns(location: Location, options: ReadOptions) -> Catalog:
    if _is_for_vtk(location, options):
        return _Cgns(location, options).read_alone(options)
    found = hdf5.scan_hdf5(location, options)
    if _asks_for_datasets(options):
        return found
    entries = {key.removesuffix(_DATA): one for key, one in found.entries.items()}
    return replace(found, entries=entries)


def _asks_for_datasets(options: ReadOptions) -> bool:
    return any(_DATA[1:] in name for name in options.variables or ())


def _is_for_vtk(location: Location, options: ReadOptions) -> bool:
    """Whether a file is on a disk and follows the standard, and no dataset's path is asked for."""
    if _asks_for_datasets(options) or not location.is_local:
        return False
    if not _is_hdf5(location):
        return True
    with hdf5.open_hdf5(location) as file:
        return "CGNSLibraryVersion" in file


def _is_hdf5(location: Location) -> bool:
    with location.open() as file:
        return file.read(4) == b"\x89HDF"


class _Cgns(TimedFile):
    module, reader = "vtkIOCGNSReader", "vtkCGNSReader"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location, options)
        times, zones = _listing(location) if _is_hdf5(location) else ([], [])
        self.times = times if len(times) > len(self.times) else self.times
        if len(self.times) > 1 and (np.diff(np.array(self.times)) <= 0).any():
            raise InputError(
                f"The times of {location} do not rise, and VTK finds a step only by its time. "
                "Mend its TimeValues, or write a file for each step."
            )
        fix = "List them in BaseIterativeData and FlowSolutionPointers, or write a file for each."
        if (solutions := max((count for count, _ in zones), default=0)) > len(self.times):
            doubt(
                f"A zone of {location} has a field in {solutions} solutions, and the file lists "
                f"only {len(self.times)} of them as steps. {fix}"
            )
        elif len(self.times) > 1 and self._repeats_a_step(zones):
            doubt(f"VTK finds one solution for all steps of a zone in {location}. {fix}")

    def _repeats_a_step(self, zones: list[tuple[int, bool]]) -> bool:
        """Whether VTK lacks pointers to a zone's steps. Of a file that is no HDF5, values tell."""
        if zones:
            return not any(has for _, has in zones) or any(n > 1 and not has for n, has in zones)
        return self._digests(0) == self._digests(-1)

    def _digests(self, index: int) -> list[str]:
        tables = (one for _, part in self._parts(index) for one in values_of(part).values())
        return [digest(*table.values()) for table in tables]

    def _reader(self) -> Any:
        reader = super()._reader()
        reader.EnableAllBases()
        reader.EnableAllCellArrays()
        reader.EnableAllPointArrays()
        return reader

    def _completed(self, part: Any) -> Any:
        """VTK joins VelocityX, VelocityY and VelocityZ into Velocity. Each gets its name back."""
        for place in ("point", "cell"):
            vectors = {key: one for key, one in arrays_on(part, place).items() if one.ndim == 2}
            for name, values in vectors.items():
                for axis, column in zip("XYZ", values.T, strict=False):
                    add_array(part, place, name + axis, column)
        return part


def _listing(location: Location) -> tuple[list[float], list[tuple[int, bool]]]:
    """A file's times. For each zone, the most solutions of one field, and if VTK has pointers."""

    def nodes(parent: Any, label: str) -> list[Any]:
        members = filter(None, map(parent.get, parent))
        return [one for one in members if one.attrs.get("label") in (label, label.encode())]

    times, zones = list[float](), []
    with hdf5.open_hdf5(location) as file:
        for base in nodes(file, "CGNSBase_t"):
            for steps in nodes(base, "BaseIterativeData_t"):
                times = np.ravel(steps.get(f"TimeValues{_DATA}", [])).tolist() or times
            for zone in nodes(base, "Zone_t"):
                fields = Counter(
                    (str(one.get(f"GridLocation{_DATA}", ())[:]), array.name.rpartition("/")[2])
                    for one in nodes(zone, "FlowSolution_t")
                    for array in nodes(one, "DataArray_t")
                )
                lists = nodes(zone, "ZoneIterativeData_t")
                has_pointers = any("FlowSolutionPointers" in one for one in lists)
                zones.append((max(fields.values(), default=0), has_pointers))
    return times, zones
