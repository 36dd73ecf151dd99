"""Copies a matrix that is stored by time step into row blocks, reading each chunk about once."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmdask.base.boxes import Box, cuts, even_edges, extent, whole
from qmdask.base.engine import compute, task
from qmdask.base.location import Location
from qmdask.base.raw_files import for_data_of
from qmdask.errors import InputError, StoreError
from qmdask.snapshots.formats.catalog import PAGE_BYTES, Container, Entry
from qmdask.snapshots.formats.objects import DaskArray, InMemory
from qmdask.snapshots.matrix.patchwork import FEW_STEPS, ArrayRows, Patchwork
from qmdask.snapshots.matrix.tiles import Tile, tiles
from qmdask.storage.arrays import Spec, StoredArray

SHARD_BYTES = 2**27  # of one file of the copy, at most, since a task holds it in memory
_BAND_BYTES = 2**28  # of Dask chunks that may wait in memory for the blocks that need them
_MANY_FILES = 32  # beyond this, one copy is preferred to every block opening every file


@dataclass(frozen=True)
class Tiling:
    """Sizes as (snapshots, rows). A task reads a tile and writes the files that make it up."""

    block_rows: int
    file: tuple[int, int]
    tile: tuple[int, int]


def would_reread(matrix: Patchwork, block_rows: int) -> bool:
    """Whether reading by blocks of ``block_rows`` would go over the same data again and again."""
    n, k = matrix.shape
    if n <= 2 * block_rows:  # so few tasks repeat little, but would parse every file by themselves
        return sum(container.read_whole for container in matrix.containers) > _MANY_FILES
    for part in matrix.parts:
        container, band = part.entry.container, part.chunk_rows
        tall = band > 2 * block_rows  # so that three blocks or more would read each chunk
        if isinstance(container, DaskArray):
            # A Dask chunk is computed once. But a block needs all of those beside it at once.
            if tall and band * k * matrix.dtype.itemsize > _BAND_BYTES and matrix.chunk_columns < k:
                return True
        elif container.read_whole or (tall and not isinstance(container, InMemory)):
            return True
    return _is_scattered(matrix) and _typical_read(matrix, block_rows) < PAGE_BYTES


def _typical_read(matrix: Patchwork, block_rows: int) -> float:
    """The bytes that a block takes from a file at a time, or 0 if their offsets are unknown."""
    stretches = [one for column in matrix.stretches for one in column]
    sizes = [min(one.length, block_rows) * one.dtype.itemsize for one in stretches]
    return np.average(sizes, weights=[one.length for one in stretches]) if sizes else 0


def _is_scattered(matrix: Patchwork) -> bool:
    """Whether a block would open a long series of files, for only a few steps from each."""
    containers = (stack[0].entry.container for stack in matrix.stacks)
    files = sum(not isinstance(one, DaskArray | InMemory) for one in containers)
    return files > _MANY_FILES and matrix.shape[1] < FEW_STEPS * files


def plan_tiles(matrix: Patchwork, block_rows: int, file_bytes: int) -> Tiling:
    """Plan tiles of whole source chunks, each as wide as fits, so that a block reads few files."""
    n, k = matrix.shape
    room = file_bytes // matrix.dtype.itemsize
    block_rows, band, together = min(block_rows, n), matrix.chunk_rows, matrix.chunk_columns
    read_whole = any(container.read_whole for container in matrix.containers)

    # Where tiles cannot end with the chunks, four bands to a tile keep the shared ones few.
    rows = band if band % block_rows == 0 else 4 * band
    rows = max(rows, room // (_MANY_FILES if _is_scattered(matrix) else k))
    rows = min(n, rows, max(band, room // together))
    height, rows = _divide(-(-rows // block_rows), room // block_rows)
    height, rows = height * block_rows, rows * block_rows

    width = max(1, min(k, room // height))
    if width < together:
        # One chunk has to fit in memory whatever we do, so a tile may be that large, or two files.
        chunk = max(math.prod(part.entry.chunks) for part in matrix.parts)
        columns = together if read_whole else min(together, max(chunk, 2 * room) // min(rows, n))
        width, columns = _divide(max(1, columns), width)
    else:
        width = width if width == k else width - width % together
        if read_whole:  # parsing is slow, so it is shared out
            width = min(width, together * max(16, k // together // 64))
        columns = width
    return Tiling(block_rows, (width, height), (columns, rows))


def _divide(total: int, most: int) -> tuple[int, int]:
    """The size of the fewest equal pieces of up to ``most`` that cover ``total``, and their sum."""
    count = -(-total // max(1, most))
    size = -(-total // count)
    return size, count * size


def copy(matrix: Patchwork, place: Location, tiling: Tiling, label: str, durable: bool) -> None:
    """Write the files that are not there and intact. Each appears whole, and has one writer."""
    shape, (width, height) = matrix.shape[::-1], tiling.file  # time first, so nothing is transposed
    spec = Spec(shape, matrix.dtype.name, (width, tiling.block_rows), (width, height))
    target = StoredArray(place, spec)
    (place / "zarr.json").write(spec.metadata(("snapshot", "row")))
    place.remove_partial_files()

    def corner(box: Box) -> tuple[int, ...]:
        return tuple(side.start // size for side, size in zip(box, tiling.tile, strict=True))

    boxes = [box for _, _, box in cuts(even_edges(shape, tiling.tile), whole(shape))]
    absent = {corner(box) for box in target.missing()}
    old = [box for box in boxes if corner(box) not in absent]
    if old:
        checks = [task("verify", functools.partial(target.is_intact, box)) for box in old]
        intact = compute(checks, "verify")
        absent |= {corner(box) for box, ok in zip(old, intact, strict=True) if not ok}
    todo = [box for box in boxes if corner(box) in absent]
    needed = sum(math.prod(extent(box)) for box in todo) * matrix.dtype.itemsize
    place.require_space(needed, "a copy of the snapshots")
    reads = tiles(matrix, [(rows, columns) for columns, rows in todo])
    writers = (functools.partial(_write, target, box, durable) for box in todo)
    writes = [
        task(label, write, read, anywhere=not read.brought)
        for write, read in zip(writers, reads, strict=True)
    ]
    compute(writes, label)
    target.require_written()


def stored_entry(place: Location) -> Entry:
    array = StoredArray(place, Spec.stored_at(place))
    return Entry(_CopiedArray(array), "", array.shape, array.dtype, array.spec.chunk)


def stored_matrix(place: Location, time: int = 0) -> Patchwork:
    return Patchwork.of([ArrayRows.of(stored_entry(place), time=(time,))])


@dataclass(frozen=True, eq=False)
class _CopiedArray(Container):
    array: StoredArray
    gives_copies = True

    def __str__(self) -> str:
        return str(self.array.location)

    @property
    def on_workers(self) -> bool:
        return self.array.on_workers

    @contextmanager
    def open(self) -> Iterator[Any]:
        try:
            yield {"": self.array}
        except StoreError as error:  # to a fit it is input, like any other
            raise InputError(f"Cannot read the copy: {error}") from error

    def check(self) -> None:
        Spec.stored_at(self.array.location)

    def stamp(self) -> object:
        return str(self), self.array.location.versions()


def _write(target: StoredArray, box: Box, durable: bool, source: Tile) -> None:
    tile = source.read()
    with for_data_of(target.spec.nbytes):
        target.write(box, tile.T, durable)
