"""Formats that can only be read whole, a user's reader among them."""

import functools
import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from qmdask.arrays import Array
from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.snapshots.catalog import Catalog, Entry
from qmdask.snapshots.files import File
from qmdask.snapshots.formats.memory import scan_xarray

Parser = Callable[[Location], Mapping[str, Array]]
Reader = Callable[[str], Any]


def scan_parsed(location: Location, parse: Parser, arrays: Mapping[str, Array]) -> Catalog:
    """The catalog of ``arrays``, which ``parse`` made of this file. It does not keep them."""
    container = File(location, functools.partial(_open, parse), parsed=True)
    entries = {key: Entry(container, key, a.shape, a.dtype, a.shape) for key, a in arrays.items()}
    return Catalog(str(location), entries)


def scan_with(location: Location, reader: Reader) -> Catalog:
    result = reader(location.url)
    parse = functools.partial(_parse_with, reader)
    container = File(location, functools.partial(_open, parse), True, _version(reader))
    if isinstance(result, xr.Dataset | xr.DataArray):
        catalog = scan_xarray(result)
    else:
        catalog = scan_parsed(location, parse, _arrays(result, location))
    entries = {
        key: replace(entry, container=container, chunks=entry.shape, contiguous=False)
        for key, entry in catalog.entries.items()
    }
    return replace(
        catalog, name=str(location), entries=entries, is_file=True, is_step=True, is_chosen=True
    )


def _open(parse: Parser, location: Location) -> AbstractContextManager[Any]:
    return nullcontext(parse(location))


def _parse_with(reader: Reader, location: Location) -> dict[str, Array]:
    return _arrays(reader(location.url), location)


def _arrays(result: Any, location: Location) -> dict[str, Array]:
    if isinstance(result, xr.DataArray):
        result = {**result.coords, "" if result.name is None else result.name: result}
    elif isinstance(result, xr.Dataset):
        result = result.variables
    elif not isinstance(result, Mapping):
        if np.asanyarray(result).dtype.kind not in "biufc":
            raise InputError(
                f"reader= returned {type(result).__name__} for {location}. It must return an "
                "array of numbers, a dict of such arrays, or an xarray object."
            )
        result = {"": result}
    return {str(key): np.asanyarray(value) for key, value in result.items()}


def _version(reader: Reader) -> str:
    """Changes when the reader's code or bound arguments do."""
    code = ""
    with suppress(OSError, TypeError):
        code = inspect.getsource(getattr(reader, "func", reader))
    return tokenize(reader, code)
