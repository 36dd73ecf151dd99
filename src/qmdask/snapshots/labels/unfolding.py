"""From rows of a Dask matrix back to the shape of a field."""

import itertools
import math
from typing import Any, cast

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph


def reshape_rows(rows: da.Array, shape: tuple[int, ...]) -> da.Array:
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
