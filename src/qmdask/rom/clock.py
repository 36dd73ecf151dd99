"""Time in reduced models: the snapshots' times as numbers, their step, and a study's times."""

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.memory import require_memory
from qmdask.base.timeline import Timeline, elapsed
from qmdask.errors import InputError

EVEN = 0.02  # of a step: times in files and their names are rounded
_USUAL = 0.75  # the share of the steps that must be alike, since gaps are the exception
_GAP = 1.5  # numbers of files may count iterations, so they need not rise quite evenly


def counted(timeline: Timeline) -> Array:
    """(k,) the snapshots' numbers in units of their usual rise, so that a missing one shows."""
    steps = timeline.steps.astype(float)
    waits = np.diff(steps)[np.diff(timeline.run_numbers) == 0]
    if not waits.any():
        return np.arange(len(steps), dtype=float)
    return steps / usual_wait(waits[waits != 0])


def clock_of(timeline: Timeline, dt: float) -> Array:
    """(k,) the times as numbers: seconds for dates, and without times, dt for each usual step.

    Runs without times count from their first snapshots, unless their files are numbered alike.
    """
    if timeline.times is not None:
        return elapsed(timeline.times) if timeline.numeric_times is None else timeline.times * 1.0
    steps, starts = counted(timeline), timeline.run_starts
    firsts, lasts = steps[starts], steps[np.roll(starts, -1) - 1]
    origins = firsts.min() if firsts.max() < lasts.min() else firsts[timeline.run_numbers]
    return dt * (steps - origins)


def common_step(timeline: Timeline, dt: float | None) -> tuple[float, Array, Array]:
    """The step to learn, and for each snapshot whether it follows the one before by that step.

    Also returns for each snapshot whether its run keeps to that step, but for a few gaps.
    """
    if timeline.times is None or len(timeline) < 2:
        rises = np.diff(counted(timeline), prepend=np.nan)
        return float(dt or 1), (rises <= _GAP) & (rises >= 1 / _GAP), np.ones(len(rises), bool)
    runs = np.split(elapsed(timeline.times), timeline.run_starts[1:])
    rising = [waits[waits > 0] for waits in map(np.diff, runs) if (waits > 0).any()]
    if not rising:
        raise InputError("The times of these snapshots never rise. Give them in order of time.")
    waits = np.concatenate(rising)
    slack = slack_of(timeline.times, usual_wait(waits))
    step = usual_wait(np.array([_own_step(own, slack) for own in rising]))
    if (is_single := np.abs(waits - step) <= slack).any():
        step = float(waits[is_single].mean())  # in which the rounding of the times cancels
    is_step, is_even = np.hstack([_on_steps(run, step, slack) for run in runs])
    if dt is None or abs(dt - step) <= EVEN * step:
        return dt or (step if is_even.any() else float(f"{step:.2g}")), is_step, is_even
    if is_even.all():
        raise InputError(
            f"dt={dt:g} is not the data's own step, {step:.6g}. Leave out dt=. For a longer step, "
            "pass fewer snapshots, as in snapshots[:, ::2]."
        )
    require_memory(1e3 * float(waits.sum()) / dt, f"Resampling to dt={dt:g}", "Give a longer one.")
    is_step, is_even = np.hstack([_on_steps(run, dt, slack) for run in runs])
    return dt, is_step, is_even


def study_times(clock: Array, runs: list[Array]) -> Array:
    """Columns whose times stand for those of all runs.

    They are those of the run with the most snapshots, and of others where that has none near.
    """
    chosen = np.arange(0)
    for run in sorted(runs, key=len, reverse=True):
        run = run[np.unique(clock[run], return_index=True)[1]]
        if chosen.size and len(run) > 1:
            apart = np.abs(clock[run] - clock[nearest(clock, chosen, clock[run])])
            run = run[apart > _USUAL * np.gradient(clock[run])]
        elif chosen.size:
            continue
        chosen = np.append(chosen, run)
    return chosen[np.argsort(clock[chosen])]


def whole_steps(times: Array, dt: float, seen: Array) -> Array:
    """The times in steps of dt from the first. One is whole if only rounding sets it apart.

    Args:
        seen: the training times, which show how finely times are written.
    """
    steps, errors = elapsed(times) / dt, np.abs(np.diff(seen) / dt - 1)
    jitter = errors[errors <= EVEN].max(initial=0) * (1 + steps / max(len(errors), 1))
    spacing = np.spacing(np.abs(times).max()) if times.dtype.kind == "f" else 0
    slack = np.minimum(jitter + 4 * spacing / dt + 1e-12 * steps, EVEN)
    return np.where(np.abs(steps - np.rint(steps)) <= slack, np.rint(steps), steps)


def slack_of(times: Array, step: float) -> float:
    """By how much two times may differ and count as one, with this step between snapshots."""
    if times.dtype.kind == "f" and np.array_equal(times, times.astype(np.float32)):
        times = times.astype(np.float32)  # as the file had them
    rounding = 4 * np.spacing(np.abs(times).max()) if times.dtype.kind == "f" else 0
    return float(EVEN * step + min(rounding, step / 4))


def usual_wait(waits: Array) -> float:
    """The median wait, and of two the shorter. It is 0 if there is none."""
    return float(waits[np.argsort(np.abs(waits))[(len(waits) - 1) // 2]]) if len(waits) else 0.0


def nearest(clock: Array, columns: Array, wanted: Array) -> Array:
    """For each wanted time, the one of these columns that is nearest to it."""
    columns = columns[np.argsort(clock[columns], kind="stable")]
    return columns[np.searchsorted((clock[columns[1:]] + clock[columns[:-1]]) / 2, wanted)]


def _own_step(waits: Array, slack: float) -> float:
    """A run's usual wait if it has one, and else its mean wait."""
    usual = usual_wait(waits)
    return usual if np.mean(np.abs(waits - usual) <= slack) >= _USUAL else float(waits.mean())


def _on_steps(times: Array, step: float, slack: float) -> Array:
    """(2, k) for a run: the last two results of `common_step`."""
    counts = np.rint((times - times[0]) / step)
    rises = np.diff(counts, prepend=np.nan)
    is_even = np.abs(times - times[0] - counts * step).max() <= slack
    is_even &= np.sum(rises == 1) >= _USUAL * np.sum(rises > 0)
    return np.array([rises == 1, np.full(len(times), is_even)])
