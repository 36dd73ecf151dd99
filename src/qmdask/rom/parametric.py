"""A reduced model for a parameter study."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.checks import checked
from qmdask.base.display import format_count, format_runs, format_time
from qmdask.base.location import PathLike
from qmdask.base.progress import timed
from qmdask.base.record import FORMAT, STUDY_FORMAT, Record
from qmdask.base.timeline import Timeline
from qmdask.core.job.solving import small_runner
from qmdask.core.model.evaluation import evaluating
from qmdask.core.solve.problem import Runner
from qmdask.errors import InputError
from qmdask.kernel.regression import Regression, Terms, best_interpolation
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.rom.base import Errors, Functions, JudgedModel, KnownSnapshots, small_part
from qmdask.rom.between_settings import Samples, side_by_side
from qmdask.rom.clock import clock_of, study_times
from qmdask.rom.error_map import ErrorMap, coverage_of, groups_of, sample_errors
from qmdask.rom.parameters import Parameters, open_study
from qmdask.rom.resampling import Encoded
from qmdask.snapshots import Snapshots

_SCATTERED = 0.9  # with this many values for each snapshot, a parameter's repeats are by chance


@checked
def interpolate(
    model: QuadraticManifold,
    data: Any,
    parameters: Any,
    *,
    scratch: PathLike | None = None,
    progress: bool | None = None,
) -> "Interpolation":
    """Map parameters to the model's coordinates, in one pass over the data.

    The map is linear, plus the kernel whose decoded predictions of held-out snapshots are best.
    Snapshots that share a value of a parameter, such as those of one run, are held out together.

    Args:
        data: snapshots, or runs of them: whatever `open_snapshots` takes.
        parameters: (m,) or (m, d) numbers in any units, or a pandas table. With a row for each run,
            a prediction is a whole run. Runs may have times of their own, and each serves those
            that it spans. With a row for each snapshot, a prediction is one snapshot.
        scratch: a place for the row-blocked copy of time-chunked data.

    Returns:
        A reduced model, whose ``predict`` gives the coordinates at new parameters.

    Raises:
        InputError: the parameters match neither the runs nor the snapshots, or have fewer than
            three values; or a run shares no time with the others, or has too wide a gap.

    References:
        Rippa, doi:10.1023/A:1018975909870, chooses a kernel's width by leave-one-out errors.

    Examples:
        >>> import numpy as np, qmdask as qm
        >>> x, mu = np.linspace(0, 1, 200)[:, None], np.linspace(0.3, 0.7, 41)
        >>> fronts = np.tanh(10 * (x - mu))
        >>> model = qm.fit(fronts, r=4)
        >>> z = qm.rom.interpolate(model, fronts, mu).predict([0.555])
        >>> np.allclose(model.decode(z, lazy=False), np.tanh(10 * (x - 0.555)), atol=1e-3)
        True
    """
    info = small_part(model)
    data, given = open_study(data, parameters, parts_of(model).info.layout)
    of_runs, clock = given.values.shape[1] < data.shape[1], clock_of(data.timeline, 1.0)
    chosen, spans = _times_of_study(data, given) if of_runs else (None, None)
    with evaluating(parts_of(model), data, scratch, progress) as evaluation:
        z, distances = evaluation.distances()
    columns, times, moved = np.arange(data.shape[1])[:, None], None, np.zeros(0)
    if chosen is not None and spans is not None:
        wanted = [clock[chosen[span]] for span in spans]
        encoded, moved = Encoded(z, clock, distances).at(
            data.timeline.runs, wanted, data.name_of_run
        )
        z, distances = encoded.z, encoded.distances
        columns = np.where(spans, spans.cumsum().reshape(spans.shape) - 1, -1)
        times, clock = (clock if data.times is None else data.times)[chosen], encoded.clock
    counts, k = given.varying(given.counts), z.shape[1]
    one_by_one = not of_runs and given.settings.max() + 1 == k and counts.min() >= _SCATTERED * k
    with timed("interpolate"), small_runner() as runner:
        samples = Samples.of(given, columns, z, distances)
        regression, held_z, held, error_map = _best_map(samples, given, one_by_one, runner)
        errors = Errors.of(distances.relative(one, held) for one in (held_z, z[:, held]))
    what = "run" if of_runs else "snapshot"
    errors.warn_if_useless(f"Check that the parameters are in the {what}s' order, or add {what}s.")
    known = KnownSnapshots(z, clock if of_runs else given.values, held_z, held)
    settings = _Settings(given.names, bool(one_by_one), int(moved.sum()))
    return Interpolation(info, known, errors, regression, settings, error_map, times)


def _times_of_study(data: Snapshots, given: Parameters) -> tuple[Array, Array]:
    """The c columns whose times are predicted, and (runs, c) which of those each run spans.

    A time needs the runs that a linear map does. A run reaches half a step beyond its ends.
    """
    clock, runs = clock_of(data.timeline, 1.0), data.timeline.runs
    chosen = study_times(clock, runs)
    reach = 0.49 * np.gradient(clock[chosen]) if len(chosen) > 1 else 0
    firsts, lasts = (np.c_[[end(clock[run]) for run in runs]] for end in (np.min, np.max))
    spans = (firsts - reach <= clock[chosen]) & (clock[chosen] <= lasts + reach)
    needed = min(len(given.varying(given.values)), given.settings.max()) + 1
    kept = np.array([len({*given.settings[own].tolist()}) >= needed for own in spans.T])
    if not (is_used := spans[:, kept].any(axis=1)).all():
        i = int(np.argmin(is_used))
        raise InputError(
            f"The times of {data.name_of_run(runs[i][0])}, from {firsts[i, 0]:.6g} to "
            f"{lasts[i, 0]:.6g}, are not those of {format_count(needed - 1, 'other run')}. Give "
            "the runs times that overlap, or leave that one out."
        )
    return chosen[kept], spans[:, kept]


def _best_map(
    samples: Samples, given: Parameters, one_by_one: bool, runner: Runner
) -> tuple[Regression, Array, Array, ErrorMap]:
    """Choose and fit a map. Returns it, its held-out predictions, their columns and its errors."""
    z, distances, every = samples.z, samples.distances, np.ones(len(samples.columns), bool)
    if one_by_one:
        regression, held_z = best_interpolation(samples.x, z, distances, runner)
        held = np.arange(len(every))
        groups, left_out = held[None], [(held_z, held)]
    else:
        form, gamma = samples.best(runner)
        [regression], groups = samples.fitted(form, [gamma], every), groups_of(given)
        tests = [samples.held_out(form, [gamma], folds) for folds in samples.folds]
        [held_z], held = max(tests, key=lambda test: distances.relative(test[0][0], test[1])[1])
        tests = [samples.held_out(form, [gamma], row == np.c_[np.unique(row)]) for row in groups]
        left_out = [(each[0], columns) for each, columns in tests]
    errors = partial(sample_errors, distances, np.nonzero(samples.columns >= 0)[0])
    [own_z], columns = samples.predicted([regression], every)
    held_out, coverage = np.array([errors(*one) for one in left_out]), samples.columns.T >= 0
    error_map = ErrorMap(given, errors(own_z, columns), held_out, groups, coverage_of(coverage))
    return regression, held_z, held, error_map


@dataclass(frozen=True)
class _Settings:
    """The ``names`` of the parameters, how snapshots were held out, and the runs ``resampled``."""

    names: Sequence[str] | None
    one_by_one: bool
    resampled: int


@dataclass(eq=False, repr=False)
class Interpolation(JudgedModel):
    """A map from parameters to a model's coordinates. `interpolate` makes one."""

    method = "interpolate"
    _regression: Regression
    _settings: _Settings
    _error_map: ErrorMap
    _times: Array | None

    @property
    def times(self) -> Array | None:
        """(k,) the times of a predicted run, or None if a prediction is one snapshot.

        Runs without times count their snapshots from 0.
        """
        return None if self._times is None else self._times.copy()

    def predict(self, parameters: Any) -> Array:
        """The coordinates at new parameters. A warning tells if their expected error is large.

        Args:
            parameters: (m, d), or (d,) for one point. If d is 1, also (m,) or one number. The
                columns of a table or a dict are matched by name, if the training table had names.

        Returns:
            (r, m) for m points, or (r,) for one. If runs were interpolated, (r, k) for one point,
            with a column for each of ``times``; the runs of m points stand side by side.
        """
        given = self._error_map.parameters
        points, single = given.points(parameters)
        m, length = points.shape[1], len(self._regression.coefficients) // self.r
        self._require_room(m * length, "Ask for fewer points at a time.")
        z = side_by_side(self._regression(given.varying(points)), self.r)
        novel = self._novel(z).reshape(m, length).max(axis=1)
        self._error_map.warn_of(points, self.held_out_error, novel)
        return z[:, 0] if single and self._times is None else z

    def expected_error(self, parameters: Any) -> Any:
        """The relative error to expect of `predict`: a number for one point, or (m,) for several.

        It grows with the distance from the training runs or snapshots, between them too.
        """
        return self._error_map.at(parameters)

    def _record(self) -> Record:
        record = super()._record() | Record({"settings": asdict(self._settings)})
        record |= self._regression.to_record() | self._error_map.to_record()
        if self._times is None:
            return record
        runs = Record({FORMAT: STUDY_FORMAT}, {"parameters": self._error_map.parameters.values})
        return record | runs | Timeline.of(len(self._times), 1, self._times).to_record()

    @staticmethod
    def _own_fields(record: Record, functions: Functions) -> tuple[Any, ...]:
        settings, timeline = (
            _Settings(**record.attributes["settings"]),
            Timeline.from_record(record),
        )
        error_map = ErrorMap.from_record(record, Parameters(record["parameters"], settings.names))
        regression = Regression.from_record(record, Terms.from_record(record))
        errors = Errors.of(record["seen_errors"])
        return errors, regression, settings, error_map, timeline and timeline.times

    def _table(self) -> tuple[str, dict[str, object]]:
        given, times, k = self._error_map.parameters, self._times, self._known.z.shape[1]
        rows: dict[str, object] = {
            "held-out error": self._errors.held_out,
            "error of the model alone": self._errors.alone,
            "held out": "all snapshots with one value of a parameter together",
            "predicts": "one snapshot",
            **given.summary(),
            "map to z": self._regression,
            "fitted to": format_runs(k, None if times is None else given.settings),
        }
        if times is not None:
            span = " to ".join(map(format_time, times[[0, -1]]))
            rows["held out"] = "whole runs, except those at the extreme values"
            rows["predicts"] = f"a run of {len(times):,} snapshots, at the times {span}"
            if resampled := self._settings.resampled:
                rows["resampled"] = f"z of {format_count(resampled, 'run')}, to those times"
            if lacking := len(given.settings) * len(times) - k:
                rows["short runs"] = f"lack {lacking:,} of those snapshots; the others serve there"
        elif self._settings.one_by_one:
            rows["held out"] = "each snapshot in turn"
        return "Interpolating reduced model", rows | {"model": self._model_summary()}
