"""HDF5 files, NetCDF 4 among them, and open h5py objects. Unwritten data is refused."""

import functools
import importlib
import math
import posixpath
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.boxes import Box, extent
from qmdask.base.location import Location
from qmdask.base.text import as_text
from qmdask.errors import InputError, ResourceError
from qmdask.snapshots.formats.catalog import Catalog, Entry, File, ReadOptions, check_depth, require
from qmdask.snapshots.formats.objects import entry_of
from qmdask.snapshots.formats.parts import with_trajectories
from qmdask.snapshots.formats.unpacking import Unpacking
from qmdask.snapshots.formats.vocabulary import TIME_ARRAYS

SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_MOST_VISITS = 32  # of one group. Links between groups could make the walk grow exponentially.


@contextmanager
def open_hdf5(location: Location) -> Iterator[Any]:
    """Open a file to read, without a lock that would keep its solver from writing."""
    h5py = require("h5py", "hdf5", location)
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # registers its filters
    if not location.is_local:
        with location.open() as file, h5py.File(file, "r") as handle:
            yield handle
        return
    with _open_unlocked(h5py, location.url) as handle:
        yield handle


def _open_unlocked(h5py: Any, path: str) -> Any:
    with suppress(OSError):
        return h5py.File(path, "r", locking=False)
    with suppress(OSError):  # HDF5 wants the settings of any handle that this process has
        return h5py.File(path, "r")
    return h5py.File(path, "r", locking=False, swmr=True)  # and SWMR if the writer uses it


def scan_hdf5(location: Location, options: ReadOptions) -> Catalog:
    with open_hdf5(location) as handle:
        return _scan(handle, location, options)


def scan_open(node: Any, options: ReadOptions) -> Catalog | None:
    """List the arrays of an open h5py dataset, group or file. Tasks open it again by its path."""
    if not type(node).__module__.startswith("h5py."):
        return None
    if node.file.driver in ("core", "fileobj"):
        raise InputError(
            "This h5py object has no file that workers could open. Pass the file's path or URL, "
            "or read the dataset into a NumPy array."
        )
    if node.file.mode != "r":
        node.file.flush()
    return replace(_scan(node, Location.of(node.file.filename), options), is_file=False)


def datasets(
    node: Any, location: Location, path: str = "", visits: Counter[Any] | None = None
) -> Iterator[tuple[str, Any, Location]]:
    """Each dataset below a node, with its path and file. A broken link gives a text in its place.

    HDF5 would look for a linked file inside a remote one, so links to files are followed here.
    """
    visits = Counter() if visits is None else visits
    check_depth(path, location)
    if not hasattr(node, "keys"):
        if getattr(node, "shape", None) is not None:
            yield path, node, location
        return
    visits[mark := (str(location), hash(node))] += 1
    if visits[mark] > _MOST_VISITS:
        return
    visits[mark] += _MOST_VISITS  # while it is being walked, a link back to it is a loop
    for name in node:
        inner = posixpath.join(path, name)
        with _followed(node, name, location) as (target, home):
            if isinstance(target, str):
                yield inner, target, location
            else:
                yield from datasets(target, home, inner, visits)
    visits[mark] -= _MOST_VISITS


@contextmanager
def _followed(group: Any, name: str, location: Location) -> Iterator[tuple[Any, Location]]:
    """A group's member and its file, or in its place a text that says what is missing."""
    link = group.get(name, getlink=True)
    if not hasattr(link, "filename"):
        target = group.get(name)
        yield link.path if target is None else target, location
        return
    other = location.beside(link.filename)
    missing = f"{link.path} in {other}"
    if other.exists():
        with open_hdf5(other) as handle:
            yield handle.get(link.path, missing), other
    elif location.is_local and (target := group.get(name)) is not None:
        yield target, Location.of(target.file.filename)  # HDF5 knows further places to look
    else:
        yield missing, location


@dataclass(frozen=True)
class _Padded:
    """A NetCDF variable that has fewer records than its dimension. The rest are missing."""

    dataset: Any
    shape: tuple[int, ...]

    def __getitem__(self, box: Box) -> Array:
        out = np.ma.masked_all(extent(box), self.dataset.dtype)
        written = self.dataset[box]
        out[tuple(map(slice, written.shape))] = written
        return out


@contextmanager
def _open_padded(key: str, shape: tuple[int, ...], location: Location) -> Iterator[Any]:
    with open_hdf5(location) as handle:
        yield {key: _Padded(handle[key], shape)}


def _scan(node: Any, location: Location, options: ReadOptions) -> Catalog:
    files: dict[str, File] = {}
    entries, faults, records, unlimited = {}, {}, Counter[str](), {}
    # A file that this process has open for writing changes when it is closed.
    rescan = functools.partial(scan_hdf5, options=options) if node.file.mode == "r" else None
    for name, dataset, home in datasets(node, location):
        if isinstance(dataset, str):
            fault = f"{name!r} in {location} links to {dataset}, which is missing. Restore it."
            faults[name] = fault
            continue
        if _text(dataset.attrs.get("NAME", "")).startswith("This is a netCDF dimension but"):
            continue
        parts = _other_files(dataset, home)
        key = f"{home}{name}" if parts else str(home)  # other datasets do not depend on its parts
        if key not in files:
            files[key] = File(home, open_hdf5, rescan, parts)
        entries[name] = _entry(dataset, files[key], options)
        entries |= _time_stamps(name, dataset, str(home))
        entries |= _labelled_scales(dataset, str(home), entries)
        if _is_netcdf(dataset) and dataset.maxshape[:1] == (None,) and len(dataset.dims[0]):
            scale = dataset.dims[0][0]
            unlimited[name] = scale.name
            records[scale.name] = max(records[scale.name], len(dataset), len(scale))
    for name, dimension in unlimited.items():
        entries[name] = _padded(entries[name], records[dimension], location)
    entries = {name.replace("_nc4_non_coord_", ""): entry for name, entry in entries.items()}
    catalog = Catalog.by_cf_rules(str(location), entries, map(posixpath.basename, records))
    return with_trajectories(replace(catalog, faults=faults))


def read_dataset(
    location: Location, key: str, box: Any, shape: Sequence[int], options: ReadOptions
) -> Array:
    """A box of a dataset that another file lists with this ``shape``, with every check."""
    if not location.exists():
        raise InputError(f"{location} is missing. Restore it.")
    with open_hdf5(location) as handle:
        if (dataset := handle.get(key)) is None:
            raise InputError(f"{location} has no dataset {key}. Check that it is complete.")
        entry = Entry(File(location, open_hdf5), key, dataset.shape, dataset.dtype, dataset.shape)
        _require_filters(dataset, entry)
        if dataset.size and not options.allow_missing_chunks:
            _check_written(dataset, entry, location)
        found = dataset[box] if len(box) in (0, dataset.ndim) else dataset[()].reshape(shape)[box]
    return np.asarray(found, found.dtype.newbyteorder("="))


def _padded(entry: Entry, records: int, location: Location) -> Entry:
    if entry.shape[0] >= records:
        return entry
    shape = (records, *entry.shape[1:])
    file = File(location, functools.partial(_open_padded, entry.key, shape))
    return replace(entry, container=file, shape=shape, verify=None, raw=())


def _entry(dataset: Any, container: File, options: ReadOptions) -> Entry:
    attrs = {
        name: _text(value) if isinstance(value := dataset.attrs[name], bytes) else value
        for name in dataset.attrs
        if name not in ("DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS")
    }
    names = [
        axis.label or (posixpath.basename(axis[0].name) if len(axis) else "")
        for axis in dataset.dims
    ]
    if dataset.is_scale and dataset.ndim == 1:
        names = [posixpath.basename(dataset.name)]
    dims = tuple(name or f"dim_{i}" for i, name in enumerate(names)) if any(names) else None
    dtype = np.dtype(dataset.dtype.str)  # without h5py's metadata
    key, offset = dataset.name.strip("/"), _offset(dataset)
    return replace(
        container.entry(key, dataset, dataset.chunks, offset=offset, dims=dims, attrs=attrs),
        stored_dtype=dtype,
        unpacking=Unpacking.of(attrs, dtype, netcdf=_is_netcdf(dataset)),
        preallocated=not options.allow_missing_chunks,
        verify=functools.partial(_verify, container.location, options),
    )


def _offset(dataset: Any) -> int | None:
    """Where a dataset begins in its file, if it is contiguous and of a type that NumPy has too."""
    if dataset.dtype.kind not in "iufc" or dataset.external or not dataset.id.get_storage_size():
        return None
    plain = require("h5py", "hdf5", dataset).h5t.py_create(dataset.dtype)
    return dataset.id.get_offset() if dataset.id.get_type() == plain else None


def _time_stamps(name: str, dataset: Any, source: str) -> dict[str, Entry]:
    """The attribute that gives the time of a dataset, its group or its file, as an array "time"."""
    stamps = {}
    root = [] if dataset.parent == dataset.file or "time" in dataset.file else [("", dataset.file)]
    for path, node in (*root, (posixpath.dirname(name), dataset.parent), (name, dataset)):
        for attribute in ("t", "Time", "time"):
            value = np.asarray(node.attrs.get(attribute, "")).ravel()
            if value.size == 1 and value.dtype.kind in "iuf" and "time" not in dataset.parent:
                key = posixpath.join(path, "time")
                stamps[key] = entry_of(value[0], source, key=key)
    return stamps


def _labelled_scales(dataset: Any, source: str, known: Container[str]) -> dict[str, Entry]:
    """A coordinate for each labelled axis with scales, as in Dedalus. Of several, the times."""
    found = {}
    for axis, size in zip(dataset.dims, dataset.shape, strict=True):
        scales = [one for one in axis.values() if one.shape == (size,)] if axis.label else []
        times = [one for one in scales if posixpath.basename(one.name) in TIME_ARRAYS]
        for scale in (times or scales)[:1]:
            key = f"{scale.name}/{axis.label}".strip("/")
            if key not in known and scale.name != posixpath.join(dataset.parent.name, axis.label):
                found[key] = entry_of(scale[()], source, key=key, dims=(axis.label,))
    return found


def _verify(location: Location, options: ReadOptions, entry: Entry) -> Entry:
    with open_hdf5(location) as handle:
        _require_filters(handle[entry.key], entry)
        if not options.allow_missing_chunks:
            _check_written(handle[entry.key], entry, location)
    return entry


def _is_netcdf(dataset: Any) -> bool:
    marks = {"_Netcdf4Dimid", "_Netcdf4Coordinates"} & {*dataset.attrs}
    scales = (axis[0] for axis in dataset.dims if len(axis))
    return bool(marks) or any("_Netcdf4Dimid" in scale.attrs for scale in scales)


def _text(value: Any) -> str:
    return as_text(value) if isinstance(value, bytes) else str(value)


def can_read(location: Location) -> bool:
    """Whether h5py is there, with every filter that the file uses."""
    try:
        with open_hdf5(location) as handle:
            for name, dataset, _ in datasets(handle, location):
                if not isinstance(dataset, str):
                    _require_filters(dataset, name)
    except ResourceError:
        return False
    return True


def _other_files(dataset: Any, location: Location) -> list[Location]:
    """The files that hold the values of a virtual dataset, or of one with external storage."""
    virtual = [one.file_name for one in dataset.virtual_sources()] if dataset.is_virtual else []
    names = {*virtual, *(name for name, _, _ in dataset.external or ())} - {"."}
    return [location.beside(name) for name in sorted(names)]


def _require_filters(dataset: Any, entry: object) -> None:
    h5py = require("h5py", "hdf5", entry)
    plan = dataset.id.get_create_plist()
    for code, *_ in map(plan.get_filter, range(plan.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ResourceError(
                f"{entry} is compressed by HDF5's filter {code}. Install it with `pip install "
                "hdf5plugin`, here and on every worker."
            )


def _check_written(dataset: Any, entry: Entry, location: Location, path: str = "") -> None:
    """Report a dataset that lacks values, for which HDF5 would give its fill value in silence."""
    check_depth(path, location)
    if (dataset.is_virtual or dataset.external) and not location.is_local:
        raise InputError(
            f"{entry} lies in other files, which HDF5 cannot follow from a URL. Copy them all to "
            "a disk, or open those files themselves."
        )
    if dataset.is_virtual:
        whole = _covered(dataset, entry, location, path) >= dataset.size
    elif dataset.external:
        parts = [(Location.of(name), offset, size) for name, offset, size in dataset.external]
        held = sum(min(size, file.size() - offset) for file, offset, size in parts)
        whole = held >= dataset.nbytes
    elif dataset.chunks:
        sides = zip(dataset.shape, dataset.chunks, strict=True)
        whole = dataset.id.get_num_chunks() >= math.prod(-(-n // side) for n, side in sides)
    else:
        whole = dataset.id.get_storage_size() > 0
    if not whole:
        where = f", in its source {location}" if path else ""
        gap = f"{entry} has chunks that were never written{where}"
        entry.unpacking.report_gap(gap, dataset.fillvalue)


def _covered(dataset: Any, entry: Entry, location: Location, path: str) -> int:
    """How many values the sources of a virtual dataset supply."""
    count = 0
    for target, name, key, selection in dataset.virtual_sources():
        file = location if name == "." else location.beside(name)
        if not file.exists():
            entry.unpacking.report_gap(f"{entry} needs the missing file {file}", dataset.fillvalue)
            return dataset.size
        with open_hdf5(file) as handle:
            if (source := handle.get(key)) is None:
                continue
            _check_written(source, entry, file, f"{path}/")
            if sizes := _unlimited_sizes(selection, source.shape):
                count += math.prod(sizes)
            elif selection.shape:  # else it is the whole source
                ends = zip(selection.get_select_bounds()[1], source.shape, strict=True)
                count += target.get_select_npoints() * all(end < size for end, size in ends)
            else:
                count += min(target.get_select_npoints(), source.size)
    return count


def _unlimited_sizes(selection: Any, shape: Sequence[int]) -> list[int]:
    """What a selection without an end takes along each axis of an array. Empty for any other."""
    h5s = require("h5py", "hdf5", selection).h5s
    is_slab = selection.get_select_type() == h5s.SEL_HYPERSLABS and selection.is_regular_hyperslab()
    slab = selection.get_regular_hyperslab() if is_slab else ()
    if not any(h5s.UNLIMITED in one for one in slab):
        return []
    return [
        min(min(count, len(range(start, size, stride))) * block, max(size - start, 0))
        for start, stride, count, block, size in zip(*slab, shape, strict=True)
    ]
