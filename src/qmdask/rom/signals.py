"""Control inputs: signals that act on a system from each of its snapshots to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qmdask.base.arrays import Array
from qmdask.base.display import format_count, format_runs, format_time
from qmdask.base.record import Record
from qmdask.base.timeline import Timeline, elapsed
from qmdask.errors import InputError, warn
from qmdask.rom.base import MARGIN, outside_box
from qmdask.rom.clock import clock_of, nearest, slack_of, usual_wait
from qmdask.rom.parameters import named_columns, real_numbers
from qmdask.snapshots.finding import is_list
from qmdask.snapshots.formats.vocabulary import is_clock, is_time

_ORDERED = 0.75  # the share of its lines in which a column of times must rise, or fall


@dataclass(frozen=True, eq=False)
class Signals:
    """The (q, k) inputs of k snapshots, and their names if they came in a table. q may be 0."""

    values: Array
    names: Sequence[str] | None = None

    @classmethod
    def of_runs(cls, given: Any, timeline: Timeline, dt: float) -> "Signals":
        """A user's inputs: None, those of all snapshots, or a list with those of each run."""
        k, runs, is_timed = len(timeline), timeline.runs, timeline.times is not None
        if given is None:
            return cls(np.zeros((0, k)))
        times = clock_of(timeline, dt) if timeline.times is None else timeline.times
        if is_list(given) and len(given) == len(runs):
            logs = [Log.of(given[0], times[runs[0]], None)]
            logs += [Log.of(given[i], times[runs[i]], logs[0].names) for i in range(1, len(runs))]
        elif (whole := Log.of(given, times, None)).times is None:
            values = whole.by_position(k, f"there are {format_runs(k, runs)}")
            return cls(values, whole.names)
        else:
            logs = whole.parted(len(runs))
        parts = []
        for i, (log, run) in enumerate(zip(logs, runs, strict=True)):
            if log.times is None:
                parts.append(log.by_position(len(run), f"run {i} has {len(run)} snapshots"))
            else:
                parts.append(log.by_time(times[run], is_timed, f" of run {i}" if runs[1:] else ""))
            _require_count(parts[-1], len(parts[0]))
        return cls(np.hstack(parts), logs[0].names)

    def __len__(self) -> int:
        return len(self.values)

    def require_varying(self, runs: Sequence[Array]) -> None:
        acting = self.values[:, np.concatenate([run[:-1] for run in runs])]
        if acting.size and not (varies := np.ptp(acting, axis=1) > 0).all():
            raise InputError(
                f"The {self._label(int(np.argmin(varies)))} never changes, so its effect cannot "
                "be learnt. Leave it out, or add a run in which it has other values."
            )

    def check(self, u: Array) -> None:
        """Refuse other inputs (q, m) than these, and warn if they pass the range of these."""
        _require_count(u, len(self))
        if (far := outside_box(u, self.values, MARGIN)).any():
            warn(
                f"{far.sum():,} of the inputs lie outside those of the training runs, such as "
                f"{u[:, np.argmax(far)].tolist()}. Unless the system is linear, the prediction may "
                "be inaccurate. Add a run with such inputs."
            )

    def summary(self) -> dict[str, str]:
        return {
            self._label(i): f"{u.min():.6g} to {u.max():.6g}" for i, u in enumerate(self.values)
        }

    def to_record(self) -> Record:
        return Record({"input_names": self.names}, {"inputs": self.values}) if self else Record()

    @classmethod
    def from_record(cls, record: Record) -> "Signals":
        values = record.arrays.get("inputs", np.zeros((0, 1)))
        return cls(values, record.attributes.get("input_names"))

    def _label(self, i: int) -> str:
        return f"input {self.names[i] if self.names else i}"


@dataclass(frozen=True)
class Log:
    """Inputs as a user gives them: an array, or a table's (q, lines) values and any times."""

    values: Array
    names: Sequence[str] | None = None
    times: Array | None = None

    @classmethod
    def of(cls, given: Any, times: Array, names: Sequence[str] | None) -> "Log":
        """Part a table's inputs from its times, given the snapshots' times and any known names."""
        if isinstance(given, xr.DataArray) and given.ndim in (1, 2):
            given = given.transpose(*filter(is_time, given.dims), ...).to_pandas()
        if isinstance(given, pd.Series) and _has_timed_index(given):
            given = given.to_frame(names[0] if names else given.name)
        if not isinstance(given, pd.DataFrame):
            return cls(np.atleast_2d(real_numbers(given, "inputs")))
        table = given.rename(columns=str)
        if _has_timed_index(table) and table.index.name not in table:
            table = table.rename_axis(table.index.name or "time").reset_index()
        others = [name for name in table if name not in (names or ())]
        fits = {
            name: _fit(table[name], times) for name in others if is_time(name) or is_clock(name)
        }
        clocks = [name for name in fits if fits[name] > 0.5 or _is_ordered_clock(table[name])]
        names = names or [name for name in others if name not in clocks]
        values = real_numbers(named_columns(table, names, "input"), "inputs").T
        if not clocks:
            return cls(values, names)
        own = table[max(clocks, key=lambda name: (fits[name], "time" in name.lower()))].to_numpy()
        if own.dtype.kind not in "iufMm" or not np.isfinite(own).all():
            raise InputError("The inputs' times must be numbers or dates. Check them for gaps.")
        return cls(values, names, own)

    def parted(self, runs: int) -> list["Log"]:
        """A log for each run: its part if the times begin again for each, and else all of it."""
        assert self.times is not None
        parts = Timeline.of(len(self.times), 1, self.times).runs
        if runs == 1 or len(parts) == 1:
            return [self] * runs
        if len(parts) != runs:
            raise InputError(
                f"The times of the inputs make {len(parts)} runs, and the snapshots {runs}. Give a "
                "list with the inputs of each run."
            )
        return [Log(self.values[:, part], self.names, self.times[part]) for part in parts]

    def by_position(self, k: int, what: str, is_training: bool = True) -> Array:
        """(q, k). The last value acts on nothing, so only a table to learn from must have it."""
        u, lengths = self.values, (k,) if self.names and is_training else (k, k - 1)
        u = u.T if not self.names and len(u) in lengths and u.shape[1] not in lengths else u
        if u.ndim != 2 or u.shape[1] not in lengths or not u.size:
            shape = u.shape[::-1] if self.names else u.shape[len(u) == 1 :]
            raise InputError(
                f"The inputs have shape {shape}, and {what}. Give ({k},), (q, {k}) for q inputs, "
                "or a table with their times. To learn from several runs, give a list."
            )
        return np.pad(u, [(0, 0), (0, k - u.shape[1])], "edge")

    def by_time(self, times: Array, is_timed: bool, whose: str = "") -> Array:
        """(q, k) the mean input from each of these times to the next. A line holds until the next.

        Args:
            is_timed: False if the times only count steps. A table with a line for each then gives
                them their unit and their start.
        """
        assert self.times is not None
        order = np.argsort(self.times, kind="stable")
        own = self.times[order]
        if not is_timed and len(own) > 1 and len(times) - len(own) in (0, own[0] == 0):
            lines, wanted = elapsed(own), elapsed(times)
            wanted *= usual_wait(np.diff(lines)) / usual_wait(np.diff(wanted))
        elif (own.dtype.kind in "iuf") != (times.dtype.kind in "iuf"):
            raise InputError(
                "Give the times of the inputs as those of the snapshots: numbers or dates."
            )
        else:
            lines, wanted = np.split(elapsed(np.concatenate([own, times])), [len(own)])
        slack = slack_of(times, usual_wait(np.diff(wanted)))
        near = nearest(lines, np.arange(len(lines)), wanted)
        has_line = np.abs(lines[near] - wanted) <= slack
        is_covered = has_line | ((lines[0] < wanted) & (wanted < lines[-1]))
        if (lacking := ~(has_line if has_line.mean() > 0.5 else is_covered)[:-1]).any():
            raise InputError(
                f"The inputs{whose} go from {format_time(own[0])} to {format_time(own[-1])}, and "
                f"have no line for the time {format_time(times[np.argmax(lacking)])}. Add that "
                "line, or check the unit and the start of their times."
            )
        return held_means(lines, self.values[:, order], np.where(has_line, lines[near], wanted))


def held_means(times: Array, values: Array, wanted: Array) -> Array:
    """The mean of (q, k) values from each wanted time to the next. Each holds until the next."""
    first = (np.searchsorted(times, wanted, side="right") - 1).clip(0)
    sums = np.cumsum(np.pad(values[:, :-1] * np.diff(times), [(0, 0), (1, 0)]), axis=1)
    sums, means = sums[:, first] + values[:, first] * (wanted - times[first]), values[:, first]
    mixed = np.flatnonzero(np.searchsorted(times, wanted[1:]) - 1 > first[:-1])
    means[:, mixed] = np.diff(sums)[:, mixed] / np.diff(wanted)[mixed]
    return means


def _has_timed_index(table: pd.DataFrame | pd.Series) -> bool:
    return table.index.dtype.kind in "Mm" or is_time(table.index.name) or is_clock(table.index.name)


def _fit(column: pd.Series, times: Array) -> float:
    """The share of the snapshots' times that a column holds."""
    own = column.to_numpy()
    if not own.size or own.dtype.kind not in ("iuf" if times.dtype.kind in "iuf" else "Mm"):
        return 0.0
    lines, wanted = np.split(elapsed(np.concatenate([own, times])), [len(own)])
    apart = np.abs(lines[nearest(lines, np.arange(len(lines)), wanted)] - wanted)
    return float(np.mean(apart <= slack_of(times, usual_wait(np.diff(np.unique(wanted))))))


def _is_ordered_clock(column: pd.Series) -> bool:
    """Whether a column is named and ordered as times are. A signal may well be named "step"."""
    if not is_clock(column.name):
        return False
    own = column.to_numpy()
    return max(np.mean(own[1:] > own[:-1]), np.mean(own[1:] < own[:-1])) >= _ORDERED


def _require_count(u: Array, count: int) -> None:
    if len(u) != count:
        wanted = format_count(count, "input")
        raise InputError(f"Every run needs the same {wanted}, and one has {len(u)}.")
