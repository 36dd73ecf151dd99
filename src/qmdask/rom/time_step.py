"""A time step in a model's coordinates, as `learn` gives it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from qmdask.base.arrays import Array, squares
from qmdask.base.blas import one_blas_thread
from qmdask.base.display import format_count, format_runs, format_values
from qmdask.base.record import Record
from qmdask.errors import InputError, PredictionError, warn
from qmdask.kernel.regression import Regression
from qmdask.rom.base import Errors, Functions, JudgedModel, rising_times
from qmdask.rom.clock import EVEN, whole_steps
from qmdask.rom.error_map import ErrorMap
from qmdask.rom.parameters import Parameters, one_point, require_alike
from qmdask.rom.signals import Log, Signals
from qmdask.rom.step_terms import StepTerms, form_of
from qmdask.rom.stepping import BLOWN_UP, roll

_COARSE = 0.5  # a step of this share of the coordinates' size is too long to interpolate in

# What is known of the unit of time: the data had "dates" or "numbers", or else only a dt was given.
Clock = Literal["dates", "numbers", "seconds", "steps"]


@dataclass(frozen=True)
class StepSettings:
    """How a step was learnt.

    Attributes:
        breaks: the gaps within runs, across which nothing was learnt.
        resampled: how many of the ``runs`` had other times.
        shared_start: whether they all begin with the same state.
        names: of the parameters.
    """

    dt: float
    clock: Clock
    holdout: Literal["runs", "tail"]
    runs: int
    breaks: int
    resampled: int
    shared_start: bool
    names: Sequence[str] | None


@dataclass(eq=False, repr=False)
class LearntStep(JudgedModel):
    """A time step in a model's coordinates. `learn` makes one."""

    method = "learn"
    _regression: Regression
    _settings: StepSettings
    _error_map: ErrorMap | None
    _inputs: Signals

    @property
    def dt(self) -> float:
        """The length of the step."""
        return float(self._settings.dt)

    @property
    def held_out_error(self) -> float:
        """The relative error of held-out rollouts, or of those of the training runs if larger."""
        assert self._errors.replayed
        return max(self._errors.held_out.relative, self._errors.replayed.relative)

    def expected_error(self, parameters: Any = None) -> Any:
        """The relative error to expect of a run like the training ones, at these parameters.

        It grows with the distance from those runs, between them too. It is a number for one point,
        and (m,) for several. Of a step without parameters it is `held_out_error`.
        """
        require_alike("parameters", "--at", parameters, trained_with=bool(self._error_map))
        return self._error_map.at(parameters) if self._error_map else self.held_out_error

    def predict(self, z0: Any, times: Any, *, parameters: Any = None, inputs: Any = None) -> Array:
        """The (r, len(times)) coordinates that follow from z0 at ``times[0]``.

        Times between two steps are interpolated by a cubic spline. A warning tells if the expected
        error is large, or if the inputs or the coordinates leave the training data.

        Args:
            parameters: one point, if the step was learnt with parameters.
            inputs: (len(times),) or (q, len(times)), if it was learnt with inputs. ``inputs[i]``
                acts from ``times[i]`` to ``times[i + 1]``, which must be whole steps apart. Or a
                table, whose lines are matched by their times if it has any.

        Raises:
            InputError: parameters or inputs are missing, or the times are of another kind.
            PredictionError: the coordinates blow up.
        """
        start, times = self._start(z0), rising_times(times, "iufMm")
        self._require_room(len(times), "Ask for fewer times.")
        steps = self._steps(times)
        on_steps = bool((steps == np.rint(steps)).all())
        count = int(steps[-1]) + (0 if on_steps else 3)
        point = np.repeat(self._point(parameters), count, axis=1)
        drive = np.vstack([self._signal(inputs, times, steps, count), point])
        seen, step = self._known.z, self._regression
        size = np.sqrt(squares(seen.T))
        limit = BLOWN_UP * max(size.max(), float(np.linalg.norm(start)))
        with one_blas_thread():
            states = roll(step.terms, step.coefficients[None], np.c_[start], drive[:, None], limit)
        states = states[0, :, 0]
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
        if not form_of(step).is_linear:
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
        with np.errstate(over="ignore", invalid="ignore"):
            clock, steps = self._settings.clock, whole_steps(times, self.dt, self._known.places)
        self._require_room(steps[-1], f"Check that the times are in the units of dt = {self.dt:g}.")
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
        form = form_of(self._regression)
        if form.ignores_parameters and given is None:
            return np.zeros((form.parameters, 1))
        point = one_point(self._error_map.parameters if self._error_map else None, given)
        if self._error_map is None or point is None:
            return np.zeros((0, 1))
        if form.ignores_parameters and self._settings.shared_start:
            raise InputError(
                "The runs differ only by their parameters, and no step was found that depends on "
                "those. Add runs, try another r, or interpolate. Without parameters= this step "
                "gives one run for all values."
            )
        self._error_map.warn_of(point, self.held_out_error)
        point = self._error_map.parameters.varying(point)
        if form.dependence == "reciprocal" and not (point > 0).all():
            raise InputError("This step divides by its parameters. Give values above 0.")
        return point

    def _signal(self, given: Any, times: Array, steps: Array, count: int) -> Array:
        """(q, count) a user's inputs at each step in time."""
        require_alike("inputs", "--under", given, trained_with=bool(self._inputs))
        if given is None:
            return np.zeros((0, count))
        log, whole = Log.of(given, times, self._inputs.names), np.rint(steps)
        if log.times is None:
            u = log.by_position(len(times), f"there are {len(times)} times", is_training=False)
            if np.abs(steps - whole).max() > EVEN or not np.diff(whole).all():
                raise InputError(
                    "An input holds for whole steps, so the times must be multiples of dt = "
                    f"{self.dt:g} apart. Ask for such times, or give the inputs their times."
                )
            u = u[:, np.searchsorted(whole, np.arange(count), side="right") - 1]
        else:
            last = int(np.ceil(steps[-1] - EVEN))
            ticks = np.array([self._time(times[0], i) for i in range(last + 1)])
            u = log.by_time(ticks, self._settings.clock in ("dates", "numbers"))
            u = u[:, np.minimum(np.arange(count), max(last - 1, 0))]
        self._inputs.check(u)
        return u

    def _time(self, first: Any, steps: int) -> Any:
        """The time so many steps after ``first``, which may be a date."""
        if isinstance(first, np.datetime64 | np.timedelta64):
            return first + np.timedelta64(round(1e6 * steps * self.dt), "us")
        return float(f"{first + steps * self.dt:.12g}")

    def _record(self) -> Record:
        record = super()._record() | Record({"settings": asdict(self._settings)})
        record |= self._regression.to_record() | self._inputs.to_record()
        if not self._error_map:
            return record
        values = self._error_map.parameters.values
        return record | Record.of(parameters=values) | self._error_map.to_record()

    @staticmethod
    def _own_fields(record: Record, functions: Functions) -> tuple[Any, ...]:
        settings, error_map = StepSettings(**record.attributes["settings"]), None
        if "parameters" in record.arrays:
            given = Parameters(record["parameters"], settings.names)
            error_map = ErrorMap.from_record(record, given)
        step = Regression.from_record(record, StepTerms.from_record(record))
        errors = Errors.of(record["seen_errors"])
        return errors, step, settings, error_map, Signals.from_record(record)

    def _table(self) -> tuple[str, dict[str, object]]:
        errors, settings = self._errors, self._settings
        given = self._error_map and self._error_map.parameters
        named = {
            "held-out rollout error": errors.held_out,
            "training rollout error": errors.replayed,
        }
        rows: dict[str, object] = dict(
            sorted(named.items(), key=lambda one: one[1] or (), reverse=True)
        )
        how = {
            "runs": f"whole runs{' at other parameters' if given else ''}, from their starts",
            "tail": "the last quarter of each run",
        }
        rows |= {"error of the model alone": errors.alone, "held out": how[settings.holdout]}
        rows |= {"step": self._regression, "dt": f"{self.dt:g}"}
        if not given and form_of(self._regression).is_linear:
            cycles = self.frequencies()["frequency"]
            rows |= {"frequencies": format_values(cycles[cycles > 0])} if cycles.any() else {}
        rows |= given.summary() if given else {}
        rows |= self._inputs.summary()
        rows["fitted to"] = format_runs(self._known.z.shape[1], range(settings.runs))
        if settings.resampled:
            rows["resampled"] = f"z of {format_count(settings.resampled, 'run')}, to steps of dt"
        if settings.breaks:
            rows["not learnt across"] = f"{format_count(settings.breaks, 'gap')} within a run"
        return "Learnt reduced model", rows | {"model": self._model_summary()}


def settings_of(step: LearntStep) -> StepSettings:
    return step._settings
