"""NetCDF 3, and NetCDF 4 where h5py cannot read it."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.io

from qmdask.base.location import Location
from qmdask.base.memory import require_memory
from qmdask.errors import ResourceError
from qmdask.snapshots.formats import hdf5
from qmdask.snapshots.formats.catalog import (
    Catalog,
    Entry,
    File,
    ReadOptions,
    check_depth,
    require,
    truncated,
)
from qmdask.snapshots.formats.internals import NETCDF_LOCK
from qmdask.snapshots.formats.unpacking import Unpacking


def is_named(location: Location) -> bool:
    """Whether a name is NetCDF's, with or without a rank's number after it."""
    return bool(re.search(r"\.(nc4?|cdf|netcdf)(\.\d{4,})?$", location.name.lower()))


@contextmanager
def open_netcdf(location: Location) -> Iterator[Any]:
    library = require("netCDF4", "netcdf", location)
    # The library takes no file objects, so a remote file has to be fetched whole.
    name, memory = (location.url, None) if location.is_local else ("remote", location.read())
    # It is not thread-safe either. Taking xarray's lock also keeps clear of the user's own reads.
    with NETCDF_LOCK, library.Dataset(name, memory=memory, auto_complex=True) as dataset:
        dataset.set_auto_maskandscale(False)
        yield dataset


def scan_netcdf4(location: Location, options: ReadOptions) -> Catalog:
    """NetCDF 4 is HDF5. Only h5py reads a part of a remote file, and a local one without a lock."""
    return (hdf5.scan_hdf5 if hdf5.can_read(location) else scan_netcdf)(location, options)


def scan_netcdf(location: Location, options: ReadOptions) -> Catalog:
    if not location.is_local:
        require_memory(2 * location.size(), f"Fetching {location}", "Copy it to a disk.")
    container = File(location, open_netcdf, partial(scan_netcdf, options=options))
    entries, unlimited = {}, set()
    with container.open() as dataset:
        for group in _groups(dataset, location):
            unlimited |= {name for name, dim in group.dimensions.items() if dim.isunlimited()}
            for name, variable in group.variables.items():
                key = f"{group.path}/{name}".strip("/")
                attrs = {name: variable.getncattr(name) for name in variable.ncattrs()}
                chunks = stored if isinstance(stored := variable.chunking(), list) else None
                entry = container.entry(key, variable, chunks, attrs=attrs, preallocated=True)
                unpacking = Unpacking.of(attrs, entry.stored_dtype, netcdf=True)
                entries[key] = replace(entry, dims=variable.dimensions, unpacking=unpacking)
        model = dataset.data_model
    if model.startswith("NETCDF3"):
        _require_whole(location, model, list(entries.values()))
    catalog = Catalog.by_cf_rules(str(location), entries, unlimited)
    return replace(catalog, read_whole=not location.is_local)


def require_whole_origin(path: str) -> None:
    """Refuse a truncated NetCDF 3 file behind an xarray object, which would pass on its zeros."""
    if os.path.isfile(path):
        with (location := Location.of(path)).open() as file, suppress(ResourceError):
            if file.read(3) == b"CDF":
                scan_netcdf(location, ReadOptions())


def _groups(group: Any, location: Location) -> Iterator[Any]:
    check_depth(group.path, location)
    yield group
    for child in group.groups.values():
        yield from _groups(child, location)


def _require_whole(location: Location, model: str, entries: list[Entry]) -> None:
    """Refuse a truncated NetCDF 3 file, past whose end netCDF4 would read zeros in silence."""
    needed = sum(math.prod(entry.shape) * entry.stored_dtype.itemsize for entry in entries)
    whole = (location.size() or math.inf) > needed
    if whole and location.is_local and model != "NETCDF3_64BIT_DATA":
        try:  # SciPy maps every variable, so it also notices a loss smaller than the header
            scipy.io.netcdf_file(location.url, mmap=True).close()
        except ValueError:
            whole = False
    elif whole and location.is_local:  # SciPy lacks this format. From memory, netCDF4 notices.
        whole = _ends_are_readable(location)
    if not whole:
        raise truncated(location)


def _ends_are_readable(location: Location) -> bool:
    library, image = require("netCDF4", "netcdf", location), np.memmap(location.url, mode="r")
    with suppress(OSError, RuntimeError), NETCDF_LOCK, library.Dataset("m", memory=image) as file:
        for variable in (one for one in file.variables.values() if one.size):
            variable[(-1,) * variable.ndim]
        return True
    return False
