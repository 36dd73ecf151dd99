"""A reduced model from snapshots alone."""

from typing import Any, Literal

import numpy as np
from scipy.interpolate import CubicSpline

from qmdask.base.arrays import Array, squares
from qmdask.base.blas import one_blas_thread
from qmdask.base.checks import Positive, checked
from qmdask.base.display import format_count
from qmdask.base.location import PathLike
from qmdask.base.memory import require_memory
from qmdask.base.progress import timed
from qmdask.base.timeline import Timeline, elapsed
from qmdask.core.job.solving import small_runner
from qmdask.core.model.evaluation import evaluating
from qmdask.core.solve.problem import Coordinates
from qmdask.core.solve.runs import seams
from qmdask.core.solve.scoring import USELESS
from qmdask.errors import InputError, PredictionError, warn
from qmdask.kernel.regression import Regression
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.rom.base import KnownSnapshots, RegressionModel, rising_times, small_part
from qmdask.rom.stepping import BLOWN_UP, RolloutSplit, StepSearch, best_step, roll
from qmdask.snapshots import open_like

_EVEN = 0.02  # of a step: times in files and their names are rounded
_FEWEST_STEPS = 4  # so that a quarter of them can judge what the rest have taught
_COARSE = 0.5  # a step of this share of the coordinates' size is too long to interpolate in


@checked
def learn(
    model: QuadraticManifold,
    data: Any,
    dt: Positive | None = None,
    *,
    step: Literal["auto", "linear", "quadratic", "kernel"] = "auto",
    holdout: Literal["auto", "runs", "tail"] = "auto",
    scratch: PathLike | None = None,
    progress: bool | None = None,
) -> "LearntStep":
    """Learn a time step in the model's coordinates, in one pass over the data.

    The step's form and ridge parameter are those whose rollouts decode best on held-out snapshots.

    Args:
        data: one run or several, evenly spaced in time: whatever `open_snapshots` takes.
        dt: the time between snapshots. By default the data's own, in seconds for dates, or else 1.
        step: "linear", "quadratic", "kernel", or "auto" for the best of them.
        holdout: whole "runs", or the "tail" of each. "auto" takes runs if there are three or more.
        scratch: a place for the row-blocked copy of time-chunked data.

    Returns:
        A reduced model, whose ``predict`` steps from any coordinates.

    Raises:
        InputError: the snapshots are too few, or not evenly spaced in time.

    References:
        Operator inference, by Peherstorfer and Willcox, doi:10.1016/j.cma.2016.03.025.

    Examples:
        >>> import numpy as np, qmdask as qm
        >>> x, t = np.linspace(0, 6, 200)[:, None], np.arange(80)
        >>> wave = np.sin(x - 0.2 * t) + 0.3 * np.sin(2 * x - 0.4 * t)
        >>> model = qm.fit(wave[:, :60], r=4)
        >>> z = qm.rom.learn(model, wave[:, :60]).predict(model.encode(wave[:, 59]), t[59:])
        >>> np.allclose(model.decode(z, lazy=False), wave[:, 59:], atol=1e-4)
        True
    """
    info = small_part(model)
    data, _ = open_like(data, parts_of(model).info.layout)
    dt, gaps = _even_step(data.timeline, dt)
    with evaluating(parts_of(model), data, scratch, progress) as evaluation:
        z, distances = evaluation.distances()
        encoded = Coordinates(distances.targets, distances.outside, distances.energy, data.timeline)
        stretches = np.split(np.arange(z.shape[1]), np.union1d(seams(encoded), gaps))
        runs = [one for one in stretches if len(one) > 1]
        holdout = ("runs" if len(runs) > 2 else "tail") if holdout == "auto" else holdout
        search = StepSearch(z, distances, _splits(z, runs, holdout))
        with timed("learn"), small_runner() as runner:
            regression, held, replayed = best_step(search, runs, step, runner)
            errors = [
                distances.relative(held.z, held.columns),
                distances.relative(z[:, held.columns], held.columns),
                distances.relative(replayed.z, replayed.columns),
            ]
    times = data.timeline.numeric_times
    places = dt * np.arange(z.shape[1]) if times is None else times.copy()
    known = KnownSnapshots(z, places, held.z, held.columns, np.array(errors))
    settings = {"dt": dt, "holdout": holdout, "runs": len(runs)}
    _warn_of_weak_steps(known, regression)
    return LearntStep(info, known, regression, settings)


class LearntStep(RegressionModel):
    """A time step in a model's coordinates. `learn` makes one."""

    method = "learn"

    @property
    def dt(self) -> float:
        """The length of the step."""
        return float(self._settings["dt"])

    def predict(self, z0: Any, times: Any) -> Array:
        """The (r, len(times)) coordinates that follow from z0 at ``times[0]``.

        Times between two steps are interpolated by a cubic spline. A warning tells if the
        coordinates leave the training data.

        Raises:
            PredictionError: the coordinates blow up.
        """
        start, times = self._start(z0), rising_times(times, "iufMm")
        steps = elapsed(times) / self.dt
        on_steps = np.abs(steps - np.rint(steps)) < _EVEN
        count = int(np.rint(steps[-1])) if on_steps.all() else int(steps[-1]) + 3
        advice = f"Check that the times are in the units of dt = {self.dt:g}."
        require_memory(64 * count * self.r, f"A prediction of {count:,} steps", advice)
        seen, regression = self._known.z, self._regression
        size = np.sqrt(squares(seen.T))
        limit = BLOWN_UP * max(size.max(), float(np.linalg.norm(start)))
        with one_blas_thread():
            [states] = roll(regression.terms, regression.coefficients[None], start, count, limit)
        if (blown := np.isnan(states[0])).any():
            time = self._time(times[0], int(np.argmax(blown)))
            raise PredictionError.at(
                time,
                f"The prediction blows up at t = {time}, in step {np.argmax(blown):,}. Predict a "
                "shorter time, or learn from runs that start like this one.",
            )
        z = states[:, np.minimum(np.rint(steps).astype(int), count)]
        if not on_steps.all():
            z = CubicSpline(np.arange(count + 1), states, axis=1)(steps)
            if np.median(np.sqrt(squares(np.diff(seen).T))) > _COARSE * np.median(size):
                warn(
                    f"The snapshots change too much in a step of {self.dt:g} to interpolate "
                    "between two. Ask for times that are whole steps from the first."
                )
        self._warn_if_it_leaves(z, times)
        return z

    def _time(self, first: Any, steps: int) -> Any:
        """The time so many steps after ``first``, which may be a date."""
        if isinstance(first, np.datetime64 | np.timedelta64):
            return first + np.timedelta64(round(1e6 * steps * self.dt), "us")
        return float(f"{first + steps * self.dt:.12g}")

    def _table(self) -> tuple[str, dict[str, object]]:
        known, runs = self._known, self._settings["runs"]
        how = {
            "runs": "whole runs, from their first snapshots",
            "tail": "the last quarter of a run",
        }
        return "Learnt reduced model", {
            "held-out rollout error": known.error(0),
            "the model's on the same": known.error(1),
            "held out": how[self._settings["holdout"]],
            "training rollout error": known.error(2),
            "step": self._regression,
            "dt": f"{self.dt:g}",
            "learnt from": f"{known.z.shape[1]:,} snapshots in {format_count(runs, 'run')}",
            "model": self._model_summary(),
        }


def _warn_of_weak_steps(known: KnownSnapshots, regression: Regression) -> None:
    held, _, replayed = known.errors[:, 1]
    if regression.gamma == np.inf:
        warn(
            "No step predicts the held-out snapshots better than standing still, so every "
            "prediction stays at its start. Unless the flow has settled there, try another r, a "
            "longer run, or more runs."
        )
    elif held < USELESS <= replayed:
        warn(
            "The step cannot repeat its own training runs: started from their first snapshots, its "
            f"error is {replayed:.2g} times the fluctuations. Trust it only for as long as the "
            "held-out rollouts, and from states like theirs."
        )
    else:
        advice = "The coordinates may not determine their future: try another r, or more runs."
        known.warn_if_useless(advice)


def _even_step(timeline: Timeline, dt: float | None) -> tuple[float, Array]:
    """The time step, and the snapshots that do not follow the one before them by one step."""
    if timeline.times is None or len(timeline.times) < 2:
        return float(dt or 1), np.arange(0)
    waits = np.diff(elapsed(timeline.times))
    onward = (waits > 0) & ~timeline.changes_batch()
    if not onward.any():
        raise InputError("The times of these snapshots never rise. Give them in order of time.")
    usual = float(np.quantile(waits[onward], 0.5, method="lower"))
    times = timeline.times
    if times.dtype.kind == "f" and np.array_equal(times, times.astype(np.float32)):
        times = times.astype(np.float32)  # as the file had them
    rounding = 4 * np.spacing(np.abs(times).max()) if times.dtype.kind == "f" else 0
    single = onward & (np.abs(waits - usual) <= _EVEN * usual + min(rounding, usual / 4))
    own, multiples = float(waits[single].mean()), waits / waits[single].mean()
    missing = (multiples > 1.5) & (np.abs(multiples - np.rint(multiples)) <= _EVEN * multiples)
    uneven = onward & ~(single | missing | timeline.changes_file())
    if uneven.any() or single.sum() < 0.75 * onward.sum():  # gaps must be the exception
        i = int(np.argmax(uneven if uneven.any() else onward & ~single))
        raise InputError(
            f"The snapshots are not evenly spaced: the usual step is {own:.6g}, and that after "
            f"snapshot {i} is {waits[i]:.6g}. Pick evenly spaced ones with snapshots[:, columns], "
            "or have the solver write at fixed times."
        )
    if dt is not None and abs(dt - own) > _EVEN * own:
        raise InputError(
            f"dt={dt:g} is not the data's own step, {own:.6g}. Leave out dt=. For a longer step, "
            "pass fewer snapshots, as in snapshots[:, ::2]."
        )
    return float(dt or own), 1 + np.flatnonzero(~single)


def _splits(z: Array, runs: list[Array], holdout: str) -> list[RolloutSplit]:
    steps = sum(len(run) - 1 for run in runs)
    if steps < _FEWEST_STEPS or (holdout == "tail" and max(map(len, runs)) < 3):
        raise InputError(
            f"The data has {steps} steps from one snapshot of a run to the next, which is too few "
            "to learn from and to judge by. Give longer runs, each in order of time."
        )
    if not np.ptp(z, axis=1).all():
        raise InputError("A coordinate never changes in these snapshots. Give the model's own.")
    if holdout == "runs" and len(runs) < 2:
        raise InputError("holdout='runs' needs several runs. Give a list of them, or use 'tail'.")
    return RolloutSplit.by_runs(z, runs) if holdout == "runs" else RolloutSplit.by_tails(runs)
