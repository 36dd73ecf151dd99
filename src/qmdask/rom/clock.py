"""Time in reduced models: the step of the snapshots, their gaps, and the times that runs share."""

from collections.abc import Sequence

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.timeline import Timeline, elapsed
from qmdask.errors import InputError, warn

EVEN = 0.02  # of a step: times in files and their names are rounded
_USUAL = 0.75  # the share of the steps that must be alike, since gaps are the exception
_GAP = 1.5  # numbers of files may count iterations, so they need not rise quite evenly


def even_step(timeline: Timeline, dt: float | None) -> tuple[float, Array]:
    """The time step, and the snapshots that do not follow the one before them by one step."""
    if timeline.times is None or len(timeline.times) < 2:
        waits = np.diff(counted(timeline))
        return float(dt or 1), 1 + np.flatnonzero((waits > _GAP) | (waits < 1 / _GAP))
    waits = np.diff(elapsed(timeline.times))
    onward = (waits > 0) & ~timeline.changes_batch()
    if not onward.any():
        raise InputError("The times of these snapshots never rise. Give them in order of time.")
    usual = _usual(waits[onward])
    single = onward & (np.abs(waits - usual) <= _slack(timeline.times, usual))
    own, multiples = float(waits[single].mean()), waits / waits[single].mean()
    missing = (multiples > 1.5) & (np.abs(multiples - np.rint(multiples)) <= EVEN * multiples)
    uneven = onward & ~(single | missing | timeline.changes_file())
    if uneven.any() or single.sum() < _USUAL * onward.sum():
        i = int(np.argmax(uneven if uneven.any() else onward & ~single))
        raise InputError(
            f"The snapshots are not evenly spaced: the usual step is {own:.6g}, and that after "
            f"snapshot {i} is {waits[i]:.6g}. Pick evenly spaced ones with snapshots[:, columns], "
            "or have the solver write at fixed times."
        )
    if dt is not None and abs(dt - own) > EVEN * own:
        raise InputError(
            f"dt={dt:g} is not the data's own step, {own:.6g}. Leave out dt=. For a longer step, "
            "pass fewer snapshots, as in snapshots[:, ::2]."
        )
    return float(dt or own), 1 + np.flatnonzero(~single)


def counted(timeline: Timeline) -> Array:
    """(k,) the snapshots' numbers in units of their usual rise, so that a missing one shows."""
    steps = timeline.steps.astype(float)
    waits = np.diff(steps)[np.diff(timeline.run_numbers()) == 0]
    if not waits.any():
        return np.arange(len(steps), dtype=float)
    return steps / _usual(waits[waits != 0])


def clock_of(timeline: Timeline, dt: float) -> Array:
    """(k,) the times as numbers: seconds for dates, and without times, dt for each usual step.

    Runs without times count from their first snapshots, unless their files are numbered alike.
    """
    if timeline.times is not None:
        return elapsed(timeline.times) if timeline.numeric_times is None else timeline.times.copy()
    steps, runs = counted(timeline), timeline.runs()
    firsts, lasts = (steps[[run[end] for run in runs]] for end in (0, -1))
    origins = firsts.min() if firsts.max() < lasts.min() else firsts[timeline.run_numbers()]
    return dt * (steps - origins)


def common_times(timeline: Timeline) -> Array:
    """(runs, c) the columns of the times that all runs have. It warns if others are left out."""
    clock, runs = clock_of(timeline, 1.0).astype(float), timeline.runs()
    waits = np.diff(clock)
    slack = _slack(clock, _usual(waits[waits > 0])) if (waits > 0).any() else 0.0
    wanted = np.unique(clock[runs[0]])
    columns = np.array([_nearest(clock, run, wanted) for run in runs])
    columns = columns[:, (np.abs(clock[columns] - wanted) <= slack).all(axis=0)]
    if columns.shape[1] < min(2, *map(len, runs)):
        raise InputError(
            "The runs have fewer than two times in common. Have the solver write at fixed times, "
            "or give the parameters with a row for each snapshot, and its time as one more column."
        )
    if left := len(clock) - columns.size:
        warn(
            f"The runs have {columns.shape[1]:,} times in common, and only those are predicted. "
            f"The other {left:,} snapshots are left out."
        )
    return columns


def whole_steps(times: Array, dt: float, seen: Sequence[Array]) -> Array:
    """The times in steps of dt from the first. One is whole if only rounding sets it apart.

    Args:
        seen: the training times of each run, which show how finely times are written.
    """
    steps = elapsed(times) / dt
    waits = np.concatenate([np.diff(run) for run in seen]) / dt
    errors = np.abs(waits - 1)
    jitter = errors[errors <= EVEN].max(initial=0) * (1 + steps / max(len(waits), 1))
    spacing = np.spacing(np.abs(times).max()) if times.dtype.kind == "f" else 0
    slack = np.minimum(jitter + 4 * spacing / dt + 1e-12 * steps, EVEN)
    return np.where(np.abs(steps - np.rint(steps)) <= slack, np.rint(steps), steps)


def _slack(times: Array, step: float) -> float:
    """By how much two times may differ and count as one, with this step between snapshots."""
    if times.dtype.kind == "f" and np.array_equal(times, times.astype(np.float32)):
        times = times.astype(np.float32)  # as the file had them
    rounding = 4 * np.spacing(np.abs(times).max()) if times.dtype.kind == "f" else 0
    return float(EVEN * step + min(rounding, step / 4))


def _usual(waits: Array) -> float:
    """The median wait, and of two the shorter."""
    return float(waits[np.argsort(np.abs(waits))[(len(waits) - 1) // 2]])


def _nearest(clock: Array, run: Array, wanted: Array) -> Array:
    """For each wanted time, the run's column that is nearest to it."""
    run = run[np.argsort(clock[run], kind="stable")]
    return run[np.searchsorted((clock[run[1:]] + clock[run[:-1]]) / 2, wanted)]
