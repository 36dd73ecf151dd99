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

from qmdask.base.arrays import Array
from qmdask.base.boxes import Box, cuts, extent
from qmdask.base.engine import current_client, share, task
from qmdask.base.remote import where_seen
from qmdask.base.sighting import Sighting, looks_at
from qmdask.errors import as_tolerant_as_here, tolerant
from qmdask.snapshots.formats.catalog import Container, examined
from qmdask.snapshots.formats.objects import DaskArray, InMemory
from qmdask.snapshots.formats.unpacking import Unpacking
from qmdask.snapshots.matrix.patchwork import Patch, Patchwork, Read, fetch, fill_tile, read_only

# A longer list of files is sent once and shared, not repeated in every task.
_INLINE_PARTS = 8


@dataclass(frozen=True)
class Tile:
    """An argument for a task, which reads it there. Dask first computes the lazy ``inputs``.

    If reading were a task of its own, the scheduler would be free to run it on one worker and
    send the tile across the network to another.

    Attributes:
        brought: whether the inputs hold the values themselves.
    """

    function: Callable[..., Any]
    inputs: Sequence[Any] = ()
    brought: bool = False

    def read(self) -> Any:
        """The values. They are read-only unless they belong to the caller alone."""
        return self.function(*self.inputs)

    def delayed(self) -> Delayed:
        return task("read", Tile.read, self)


class _Reader:
    """Reads tiles of a matrix, in a process that has shown itself to have the right files."""

    def __init__(self, matrix: Patchwork, sighting: Sighting) -> None:
        self._matrix, self._sighting = matrix, sighting
        self.on_workers = any(container.on_workers for container in matrix.containers)

    @where_seen
    def read(self, rows: slice, columns: slice) -> Array:
        self._sighting.confirm()
        return self._matrix.read(rows, columns)


def tiles(matrix: Patchwork, spans: Sequence[tuple[slice, slice]]) -> list[Tile]:
    """A tile for each pair of a row range and a column range."""
    on_cluster, containers = bool(current_client()), matrix.containers
    # Files are opened by the task. Dask chunks, and the client's memory, have to be brought to it.
    brought = (DaskArray, InMemory) if on_cluster else (DaskArray,)
    sighting = sighting_of([one for one in containers if not isinstance(one, brought)])
    if any(isinstance(container, brought) for container in containers):
        cells = functools.cache(lambda one: (one.guarded if on_cluster else one.array).to_delayed())
        return [_gathering(matrix, *span, cells, sighting) for span in spans]
    reader = _Reader(matrix, sighting)
    heavy = any(one.read_whole or one.is_heavy for one in containers)  # as with coordinates
    if len(matrix.parts) <= _INLINE_PARTS and not heavy:
        return [Tile(functools.partial(reader.read, *span)) for span in spans]
    shared = share(reader)
    reads = (functools.partial(_Reader.read, rows=rows, columns=cols) for rows, cols in spans)
    return [Tile(read, [shared]) for read in reads]


def sighting_of(containers: Sequence[Container]) -> Sighting:
    """The containers' files as they are now. Without a cluster, nobody could see others."""
    if not (current_client() or any(one.on_workers for one in containers)):
        return Sighting()
    looks = examined(containers, lambda container: looks_at(container.files()))
    return Sighting({path: look for own in looks for path, look in own.items()})


def as_dask(matrix: Patchwork, height: int, width: int) -> da.Array:
    """The matrix as a Dask array with chunks of (height, width)."""
    chunks = da.core.normalize_chunks((height, width), matrix.shape)
    pieces: Any = [tile.delayed() for tile in tiles(matrix, da.core.slices_from_chunks(chunks))]
    name = f"snapshots-{uuid.uuid4().hex}"
    indices = np.ndindex(*map(len, chunks))
    # One layer for all: Dask's culling takes time quadratic in the number of layers.
    graph: Any = ensure_dict(HighLevelGraph.merge(*(piece.dask for piece in pieces)))
    graph |= {(name, *index): piece.key for index, piece in zip(indices, pieces, strict=True)}
    return da.Array(graph, name, chunks, dtype=matrix.dtype)


def _gathering(
    matrix: Patchwork, rows: slice, columns: slice, cells: Callable[..., Any], sighting: Sighting
) -> Tile:
    stored, plans, inputs = [], [], []
    for read in matrix.reads(rows, columns):
        container = read.entry.container
        if isinstance(container, DaskArray):
            edges = [np.cumsum([0, *sizes]).tolist() for sizes in container.array.chunks]
            meetings = list(cuts(edges, read.box))
            inputs += [cells(container)[index] for index, _, _ in meetings]
            moves = [(source, target) for _, source, target in meetings]
            plans.append((read.patch, extent(read.box), read.entry.unpacking, moves))
        elif isinstance(container, InMemory):
            [(patch, data)] = fetch([read])
            inputs.append(share(data))
            plans.append((patch, data.shape, Unpacking(), [((), ())]))
        else:
            stored.append(read)
    shape = rows.stop - rows.start, len(matrix.columns[columns])
    gather = functools.partial(_gather, sighting, stored, plans, shape, matrix.dtype)
    with tolerant(not matrix.strict):
        return Tile(as_tolerant_as_here(gather), inputs, brought=True)


def _gather(
    sighting: Sighting,
    stored: Sequence[Read],
    plans: Sequence[tuple[Patch, tuple[int, ...], Unpacking, Sequence[tuple[Box, Box]]]],
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    *inputs: Array,
) -> Array:
    def patches() -> Iterator[tuple[Patch, Array]]:
        sighting.confirm()
        yield from fetch(stored)
        remaining = iter(inputs)
        for patch, sides, unpacking, moves in plans:
            pieces = (unpacking(np.asanyarray(next(remaining)[cut])) for cut, _ in moves)
            if len(moves) == 1:
                yield patch, read_only(next(pieces))
                continue
            data = np.empty(sides, dtype)
            for (_, target), piece in zip(moves, pieces, strict=True):
                data[target] = piece
            yield patch, data

    return fill_tile(patches(), shape, dtype)
