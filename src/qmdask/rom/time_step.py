"""A reduced model from snapshots alone."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from qmdask.base.arrays import Array, squares
from qmdask.base.blas import one_blas_thread
from qmdask.base.checks import Positive, checked
from qmdask.base.display import format_count, format_runs, format_values
from qmdask.base.location import PathLike
from qmdask.base.progress import timed
from qmdask.base.record import Record
from qmdask.core.job.solving import small_runner
from qmdask.core.model.evaluation import evaluating
from qmdask.core.solve.problem import Coordinates
from qmdask.core.solve.scoring import USELESS
from qmdask.errors import InputError, PredictionError, warn
from qmdask.kernel.regression import Regression
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.rom.base import (
    LESS_SENSITIVE,
    Functions,
    KnownSnapshots,
    RegressionModel,
    rising_times,
    small_part,
)
from qmdask.rom.clock import EVEN, clock_of, even_step, whole_steps
from qmdask.rom.driven import is_linear, stored_terms
from qmdask.rom.inputs import Inputs
from qmdask.rom.parameters import Parameters
from qmdask.rom.stepping import BLOWN_UP, StepSearch, best_step, roll
from qmdask.rom.training_runs import TrainingRuns

_COARSE = 0.5  # a step of this share of the coordinates' size is too long to interpolate in


@checked
def learn(
    model: QuadraticManifold,
    data: Any,
    dt: Positive | None = None,
    *,
    parameters: Any = None,
    inputs: Any = None,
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
        parameters: (m,) or (m, d) numbers, or a pandas table, with a row for each run. The step
            then depends on them, and is judged on runs at values that it has not seen.
        inputs: (k,) or (q, k) signals, of which ``inputs[i]`` acts from snapshot i to the next. For
            several runs, a list with those of each.
        step: "linear", "quadratic", "kernel", or "auto" for the best of them.
        holdout: whole "runs", or the "tail" of each. "auto" takes runs if there are three or more.
        scratch: a place for the row-blocked copy of time-chunked data.

    Returns:
        A reduced model, whose ``predict`` steps from any coordinates.

    Raises:
        InputError: the snapshots are too few or not evenly spaced in time, or the parameters or
            inputs do not match them.

    References:
        Operator inference, by Peherstorfer and Willcox, doi:10.1016/j.cma.2016.03.025.
        A linear step with inputs is dynamic mode decomposition with control, arXiv 1409.6358.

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
    training = TrainingRuns.open(data, parameters, inputs, parts_of(model).info.layout)
    timeline = training.snapshots.timeline
    clock = "steps" if dt is None else "seconds"  # what is known of the unit of time
    if timeline.times is not None:
        clock = "dates" if timeline.numeric_times is None else "numbers"
    dt, gaps = even_step(timeline, dt)
    with evaluating(parts_of(model), training.snapshots, scratch, progress) as evaluation:
        z, distances = evaluation.distances()
    encoded = Coordinates(distances.targets, distances.outside, distances.energy, timeline)
    runs, stretches = training.broken(encoded, gaps)
    if holdout == "auto":
        holdout = "runs" if training.has_several(z, runs) else "tail"
    search = StepSearch(z, training.drive, distances, training.splits(z, runs, stretches, holdout))
    with timed("learn"), small_runner() as runner:
        regression, held, replayed = best_step(search, stretches, step, training.variants(), runner)
        errors = [
            distances.relative(held.z, held.columns),
            distances.relative(z[:, held.columns], held.columns),
            distances.relative(replayed.z, replayed.columns),
        ]
    known = KnownSnapshots(z, clock_of(timeline, dt), held.z, held.columns, np.array(errors))
    given, breaks = training.parameters, max(len(stretches) - len(runs), 0)
    settings = {"dt": dt, "clock": clock, "holdout": holdout, "runs": len(runs), "breaks": breaks}
    names = {"names": given.names} if given else {}
    _warn_of_weak_steps(known, regression)
    return LearntStep(info, known, regression, {**settings, **names}, given, training.inputs)


@dataclass(eq=False, repr=False)
class LearntStep(RegressionModel):
    """A time step in a model's coordinates. `learn` makes one."""

    method = "learn"
    _parameters: Parameters | None
    _inputs: Inputs

    @property
    def dt(self) -> float:
        """The length of the step."""
        return float(self._settings["dt"])

    @property
    def held_out_error(self) -> float:
        """The relative error of held-out rollouts, or of those of the training runs if larger."""
        return float(self._known.errors[[0, 2], 0].max())

    def predict(self, z0: Any, times: Any, *, parameters: Any = None, inputs: Any = None) -> Array:
        """The (r, len(times)) coordinates that follow from z0 at ``times[0]``.

        Times between two steps are interpolated by a cubic spline. A warning tells if the
        parameters, the inputs or the coordinates leave the training data.

        Args:
            parameters: one point, if the step was learnt with parameters.
            inputs: (len(times),) or (q, len(times)), if it was learnt with inputs. ``inputs[i]``
                acts from ``times[i]`` to ``times[i + 1]``, which must be whole steps apart.

        Raises:
            InputError: parameters or inputs are missing, or the times are of another kind.
            PredictionError: the coordinates blow up.
        """
        start, times = self._start(z0), rising_times(times, "iufMm")
        self._require_room(len(times), "Ask for fewer times.")
        steps = self._steps(times)
        on_steps = bool((steps == np.rint(steps)).all())
        count = int(steps[-1]) + 3 * (not on_steps)
        self._require_room(count, f"Check that the times are in the units of dt = {self.dt:g}.")
        point = np.repeat(self._point(parameters), count, axis=1)
        drive = np.vstack([self._signal(inputs, steps, count), point])
        seen, step = self._known.z, self._regression
        size = np.sqrt(squares(seen.T))
        limit = BLOWN_UP * max(size.max(), float(np.linalg.norm(start)))
        with one_blas_thread():
            [states] = roll(step.terms, step.coefficients[None], start, drive, limit)
        if (blown := np.isnan(states[0])).any():
            time = self._time(times[0], int(np.argmax(blown)))
            raise PredictionError.at(
                time,
                f"The prediction blows up at t = {time}, in step {np.argmax(blown):,}. Predict a "
                "shorter time, or learn from runs that start like this one.",
            )
        if on_steps:
            z = states[:, steps.astype(int)]
        else:
            z = CubicSpline(np.arange(count + 1), states, axis=1)(steps)
            is_coarse = np.median(np.sqrt(squares(np.diff(seen).T))) > _COARSE * np.median(size)
            if is_coarse and np.abs(steps - np.rint(steps)).max() > EVEN:
                warn(
                    f"The snapshots change too much in a step of {self.dt:g} to interpolate "
                    "between two. Ask for times that are whole steps from the first."
                )
        self._warn_if_it_leaves(z, times)
        return z

    def frequencies(self, parameters: Any = None) -> pd.DataFrame:
        """The r modes of a linear step, the least damped first.

        Args:
            parameters: one point, if the step was learnt with parameters.

        Returns:
            A table of ``frequency``, in cycles for each unit of time, and ``growth_rate``. A mode
            goes as exp((growth_rate + 2πi·frequency)·t), and one that oscillates comes as a pair.

        Raises:
            InputError: the step is not linear.
        """
        step, r = self._regression, self.r
        if not is_linear(step.terms):
            raise InputError(
                f"Only a linear step has frequencies, and this one is {step.terms.form}. Learn it "
                "with step='linear'."
            )
        sizes = self._known.z.std(axis=1)
        drive = np.vstack([self._inputs.values[:, :1], self._point(parameters)]).repeat(
            r + 1, axis=1
        )
        changes = step(np.vstack([np.eye(r, r + 1) * sizes[:, None], drive]))
        factors = np.linalg.eigvals(np.eye(r) + (changes[:, :r] - changes[:, r:]) / sizes)
        with np.errstate(divide="ignore"):
            growth = np.log(np.abs(factors)) / self.dt
        table = {"frequency": np.angle(factors) / (2 * np.pi * self.dt), "growth_rate": growth}
        order = ["growth_rate", "frequency"]
        return pd.DataFrame(table).sort_values(order, ascending=False, ignore_index=True)

    def _steps(self, times: Array) -> Array:
        """The times in steps from the first. Dates count in seconds."""
        clock = self._settings.get("clock", "steps" if self.dt == 1 else "seconds")
        steps = whole_steps(times, self.dt, [self._known.places[run] for run in self._known.runs])
        if times.dtype.kind in "Mm":
            if clock == "steps":
                raise InputError(
                    "The step was learnt from snapshots without dates, so it has no length in "
                    "seconds. Give the times as numbers, or learn it with dt= in seconds."
                )
            if clock == "numbers":
                warn(
                    f"The step was learnt from times that are numbers. Its dt = {self.dt:g} is "
                    "taken as seconds between these dates. If it is not, give numbers."
                )
        elif clock == "dates" and np.abs(steps - np.rint(steps)).max() > 1e-9:
            warn(
                f"The step was learnt from dates, so these times are taken as seconds, and span "
                f"{steps[-1]:.3g} steps of {self.dt:g} s. If they are not seconds, give dates."
            )
        return steps

    def _point(self, given: Any) -> Array:
        """(d, 1) a user's parameters, without those that were constant in training."""
        _require_alike("parameters", "--at", given, learnt_with=self._parameters is not None)
        if self._parameters is None:
            return np.zeros((0, 1))
        point, _ = self._parameters.points(given)
        if point.shape[1] > 1:
            raise InputError(f"parameters= takes one point, not {point.shape[1]}. Predict each.")
        self._parameters.warn_of(point, judged=self._settings["holdout"] == "runs")
        return self._parameters.varying(point)

    def _signal(self, given: Any, steps: Array, count: int) -> Array:
        """(q, count) a user's inputs at each step in time."""
        _require_alike("inputs", "--under", given, learnt_with=bool(self._inputs))
        if given is None:
            return np.zeros((0, count))
        u, whole = self._inputs.like_these(given, len(steps)), np.rint(steps)
        if np.abs(steps - whole).max() > EVEN or not np.diff(whole).all():
            raise InputError(
                "An input holds for whole steps, so the times must be multiples of dt = "
                f"{self.dt:g} apart. Ask for such times."
            )
        return u[:, np.searchsorted(whole, np.arange(count), side="right") - 1]

    def _time(self, first: Any, steps: int) -> Any:
        """The time so many steps after ``first``, which may be a date."""
        if isinstance(first, np.datetime64 | np.timedelta64):
            return first + np.timedelta64(round(1e6 * steps * self.dt), "us")
        return float(f"{first + steps * self.dt:.12g}")

    def _record(self) -> Record:
        values = self._parameters.values if self._parameters else None
        return super()._record() | Record.of(parameters=values) | self._inputs.to_record()

    @staticmethod
    def _own_fields(record: Record, functions: Functions) -> tuple[Any, ...]:
        settings, values = record.attributes["settings"], record.arrays.get("parameters")
        given = None if values is None else Parameters(values, settings["names"])
        inputs = Inputs.from_record(record)
        return Regression.from_record(record, stored_terms(record)), settings, given, inputs

    def _table(self) -> tuple[str, dict[str, object]]:
        known, settings, given = self._known, self._settings, self._parameters
        errors = {"held-out rollout error": 0, "training rollout error": 2}
        worst_first = sorted(errors, key=lambda name: -known.errors[errors[name], 0])
        how = {
            "runs": f"whole runs{' at other parameters' * bool(given)}, from their first snapshots",
            "tail": "the last quarter of each run",
        }
        rows: dict[str, object] = {name: known.error(errors[name]) for name in worst_first}
        rows |= {"error of the model alone": known.error(1), "held out": how[settings["holdout"]]}
        rows |= {"step": self._regression, "dt": f"{self.dt:g}"}
        if not given and is_linear(self._regression.terms):
            cycles = self.frequencies()["frequency"]
            rows |= {"frequencies": format_values(cycles[cycles > 0])} if cycles.any() else {}
        rows |= given.summary() if given else {}
        rows |= self._inputs.summary()
        rows["fitted to"] = format_runs(known.z.shape[1], range(settings["runs"]))
        if breaks := settings.get("breaks"):
            rows["not learnt across"] = f"{format_count(breaks, 'gap')} within a run"
        return "Learnt reduced model", rows | {"model": self._model_summary()}


def _require_alike(option: str, flag: str, given: Any, learnt_with: bool) -> None:
    if learnt_with and given is None:
        raise InputError(f"The step was learnt with {option}. Give them, as {option}= or {flag}.")
    if given is not None and not learnt_with:
        raise InputError(
            f"The step was learnt without {option}. Leave them out, or learn with them."
        )


def _warn_of_weak_steps(known: KnownSnapshots, regression: Regression) -> None:
    held, _, replayed = known.errors[:, 1]
    if regression.gamma == np.inf:
        warn(
            "No step predicts the held-out snapshots better than standing still, so every "
            "prediction stays at its start. Unless the flow has settled there, try another r, a "
            f"longer run, or more runs. {LESS_SENSITIVE}"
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
