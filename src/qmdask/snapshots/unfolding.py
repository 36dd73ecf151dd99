"""Between ranges of rows, boxes of a field and its chunks. Points are numbered in C order."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, TypeAlias, cast

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

Box: TypeAlias = tuple[slice, ...]


def boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[Box]:
    """The few boxes, at most 2·len(shape) − 1, that hold points start to stop, in order."""
    if start >= stop:
        return
    if not shape:
        yield ()
        return
    slab = math.prod(shape[1:])
    first, last = -(-start // slab), stop // slab

    def inside(i: int, start: int, stop: int) -> Iterator[Box]:
        for box in boxes(shape[1:], start - i * slab, stop - i * slab):
            yield (slice(i, i + 1), *box)

    if first > last:
        yield from inside(last, start, stop)
        return
    yield from inside(first - 1, start, first * slab)
    if first < last:
        yield (slice(first, last), *(slice(0, size) for size in shape[1:]))
    yield from inside(last, last * slab, stop)


def extent(box: Box) -> tuple[int, ...]:
    return tuple(len(range(side.start, side.stop, side.step or 1)) for side in box)


def cuts(
    chunks: tuple[tuple[int, ...], ...], box: Box
) -> Iterator[tuple[tuple[int, ...], Box, Box]]:
    """Each chunk that meets a box: its index, what to take from it, and where that goes."""
    axes = []
    for sizes, side in zip(chunks, box, strict=True):
        edges, step, meetings = np.cumsum([0, *sizes]), side.step or 1, []
        first, last = np.searchsorted(edges, [side.start, side.stop - 1], side="right") - 1
        for i in range(first, last + 1):
            low, high = int(edges[i]), min(int(edges[i + 1]), side.stop)
            skipped = len(range(side.start, low, step))
            if taken := range(side.start + skipped * step - low, high - low, step):
                source = slice(taken.start, taken.stop, step)
                meetings.append((i, source, slice(skipped, skipped + len(taken))))
        axes.append(meetings)
    for meeting in itertools.product(*axes):
        index, source_box, target_box = zip(*meeting, strict=True)
        yield index, source_box, target_box


def unfold(rows: da.Array, shape: tuple[int, ...]) -> da.Array:
    """Reshape (points, ...) to (*shape, ...), in even chunks of about the same size as before.

    Dask's own reshape would merge chunks into whole planes, which need not fit in memory.
    """
    room, sides = max(rows.chunks[0]), []
    for size in reversed(shape):
        sides.append(max(1, min(size, room)))
        room //= size
    grid = da.core.normalize_chunks(tuple(reversed(sides)), shape) if shape else ()
    cells = list(itertools.product(*grid))
    heights = tuple(math.prod(cell) for cell in cells)
    rows = rows.rechunk((heights, *rows.chunksize[1:]), method="tasks")
    name = f"unfold-{tokenize(rows.name, shape)}"
    layer: Any = {
        (name, *index, *rest): (
            np.reshape,
            (rows.name, i, *rest),
            (*cells[i], *(rows.chunks[1][j] for j in rest)),
        )
        for i, index in enumerate(np.ndindex(*map(len, grid)))
        for rest in np.ndindex(*rows.numblocks[1:])
    }
    graph = HighLevelGraph.from_collections(name, layer, dependencies=cast(Any, [rows]))
    return da.Array(graph, name, (*grid, *rows.chunks[1:]), dtype=rows.dtype)
