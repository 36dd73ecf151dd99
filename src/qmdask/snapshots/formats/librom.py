"""libROM's snapshots: an HDF5 file for each MPI rank, with its rows of the matrix in one list."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.boxes import Box
from qmdask.base.location import Location
from qmdask.errors import InputError
from qmdask.snapshots.formats import hdf5
from qmdask.snapshots.formats.catalog import Catalog, Entry, File, ReadOptions

_MATRIX = "snapshot_matrix"


def is_rank(location: Location) -> bool:
    return bool(re.search(r"snapshot\.\d{6}$", location.name))


def first_rank(location: Location) -> list[Location]:
    """The file that stands for those of all ranks."""
    return [location.beside(f"{location.name[:-6]}000000")]


def scan_ranks(location: Location, options: ReadOptions) -> Catalog:
    stem = location.name[:-6]
    last = max([location.name, *(one for one in location.parent.names() if one[:-6] == stem)])
    ranks = []
    for file in (location.beside(f"{stem}{rank:06}") for rank in range(int(last[-6:]) + 1)):
        if not file.exists():
            raise InputError(f"{file} is missing, and with it some rows of {last}. Restore it.")
        with (container := File(file, _open)).open() as arrays:
            ranks.append(container.entry(_MATRIX, arrays[_MATRIX], dims=("point", "snapshot")))
    return Catalog(str(location), {_MATRIX: Entry.joining(ranks)})


@dataclass(frozen=True)
class _Matrix:
    """The flat matrices of a file's time intervals, side by side."""

    intervals: list[tuple[Any, int]]  # each with its number of columns
    shape: tuple[int, int]
    dtype: np.dtype[Any]

    def __getitem__(self, box: Box) -> Array:
        top, bottom, step = box[0].indices(self.shape[0])
        parts = [flat[top * k : bottom * k].reshape(-1, k) for flat, k in self.intervals]
        return np.hstack(parts)[::step, box[1]]


@contextmanager
def _open(location: Location) -> Iterator[dict[str, _Matrix]]:
    with hdf5.open_hdf5(location) as file:
        intervals, heights = [], set()
        for key in sorted(one for one in file if re.fullmatch(rf"{_MATRIX}(_\d+)?", one)):
            names = (key.replace(_MATRIX, f"{_MATRIX}_num_{side}") for side in ("rows", "cols"))
            rows, columns = (int(file[name][0]) for name in names)
            heights |= {rows, file[key].size / columns}
            intervals.append((file[key], columns))
        if len(heights) != 1:
            raise InputError(f"{location} holds no {_MATRIX} of the size that it lists.")
        shape = rows, sum(columns for _, columns in intervals)
        yield {_MATRIX: _Matrix(intervals, shape, intervals[0][0].dtype)}
