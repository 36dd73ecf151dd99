"""A function mapped over row blocks. A task takes a few, so that the disk works as it computes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, starmap
from typing import Any

import numpy as np
from dask.delayed import Delayed

from qmdask.base import buffers, engine, threads
from qmdask.core.passes.halving import subtrees
from qmdask.snapshots import Tile

Spans = Sequence[slice]
Source = Callable[[Spans], list[Tile]]
Gather = Callable[[Spans, Iterator[Any]], Any]
Sink = Callable[[], AbstractContextManager[Callable[[Any], Any]]]
_Reader = tuple[Callable[..., Any], int]  # a tile's function, and the number of its inputs


@dataclass(frozen=True)
class BlockMap:
    """Calls ``kernel(span, *values)`` for each block, on the values that the sources have for it.

    Attributes:
        name: of its tasks, on the dashboard.
        batch: the most blocks that a task takes. It changes no result.
        band: the most blocks that are read in one piece. The spans must come in such bands.
    """

    name: str
    kernel: Callable[..., Any]
    sources: Sequence[Source]
    batch: int = 1
    band: int = 1

    def run(self, spans: Spans, sink: Sink | None = None, together: int = 1) -> list[Any]:
        """The result for each span.

        Args:
            sink: each task enters it, and gets a function that takes its results in turn, each
                while the next is computed. What that returns counts as the result.
            together: one task takes each run of so many spans.
        """
        most, task = self.tasks(spans, partial(_drain, sink))
        batches = subtrees(spans, max(most, together), together * self.band)
        return [*chain.from_iterable(engine.compute([*map(task, batches)], self.name))]

    def tasks(self, spans: Spans, gather: Gather) -> tuple[int, Callable[[Spans], Delayed]]:
        """The most spans that a task may take, and the function that makes the task of a subtree.

        Args:
            gather: makes a task's result from its spans, and from their results as they come.
        """
        at_once = min(self.batch, self.band)
        rows = [slice(one[0].start, one[-1].stop) for one in subtrees(spans, at_once, self.band)]
        read = [source(rows) if rows else [] for source in self.sources]
        tiles = {span.start: own for span, *own in zip(rows, *read, strict=True)}
        shared = engine.argument((self.kernel, gather))
        brought = any(tile.brought for tile in chain(*read))

        def task(batch: Spans) -> Delayed:
            bands = subtrees(batch, at_once, self.band)
            own = [tile for band in bands for tile in tiles[band[0].start]]
            # Dask would search nested arguments, which costs more than scheduling the task.
            work = partial(_work_through, bands, [(one.function, len(one.inputs)) for one in own])
            inputs = chain(*(one.inputs for one in own))
            return engine.task(self.name, work, shared, *inputs, anywhere=not brought)

        # Values that come through the graph would wait in memory for the whole batch.
        return at_once if brought else self.batch, task


def _work_through(
    bands: Sequence[Spans], readers: Sequence[_Reader], shared: tuple[Any, Gather], *inputs: Any
) -> Any:
    """One task. Each band has a reader for each source, and the readers share out the inputs."""
    (kernel, gather), remaining = shared, iter(inputs)
    tiles = iter([Tile(function, [*islice(remaining, count)]) for function, count in readers])

    def read(spans: Spans) -> Iterator[tuple[Any, ...]]:
        values = [tile.read() for tile in islice(tiles, len(readers) // len(bands))]
        parts = (slice(span.start - spans[0].start, span.stop - spans[0].start) for span in spans)
        blocks = [(span, *_rows(values, part)) for span, part in zip(spans, parts, strict=True)]
        return (blocks.pop(0) for _ in spans)  # each can be freed once it has been used

    reading = threads.overlapped(read, bands) if bands[1:] else nullcontext(map(read, bands))
    with buffers.recycling(), reading as blocks:
        return gather([*chain(*bands)], starmap(kernel, chain.from_iterable(blocks)))


def _rows(value: Any, part: slice) -> Any:
    """Some rows of each array in a value. Anything else holds for the whole band."""
    if isinstance(value, dict):
        return {name: _rows(one, part) for name, one in value.items()}
    if isinstance(value, list):
        return [_rows(one, part) for one in value]
    return value[part] if isinstance(value, np.ndarray) else value


def _drain(sink: Sink | None, spans: Spans, results: Iterable[Any]) -> list[Any]:
    if sink is None:
        return list(results)
    with sink() as take:
        if len(spans) == 1:
            return list(map(take, results))
        with threads.overlapped(take, results) as done:
            return list(done)
