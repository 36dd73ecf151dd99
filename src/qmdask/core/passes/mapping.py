"""A function mapped over row blocks. A task takes a few, so that the disk works as it computes."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from itertools import chain, starmap
from typing import Any

from dask.delayed import Delayed

from qmdask.base import buffers, engine
from qmdask.snapshots import Tile

Spans = Sequence[slice]
Source = Callable[[Spans], list[Tile]]
Gather = Callable[[Spans, Iterator[Any]], Any]
Sink = Callable[[], AbstractContextManager[Callable[[Any], Any]]]
_Block = tuple[slice, Sequence[Tile]]


@dataclass(frozen=True)
class BlockMap:
    """Calls ``kernel(span, *values)`` for each block, on the values that the sources have for it.

    Attributes:
        name: of its tasks, on the dashboard.
        batch: the most blocks that a task takes. It changes no result.
    """

    name: str
    kernel: Callable[..., Any]
    sources: Sequence[Source]
    batch: int = 1

    def run(self, spans: Spans, sink: Sink | None = None, together: int = 1) -> list[Any]:
        """The result for each span.

        Args:
            sink: each task enters it, and gets a function that takes its results in turn, each
                while the next is computed. What that returns counts as the result.
            together: a task takes a multiple of so many spans.
        """
        most, task = self.tasks(spans, partial(_drain, sink))
        most = math.ceil(most / together) * together
        tasks = [task(spans[i : i + most]) for i in range(0, len(spans), most)]
        return [*chain.from_iterable(engine.compute(tasks, self.name))]

    def tasks(self, spans: Spans, gather: Gather) -> tuple[int, Callable[[Spans], Delayed]]:
        """The most spans that a task may take, and the function that makes the task of some.

        Args:
            gather: makes a task's result from its spans, and from their results as they come.
        """
        read = [source(spans) if spans else [] for source in self.sources]
        tiles = {span.start: own for span, *own in zip(spans, *read, strict=True)}
        shared = engine.share((self.kernel, gather))

        def task(batch: Spans) -> Delayed:
            blocks = [(span, tiles[span.start]) for span in batch]
            return engine.task(self.name, _work_through, shared, blocks)

        # Values that come through the graph would wait in memory for the whole batch.
        return 1 if any(tile.brought for tile in chain(*read)) else self.batch, task


def _work_through(shared: tuple[Callable[..., Any], Gather], blocks: Sequence[_Block]) -> Any:
    kernel, gather = shared
    if len(blocks) == 1:
        return gather([blocks[0][0]], iter([kernel(*_read(blocks[0]))]))
    with buffers.recycling(), engine.overlapped(_read, blocks) as values:
        return gather([span for span, _ in blocks], starmap(kernel, values))


def _read(block: _Block) -> tuple[Any, ...]:
    return block[0], *(tile.read() for tile in block[1])


def _drain(sink: Sink | None, spans: Spans, results: Iterable[Any]) -> list[Any]:
    if sink is None:
        return list(results)
    with sink() as take:
        if len(spans) == 1:
            return list(map(take, results))
        with engine.overlapped(take, results) as done:
            return list(done)
