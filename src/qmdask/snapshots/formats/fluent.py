"""Fluent's .dat.h5 files, a step each. Their values are read in place, and the mesh by VTK."""

import functools
import os
import re
import shutil
import tempfile
from collections import defaultdict
from dataclasses import replace

import numpy as np

from qmdask.base.location import Location
from qmdask.errors import warn
from qmdask.snapshots.formats import hdf5, vtk_objects
from qmdask.snapshots.formats.catalog import Catalog, Entry, ReadOptions
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.formats.steps import catalog_of
from qmdask.snapshots.formats.vtk import complaints_raised

_CASE, _DATA = ".cas.h5", ".dat.h5"
_SECTION = re.compile(r"results/1/(?:phase-1/|(phase-\d+/))cells/([^/]+)/(\d+)")

_Ranges = tuple[tuple[int, int], ...]  # the first and the last cell of each section, from 1


def is_fluent(location: Location) -> bool:
    return location.name.endswith((_CASE, _DATA))


def data_files(location: Location) -> list[Location]:
    """A case file stands for the data files that belong to it."""
    if location.name.endswith(_DATA):
        return [location]
    names = location.parent.names()
    own = [one for one in names if one.endswith(_DATA) and _case_of(one, names) == location.name]
    return [location.parent / name for name in own] or [location]


def scan_fluent(location: Location, options: ReadOptions) -> Catalog:
    found, wanted = hdf5.scan_hdf5(location, options), options.variables or ()
    if any(re.search(r"/(\d+|\*)$", name) for name in wanted):  # datasets, by their paths
        return found
    if location.name.endswith(_CASE):
        return replace(found, mesh=_mesh(location, ()))
    sections: dict[str, list[tuple[tuple[int, int], Entry]]] = defaultdict(list)
    for key, entry in found.entries.items():
        if named := _SECTION.fullmatch(key):
            ends = (entry.attrs.get(end, named[3]) for end in ("minId", "maxId"))
            first, last = (int(*np.ravel(end)) for end in ends)
            entry = replace(entry, dims=("cell", "component")[: len(entry.shape)], attrs={})
            sections[(named[1] or "") + named[2]].append(((first, last), entry))
    if not sections:
        return found
    ordered = {name: sorted(own, key=lambda one: one[0]) for name, own in sections.items()}
    fields = {name: Entry.joining([one for _, one in own]) for name, own in ordered.items()}
    chosen = [own for name, own in ordered.items() if name in wanted or not wanted]
    covered = {tuple(span for span, _ in own) for own in chosen}
    case = _case_of(location.name, location.parent.names()) if location.is_local else None
    mesh = _mesh(location.parent / case, *covered) if case and len(covered) == 1 else None
    labels = catalog_of(str(location), mesh, {}, _flow_time(location))
    return replace(labels, entries={**labels.entries, **fields}, read_whole=False)


def _case_of(data: str, names: list[str]) -> str | None:
    """The case whose name begins the data file's, as run-1 does run-1-00100, or the only one."""
    stems = [name.removesuffix(_CASE) for name in names if name.endswith(_CASE)]
    own = [stem for stem in stems if re.match(rf"{re.escape(stem)}[-_.]", data)]
    return max(own or stems, key=len) + _CASE if own or len(stems) == 1 else None


def _flow_time(location: Location) -> float | None:
    with hdf5.open_hdf5(location) as file:
        [settings] = file.get("settings/Data Variables", [b""])
    found = re.search(rb"\(flow-time (?:\. )?([-+.\de]+)\)", settings)
    return found and float(found[1])


def _mesh(case: Location, ranges: _Ranges) -> Mesh | None:
    """The cells in these ranges, or all. A solid zone has no velocity, for instance."""
    return _read_mesh(case.url, repr(case.versions()), ranges)


@functools.lru_cache(maxsize=1)  # every step of a series asks for it
def _read_mesh(path: str, version: str, ranges: _Ranges) -> Mesh | None:
    reader = vtk_objects.vtk_module("vtkIOFLUENTCFF", path).vtkFLUENTCFFReader()
    harmless = "No data file|Could not open data file|.*[Oo]verset"
    with tempfile.TemporaryDirectory() as folder, complaints_raised(path, harmless):
        copy = shutil.copyfile(path, f"{folder}/mesh{_CASE}")  # VTK never unlocks what it reads
        reader.SetFileName(copy)
        reader.Update()
        os.truncate(copy, 0)
    zones = [zone for _, zone in vtk_objects.blocks(reader.GetOutputDataObject(0))]
    with hdf5.open_hdf5(Location(path)) as file:
        count = int(*file["meshes/1"].attrs["cellCount"])
        nodes = sorted(file["meshes/1/nodes/coords"].values(), key=lambda x: int(*x.attrs["minId"]))
        exact = np.concatenate(nodes)  # VTK rounds them to single precision
        [settings] = file.get("settings/Rampant Variables", [b""])
    for zone in (one for one in zones if one.GetNumberOfPoints() == len(exact)):
        zone.SetPoints(vtk_objects.to_points(np.pad(exact, [(0, 0), (0, 3 - exact.shape[1])])))
    found = sum(zone.GetNumberOfCells() for zone in zones)
    if found != count or any(last > count for _, last in ranges):
        warn(
            f"The {found:,} cells of {path} are not those that its data files count, so the "
            "snapshots have no mesh. Export them from Fluent as EnSight or CGNS to keep it."
        )
        return None
    chosen = vtk_objects.vtk_module("vtkFiltersCore").vtkExtractCells()
    for first, last in ranges or [(1, count)]:
        chosen.AddCellRange(first - 1, last - 1)
    mesh = vtk_objects.mesh_of(vtk_objects.filtered(chosen, vtk_objects.unstructured(*zones)))
    is_revolved = re.search(rb"\(rp-axi\? (\. )?#t\)", settings)  # about the x axis
    return Mesh.of({**mesh.arrays, "radial": np.array([1, 1])}) if is_revolved else mesh
