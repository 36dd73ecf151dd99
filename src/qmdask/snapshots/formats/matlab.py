"""MATLAB files. Axes count as MATLAB shows them, whatever the version."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.io

from qmdask.arrays import Array
from qmdask.location import Location
from qmdask.snapshots.catalog import Catalog, Entry, page
from qmdask.snapshots.files import File, open_binary
from qmdask.snapshots.formats.hdf5 import datasets, open_hdf5
from qmdask.snapshots.formats.parsed import scan_parsed
from qmdask.snapshots.unfolding import Box


def scan_v5(location: Location) -> Catalog:
    # The headers do not tell which variables are complex, nor what is inside a struct.
    return scan_parsed(location, _parse_v5, _parse_v5(location))


def _parse_v5(location: Location) -> dict[str, Array]:
    def numeric(key: str, value: Any) -> Iterator[tuple[str, Array]]:
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.names and value.size == 1:
            for name in value.dtype.names:
                yield from numeric(f"{key}/{name}", value[name].item())
        elif value.dtype.kind in "fc":
            yield key, value
        elif value.dtype.kind in "iu":  # MATLAB stores doubles so when they happen to be whole
            yield key, value.astype(np.float64)

    with open_binary(location) as file:
        variables = scipy.io.loadmat(file)
    named = (item for item in variables.items() if not item[0].startswith("__"))
    return dict(pair for item in named for pair in numeric(*item))


@dataclass(frozen=True)
class _Variable:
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


@contextmanager
def _open_v73(location: Location) -> Iterator[dict[str, _Variable]]:
    with open_hdf5(location) as handle:
        named = {name: handle[name] for name in handle if not name.startswith("#")}
        yield {
            key: _Variable(dataset)
            for key, dataset in datasets(named)
            if (dataset.dtype.kind in "iuf" or dataset.dtype.names == ("real", "imag"))
            and dataset.attrs.get("MATLAB_class") not in (b"char", "char")
            and "MATLAB_empty" not in dataset.attrs
        }


def scan_v73(location: Location) -> Catalog:
    container, entries = File(location, _open_v73), {}
    with container.open() as variables:
        for key, one in variables.items():
            stored = one.dataset.chunks
            chunks = stored[::-1] if stored else page(one.shape, one.dtype, "F", location.is_local)
            entries[key] = Entry(
                container, key, one.shape, one.dtype, chunks, contiguous=not stored
            )
    return Catalog(str(location), entries)
