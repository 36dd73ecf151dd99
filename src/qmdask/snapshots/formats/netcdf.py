"""NetCDF 3 and 4."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.io
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.snapshots.catalog import Catalog, Entry, page, require
from qmdask.snapshots.files import File
from qmdask.snapshots.formats.conventions import labelled
from qmdask.snapshots.packing import Packing


@contextmanager
def open_netcdf(location: Location) -> Iterator[Any]:
    library = require("netCDF4", "netcdf", location)
    # The library takes no file objects, so a remote file has to be fetched whole.
    name, memory = (location.url, None) if location.is_local else ("remote", location.read())
    # It is not thread-safe either. Taking xarray's lock also keeps clear of the user's own reads.
    with (
        NETCDF4_PYTHON_LOCK,
        library.Dataset(name, memory=memory, auto_complex=True) as dataset,
    ):
        dataset.set_auto_maskandscale(False)
        yield dataset


def scan_netcdf(location: Location) -> Catalog:
    container = File(location, open_netcdf, parsed=not location.is_local)
    fills = require("netCDF4", "netcdf", location).default_fillvals
    entries, unlimited = {}, set()
    with container.open() as dataset:
        for group in _groups(dataset):
            unlimited |= {name for name, dim in group.dimensions.items() if dim.isunlimited()}
            for name, variable in group.variables.items():
                key = f"{group.path}/{name}".strip("/")
                attrs = {name: variable.getncattr(name) for name in variable.ncattrs()}
                shape, dtype = tuple(map(int, variable.shape)), np.dtype(variable.dtype)
                if dtype.kind == "f" and variable.dimensions != (name,):
                    attrs.setdefault("_FillValue", fills[dtype.str[1:]])  # marks the unwritten
                contiguous = not isinstance(stored := variable.chunking(), list)
                chunks = page(shape, dtype) if contiguous else tuple(map(min, stored, shape))
                labels = variable.dimensions, attrs, Packing.of(attrs)
                entries[key] = Entry(container, key, shape, dtype, chunks, *labels, contiguous)
        model = dataset.data_model
    if model.startswith("NETCDF3") and location.is_local:
        _require_whole(location, model, list(entries.values()))
    return labelled(str(location), entries, unlimited)


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _require_whole(location: Location, model: str, entries: list[Entry]) -> None:
    """The library reads zeros past the end of a NetCDF 3 file, and says nothing."""
    needed = sum(math.prod(entry.shape) * entry.stored_dtype.itemsize for entry in entries)
    whole = os.path.getsize(location.url) > needed
    if whole and model != "NETCDF3_64BIT_DATA":
        try:  # SciPy maps every variable, so it also notices a loss smaller than the header
            scipy.io.netcdf_file(location.url, mmap=True).close()
        except ValueError:
            whole = False
    if not whole:
        raise InputError(
            f"{location} is truncated: it ends before its data does. Write or copy it again."
        )
