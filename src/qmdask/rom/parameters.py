"""The parameters of a study: which snapshots they belong to, and which values to hold out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qmdask.base.arrays import Array
from qmdask.base.display import format_runs, format_values
from qmdask.base.memory import as_array, require_memory
from qmdask.core.solve.holdout import every_fifth
from qmdask.errors import InputError, warn
from qmdask.snapshots import Layout, Snapshots, open_like
from qmdask.snapshots.finding import is_list
from qmdask.snapshots.series import numbers_in

_SAME = 0.01  # of both their size and the usual spacing: values that are closer are one setting
_LARGEST = 1e100  # of a parameter or an input, and the reciprocal of the smallest: both are squared
_MOST_LISTED = 8  # values that a repr shows one by one


@dataclass(frozen=True, eq=False)
class Parameters:
    """The (d, m) parameters of m snapshots or runs, and their names if they came in a table."""

    values: Array
    names: Sequence[str] | None = None

    @cached_property
    def levels(self) -> Array:
        """(d, m) the rank of each value among the different ones of its parameter."""
        return np.array([_levels(row) for row in self.values])

    @property
    def counts(self) -> Array:
        """(d,) how many different values each parameter takes."""
        return self.levels.max(axis=1) + 1

    @cached_property
    def settings(self) -> Array:
        """(m,) a number for each column, which the repeats of one setting share."""
        return np.unique(self.levels, axis=1, return_inverse=True)[1].ravel()

    def varying(self, points: Array) -> Array:
        """The rows of (d, m) points whose parameters are not constant here."""
        return points[np.ptp(self.values, axis=1) > 0]

    @property
    def trials(self) -> list[Array]:
        """For each parameter in turn, (m,) numbers for the columns that are held out together.

        A new point has a new value of every parameter, so none of its kind may stay in.
        """
        count = self.settings.max() + 1
        shared = [row for row in self.levels if 3 <= row.max() + 1 < count]
        # Parameters whose values never come again in another setting all give the same sets.
        own = [row for row in self.levels if row.max() + 1 == count][:1]
        return (shared + own) or [self.settings]

    def folds(self) -> list[list[Array]]:
        """The columns of each trial's folds. The extreme values stay in: they would extrapolate."""
        return [
            [np.flatnonzero(np.isin(row, held)) for held in every_fifth(np.arange(row.max() + 1))]
            for row in self.trials
        ]

    def points(self, given: Any) -> tuple[Array, bool]:
        """The (d, m) points that a user asks for, and whether that is a single one."""
        names, d = self.names, len(self.values)
        if names and isinstance(given, Mapping):
            is_one = all(np.ndim(one) == 0 for one in given.values())
            given = pd.Series(given) if is_one else _table(given)
        if names and isinstance(given, pd.DataFrame | pd.Series):
            given = named_columns(given, names, "parameter")
        x = real_numbers(given, "parameters")
        if not x.size or x.ndim > 2 or (x.shape[-1:] != (d,) and (d > 1 or x.ndim == 2)):
            raise InputError(
                f"The parameters have shape {x.shape}. Give (m, {d}): {d} for each of m points."
            )
        return x.reshape(-1, d).T, x.ndim == (d > 1)

    def warn_if_unjudged(self, points: Array) -> None:
        """Warn of (d, m) points at a new value of a parameter of which none could be held out."""
        for i in np.flatnonzero(self.counts < 3).tolist():
            seen = np.unique(self.values[i])
            slack = _SAME * (np.ptp(seen) or abs(seen[0]))
            if (new := np.abs(points[i, :, None] - seen).min(axis=1) > slack).any():
                return warn(
                    f"No value of {self._label(i)} was held out, so the expected error does not "
                    f"hold at the new value {points[i, np.argmax(new)]:.6g}. Add runs, so that it "
                    "has three values."
                )

    def summary(self) -> dict[str, str]:
        """A line for each parameter: its values in their order if they are few, else its range."""
        rows = {}
        for i, row in enumerate(self.values):
            listed = ", ".join(f"{value:.6g}" for value in row[:_MOST_LISTED])
            spanned = f"{row.min():.6g} to {row.max():.6g}"
            rows[self._label(i)] = listed if len(row) <= _MOST_LISTED else spanned
        return rows

    def _label(self, i: int) -> str:
        return f"parameter {self.names[i] if self.names else i}"


def open_study(
    data: Any, parameters: Any, layout: Layout, least: int = 3
) -> tuple[Snapshots, Parameters]:
    """The snapshots, and their parameters with a column for each snapshot or else for each run."""
    parameters = _table(parameters) if isinstance(parameters, Mapping) else parameters
    x = real_numbers(parameters, "parameters")
    x = x[:, None] if x.ndim == 1 else x
    snapshots = open_runs(data, layout, len(x) if x.ndim else 0, unless=x.shape)
    k, runs = snapshots.shape[1], snapshots.timeline.runs
    count = k if k in x.shape else len(runs)
    if x.ndim != 2 or count not in x.shape:
        raise InputError(
            f"The parameters have shape {np.shape(parameters)}, and there are "
            f"{format_runs(k, runs)}. Give a row for each run, or for each snapshot. Runs that "
            "stand side by side in one matrix must come as a list."
        )
    names = list(map(str, parameters.columns)) if isinstance(parameters, pd.DataFrame) else None
    found = Parameters(x.T if len(x) == count else x, names)
    for row in found.values:  # each has units of its own
        real_numbers(row, "parameters")
    if found.settings.max() + 1 < least:
        raise InputError(
            "The parameters need three different values or more, so that one can be held out."
        )
    if count <= len(runs) or count == k == len(snapshots.matrix.stacks):
        firsts = range(k) if count == k else snapshots.timeline.run_starts
        _check_order([snapshots.name_of(column) for column in firsts], found.values)
    return snapshots, found


def open_parametric_runs(
    data: Any, parameters: Any, layout: Layout, least: int = 3
) -> tuple[Snapshots, Parameters | None]:
    """Runs, and any parameters of each. Given for each snapshot, they begin a run by changing."""
    if parameters is None:
        return open_like(data, layout)[0], None
    snapshots, given = open_study(data, parameters, layout, least)
    timeline = snapshots.timeline
    if given.values.shape[1] < len(timeline):
        return snapshots, given
    starts = np.union1d(timeline.run_starts, 1 + np.flatnonzero(np.diff(given.settings)))
    if 2 * len(starts) > len(timeline):
        raise InputError(
            "The parameters change from one snapshot to the next. Give what varies in time as "
            "inputs=, and a row of parameters for each run."
        )
    snapshots = replace(snapshots, timeline=timeline.in_runs(starts))
    return snapshots, Parameters(given.values[:, starts], given.names)


def one_point(known: Parameters | None, given: Any) -> Array | None:
    """(d, 1) the point that a user asks for, or None if the training runs had no parameters."""
    require_alike("parameters", "--at", given, trained_with=known is not None)
    if known is None:
        return None
    if (point := known.points(given)[0]).shape[1] > 1:
        raise InputError(f"parameters= takes one point, not {point.shape[1]}. Predict each.")
    return point


def require_alike(option: str, flag: str, given: Any, trained_with: bool) -> None:
    if trained_with and given is None:
        raise InputError(f"The step was learnt with {option}. Give them, as {option}= or {flag}.")
    if given is not None and not trained_with:
        raise InputError(
            f"The step was learnt without {option}. Leave them out, or learn with them."
        )


def open_runs(data: Any, layout: Layout, count: int, unless: Sequence[int] = ()) -> Snapshots:
    """Open the data. A list of ``count`` sources is so many runs, in just that order.

    Args:
        unless: numbers of snapshots in all at which the list is an ordinary one.
    """
    if is_list(data) and len(data) == count > 0:
        runs = [open_like(data[0], layout)[0]]
        if runs[0].shape[1] > 1:
            runs += [open_like(one, layout)[0] for one in data[1:]]
            if sum(run.shape[1] for run in runs) not in unless:
                return Snapshots.of_runs(runs, layout)
    return open_like(data, layout)[0]


def real_numbers(given: Any, what: str) -> Array:
    values = as_array(given, f"the {what}")
    require_memory(24 * values.size, f"Checking {values.size:,} {what}", "Give fewer at a time.")
    try:
        values = values.astype(float) if values.dtype.kind in "biufO" else np.array(np.nan)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"The {what} must be finite real numbers. Check them for gaps and text.")
    if (size := np.abs(values).max(initial=0)) > _LARGEST or 0 < size < 1 / _LARGEST:
        raise InputError(f"The {what} are of the size {size:.0e}. Give them in other units.")
    return values


def named_columns(table: Any, names: Sequence[str], kind: str) -> Any:
    """The columns of a pandas table, or the entries of a row, whose names may be in any case."""
    table = table.rename(str, axis=table.ndim - 1)
    labels = {name.lower(): name for name in table.keys()}  # noqa: SIM118 (a row gives values)
    found = [name if name in table else labels.get(name.lower()) for name in names]
    if None in found or len(set(found)) < len(found):
        absent = next(name for name in names if name not in table)
        raise InputError(f"The {kind} {absent!r} is missing. Give all of {list(names)}.")
    return table[found]


def _table(columns: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(columns)
    except ValueError:
        raise InputError("Give each parameter a list of values, all of one length.") from None


def _levels(values: Array) -> Array:
    distinct, places = np.unique(values, return_inverse=True)
    if len(gaps := np.diff(distinct)) == 0:
        return places
    usual = gaps @ (gaps / gaps.sum())  # the width of the gap in which a new value would fall
    is_new = gaps > _SAME * np.minimum(usual, np.abs(distinct[1:]))
    return np.append(0, is_new.cumsum())[places]


def _check_order(names: list[str], values: Array) -> None:
    """Refuse parameters that the sources' own names give in another order."""
    numbers = [numbers_in(name) for name in names]
    for named in zip(*numbers, strict=False) if len(set(map(len, numbers))) == 1 else ():
        is_count = (np.diff(np.sort(named)) == 1).all() and min(named) in (0, 1)
        for row in () if is_count else values:
            if np.array_equal(np.sort(row), np.sort(named)) and (wrong := row != named).any():
                i = int(np.argmax(wrong))
                raise InputError(
                    f"{names[i]} would get the parameter {row[i]:g}, although its name says "
                    f"{named[i]:g}. Give the parameters in the order of the data: "
                    f"{format_values(named)}."
                )
