"""Values that lie uncompressed at known offsets, so that a task reads them with no library."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.base.raw_files import read_from
from qmdask.snapshots.formats.unpacking import Unpacking


class Stretch(NamedTuple):
    """``length`` values that follow one another in a local file, from the byte ``offset`` on.

    Attributes:
        version: the file's size and time of modification when the offset was found.
    """

    path: str
    offset: int
    length: int
    dtype: np.dtype[Any]
    version: tuple[int, int]
    unpacking: Unpacking | None = None

    @classmethod
    def of(cls, file: Location, offset: int, length: int, dtype: np.dtype[Any]) -> "Stretch":
        return cls(file.url, offset, length, dtype, _version(os.stat(file.url)))

    def fill(self, out: Array) -> bool:
        """Read the values into ``out``, and tell whether the file is still as it was."""
        as_stored = out.dtype == self.dtype and self.unpacking is None
        stored = out if as_stored else np.empty(self.length, self.dtype)
        try:
            status = read_from(self.path, self.offset, stored)
        except (OSError, EOFError):
            return False
        if not as_stored:
            out[:] = self.unpacking(stored) if self.unpacking else stored
        return _version(status) == self.version


def cut(stretches: Iterable[Stretch], start: int, stop: int) -> Iterator[Stretch]:
    """The stretches that hold the values ``start`` to ``stop`` of consecutive ones."""
    for one in stretches:
        first, last = max(start, 0), min(stop, one.length)
        if first < last:
            yield Stretch(one.path, one.offset + first * one.dtype.itemsize, last - first, *one[3:])
        start, stop = start - one.length, stop - one.length


def read_columns(columns: Sequence[Sequence[Stretch]], rows: slice, out: Array) -> bool:
    """Read some rows of these columns into a Fortran-ordered tile, with one file open at a time.

    Returns:
        False if a file has changed or cannot be read. Its format's own reader can then say how.
    """
    for column, target in zip(columns, out.T, strict=True):
        for one in cut(column, rows.start, rows.stop):
            if not one.fill(target[: one.length]):
                return False
            target = target[one.length :]
    return True


def _version(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns
