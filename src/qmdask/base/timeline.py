"""The order of some snapshots, and their runs. What a run is, is defined here alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.memory import as_array
from qmdask.base.record import Record
from qmdask.errors import InputError

DAYS = "days since 1970-01-01"


@dataclass(frozen=True, eq=False)
class Timeline:
    """A label for each of k snapshots.

    Attributes:
        pieces: (k,) numbers the files, objects or trajectories that the snapshots came in.
        batched: (k,) whether the piece is a run of its own, as one along a batch axis is.
        times: (k,) numbers, datetime64 or timedelta64. None unless every snapshot has one.
        calendar: if there is one, the times are `DAYS` in this calendar, which NumPy lacks.
        numbers: (k,) the step of each snapshot in its source, such as the number in a file's name.
            Without times only these show a missing snapshot. None if they are consecutive.
        units: of times that are plain numbers, if their source says. They are not stored.
    """

    pieces: Array
    batched: Array
    times: Array | None = None
    calendar: str | None = None
    numbers: Array | None = None
    units: str | None = None

    @classmethod
    def of(cls, steps: int, trajectories: int = 1, times: Array | None = None) -> "Timeline":
        """The timeline of one source. A batch of single snapshots is no more than a list."""
        k, batched = steps * trajectories, trajectories > 1 and steps > 1
        return cls(np.arange(k) // (steps if batched else k), np.full(k, batched), times)

    @classmethod
    def joining(cls, timelines: Sequence["Timeline"]) -> "Timeline":
        offsets = np.cumsum([0, *(one.pieces.max() + 1 for one in timelines)])
        times = [one.times for one in timelines if one.times is not None]
        kinds = {"f" if one.dtype.kind in "iu" else one.dtype.kind for one in times}
        numbers = None
        if any(one.numbers is not None for one in timelines):
            waits = (np.append(1, np.diff(one.steps)) for one in timelines)
            numbers = np.concatenate([*waits]).cumsum() - 1
        return cls(
            np.concatenate([one.pieces + i for one, i in zip(timelines, offsets, strict=False)]),
            np.concatenate([one.batched for one in timelines]),
            np.concatenate(times) if len(times) == len(timelines) and len(kinds) == 1 else None,
            calendars.pop() if len(calendars := {one.calendar for one in timelines}) == 1 else None,
            numbers,
            timelines[0].units,
        )

    @property
    def numeric_times(self) -> Array | None:
        """The times, unless they are dates or unknown."""
        return self.times if self.times is not None and self.times.dtype.kind in "iuf" else None

    @property
    def steps(self) -> Array:
        """(k,) the ``numbers``, or else 0, 1, …."""
        return np.arange(len(self)) if self.numbers is None else self.numbers

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, columns: Array) -> "Timeline":
        times = None if self.times is None else self.times[columns]
        labels = self.pieces[columns], self.batched[columns]
        return Timeline(*labels, times, self.calendar, self.steps[columns], self.units)

    def in_runs(self, starts: Sequence[int] | Array = ()) -> "Timeline":
        """This timeline as runs that begin at 0 and at these columns, whatever joins it."""
        pieces = np.isin(np.arange(len(self)), starts).cumsum() - (0 in starts)
        return replace(self, pieces=pieces, batched=np.ones(len(self), bool))

    def elapsed(self) -> Array | None:
        return None if self.times is None else elapsed(self.times)

    def dates(self) -> Any:
        """The times as xarray has them, which in a calendar of their own are cftime's dates."""
        if self.calendar is None or self.times is None:
            return self.times
        import cftime

        return cftime.num2date(self.times, DAYS, self.calendar)

    @cached_property
    def run_starts(self) -> Array:
        """The first column of each run.

        A run begins where a batch axis moves on, or where time falls back by half of its way. So
        does a source of several snapshots, unless its times go on from those of the one before.
        """
        is_new = self.changes_batch()
        if (t := self.elapsed()) is None:
            is_new |= self.changes_file()
        else:
            waits = np.diff(t)
            if np.sum(waits > 0) >= 2 * np.sum(waits < 0):  # else the snapshots are in no order
                is_new |= (waits < 0) & (self.changes_file() | (t[1:] <= t[:-1] / 2))
        return np.flatnonzero(np.append(True, is_new))

    @property
    def runs(self) -> list[Array]:
        """The columns of each run."""
        return np.split(np.arange(len(self)), self.run_starts[1:])

    @property
    def run_numbers(self) -> Array:
        """(k,) the run of each snapshot, from 0."""
        return np.searchsorted(self.run_starts, np.arange(len(self)), side="right") - 1

    @property
    def marks_runs(self) -> bool:
        """Whether the labels tell the runs. Otherwise several may stand side by side unmarked."""
        t = self.times  # whole numbers that only count the snapshots say nothing
        is_timed = t is not None and not (t.dtype.kind in "iu" and np.array_equal(t, self.steps))
        return bool(is_timed or len(self.run_starts) > 1 or self.batched.any())

    def changes_batch(self) -> Array:
        """(k − 1,) whether a step leaves one trajectory of a batch axis, or enters one."""
        return (np.diff(self.pieces) != 0) & (self.batched[1:] | self.batched[:-1])

    def changes_file(self, least: int = 2) -> Array:
        """(k − 1,) whether a step goes from one piece to another, both of at least this length."""
        sizes = np.bincount(self.pieces)[self.pieces]
        return (np.diff(self.pieces) != 0) & (np.minimum(sizes[1:], sizes[:-1]) >= least)

    def to_record(self) -> Record:
        """The labels as arrays, but for the calendar and the numbers, on which no fit depends.

        Dates are kept as microseconds, under the name of their type.
        """
        name, times, rest = "times", self.times, None
        if times is not None and times.dtype.kind in _DATES:
            name = _DATES[times.dtype.kind]
            rest = (times - times.astype(f"{name}[us]")).astype("timedelta64[ns]").view(np.int64)
            times, rest = times.astype(f"{name}[us]").view(np.int64), rest if rest.any() else None
        labels = Record.of(pieces=self.pieces, batched=self.batched, **{name: times})
        labels |= Record.of(nanoseconds=rest)
        return labels.prefixed("timeline_")

    @classmethod
    def from_record(cls, record: Record) -> "Timeline | None":
        """The stored timeline, or None for a store that has none."""
        found = record.under("timeline_")
        for name in _DATES.values() & found.keys():
            found["times"] = found.pop(name).view(f"{name}[us]")
        if "nanoseconds" in found:
            found["times"] = found["times"] + found.pop("nanoseconds").view("timedelta64[ns]")
        return cls(**found) if found else None


def checked_times(times: Any, k: int, what: str) -> Array:
    times = np.atleast_1d(as_array(times, "times="))
    if times.shape != (k,) or times.dtype.kind not in "iufMm" or not np.isfinite(times).all():
        raise InputError(
            f"times= needs {k} finite numbers or dates, one for each {what}. It is {times.dtype} "
            f"with shape {times.shape}."
        )
    return times


def elapsed(times: Array) -> Array:
    """The times as floats from the earliest one. Dates give seconds."""
    if times.dtype.kind in _DATES and np.datetime_data(times.dtype)[0] in ("Y", "M"):
        times = times.astype(f"{_DATES[times.dtype.kind]}[s]")  # months differ in length
    since = times - times.min()
    return since / np.timedelta64(1, "s") if since.dtype.kind == "m" else since.astype(float)


_DATES = {"M": "datetime64", "m": "timedelta64"}
