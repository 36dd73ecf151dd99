"""What a source says of the order of its snapshots."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
        batched: (k,) whether the piece lies along a batch axis, and so is a run of its own.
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

    def as_one_run(self) -> "Timeline":
        """This timeline as a run of its own, whatever it is joined to."""
        return replace(self, pieces=np.zeros(len(self), int), batched=np.ones(len(self), bool))

    def elapsed(self) -> Array | None:
        return None if self.times is None else elapsed(self.times)

    def dates(self) -> Any:
        """The times as xarray has them, which in a calendar of their own are cftime's dates."""
        if self.calendar is None or self.times is None:
            return self.times
        import cftime

        return cftime.num2date(self.times, DAYS, self.calendar)

    def run_starts(self) -> Array:
        """Where a batch axis moves on, or time falls back by half of its way or more."""
        starts = self.changes_batch()
        if (t := self.elapsed()) is not None:
            steps = np.diff(t)
            if np.sum(steps > 0) >= 2 * np.sum(steps < 0):  # or the snapshots are in no order
                starts |= (steps < 0) & (t[1:] <= t[:-1] / 2)
        return 1 + np.flatnonzero(starts)

    def runs(self) -> list[Array]:
        """The columns of each run. Without times, every file of several snapshots is one too."""
        files = 1 + np.flatnonzero(self.changes_file() & (self.times is None))
        return np.split(np.arange(len(self)), np.union1d(self.run_starts(), files))

    def run_numbers(self) -> Array:
        """(k,) the run of each snapshot, from 0."""
        lengths = [len(run) for run in self.runs()]
        return np.repeat(np.arange(len(lengths)), lengths)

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
