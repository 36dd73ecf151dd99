"""The cell values of an OpenFOAM case: whole, decomposed or collated, in one region or several.

VTK would round the values and the points to single precision, so it gives only the cells.
"""

import gzip
import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.base.text import as_text
from qmdask.errors import InputError, warn
from qmdask.snapshots.formats import foam_files, vtk
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, require, truncated
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.formats.steps import Collection, catalog_of, steps_with_all, wanted_names
from qmdask.snapshots.formats.vocabulary import TIME_FOLDER
from qmdask.snapshots.formats.vtk_objects import blocks, joined_meshes, mesh_of, vtk_module

_CLASS = re.compile(rb"\bclass\s+vol(Scalar|Vector|Tensor|SymmTensor|SphericalTensor)Field\s*;")
_DIMENSIONS = re.compile(rb"(?m)^\s*dimensions\s*\[\s*((?:-?\d+(?:\.\d+)?\s+){4,6}-?\d+)\s*\]")
_BASE_UNITS = "kg", "m", "s", "K", "mol", "A", "cd"
_NUMBERS = "cellProcAddressing"
SYMMETRIC_AS_IN_VTK = [0, 3, 5, 1, 4, 2]  # from xx xy xz yy yz zz to xx yy zz xy yz xz

_Homes = tuple[Location, ...]  # folders that together hold all cells: the case, or its processors'


class _Copy(NamedTuple):
    """One place where a time was written."""

    homes: _Homes
    time: str

    def folders(self, region: str) -> list[Location]:
        return [_within(home / self.time, region) for home in self.homes]


def is_case(location: Location) -> bool:
    """Whether this is a case's folder, or a .foam file in one, which need not exist."""
    folder = location.parent if location.suffix == ".foam" else location
    marks = (folder / name for name in ("constant/polyMesh", "system/controlDict"))
    return (folder != location or folder.is_folder()) and any(one.exists() for one in marks)


class Case(Collection):
    """An OpenFOAM case, with every time that it or its processor folders hold."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location)
        require("foamlib", "openfoam", location)  # before VTK, whose own extra is not enough
        self._root = root = location if location.is_folder() else location.parent
        named = [one for one in (root / "constant").names() if _has_mesh(root, one)]
        self._regions, self._steps = ["", *named], _listed_steps(root)
        wanted = wanted_names(options.variables) if self._steps else []
        self._places = {name: self._regions_of(name) for name in wanted or self._names()}
        used = sorted({region for regions in self._places.values() for region in regions})
        self._mesh_time = float(self._steps[0][0].time) if self._steps else -np.inf
        for region in used:
            self._keep_steps_on_one_mesh(region)
        if len(self._places) == 1 or wanted:
            self._keep_steps_with_all()
        self.times = [float(step[0].time) for step in self._steps]
        self._cells = {region: self._mesh(region).count("cell") for region in used}

    def files(self, index: int) -> list[Location]:
        places = ((one, name) for name, regions in self._places.items() for one in regions)
        found = (_copy_with(self._steps[index], *place)[1] for place in places)
        return [file for files in found for file in files if file.exists()]

    def read(self, index: int, options: ReadOptions) -> Catalog:
        step, fields = self._steps[index], {}
        for name, regions in self._places.items():
            if _has(step, name, regions):
                fields[name] = np.concatenate([self._field(step, one, name) for one in regions])
        regions, *others = {self._places[name] for name in fields} or {()}
        mesh = None
        if options.with_mesh and regions and not others:
            mesh = self._kept(regions, lambda: joined_meshes([*map(self._mesh, regions)]))
        found = catalog_of(self.name(index), mesh, {"cell": fields}, parts=max(len(regions), 1))
        files = {name: _copy_with(step, self._places[name][0], name)[1][0] for name in fields}
        entries = {
            name: replace(entry, attrs=_units(files[name])) if name in files else entry
            for name, entry in found.entries.items()
        }
        return replace(found, entries=entries)

    def _names(self) -> list[str]:
        """The fields of cells at the first and the last time."""
        copies = [copy for step in self._steps[:1] + self._steps[-1:] for copy in step]
        folders = [copy.folders(region)[0] for copy in copies for region in self._regions]
        files = (folder / name for folder in folders for name in folder.names())
        return sorted({file.name.removesuffix(".gz") for file in files if _kind(file)})

    def _regions_of(self, name: str) -> tuple[str, ...]:
        """The regions that have a field. A name such as fluid/T asks for one of them."""
        asked = [name.rpartition("/")[0]] if "/" in name else self._regions
        for step in self._steps[::-1]:
            files = {one: found[0] for one in asked if (found := _copy_with(step, one, name)[1])}
            if files and not all(map(_kind, files.values())):
                raise InputError(f"{name} of {self._root} is no field of cells, so it is not read.")
            if files:
                return ("",) if "" in files else tuple(files)
        regions = f" Its regions are {', '.join(self._regions[1:])}." * (len(self._regions) > 1)
        raise InputError(
            f"{self._root} has no variable {name!r}. It has: {', '.join(self._names())}.{regions}"
        )

    def _keep_steps_on_one_mesh(self, region: str) -> None:
        """Pass over what a mesher has left: its earlier meshes, and the initial state on them."""

        def has(step: Sequence[_Copy], name: str) -> bool:
            return any(_file(one.folders(region)[0] / "polyMesh", name).exists() for one in step)

        first = max((i for i, step in enumerate(self._steps) if has(step, "owner")), default=0)
        earlier, self._steps = self._steps[:first], self._steps[first:]
        filled = [step for step in earlier if any(_has(step, *one) for one in self._places.items())]
        if filled and (filled[1:] or not self._steps[1:]):
            raise InputError(
                f"The mesh of {self._root} changes at time {self._steps[0][0].time}. Map all times "
                "to one mesh first, with mapFields."
            )
        if filled:
            warn(f"Time {filled[0][0].time} of {self._root} has an earlier mesh, and is left out.")
        if earlier:
            self._mesh_time = float(self._steps[0][0].time)
        if any(has(step, "points") for step in self._steps[1:]):
            warn(f"The mesh of {self._root} moves. Each row is taken to follow its cell.")

    def _mesh_file(self, home: Location, region: str, name: str) -> Location:
        """The file of the mesh that is in force at the first step."""
        times = sorted((one for one in _times(home) if float(one) <= self._mesh_time), key=float)
        folders = (_within(home / time, region) for time in ("constant", *times))
        files = [_file(folder / "polyMesh", name) for folder in folders]
        return next((file for file in files[::-1] if file.exists()), files[0])

    def _keep_steps_with_all(self) -> None:
        steps, places, times = self._steps, self._places, [float(x[0].time) for x in self._steps]
        kept = steps_with_all(times, lambda i, x: _has(steps[i], x, places[x]), places, self._root)
        self._steps = [steps[i] for i in kept]
        for name, regions in places.items():
            others = [one for one in self._regions[1:] if one not in regions]
            if others and "/" not in name:
                warn(
                    f"{name!r} of {self._root} is not read in the regions {', '.join(others)}. To "
                    f"choose a region, write it in front, as in '{self._regions[1]}/{name}'."
                )

    def _field(self, step: Sequence[_Copy], region: str, name: str) -> Array:
        homes, files = _copy_with(step, region, name)
        order = self._kept((str(homes[0]), region), lambda: self._order(homes, region))
        if missing := [file for file in files if not file.exists()]:
            raise InputError(f"{missing[0]} is missing. Restore it, or leave that time out.")
        kind, count = _kind(files[0]) or "scalar", 0
        whole = np.empty((self._cells[region], foam_files.WIDTHS[kind]))
        if homes[0].name.startswith("processors") and b"decomposedBlockData" not in _head(files[0]):
            order = [np.arange(len(whole))]  # decomposePar -copyZero copies one file for all
        texts = (text for file in files for text in foam_files.texts_in(file))
        for count, (cells, text) in enumerate(zip(order, texts, strict=False), 1):  # noqa: B007
            whole[cells] = foam_files.cell_values(text, kind, len(cells))
        if count < len(order):
            raise truncated(files[-1], f"it has {count} of {len(order)} processors")
        return whole[:, SYMMETRIC_AS_IN_VTK] if kind == "symmTensor" else whole

    def _order(self, homes: _Homes, region: str) -> list[Array]:
        """The numbers that each processor's cells have in the whole mesh."""
        every = np.arange(self._cells[region])
        if homes == (self._root,):
            return [every]
        files = [self._mesh_file(home, region, _NUMBERS) for home in homes]
        if not all(file.exists() for file in files):
            raise InputError(f"{self._root} lacks {_NUMBERS}. Run reconstructParMesh first.")
        texts = (text for file in files for text in foam_files.texts_in(file))
        order = [foam_files.bare_list(text, "label").ravel().astype(int) for text in texts]
        if not np.array_equal(np.sort(np.concatenate(order)), every):
            raise InputError(f"The processors of {self._root} lack some cells. Restore them.")
        return order

    def _mesh(self, region: str) -> Mesh:
        if not _has_mesh(self._root, region):
            raise InputError(
                f"{self._root} has no {_within(Location('constant'), region)}/polyMesh. Run "
                "blockMesh or reconstructParMesh."
            )
        files = (self._mesh_file(self._root, region, name) for name in ("owner", "points"))
        return self._kept(region, lambda: _read_mesh(self._root, *files))

    def _kept(self, key: Any, make: Callable[[], Any]) -> Any:
        with self.kept(dict) as kept:
            return kept[key] if key in kept else kept.setdefault(key, make())


def _listed_steps(root: Location) -> list[list[_Copy]]:
    """The copies of each time. Those in the folders with the most times come first."""
    groups: dict[str, list[tuple[int, Location]]] = defaultdict(list, {"": [(0, root)]})
    for name in root.names():
        if found := re.fullmatch(r"(processor)(\d+)|(processors\d*)(?:_(\d+)-\d+)?", name):
            groups[found[1] or found[3]].append((int(found[2] or found[4] or 0), root / name))
    written = []
    for group in groups.values():
        homes = tuple(home for _, home in sorted(group, key=lambda one: one[0]))
        written.append([_Copy(homes, time) for time in {*_times(homes[0]), *_times(homes[-1])}])
    steps = defaultdict(list)
    for copies in sorted(written, key=len, reverse=True):
        for copy in sorted(copies, key=lambda one: one.time):
            steps[float(copy.time)].append(copy)
    return [steps[time] for time in sorted(steps)]


def _copy_with(step: Sequence[_Copy], region: str, name: str) -> tuple[_Homes, list[Location]]:
    """The first copy of a step that has a field, and its files. There are none if no copy has."""
    for copy in step:
        first, *others = copy.folders(region)
        if (file := _file(first, name.rpartition("/")[2])).exists():
            return copy.homes, [file, *(folder / file.name for folder in others)]
    return (), []


def _has(step: Sequence[_Copy], name: str, regions: Sequence[str]) -> bool:
    return all(_copy_with(step, region, name)[0] for region in regions)


def _read_mesh(root: Location, owner: Location, points: Location) -> Mesh:
    """The mesh of these two files. VTK sees no more of the case, or it would parse fields."""
    reader = vtk_module("vtkIOGeometry", root).vtkOpenFOAMReader()
    with tempfile.TemporaryDirectory() as case, vtk.complaints_raised(root):
        os.mkdir(f"{case}/constant")
        os.symlink(owner.parent.url, f"{case}/constant/polyMesh")
        reader.SetFileName(f"{case}/case.foam")  # it looks only at the folder
        reader.Update()
    [(_, cells)] = blocks(reader.GetOutputDataObject(0))
    arrays = mesh_of(cells).arrays
    exact = foam_files.bare_list(foam_files.texts_in(points)[0], "vector").astype(float)
    if exact.shape != arrays["points"].shape:
        raise InputError(f"{points} does not fit the cells of {owner.parent}. Restore the mesh.")
    return Mesh.of({**arrays, "points": exact})


def _has_mesh(root: Location, region: str) -> bool:
    return _file(_within(root / "constant", region) / "polyMesh", "owner").exists()


def _within(folder: Location, region: str) -> Location:
    return folder / region if region else folder


def _times(home: Location) -> Iterator[str]:
    return (one for one in home.names() if TIME_FOLDER.fullmatch(one) and (home / one).is_folder())


def _file(folder: Location, name: str) -> Location:
    packed = folder / f"{name}.gz"
    return packed if not (folder / name).exists() and packed.exists() else folder / name


def _kind(file: Location) -> str | None:
    """What a field has in each cell, such as "vector", by its header. None for any other file."""
    if not os.path.isfile(file.url) or file.name.endswith((".orig", "~")):
        return None
    found = _CLASS.search(_head(file))
    return found and as_text(found[1][:1].lower() + found[1][1:])


def _units(file: Location) -> dict[str, str]:
    """The attribute "units", such as "m s-1", if a field's header lists its dimensions."""
    if not (found := _DIMENSIONS.search(_head(file))):
        return {}
    powers = zip(_BASE_UNITS, map(float, found[1].split()), strict=False)
    named = [unit if power == 1 else f"{unit}{power:g}" for unit, power in powers if power]
    return {"units": " ".join(named) or "1"}


def _head(file: Location) -> bytes:
    with gzip.open(file.url) if file.suffix == ".gz" else file.open() as stream:
        return stream.read(8192)
