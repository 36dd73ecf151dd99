"""Arrays that the user hands over as objects: NumPy, Dask and xarray."""

import hashlib
import os
from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.snapshots.catalog import Catalog, Container, Entry, page
from qmdask.snapshots.files import versions
from qmdask.snapshots.formats.conventions import time_dims
from qmdask.snapshots.packing import Packing


@dataclass(frozen=True, eq=False)
class _Object(Container):
    array: Any
    name: str
    source: str = ""  # the file that xarray says it came from

    def __str__(self) -> str:
        return self.name

    def open(self) -> AbstractContextManager[Any]:
        return nullcontext(defaultdict(lambda: self.array))

    def _source_stamp(self) -> object:
        return versions(Location.of(self.source)) if os.path.exists(self.source) else None


class Held(_Object):
    """An array in the memory of this process."""

    def stamp(self) -> object:
        digest, array = hashlib.sha256(), self.array
        step = max(1, 2**21 * array.shape[0] // array.size)
        for start in range(0, array.shape[0], step):
            digest.update(Packing().unpack(array[start : start + step]).tobytes())
        return digest.hexdigest(), str(array.dtype)


class Computed(_Object):
    """A Dask array. Tasks receive its chunks from the graph."""

    def stamp(self) -> object:
        return self.array.name, self._source_stamp()


class Backed(_Object):
    """An xarray Variable that reads from its file when sliced, on any worker."""

    def stamp(self) -> object:
        return self.array.chunk().data.name, self._source_stamp()

    def check(self) -> None:
        np.asarray(self.array[(0,) * self.array.ndim])


def entry_of(array: Any, name: str = "", source: str = "") -> Entry:
    if isinstance(array, da.Array):
        if np.isnan(array.shape).any():
            raise InputError(
                "The Dask array has chunks of unknown size. Call its compute_chunk_sizes() first."
            )
        computed = Computed(array, name or "the Dask array", source)
        return Entry(computed, "", array.shape, array.dtype, tuple(map(int, array.chunksize)))
    if not np.ma.isMaskedArray(array):
        array = np.asarray(array)
    order = "F" if array.flags.f_contiguous else "C"
    chunks = page(array.shape, array.dtype, order)
    held = Held(array, name or "the NumPy array")
    return Entry(held, "", array.shape, array.dtype, chunks, contiguous=True)


def scan_array(array: Any) -> Catalog:
    entry = entry_of(array)
    return Catalog(str(entry.container), {"": entry}, is_file=False)


def scan_xarray(source: xr.Dataset | xr.DataArray) -> Catalog:
    name = f"the xarray {type(source).__name__}"
    origin = str(source.encoding.get("source", ""))
    if isinstance(source, xr.DataArray):
        fields = {"" if source.name is None else str(source.name): source.variable}
    else:
        fields = {str(key): one.variable for key, one in source.data_vars.items()}
    coordinates = {
        str(key): one.variable for key, one in source.coords.items() if str(key) not in fields
    }
    entries = {
        key: replace(_variable(variable, name, origin), key=key)
        for key, variable in (fields | coordinates).items()
    }
    times = time_dims(entries[key] for key in coordinates)
    return Catalog(name, entries, frozenset(coordinates), times, is_file=False, is_chosen=True)


def _variable(variable: xr.Variable, name: str, origin: str) -> Entry:
    origin = str(variable.encoding.get("source", origin))
    dims = tuple(map(str, variable.dims))
    # xarray has no public way to ask whether values are loaded without loading them.
    if variable.chunks is not None or getattr(variable, "_in_memory", True):
        entry = entry_of(variable.data if variable.chunks else variable.values, name, origin)
    else:
        stored = variable.encoding.get("preferred_chunks", {})
        sides = (min(size, int(np.max(stored.get(d, 1)))) for d, size in variable.sizes.items())
        chunks = tuple(sides) if stored else page(variable.shape, variable.dtype)
        backed = Backed(variable, name, origin)
        entry = Entry(backed, "", variable.shape, variable.dtype, chunks, contiguous=not stored)
    unnamed = dims == tuple(f"dim_{i}" for i in range(len(dims)))
    attrs = variable.attrs
    return replace(entry, dims=None if unnamed else dims, attrs=attrs, packing=Packing.of(attrs))
