"""MATLAB files. Axes count as MATLAB shows them, whatever the version."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.io

from qmdask.base.arrays import Array
from qmdask.base.boxes import Box, extent
from qmdask.base.location import Location
from qmdask.base.memory import require_memory
from qmdask.snapshots.formats import hdf5
from qmdask.snapshots.formats.catalog import Catalog, File, ReadOptions, check_depth
from qmdask.snapshots.formats.objects import entry_of

_GATHERED = "{!r} of {} is a cell or struct array, which may be what is meant."
_UNREAD = "{!r} of {} is sparse or an object, and cannot be read. Save it as a full matrix."


def scan_v5(location: Location, options: ReadOptions) -> Catalog:
    """Read a file whole, since its headers show neither complex variables nor a struct's fields."""
    faults = {}

    def numeric(key: str, value: Any) -> Iterator[tuple[str, Array]]:
        check_depth(key, location)
        if type(value) is not np.ndarray:
            faults[key] = _UNREAD.format(key, location)
        elif value.dtype.names:
            for name in value.dtype.names:
                field = value[name].item() if value.size == 1 else value[name]
                yield from numeric(f"{key}/{name}", field)
        elif value.dtype.kind == "O":
            members = [dict(numeric(key, one)) for one in value.ravel("F")]
            for name in dict.fromkeys(name for one in members for name in one):
                found = _gathered(name, [one.get(name) for one in members], _stacked)
                faults.update((one, _GATHERED.format(one, location)) for one in found)
                yield from found.items()
        elif value.dtype.kind in "fciu":  # MATLAB stores doubles as integers if they are whole
            yield key, value.astype(np.float64) if value.dtype.kind in "iu" else value

    with location.open() as file:
        shapes = (shape for _, shape, kind in scipy.io.whosmat(file) if kind != "sparse")
        needed = max(8 * sum(map(math.prod, shapes)), location.size())
        require_memory(needed, f"Reading {location}", "Save it with -v7.3, which is read in parts.")
        variables = scipy.io.loadmat(file)
    named = (item for item in variables.items() if not item[0].startswith("__"))
    arrays = dict(pair for item in named for pair in numeric(*item))
    entries = {key: entry_of(values, str(location), key=key) for key, values in arrays.items()}
    return Catalog(str(location), entries, read_whole=True, faults=faults)


def _gathered(
    key: str, members: Sequence[Any], stack: Callable[[list[Any]], Any]
) -> dict[str, Any]:
    """The members of a cell or struct array along a last axis, or each by its number from 1."""
    shapes = {None if one is None else one.shape for one in members}
    if len(shapes) > 1:
        return {f"{key}/{i}": one for i, one in enumerate(members, 1) if one is not None}
    return {key: stack([*members])}


def _stacked(members: list[Array]) -> Array:
    return np.stack([one.squeeze() for one in members], axis=-1)


@dataclass(frozen=True)
class _V73Array:
    """A dataset of a v7.3 file, in which axes are reversed and complex numbers are pairs."""

    dataset: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dataset.shape[::-1]

    @property
    def dtype(self) -> np.dtype[Any]:
        stored = self.dataset.dtype
        return np.result_type(stored["real"], np.complex64) if stored.names else stored

    def __getitem__(self, box: Box) -> Array:
        data = self.dataset[box[::-1]].T
        if not data.dtype.names:
            return data
        values = data["real"].astype(self.dtype)
        values.imag = data["imag"]
        return values


@dataclass(frozen=True)
class _V73Stack:
    """Datasets of one shape, without their axes of length 1, along a last axis."""

    members: list[_V73Array]

    @property
    def shape(self) -> tuple[int, ...]:
        return *(size for size in self.members[0].shape if size != 1), len(self.members)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*{one.dtype for one in self.members})

    def __getitem__(self, box: Box) -> Array:
        sides = iter(box)
        inner = tuple(slice(1) if size == 1 else next(sides) for size in self.members[0].shape)
        return np.stack([one[inner] for one in self.members[box[-1]]], -1).reshape(extent(box))


def _contents(handle: Any, location: Location) -> tuple[dict[str, Any], dict[str, str]]:
    """The numeric arrays of a v7.3 file, and its faults."""
    arrays: dict[str, Any] = {}
    faults = {}
    for name in (one for one in handle if not one.startswith("#")):
        for key, dataset, _ in hdf5.datasets(handle[name], location, name):
            if "MATLAB_sparse" in dataset.parent.attrs or "MATLAB_object_decode" in dataset.attrs:
                key = key if "MATLAB_object_decode" in dataset.attrs else key.rpartition("/")[0]
                faults[key] = _UNREAD.format(key, location)
            elif dataset.dtype.kind == "O":
                targets = [handle[reference] for reference in dataset[()].ravel()]
                members = [_V73Array(one) if _is_numeric(one) else None for one in targets]
                found = _gathered(key, members, _V73Stack) if any(members) else {}
                faults |= {one: _GATHERED.format(one, location) for one in found}
                if any(not hasattr(one, "dtype") or one.dtype.kind == "O" for one in targets):
                    faults[key] = f"{key!r} of {location} has cells within cells. Save it with -v7."
                arrays |= found
            elif _is_numeric(dataset):
                arrays[key] = _V73Array(dataset)
    return arrays, faults


def _is_numeric(node: Any) -> bool:
    if not hasattr(node, "dtype") or "MATLAB_empty" in node.attrs:
        return False
    is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
    return not is_text and (node.dtype.kind in "iuf" or node.dtype.names == ("real", "imag"))


@contextmanager
def _open_v73(location: Location) -> Iterator[dict[str, Any]]:
    with hdf5.open_hdf5(location) as handle:
        yield _contents(handle, location)[0]


def scan_v73(location: Location, options: ReadOptions) -> Catalog:
    container, entries = File(location, _open_v73, partial(scan_v73, options=options)), {}
    with hdf5.open_hdf5(location) as handle:
        arrays, faults = _contents(handle, location)
        for key, one in arrays.items():
            is_plain = isinstance(one, _V73Array)
            chunks = (one.dataset.chunks or ())[::-1] if is_plain else (*one.shape[:-1], 1)
            entries[key] = container.entry(key, one, chunks, "F", preallocated=True)
    return Catalog(str(location), entries, faults=faults)
