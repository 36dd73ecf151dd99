"""Tiles of a snapshot matrix as Dask tasks."""

import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.utils import ensure_dict

from qmdask.arrays import Array
from qmdask.engine import current_client, share, task
from qmdask.snapshots.formats.memory import Computed, Held
from qmdask.snapshots.matrix import Matrix, Patch, Read, assemble, fetch, read_only
from qmdask.snapshots.packing import Packing
from qmdask.snapshots.unfolding import Box, cuts, extent

# A longer list of files is sent once and shared, not repeated in every task.
_INLINE_PARTS = 8


@dataclass(frozen=True)
class Tile:
    """An argument for a task, which reads it there. Dask first computes the lazy ``inputs``.

    If reading were a task of its own, the scheduler would be free to run it on one worker and
    send the tile across the network to another.
    """

    function: Callable[..., Array]
    inputs: Sequence[Any] = ()

    def read(self) -> Array:
        """The values. They are read-only unless they belong to the caller alone."""
        return self.function(*self.inputs)

    def delayed(self) -> Delayed:
        return task("read", Tile.read, self)


def tiles(matrix: Matrix, spans: Sequence[tuple[slice, slice]]) -> list[Tile]:
    """A tile for each pair of a row range and a column range."""
    # Files are opened by the task. Dask chunks, and the client's memory, have to be brought to it.
    brought = (Computed, Held) if current_client() else (Computed,)
    if any(isinstance(container, brought) for container in matrix.containers):
        cells = functools.cache(lambda container: container.array.to_delayed())
        return [_gathering(matrix, *span, cells) for span in spans]
    if len(matrix.parts) <= _INLINE_PARTS:
        return [Tile(functools.partial(matrix.read, *span)) for span in spans]
    shared = share(matrix)
    return [
        Tile(functools.partial(Matrix.read, rows=rows, columns=columns), [shared])
        for rows, columns in spans
    ]


def as_dask(matrix: Matrix, height: int, width: int) -> da.Array:
    """The matrix as a Dask array with chunks of (height, width)."""
    chunks = da.core.normalize_chunks((height, width), matrix.shape)
    pieces: Any = [tile.delayed() for tile in tiles(matrix, da.core.slices_from_chunks(chunks))]
    name = f"snapshots-{uuid.uuid4().hex}"
    indices = np.ndindex(*map(len, chunks))
    # One layer for all: Dask's culling takes time quadratic in the number of layers.
    graph: Any = ensure_dict(HighLevelGraph.merge(*(piece.dask for piece in pieces)))
    graph |= {(name, *index): piece.key for index, piece in zip(indices, pieces, strict=True)}
    return da.Array(graph, name, chunks, dtype=matrix.dtype)


def _gathering(matrix: Matrix, rows: slice, columns: slice, cells: Callable[..., Any]) -> Tile:
    stored, plans, inputs = [], [], []
    for read in matrix.reads(rows, columns):
        container = read.entry.container
        if isinstance(container, Computed):
            meetings = list(cuts(container.array.chunks, read.box))
            inputs += [cells(container)[index] for index, _, _ in meetings]
            moves = [(source, target) for _, source, target in meetings]
            plans.append((read.patch, extent(read.box), read.entry.packing, moves))
        elif isinstance(container, Held):
            [(patch, data)] = fetch([read])
            inputs.append(share(data))
            plans.append((patch, data.shape, Packing(), [((), ())]))
        else:
            stored.append(read)
    shape = rows.stop - rows.start, len(matrix.columns[columns])
    return Tile(functools.partial(_gather, stored, plans, shape, matrix.dtype), inputs)


def _gather(
    stored: Sequence[Read],
    plans: Sequence[tuple[Patch, tuple[int, ...], Packing, Sequence[tuple[Box, Box]]]],
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    *inputs: Array,
) -> Array:
    def patches() -> Iterator[tuple[Patch, Array]]:
        yield from fetch(stored)
        remaining = iter(inputs)
        for patch, sides, packing, moves in plans:
            pieces = (packing.unpack(np.asanyarray(next(remaining)[cut])) for cut, _ in moves)
            if len(moves) == 1:
                yield patch, read_only(next(pieces))
                continue
            data = np.empty(sides, dtype)
            for (_, target), piece in zip(moves, pieces, strict=True):
                data[target] = piece
            yield patch, data

    return assemble(patches(), shape, dtype)
