"""What a stream remembers of each snapshot, and how it recognises one that comes again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmdask.base.arrays import Array, batches, digest
from qmdask.base.record import Record
from qmdask.base.timeline import Timeline
from qmdask.core.passes.centring import refuse
from qmdask.core.passes.tree import Summary
from qmdask.errors import InputError
from qmdask.snapshots import Layout
from qmdask.storage.arrays import StoredArray

_LARGEST = 1e50  # a larger value in the buffer would make every later fold fail


@dataclass(frozen=True)
class Roster:
    """The marks and times of consecutive snapshots, with pieces numbered through the stream.

    Attributes:
        marks: (k,) a hash of each one's values, time and run.
    """

    marks: Array
    timeline: Timeline

    @classmethod
    def of(cls, hashes: Array, timeline: Timeline, run: str | None) -> "Roster":
        times = timeline.to_record().under("timeline_")
        finer = np.asarray(times.pop("nanoseconds", 0), np.uint64)
        clock = next((times[name] for name in times.keys() - {"pieces", "batched"}), None)
        moments = [None] * len(hashes) if clock is None else clock.astype(float).tolist()
        labels = np.array([int(digest(moment, run), 16) for moment in moments], np.uint64)
        return cls(hashes ^ (labels + finer), timeline)

    @classmethod
    def joining(cls, rosters: Sequence["Roster"]) -> "Roster":
        timeline = Timeline.joining([one.timeline for one in rosters])
        pieces = np.concatenate([one.timeline.pieces for one in rosters])
        return cls(np.concatenate([one.marks for one in rosters]), replace(timeline, pieces=pieces))

    def __getitem__(self, columns: slice | Array) -> "Roster":
        return Roster(self.marks[columns], self.timeline[np.arange(len(self.marks))[columns]])

    def followed_by(self, batch: "Roster", new_run: bool) -> "Roster":
        """The batch, with its pieces numbered on from these. Unless a run is new, they join."""
        pieces = batch.timeline.pieces
        numbers = np.cumsum(np.append(new_run, np.diff(pieces) != 0)) + self.timeline.pieces[-1]
        return replace(batch, timeline=replace(batch.timeline, pieces=numbers))

    def new_beside(self, known: "Roster | None") -> Array:
        """Which of a batch's snapshots are no repeats of known ones, or with times, of its own."""
        is_new, k = ~np.isin(self.marks, known.marks if known else []), len(self.marks)
        times = Roster.joining([known, self] if known else [self]).timeline.times
        if times is None or self.timeline.changes_batch().any():
            return is_new
        is_new &= _firsts(self.marks)
        # Runs often start from one state. A further one shows in other values for a known time.
        parts_ways = np.append((is_new & ~_firsts(times)[-k:])[1:], False)
        return is_new | (parts_ways & (times[-k:] == times.min()))

    def order(self) -> Array:
        """The snapshots by their times within each named run, if they merely came out of order.

        Runs without names also make time go back. Sorting would part nearly all neighbours there,
        and only a few for each step back where batches were shuffled.
        """
        every, times = np.arange(len(self.marks)), self.timeline.times
        if times is None:
            return every
        runs = np.split(every, 1 + np.flatnonzero(self.timeline.changes_batch()))
        for i, run in enumerate(runs):
            by_time, back = np.argsort(times[run]), np.sum(times[run][1:] < times[run][:-1])
            if len(np.unique(times[run])) == len(run) and np.sum(np.diff(by_time) != 1) <= 4 * back:
                runs[i] = run[by_time]
        return np.concatenate(runs)

    def rewritten(self, count: int) -> Array:
        """The times of the last ``count`` snapshots that their run has had before."""
        times = self.timeline.times
        if times is None:
            return np.zeros(0)
        named = np.append(0, self.timeline.changes_batch().cumsum())
        runs = named + np.cumsum(times <= times.min())  # a run without a name begins at the start
        return times[-count:][~_firsts(np.rec.fromarrays([runs, times]))[-count:]]

    def to_record(self) -> Record:
        return Record.of(marks=self.marks) | self.timeline.to_record()

    @classmethod
    def from_record(cls, record: Record) -> "Roster":
        timeline = Timeline.from_record(record)
        assert timeline is not None
        return cls(record["marks"], timeline)


def _firsts(values: Array) -> Array:
    """Whether each value comes for the first time."""
    return np.isin(np.arange(len(values)), np.unique(values, return_index=True)[1])


def inspect_block(layout: Layout, mean: StoredArray | None, span: slice, block: Array) -> Summary:
    """Refuse a bad block of a batch. The sum "marks" is a hash of each snapshot's values."""
    masked = np.isnan(mean[span]) if mean else np.asarray(np.isnan(block).all(axis=1))
    marks = np.zeros(block.shape[1], np.uint64)
    for part in batches(len(block), block.shape[1], 2**16):  # within the cache
        values = block[part].astype(np.result_type(block.dtype, np.float64))
        values[masked[part]] = np.where(np.isnan(values[masked[part]]), 0, np.nan)
        if not np.isfinite(size := np.abs(values).max()):
            rows = slice(span.start + part.start, span.start + part.stop)
            refuse(layout, rows, block[part], ~np.isfinite(values))
        if size > _LARGEST:
            raise InputError(
                f"The batch holds a value of {size:.1e}, above {_LARGEST:.0e}. Check that the "
                "solver has not blown up, or change the units."
            )
        numbers = 2 * np.arange(span.start + part.start, span.start + part.stop, dtype=np.uint64)
        marks += _hashed(values.real, numbers)
        if np.iscomplexobj(values):
            marks += _hashed(values.imag, numbers + np.uint64(1))
    return Summary.of_sums(marks=marks, masked=masked.sum())


def _hashed(values: Array, numbers: Array) -> Array:
    """A hash of each column, summed modulo 2⁶⁴ so that blocks do not matter. Stores keep it."""
    weights = (numbers + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    weights = (weights ^ weights >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9) | np.uint64(1)
    bits = values.view(np.uint64)
    return np.einsum("i,ij->j", weights, bits ^ bits >> np.uint64(32))
