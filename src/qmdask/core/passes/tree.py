"""A binary reduction over row blocks that can pick up where a killed job stopped."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from dask.delayed import Delayed

from qmdask.base import engine
from qmdask.base.arrays import Array
from qmdask.base.progress import log
from qmdask.base.record import Record
from qmdask.core.passes.mapping import BlockMap, Spans
from qmdask.storage.checkpoints import Checkpoints

# Blocks under one checkpoint, which bounds what a killed worker or job has to read again.
GROUP = 16


def recalled(checkpoints: Checkpoints | None, name: str) -> Record | None:
    """The result of a step, if an earlier attempt at the job has `kept` it."""
    if not (checkpoints and checkpoints.intact([name])):
        return None
    log.info("%s: resumed from its checkpoint", name.partition("-")[0])
    return checkpoints.load(name)


def kept(checkpoints: Checkpoints | None, name: str, record: Record) -> Record:
    """Save the result of a step for a later attempt, and hand it back."""
    if checkpoints:
        checkpoints.save(name, record)
    return record


@dataclass(frozen=True)
class Summary:
    """All that is kept of a range of rows.

    Attributes:
        factor: a small matrix that stands in for the rows.
        sums: named arrays that add up over rows.
    """

    factor: Array
    sums: Mapping[str, Array]

    def __sizeof__(self) -> int:
        """Dask places and spills results by their size."""
        return self.factor.nbytes + sum(array.nbytes for array in self.sums.values())

    @classmethod
    def of_sums(cls, **sums: Array) -> "Summary":
        return cls(np.empty(0), sums)

    def joined(self, other: "Summary", factor: Array) -> "Summary":
        return Summary(factor, {name: self.sums[name] + other.sums[name] for name in self.sums})


Merge = Callable[[Summary, Summary], Summary]


def add(first: Summary, second: Summary) -> Summary:
    """The merge of Summaries that hold nothing but sums."""
    return first.joined(second, first.factor)


def reduce_rows(
    label: str,
    spans: Spans,
    leaves: BlockMap,
    merge: Merge,
    checkpoints: Checkpoints | None = None,
    prefix: str = "rows",
) -> Summary:
    """Merge the Summaries that ``leaves`` makes of the spans.

    The tree depends on the spans alone, so the result is the same to the bit whichever workers
    take part, whatever subtrees a task takes, and whether or not the job was resumed.
    """
    groups = {
        f"{prefix}-{group[0].start}-{group[-1].stop}": group
        for group in (spans[i : i + GROUP] for i in range(0, len(spans), GROUP))
    }
    saved = checkpoints.intact(groups) if checkpoints else set()
    if saved:
        log.info("%s: resuming with %d of %d groups of blocks", label, len(saved), len(groups))
    todo = [span for name, group in groups.items() if name not in saved for span in group]
    most, batch_task = leaves.tasks(todo, partial(_merge_results, merge))
    merge_task, steps, nodes = partial(engine.task, "merge", merge), [], []

    def step(batch: Spans) -> Delayed:
        steps.append(batch_task(batch))
        return steps[-1]

    for name, group in groups.items():
        if name in saved:
            node = engine.task("load-checkpoint", _load, checkpoints, name)
        else:
            node = _tree(group, step, merge_task, most)
            if checkpoints and len(groups) > 1:
                node = engine.task("save-checkpoint", _save, checkpoints, name, node)
        nodes.append(node)
    return engine.compute([_tree(nodes, itemgetter(0), merge_task)], label, steps)[0]


def _tree(
    items: Sequence[Any], leaf: Callable[..., Any], merge: Callable[..., Any], most: int = 1
) -> Any:
    """Halve the items until ``leaf`` can take them, ``most`` at a time, and merge what it gives."""
    if len(items) <= most:
        return leaf(items)
    half = (len(items) + 1) // 2
    return merge(_tree(items[:half], leaf, merge, most), _tree(items[half:], leaf, merge, most))


def _merge_results(merge: Merge, spans: Spans, results: Iterator[Summary]) -> Summary:
    return _tree(spans, lambda _: next(results), merge)


def _save(checkpoints: Checkpoints, name: str, part: Summary) -> Summary:
    checkpoints.save(name, Record.of(factor=part.factor, **part.sums))
    return part


def _load(checkpoints: Checkpoints, name: str) -> Summary:
    arrays = dict(checkpoints.load(name).arrays)
    return Summary(arrays.pop("factor"), arrays)
