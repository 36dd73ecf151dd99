"""A matrix in one plain file, which many workers write at once."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import dask
import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks

from qmdask.base import engine
from qmdask.base.arrays import Array, batches
from qmdask.base.boxes import Box
from qmdask.base.location import Location
from qmdask.base.raw_files import write_through
from qmdask.base.remote import where_seen
from qmdask.base.workers import check_shared, shares
from qmdask.core.passes.blocking import block_bytes
from qmdask.storage.outputs import require_arrived

_MARKED = 32  # bytes at either end of a block, which are read back to see that it has arrived

_Marks = dict[int, bytes]


def workers_can_write(file: Location, *folders: Location) -> bool:
    """Whether workers reach a file's folder, and these others. If only they see it, they must."""
    for folder in (file.parent, *folders) if file.on_workers else ():
        check_shared(folder, "the output and scratch=")
    return file.on_workers or (file.is_local and all(map(shares, (file.parent, *folders))))


@dataclass(frozen=True)
class RawMatrix:
    """(n, k) values in a file on a disk, after its ``header``."""

    file: Location
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    header: bytes = b""
    durable: bool = False

    @property
    def on_workers(self) -> bool:
        return self.file.on_workers

    def fill(self, matrix: da.Array) -> None:
        """Write a lazy matrix. If the workers cannot, its blocks come here a few at a time."""
        matrix = matrix.rechunk({1: -1}) if self.order == "C" else matrix
        puts = [partial(self._put, box) for box in slices_from_chunks(matrix.chunks)]
        blocks = matrix.to_delayed().ravel().tolist()
        self._create()
        if workers_can_write(self.file):
            marks = engine.compute([*map(partial(engine.task, "write"), puts, blocks)], "decode")
        else:
            marks, nbytes = [], int(math.prod(matrix.chunksize)) * self.dtype.itemsize
            for part in batches(len(blocks), nbytes, 2 * block_bytes()):
                found = zip(puts[part], dask.compute(*blocks[part]), strict=True)
                marks += [put(values) for put, values in found]
        require_arrived(self._count_missing(marks), self.file)

    @where_seen
    def column(self, number: int) -> Array:
        """(n,) one column of a matrix in Fortran order."""
        self.file.require_present()
        return np.fromfile(self.file.url, self.dtype, self.shape[0], offset=self._at(0, number))

    @where_seen
    def _create(self) -> None:
        self.file.write(self.header)
        with self.file.writing():
            size = math.prod(self.shape) * self.dtype.itemsize
            os.truncate(self.file.url, len(self.header) + size)

    def _put(self, box: Box, values: Array) -> _Marks:
        self.file.require_present()
        (top, left), values = (side.start for side in box), np.asarray(values, self.dtype)
        runs = [values] if self.order == "C" else values.T
        marks: _Marks = {}
        # NFS would read and rewrite the pages that blocks share, if the file were open for reading.
        with self.file.writing(), open(self.file.url, "wb", opener=_for_writing_only) as file:
            for i, run in enumerate(runs):
                data = np.ascontiguousarray(run).reshape(-1).view(np.uint8)
                start = file.seek(self._at(top, left + i))
                write_through(file, [data.data], read_soon=not self.durable)
                if i in (0, len(runs) - 1):
                    for offset in (0, max(len(data) - _MARKED, 0)):
                        marks[start + offset] = data[offset:][:_MARKED].tobytes()
            if self.durable:  # no other node can sync what this one has written
                file.flush()
                os.fsync(file.fileno())
        return marks

    @where_seen
    def _count_missing(self, blocks: Sequence[_Marks]) -> int:
        with self.file.open() as file:

            def holds(offset: int, expected: bytes) -> bool:
                file.seek(offset)
                return file.read(len(expected)) == expected

            return sum(not all(map(holds, marks, marks.values())) for marks in blocks)

    def _at(self, row: int, column: int) -> int:
        place = np.ravel_multi_index((row, column), self.shape, order=self.order)
        return len(self.header) + int(place) * self.dtype.itemsize


def _for_writing_only(path: str, flags: int) -> int:
    return os.open(path, flags & ~(os.O_CREAT | os.O_TRUNC))
