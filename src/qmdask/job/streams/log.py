"""What a stream remembers of each snapshot, and how it recognises one that comes again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmdask.arrays import Array, digest
from qmdask.storage.record import Record, prefixed
from qmdask.timeline import Timeline


@dataclass(frozen=True)
class Log:
    """Some consecutive snapshots. Their pieces are numbered through the whole stream.

    Attributes:
        marks: (k,) a hash of each one's values, time and run.
    """

    marks: Array
    timeline: Timeline

    @classmethod
    def of(cls, hashes: Array, timeline: Timeline, run: str | None) -> "Log":
        times = timeline.to_arrays()
        clock = next((times[name] for name in times.keys() - {"pieces", "batched"}), None)
        moments = [None] * len(hashes) if clock is None else clock.astype(float).tolist()
        labels = np.array([int(digest(moment, run), 16) for moment in moments], np.uint64)
        return cls(hashes ^ labels, timeline)

    @classmethod
    def joining(cls, logs: Sequence["Log"]) -> "Log":
        timeline = Timeline.joining([log.timeline for log in logs])
        pieces = np.concatenate([log.timeline.pieces for log in logs])
        return cls(np.concatenate([log.marks for log in logs]), replace(timeline, pieces=pieces))

    def __getitem__(self, columns: slice) -> "Log":
        return Log(self.marks[columns], self.timeline[np.arange(len(self.marks))[columns]])

    def repeats(self, batch: "Log") -> int:
        """How many of the batch's first snapshots are here already, one after another.

        They must make up the whole batch, or reach to the end of these. So a new run may start
        from the state that an earlier one did.
        """
        for start in np.flatnonzero(self.marks == batch.marks[0]):
            known = self.marks[start : start + len(batch.marks)]
            if np.array_equal(known, batch.marks[: len(known)]):
                return len(known)
        return 0

    def followed_by(self, batch: "Log", new_run: bool) -> "Log":
        """The batch, with its pieces numbered on from these. Its first goes on with the last."""
        pieces = batch.timeline.pieces
        numbers = np.cumsum(np.append(new_run, np.diff(pieces) != 0)) + self.timeline.pieces[-1]
        return replace(batch, timeline=replace(batch.timeline, pieces=numbers))

    def to_arrays(self) -> dict[str, Array]:
        return {"marks": self.marks, **prefixed("timeline_", self.timeline.to_arrays())}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Log":
        timeline = Timeline.from_arrays(Record({}, arrays).under("timeline_"))
        assert timeline is not None
        return cls(arrays["marks"], timeline)

    def to_json(self) -> dict[str, Any]:
        return {name: [one.dtype.name, one.tolist()] for name, one in self.to_arrays().items()}

    @classmethod
    def from_json(cls, lists: Mapping[str, Any]) -> "Log":
        return cls.from_arrays({name: np.array(one, dtype) for name, (dtype, one) in lists.items()})
