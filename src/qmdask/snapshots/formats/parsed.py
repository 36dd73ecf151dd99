"""Formats that can only be read whole, a user's reader among them."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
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


@dataclass(frozen=True)
class _Points:
    """Digests of a mesh's positions, as they are listed and when sorted."""

    keys: tuple[str, ...]
    listed: str
    ordered: str

    @classmethod
    def of(cls, arrays: Mapping[str, Array], keys: tuple[str, ...]) -> "_Points":
        columns = [arrays[key] for key in keys if key in arrays]
        return cls(keys, _digest(columns), _digest(np.sort(one, axis=None) for one in columns))


def scan_parsed(
    location: Location, parse: Parser, arrays: Mapping[str, Array], positions: tuple[str, ...] = ()
) -> Catalog:
    """The catalog of ``arrays``, which ``parse`` made of this file. It does not keep them."""
    opener = functools.partial(_open, parse, _Points.of(arrays, positions))
    container = File(location, opener, parsed=True)
    entries = {key: Entry(container, key, a.shape, a.dtype, a.shape) for key, a in arrays.items()}
    return Catalog(str(location), entries, frozenset(positions))


def scan_with(location: Location, reader: Reader) -> Catalog:
    result = reader(location.url)
    parse = functools.partial(_parse_with, reader)
    if isinstance(result, xr.Dataset | xr.DataArray):
        catalog = scan_xarray(result)
    else:
        catalog = scan_parsed(location, parse, _arrays(result, location))
    opener = functools.partial(_open, parse, _Points.of({}, ()))
    container = File(location, opener, parsed=True, version=_version(reader))
    entries = {
        key: replace(entry, container=container, chunks=entry.shape, contiguous=False)
        for key, entry in catalog.entries.items()
    }
    return replace(
        catalog, name=str(location), entries=entries, is_file=True, is_step=True, is_chosen=True
    )


def _open(parse: Parser, first: _Points, location: Location) -> AbstractContextManager[Any]:
    """Later steps of a series are opened as the first is, and so are compared with it here."""
    arrays = parse(location)
    points = _Points.of(arrays, first.keys)
    if points.listed != first.listed and points.ordered == first.ordered:
        raise InputError(
            f"{location} lists the same points as the first step, but in another order. Export "
            "every step in one order, or sort the points in a function given as reader=."
        )
    return nullcontext(arrays)


def _digest(arrays: Iterable[Array]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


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
