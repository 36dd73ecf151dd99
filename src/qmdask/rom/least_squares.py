"""A reduced model from nonlinear equations, whose steps touch only a few rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qmdask.base.arrays import Array, evenly, squares
from qmdask.base.blas import one_blas_thread
from qmdask.base.checks import Count, Positive, checked
from qmdask.base.display import format_runs
from qmdask.base.location import PathLike
from qmdask.base.memory import require_memory
from qmdask.base.progress import showing, timed
from qmdask.base.record import FORMAT, LSPG_FORMAT, Record
from qmdask.core.model.evaluation import evaluating
from qmdask.core.solve.holdout import tail_length, whole_runs
from qmdask.core.solve.problem import Distances
from qmdask.core.solve.runs import DistinctRuns, with_runs_found
from qmdask.errors import InputError, PredictionError
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.rom import cubature
from qmdask.rom.base import Errors, Functions, JudgedModel, KnownSnapshots, rising_times, small_part
from qmdask.rom.clock import clock_of, common_step
from qmdask.rom.error_map import ErrorMap, groups_of
from qmdask.rom.parameters import Parameters, one_point, open_parametric_runs
from qmdask.rom.projecting import Projector
from qmdask.rom.residual import Residual, Restriction, SampledRows
from qmdask.rom.row_choice import Course, System
from qmdask.rom.stepping import BLOWN_UP, Rollouts

_MOST_ROWS = 1000  # by default
_GAIN = 0.9  # more rows must cut the error below this share
_MOST_ROLLOUTS, _MOST_STEPS = 3, 2000  # that judge some rows


@checked
def lspg(
    model: QuadraticManifold,
    data: Any,
    equations: Any,
    dt: Positive | None = None,
    *,
    parameters: Any = None,
    mass: Any = None,
    rows: Count | None = None,
    scratch: PathLike | None = None,
    progress: bool | None = None,
) -> "Lspg":
    """Solve M·ṡ = f(t, s, parameters) on the manifold, at a cost that does not depend on n.

    Each step of the trapezoidal rule minimises its residual on a few weighted rows. Those come from
    a positive cubature of the training runs. The set-up reads the data once, and the model once.

    Args:
        data: the training runs: whatever `open_snapshots` takes. Without times, their snapshots
            are dt apart.
        equations: a function from sorted rows to ``(f, stencil)``. The stencil lists, in order,
            those rows and all that they depend on. ``f(t, s, parameters)`` takes m states on the
            stencil, (len(stencil), m), and (d,) parameters or None. It returns (len(rows), m).
            States are in physical units, and NaN at masked points, which have no equation.
        dt: the longest step. By default the data's own.
        parameters: (m,) or (m, d) numbers, or a pandas table, with a row for each run.
        mass: M, a sparse matrix.
        rows: the most rows to take. By default they grow, up to 1,000, until rollouts gain no more.
        scratch: a place for the row-blocked copy of time-chunked data.

    Returns:
        A reduced model, whose ``predict`` steps from any coordinates at any parameters.

    Raises:
        InputError: f has the wrong shape or gives NaN, its stencil is too small, or the parameters
            do not match the runs.

    References:
        The manifold least-squares Petrov-Galerkin projection of Lee and Carlberg, arXiv 1812.08373.

    Examples:
        >>> import numpy as np, qmdask as qm
        >>> x, t, rates = np.linspace(0.1, 1, 500)[:, None], np.linspace(0, 1, 41), [1, 1.5, 2, 2.5]
        >>> runs = [x / (1 + rate * x * t) for rate in rates]  # which solve ds/dt = -rate * s**2
        >>> def equations(rows):
        ...     return lambda t, s, rate: -rate * s**2, rows
        >>> model = qm.fit(runs, r=3)
        >>> reduced = qm.rom.lspg(model, runs, equations, dt=0.025, parameters=rates, rows=20)
        >>> z = reduced.predict(model.encode(x[:, 0]), t, parameters=1.8)
        >>> np.allclose(model.decode(z, lazy=False), x / (1 + 1.8 * x * t), atol=1e-3)
        True
    """
    info, parts = small_part(model), parts_of(model)
    if not callable(equations) or not (mass is None or sparse.issparse(mass)):
        raise InputError("equations= takes a function of rows, and mass= a SciPy sparse matrix.")
    if rows and rows < min(info.r, len(parts.rows)):
        raise InputError(
            f"rows={rows} cannot fix {info.r} coordinates. Give several times as many."
        )
    snapshots, given = open_parametric_runs(data, parameters, parts.info.layout, least=1)
    timeline = snapshots.timeline
    if dt is None and timeline.times is None:
        raise InputError("These snapshots have no times. Give the time between them as dt=.")
    mass = None if mass is None else Projector(parts.info, parts.rows).matrix("mass", mass)
    system = System(parts, equations, mass, dt or common_step(timeline, None)[0])
    with evaluating(parts, snapshots, scratch, progress) as evaluation:
        z, distances = evaluation.distances()
    timeline = timeline if given else with_runs_found(timeline, distances.targets)
    clock = clock_of(timeline, system.dt).astype(float)
    points = given.values.T if given else [None] * len(timeline.runs)
    courses = [Course(run, clock[run], mu) for run, mu in zip(timeline.runs, points, strict=True)]
    if wrong := [x for x in courses if len(x.times) < 4 or (np.diff(x.times) <= 0).any()]:
        name = snapshots.name_of_run(wrong[0].columns[0])
        raise InputError(f"Each run needs four snapshots or more at rising times. Check {name}.")
    system.check_stencil(z, courses[0])

    with showing(progress), timed("lspg"):
        search, (fitted, held) = _RowSearch(system, z, distances, rows), _split(z, courses)
        residual = search.best(fitted)
        found = search.rollouts(residual, held)
        if len(courses) < 3:  # the ends of the runs need rows too
            residual = search.best(courses)
    errors = Errors.of(distances.relative(x, found.columns) for x in (found.z, z[:, found.columns]))
    errors.warn_if_useless("Check that the equations are those of the runs, or give more rows=.")
    known, functions = KnownSnapshots(z, clock, found.z, found.columns), {"equations": equations}
    return Lspg(info, known, errors, system.dt, len(courses), given, residual.sampled, functions)


def _split(z: Array, courses: Sequence[Course]) -> tuple[list[Course], list[Course]]:
    """Split the training runs into those that choose the sampled rows, and those that judge them.

    Whole inner runs are held out. Of fewer than three runs, the last quarter of each is.
    """
    if len(courses) < 3:
        ends = [(one, len(one.times) - tail_length(one.times)) for one in courses]
        fitted = [one.part(slice(i)) for one, i in ends]
        return fitted, [one.part(slice(i - 1, None)) for one, i in ends]
    runs = DistinctRuns(np.arange(z.shape[1]), [one.columns for one in courses])
    held = set(whole_runs(z, runs)[0].tolist())
    fitted = [one for one in courses if one.columns[0] not in held]
    return fitted, [one for one in courses if one.columns[0] in held]


@dataclass(frozen=True)
class _RowSearch:
    """The choice of at most ``most`` rows, for snapshots with these (r, k) coordinates."""

    system: System
    z: Array
    distances: Distances
    most: int | None

    def best(self, courses: Sequence[Course]) -> Residual:
        system, rows, most = self.system, self.system.model.rows, self.most or _MOST_ROWS
        if self.most and most >= len(rows):
            require_memory(10 * rows.nbytes, "A step on all rows", "Give fewer rows=.")
            every = np.flatnonzero(~np.isnan(rows.read("mean")))
            return system.residual(every, np.ones(len(every)))
        candidates = system.candidates(self.z, courses, max(most, min(2 * most, _MOST_ROWS)))
        sizes = [most] if self.most else most // 2 ** np.arange(5)[::-1]
        found, errors = [], []
        for size in (int(one) for one in sizes if one >= min(2 * len(self.z), most)):
            with one_blas_thread():
                found.append(system.residual(*cubature.final_rule(candidates, size)))
            if self.most:
                return found[0]
            own = self.rollouts(found[-1], courses)
            errors.append(np.sqrt(self.distances.squared(own.z, own.columns)))
            if _GAIN**2 * errors[-1] ** 2 <= self.distances.squared(
                self.z[:, own.columns], own.columns
            ):
                break
        return found[int(np.argmax(_GAIN * np.array(errors) <= min(errors)))]

    def rollouts(self, residual: Residual, courses: Sequence[Course]) -> Rollouts:
        """Predictions of a few runs from their first snapshots. One that fails is NaN."""
        found, dt = [], self.system.dt
        limit = BLOWN_UP * float(np.sqrt(squares(self.z.T).max()))
        for course in (courses[i] for i in evenly(len(courses), _MOST_ROLLOUTS)[0]):
            stop = np.searchsorted(course.times, course.times[0] + _MOST_STEPS * dt, side="right")
            one = course.part(slice(max(stop, 2)))
            try:
                z = residual.rollout(
                    self.z[:, one.columns[0]], one.times, dt, one.parameters, limit
                )
            except PredictionError:
                z = np.full((len(self.z), len(one.times)), np.nan)
            found.append(Rollouts(z[:, 1:], one.columns[1:]))
        return Rollouts.joining(found)


@dataclass(eq=False, repr=False)
class Lspg(JudgedModel):
    """Equations on a few rows of a manifold. `lspg` makes one."""

    method = "lspg"
    optional_function = "equations"
    _dt: float
    _runs: int
    _parameters: Parameters | None
    _sampled: SampledRows
    _functions: Functions

    @property
    def rows(self) -> Array:
        """The rows whose equations a step solves, in order."""
        return self._sampled.rows.copy()

    @property
    def row_weights(self) -> Array:
        """For each of the `rows`, how many of all rows it stands for."""
        return self._sampled.weights.copy()

    def predict(self, z0: Any, times: Any, *, parameters: Any = None) -> Array:
        """The (r, len(times)) coordinates of the solution that is z0 at ``times[0]``.

        Between two times it takes equal steps of at most dt. A warning tells if the parameters or
        the coordinates leave the training data.

        Args:
            parameters: one point, if the training runs had parameters.

        Raises:
            InputError: the parameters are missing, or it was loaded without its equations.
            PredictionError: a step does not converge, or the coordinates blow up.
        """
        start, times = self._start(z0), rising_times(times).astype(float)
        advice = f"Ask for fewer times, in the units of dt = {self._dt:g}."
        self._require_room(len(times) + (times[-1] - times[0]) / self._dt, advice)
        point = one_point(self._parameters, parameters)
        size = np.sqrt(squares(self._known.z.T).max())
        if self._error_map and point is not None:
            self._error_map.warn_of(point, self.held_out_error)
        elif self._parameters and point is not None:
            self._parameters.warn_if_unjudged(point)
        limit = BLOWN_UP * max(float(size), float(np.linalg.norm(start)))
        z = self._residual.rollout(
            start, times, self._dt, None if point is None else point[:, 0], limit
        )
        self._warn_if_it_leaves(z, times)
        return z

    @cached_property
    def _residual(self) -> Residual:
        if "equations" not in self._functions:
            raise InputError(
                "Code is never stored. To predict, pass equations= to qmdask.rom.load."
            )
        f = Restriction.of(self._functions["equations"], self.rows, self._info.layout.size)
        if not np.array_equal(f.stencil, self._sampled.stencil):
            raise InputError("These equations have another stencil than those that chose the rows.")
        return Residual(self._sampled, f, self._info.features, self.r)

    @cached_property
    def _error_map(self) -> ErrorMap | None:
        """The model has seen every run, so all of the held-out error is put down to distance."""
        if (given := self._parameters) is None or not given.settings.any():
            return None
        groups = groups_of(given)
        held_out, coverage = np.full(groups.shape, min(self.held_out_error, 1)), groups[:1] >= 0
        return ErrorMap(given, np.zeros(self._runs), held_out, groups, coverage)

    def _record(self) -> Record:
        given = self._parameters
        settings = {"dt": self._dt, "runs": self._runs, "names": given.names if given else None}
        record = super()._record() | Record({FORMAT: LSPG_FORMAT, "settings": settings})
        record |= Record.of(**vars(self._sampled)).prefixed("sampled_")
        return record | Record.of(parameters=given.values if given else None)

    @staticmethod
    def _own_fields(record: Record, functions: Functions) -> tuple[Any, ...]:
        settings, values = record.attributes["settings"], record.arrays.get("parameters")
        given = None if values is None else Parameters(values, settings["names"])
        errors, sampled = Errors.of(record["seen_errors"]), SampledRows(**record.under("sampled_"))
        return errors, settings["dt"], settings["runs"], given, sampled, functions

    def _table(self) -> tuple[str, dict[str, object]]:
        sampled, given = self._sampled, self._parameters
        return "Least-squares reduced model", {
            "held-out rollout error": self._errors.held_out,
            "error of the model alone": self._errors.alone,
            "held out": "whole runs" if self._runs > 2 else "the last quarter of each run",
            "each step takes": f"{len(sampled.rows):,} rows, which need {len(sampled.stencil):,}",
            "dt": f"{self._dt:g}",
            **(given.summary() if given else {}),
            "fitted to": format_runs(self._known.z.shape[1], range(self._runs)),
            "model": self._model_summary(),
        }
