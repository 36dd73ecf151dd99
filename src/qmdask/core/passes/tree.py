"""A binary reduction over row blocks that can pick up where a killed job stopped."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress
from operator import itemgetter
from typing import Any

import numpy as np
from dask.delayed import Delayed

from qmdask.base import engine
from qmdask.base.arrays import Array
from qmdask.base.progress import log, timed
from qmdask.base.record import Record
from qmdask.core.passes.halving import halved, subtrees
from qmdask.core.passes.mapping import BlockMap, Spans
from qmdask.storage.checkpoints import Checkpoints

# Bands under one checkpoint, which bounds what a killed worker or job has to read again.
GROUP = 16
_LOADED_TOGETHER = 4  # checkpoints that one task merges


def recalled(checkpoints: Checkpoints | None, name: str) -> Record | None:
    """The result of a step, if an earlier attempt at the job has `kept` it."""
    if record := checkpoints and checkpoints.get(name):
        log.info("%s: resumed from its checkpoint", name.partition("-")[0])
    return record or None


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
        """The Summary of both ranges, given its factor. A sum that one lacks is zero there."""
        both = {
            name: one + other.sums[name] for name, one in self.sums.items() if name in other.sums
        }
        return Summary(factor, {**self.sums, **other.sums, **both})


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
    band, size = leaves.band, GROUP * leaves.band
    groups = {f"{prefix}-{one[0].start}-{one[-1].stop}": one for one in subtrees(spans, size, size)}
    checkpoints = checkpoints if len(groups) > 1 else None
    saved = _intact(checkpoints, groups) if checkpoints else set()
    if saved:
        log.info("%s: resuming with %d of %d groups of blocks", label, len(saved), len(groups))
    todo = {name: group for name, group in groups.items() if name not in saved}
    gather = partial(_merge_results, merge, band=band)
    most, batch_task = leaves.tasks([*chain(*todo.values())], gather)
    merge_task, steps = partial(engine.task, "merge", merge), []

    def step(batch: Spans) -> Delayed:
        steps.append(batch_task(batch))
        return steps[-1]

    nodes = [halved(group, step, merge_task, most, band) for group in todo.values()]
    if not checkpoints:
        return engine.compute([halved(nodes, itemgetter(0), merge_task)], label, steps)[0]
    with timed(label):
        # The first graph ends at the checkpoints. In one graph, a worker that died while it held
        # a merged result would have all blocks below that read again.
        save = partial(engine.task, "save-checkpoint", _save, checkpoints)
        engine.run(list(map(save, todo, nodes)), label, steps)
        load = partial(engine.task, "load-checkpoints", _load, checkpoints, merge)
        return engine.run([halved(list(groups), load, merge_task, _LOADED_TOGETHER)], label, [])[0]


def _merge_results(
    merge: Merge, items: Sequence[Any], results: Iterator[Summary], band: int = 1
) -> Summary:
    return halved(items, lambda _: next(results), merge, band=band)


def _intact(checkpoints: Checkpoints, names: Iterable[str]) -> set[str]:
    """The checkpoints among these that can be loaded. The workers find that out."""
    present = sorted(checkpoints.names().intersection(names))
    checks = [engine.task("verify", _loads, checkpoints, name) for name in present]
    return set(compress(present, engine.run(checks, "verify", checks)))


def _loads(checkpoints: Checkpoints, name: str) -> bool:
    checkpoints.location.require_present()
    return checkpoints.get(name) is not None


def _save(checkpoints: Checkpoints, name: str, part: Summary) -> None:
    checkpoints.location.require_present()
    checkpoints.save(name, Record.of(factor=part.factor, **part.sums))


def _load(checkpoints: Checkpoints, merge: Merge, names: Sequence[str]) -> Summary:
    checkpoints.location.require_present()
    records = (dict(checkpoints.load(name).arrays) for name in names)
    return _merge_results(merge, names, (Summary(one.pop("factor"), one) for one in records))
