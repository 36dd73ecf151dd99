"""A reduced model for a parameter study."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.checks import checked
from qmdask.base.display import format_runs, format_time
from qmdask.base.location import PathLike
from qmdask.base.progress import timed
from qmdask.base.record import FORMAT, STUDY_FORMAT, Record
from qmdask.base.timeline import Timeline
from qmdask.core.job.solving import small_runner
from qmdask.core.model.evaluation import evaluating
from qmdask.kernel.regression import Regression, Terms, best_interpolation
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.rom.base import Functions, KnownSnapshots, RegressionModel, small_part
from qmdask.rom.between_settings import best_between_settings, side_by_side
from qmdask.rom.clock import clock_of, common_times
from qmdask.rom.parameters import Parameters, open_study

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
            a prediction is a whole run, on the times that all have. With a row for each snapshot,
            it is one snapshot.
        scratch: a place for the row-blocked copy of time-chunked data.

    Returns:
        A reduced model, whose ``predict`` gives the coordinates at new parameters.

    Raises:
        InputError: the parameters match neither the runs nor the snapshots, or have fewer than
            three values; or the runs have no times in common.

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
    timeline, k = data.timeline, data.shape[1]
    of_runs = given.values.shape[1] < k
    columns = common_times(timeline) if of_runs else np.arange(k)[:, None]
    counts = given.varying(given.counts)
    one_by_one = not of_runs and given.settings.max() + 1 == k and counts.min() >= _SCATTERED * k
    with evaluating(parts_of(model), data, scratch, progress) as evaluation:
        z, distances = evaluation.distances()
    with timed("interpolate"), small_runner() as runner:
        if one_by_one:
            x, held = given.varying(given.values), np.arange(k)
            regression, held_z = best_interpolation(x, z, distances, runner)
        else:
            regression, held_z, held = best_between_settings(given, columns, z, distances, runner)
        errors = np.array([distances.relative(one, held) for one in (held_z, z[:, held])])
    places = clock_of(timeline, 1.0) if of_runs else given.values
    known = KnownSnapshots(z, places, held_z, held, errors)
    what = "run" if of_runs else "snapshot"
    known.warn_if_useless(f"Check that the parameters are in the {what}s' order, or add {what}s.")
    times = (places if timeline.times is None else timeline.times)[columns[0]] if of_runs else None
    settings = {"names": given.names, "one_by_one": bool(one_by_one)}
    return Interpolation(info, known, regression, settings, given, times)


@dataclass(eq=False, repr=False)
class Interpolation(RegressionModel):
    """A map from parameters to a model's coordinates. `interpolate` makes one."""

    method = "interpolate"
    _parameters: Parameters
    _times: Array | None

    @property
    def times(self) -> Array | None:
        """(k,) the times of a predicted run, or None if a prediction is one snapshot.

        Runs without times count their snapshots from 0.
        """
        return None if self._times is None else self._times.copy()

    def predict(self, parameters: Any) -> Array:
        """The coordinates at new parameters. A warning tells if those lie outside the data.

        Args:
            parameters: (m, d), or (d,) for one point. If d is 1, also (m,) or one number. The
                columns of a table or a dict are matched by name, if the training table had names.

        Returns:
            (r, m) for m points, or (r,) for one. If runs were interpolated, (r, k) for one point,
            with a column for each of ``times``; the runs of m points stand side by side.
        """
        points, single = self._parameters.points(parameters)
        m, length = points.shape[1], len(self._regression.coefficients) // self.r
        self._require_room(m * length, "Ask for fewer points at a time.")
        z = side_by_side(self._regression(self._parameters.varying(points)), self.r)
        self._parameters.warn_of(points, self._novel(z).reshape(m, length).max(axis=1))
        return z[:, 0] if single and self._times is None else z

    def _record(self) -> Record:
        if self._times is None:
            return super()._record()
        runs = Record({FORMAT: STUDY_FORMAT}, {"parameters": self._parameters.values})
        return super()._record() | runs | Timeline.of(len(self._times), 1, self._times).to_record()

    @staticmethod
    def _own_fields(record: Record, functions: Functions) -> tuple[Any, ...]:
        settings, timeline = record.attributes["settings"], Timeline.from_record(record)
        given = Parameters(record["parameters" if timeline else "seen_places"], settings["names"])
        regression = Regression.from_record(record, Terms.from_record(record))
        return regression, settings, given, timeline and timeline.times

    def _table(self) -> tuple[str, dict[str, object]]:
        known, times, runs = self._known, self._times, None
        how, gives = "all snapshots with one value of a parameter together", "one snapshot"
        if times is not None:
            how, runs = "whole runs, except those at the extreme values", self._parameters.settings
            span = " to ".join(map(format_time, times[[0, -1]]))
            gives = f"a run of {len(times):,} snapshots, at the times {span}"
        elif self._settings.get("one_by_one", True):
            how = "each snapshot in turn"
        return "Interpolating reduced model", {
            "held-out error": known.error(0),
            "error of the model alone": known.error(1),
            "held out": how,
            "predicts": gives,
            **self._parameters.summary(),
            "map to z": self._regression,
            "fitted to": format_runs(known.z.shape[1], runs),
            "model": self._model_summary(),
        }
