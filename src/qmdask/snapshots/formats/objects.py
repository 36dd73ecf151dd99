"""NumPy, Dask, xarray and pandas objects, which the user hands over or a ``reader=`` returns."""

import hashlib
import inspect
import os
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from qmdask.base.location import Location
from qmdask.base.sighting import Sighting, looks_at
from qmdask.errors import InputError, doubt
from qmdask.snapshots.formats.catalog import Catalog, Container, Entry, page
from qmdask.snapshots.formats.internals import file_behind, is_loaded, originals, with_originals
from qmdask.snapshots.formats.unpacking import Unpacking
from qmdask.snapshots.formats.vocabulary import is_clock, is_position, is_run, is_time


@dataclass(frozen=True, eq=False)
class _UserArray(Container):
    array: Any
    name: str
    source: str = ""  # the file that xarray says it came from

    def __str__(self) -> str:
        return self.name

    def open(self) -> AbstractContextManager[Any]:
        return nullcontext(defaultdict(lambda: self.array))

    def _source_stamp(self) -> object:
        return Location.of(self.source).versions() if os.path.exists(self.source) else None


class InMemory(_UserArray):
    """An array in the memory of this process."""

    def stamp(self) -> object:
        digest, array = hashlib.sha256(), self.array
        step = max(1, 2**21 * array.shape[0] // array.size)  # in parts, as tobytes makes a copy
        for start in range(0, array.shape[0], step):
            digest.update(Unpacking()(array[start : start + step]).tobytes())
        return digest.hexdigest(), str(array.dtype)


class DaskArray(_UserArray):
    """A Dask array, whose chunks tasks receive from the graph."""

    def stamp(self) -> object:
        return self.array.name, self._source_stamp()

    def files(self) -> list[Location]:
        return _files_behind(*originals(self.array).values())

    @cached_property
    def guarded(self) -> da.Array:
        """The array for a cluster, where a worker without its Zarr store would read zeros."""
        files = {key: (one, _files_behind(one)) for key, one in originals(self.array).items()}
        guards = {
            key: _Guard(one, Sighting(looks_at(own))) for key, (one, own) in files.items() if own
        }
        return with_originals(self.array, guards) if guards else self.array


class _Guard:
    """An array that a worker can slice only if it has the right files."""

    def __init__(self, array: Any, sighting: Sighting) -> None:
        self._array, self._sighting = array, sighting

    def __getitem__(self, key: Any) -> Any:
        self._sighting.confirm()
        return self._array[key]


class _LazyVariable(_UserArray):
    """An xarray Variable that reads from its file when sliced, on any worker."""

    def stamp(self) -> object:
        return self.array.chunk().data.name, self._source_stamp()

    def check(self) -> None:
        np.asarray(self.array[(0,) * self.array.ndim])

    def files(self) -> list[Location]:
        return _files_behind(self.array)


def _files_behind(*arrays: Any) -> list[Location]:
    return [Location.of(path) for path in map(file_behind, arrays) if path]


def entry_of(array: Any, name: str = "", source: str = "", key: str = "", **fields: Any) -> Entry:
    """The entry of an array in memory or of a Dask array, with any further ``fields`` of Entry."""
    if isinstance(array, da.Array):
        if np.isnan(array.shape).any():
            raise InputError("The Dask array's sizes are unknown. Call its compute_chunk_sizes().")
        computed, chunks = DaskArray(array, name or "the Dask array", source), array.chunksize
        return Entry(computed, key, array.shape, array.dtype, tuple(map(int, chunks)), **fields)
    if not np.ma.isMaskedArray(array):
        array = np.asarray(array)
    chunks = page(array.shape, array.dtype, "F" if array.flags.f_contiguous else "C")
    held = InMemory(array, name or "the NumPy array")
    return Entry(held, key, array.shape, array.dtype, chunks, contiguous=True, **fields)


def scan_array(array: Any, name: str = "") -> Catalog:
    entry = entry_of(array, name)
    return Catalog(str(entry.container), {"": entry}, is_file=False)


def scan_xarray(source: xr.Dataset | xr.DataArray, name: str = "") -> Catalog:
    name, origin = name or f"the xarray {type(source).__name__}", source.encoding.get("source", "")
    if isinstance(source, xr.DataArray):
        fields = {"" if source.name is None else str(source.name): source.variable}
    else:
        fields = {str(key): one.variable for key, one in source.data_vars.items()}
    # The levels of a MultiIndex are coordinates too, and say all that its tuples do.
    stacked = {key for key, index in source.indexes.items() if index.nlevels > 1} & {*source.dims}
    labels = {str(key): one.variable for key, one in source.coords.items() if key not in stacked}
    coordinates = {key: one for key, one in labels.items() if key not in fields}
    variables = fields | coordinates
    entries = {key: _variable(one, key, name, origin) for key, one in variables.items()}
    bounds = {str(one.attrs.get("bounds", f"{key}_bnds")) for key, one in coordinates.items()}
    bounds &= fields.keys()
    not_fields = frozenset({*coordinates, *bounds})
    return Catalog(name, entries, not_fields, is_file=False, all_fields_meant=True)


def scan_pandas(source: pd.DataFrame | pd.Series, name: str = "") -> Catalog:
    """List a pandas object as one matrix, with a time axis if its index or columns are times."""
    name, frame = name or f"the pandas {type(source).__name__}", pd.DataFrame(source)
    for column, dtype in frame.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype):
            raise InputError(
                f"Column {column!r} of {name} holds {dtype}, not numbers. Drop it, or make it the "
                "index with set_index."
            )
    labelling = [column for column in frame.columns if is_clock(column) or is_position(column)]
    if 0 < len(labelling) < frame.shape[1]:
        doubt(f"Column {labelling[0]!r} of {name} seems to be a label. Use set_index or to_numpy.")
    plain = all(isinstance(dtype, np.dtype) for dtype in frame.dtypes)
    values = frame.to_numpy() if plain else frame.to_numpy(float, na_value=np.nan)
    values = values.astype(float) if values.dtype.kind == "O" else values
    for axis, labels in enumerate(source.axes):
        if (times := _times(labels, name)) is not None:
            dims = ("time", "point") if axis == 0 else ("point", "time")
            points = frame.axes[1 - axis].to_flat_index()
            return scan_xarray(xr.DataArray(values, {"time": times, "point": points}, dims), name)
    return scan_array(values.reshape(source.shape), name)


def _times(labels: pd.Index, source: str) -> Any:
    levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
    dated = (pd.DatetimeIndex, pd.TimedeltaIndex, pd.PeriodIndex, xr.CFTimeIndex)
    timed = [one for one in levels if isinstance(one, dated) or is_time(one.name)]
    if not timed:
        return None
    if others := [one.name for one in levels if one is not timed[0] and not is_run(one.name)]:
        raise InputError(
            f"The index of {source} mixes time with {others}. If those are points, unstack them "
            "or pass its to_xarray(). If they count runs, name the level 'run'."
        )
    times = timed[0].to_timestamp() if isinstance(timed[0], pd.PeriodIndex) else timed[0]
    return np.asarray(times.tz_convert(None) if getattr(times, "tz", None) else times)


def _variable(variable: xr.Variable, key: str, name: str, origin: str) -> Entry:
    origin = str(variable.encoding.get("source", origin))
    if variable.chunks is not None or is_loaded(variable):
        entry = entry_of(variable.data if variable.chunks else variable.values, name, origin)
    else:
        stored = variable.encoding.get("preferred_chunks", {})
        sides = map(min, variable.shape, (int(np.max(stored.get(dim, 1))) for dim in variable.dims))
        chunks = tuple(sides) if stored else page(variable.shape, variable.dtype)
        lazy = _LazyVariable(variable, name, origin)
        entry = Entry(lazy, "", variable.shape, variable.dtype, chunks, contiguous=not stored)
    dims = tuple(map(str, variable.dims))
    named = None if dims == tuple(f"dim_{i}" for i in range(len(dims))) else dims
    attrs = {key: one for key, one in variable.encoding.items() if key == "grid_mapping"}
    attrs |= variable.attrs
    unpacking = Unpacking.of_variable(variable) if entry.is_numeric else Unpacking()
    return replace(entry, key=key, dims=named, attrs=attrs, unpacking=unpacking)


def scan_with_reader(location: Location, reader: Callable[[str], Any]) -> Catalog:
    result, name = reader(location.url), str(location)
    if isinstance(result, xr.Dataset | xr.DataArray):
        catalog = scan_xarray(result.compute(scheduler="sync"), name)
    elif isinstance(result, pd.DataFrame):
        catalog = scan_pandas(result, name)
    elif isinstance(result, Mapping) or np.asanyarray(result).dtype.kind in "biufc":
        arrays = result if isinstance(result, Mapping) else {"": result}
        entries = {str(k): entry_of(np.asanyarray(a), name, key=str(k)) for k, a in arrays.items()}
        catalog = Catalog(name, entries)
    else:
        raise InputError(
            f"reader= returned {type(result).__name__} for {location}. It must return an array of "
            "numbers, a dict of such arrays, or an xarray object."
        )
    return replace(catalog, is_file=True, is_step=True, all_fields_meant=True, read_whole=True)


def version_of(reader: Callable[[str], Any] | None) -> str:
    """A token that changes when the reader's code or bound arguments do."""
    code = ""
    with suppress(OSError, TypeError):
        code = inspect.getsource(getattr(reader, "func", reader))  # type: ignore[arg-type]
    return tokenize(reader, code)
