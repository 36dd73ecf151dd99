"""A reduced model from snapshots alone."""

from functools import partial
from typing import Any, Literal

import numpy as np

from qmdask.base.checks import Positive, checked
from qmdask.base.location import PathLike
from qmdask.base.progress import timed
from qmdask.base.timeline import Timeline
from qmdask.core.job.solving import small_runner
from qmdask.core.model.evaluation import evaluating
from qmdask.core.solve.problem import Runner
from qmdask.core.solve.scoring import USELESS
from qmdask.errors import warn
from qmdask.kernel.regression import Regression
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.rom.base import LESS_SENSITIVE, Errors, KnownSnapshots, small_part
from qmdask.rom.error_map import MOST_MEASURED, ErrorMap, coverage_of, groups_of, sample_errors
from qmdask.rom.step_terms import form_of
from qmdask.rom.stepping import Rollouts, RolloutSplit, StepSearch, best_step
from qmdask.rom.time_step import Clock, LearntStep, StepSettings
from qmdask.rom.training_runs import GivenRuns, TrainingRuns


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
) -> LearntStep:
    """Learn a time step in the model's coordinates, in one pass over the data.

    The step's form and ridge parameter are those whose rollouts decode best on held-out snapshots.

    Args:
        data: one run or several: whatever `open_snapshots` takes. Where their steps are uneven
            or differ, their coordinates are resampled.
        dt: the step's length. By default the data's usual one, in seconds for dates, or else 1.
        parameters: (m,) or (m, d) numbers, or a pandas table, with a row for each run. The step
            then depends on them, and is judged on runs at values that it has not seen.
        inputs: (k,) or (q, k) signals, of which ``inputs[i]`` acts from snapshot i to the next; or
            a pandas table, whose lines are matched by their times if it has any. For several runs,
            a list with those of each.
        step: "linear", "quadratic", "kernel", or "auto" for the best of them.
        holdout: whole "runs", or the "tail" of each. "auto" takes runs if there are three or more.
        scratch: a place for the row-blocked copy of time-chunked data.

    Returns:
        A reduced model, whose ``predict`` steps from any coordinates.

    Raises:
        InputError: the snapshots are too few, a run has too wide a gap to resample, or the
            parameters or inputs do not match the runs.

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
    given = GivenRuns.open(data, dt, parameters, inputs, parts_of(model).info.layout)
    with evaluating(parts_of(model), given.snapshots, scratch, progress) as evaluation:
        training = given.evenly_spaced(*evaluation.distances())
    if holdout == "auto":
        holdout = "runs" if training.has_several() else "tail"
    z, distances = training.encoded.z, training.encoded.distances
    search = StepSearch(z, training.drive, distances, training.splits(holdout))
    with timed("learn"), small_runner() as runner:
        best = best_step(search, training.stretches, step, training.variants(), runner)
        regression, held, replayed = best
        tests = (
            (held.z, held.columns),
            (z[:, held.columns], held.columns),
            (replayed.z, replayed.columns),
        )
        errors = Errors.of(distances.relative(*test) for test in tests)
        error_map = _error_map(search, training, regression, runner)
    settings = StepSettings(
        dt=given.dt,
        clock=_clock(given.snapshots.timeline, dt),
        holdout=holdout,
        runs=len(training.runs),
        breaks=len(training.stretches) - len(training.runs),
        resampled=training.resampled,
        shared_start=training.shared_start,
        names=given.parameters.names if given.parameters else None,
    )
    _warn_of_weak_steps(errors, regression)
    known = KnownSnapshots(z, training.encoded.clock, held.z, held.columns)
    return LearntStep(info, known, errors, regression, settings, error_map, training.inputs)


def _clock(timeline: Timeline, dt: float | None) -> Clock:
    if timeline.times is None:
        return "steps" if dt is None else "seconds"
    return "dates" if timeline.numeric_times is None else "numbers"


def _error_map(
    search: StepSearch, training: TrainingRuns, step: Regression, runner: Runner
) -> ErrorMap | None:
    """The step's error on each run, and that of its like when the run is held out."""
    if (given := training.parameters) is None:
        return None
    stretches, runs = training.stretches, training.run_numbers
    errors, groups, held_out = partial(sample_errors, search.distances, runs), groups_of(given), []
    for row in groups[:, runs]:
        splits = [RolloutSplit.holding(np.flatnonzero(row == i), stretches) for i in np.unique(row)]
        held = Rollouts.joining(runner.map(partial(search.refitted, step), splits))
        held_out.append(errors(held.z, held.columns))
    [own], lengths = search.rollouts([step], stretches, MOST_MEASURED), np.bincount(runs)
    coverage = coverage_of(lengths > np.arange(lengths.max())[:, None])
    return ErrorMap(given, errors(own.z, own.columns), np.array(held_out), groups, coverage)


def _warn_of_weak_steps(errors: Errors, regression: Regression) -> None:
    assert errors.replayed
    held, replayed = errors.held_out.centred, errors.replayed.centred
    if regression.gamma == np.inf:
        warn(
            "No step predicts the held-out snapshots better than standing still, so every "
            "prediction stays at its start. Unless the flow has settled there, try another r, a "
            f"longer run, or more runs. {LESS_SENSITIVE}"
        )
    elif form_of(regression).ignores_parameters:
        warn(
            "No step that depends on the parameters predicts the held-out runs as well as one "
            "without them, so only its start sets a prediction apart. If the parameters do more "
            "than set the start, add runs, try another r, or interpolate."
        )
    elif held < USELESS <= replayed:
        warn(
            "The step cannot repeat its own training runs: started from their first snapshots, its "
            f"error is {replayed:.2g} times the fluctuations. Trust it only for as long as the "
            "held-out rollouts, and from states like theirs."
        )
    else:
        advice = "The coordinates may not determine their future: try another r, or more runs."
        errors.warn_if_useless(advice)
