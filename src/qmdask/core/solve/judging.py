"""The held-out error of a finished solution, as a model will decode it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import Array
from qmdask.core.solve.holdout import Fold, Holdout, relative
from qmdask.core.solve.methods import fit_fold
from qmdask.core.solve.novelty import reaches_far, support_of
from qmdask.core.solve.problem import Chart, Coordinates, Runner, Solution
from qmdask.core.solve.ridge import fit_chart
from qmdask.core.solve.scoring import errors_of
from qmdask.core.solve.settings import Settings
from qmdask.core.solve.tuning import trial_holdout

_Trials = list[tuple[Settings, Fold]]


def finished(
    solution: Solution, training: Coordinates, holdout: Holdout, settings: Settings, runner: Runner
) -> Solution:
    """The solution with any guard, and with its held-out error if there are folds."""
    if solution.guard:
        return solution
    if settings.guard and solution.gamma < np.inf:
        solution = replace(solution, guard=support_of(training, solution.chart, solution.gamma))
    if not holdout.folds:
        return solution
    if holdout.is_validation:
        error = holdout.relative(errors_of(holdout.folds[0], solution))
        return solution.judged(float(error), [solution.chart])
    if solution.held_out_error is None:
        own = trials(holdout, replace(settings.at(solution.r), gamma=solution.gamma))
        solution = judged_by(solution, holdout, own, runner.map(fit_fold, own))
    return _judged_behind_guards(solution, holdout) if solution.guard else solution


def trials(holdout: Holdout, settings: Settings) -> _Trials:
    """The fits that tell the held-out error of settings that no search has tried."""
    assert isinstance(settings.gamma, float)
    folds = trial_holdout(holdout, settings.largest_r, settings.features).folds
    return [(replace(settings, gamma=settings.gamma * fold.share), fold) for fold in folds]


def judged_by(
    solution: Solution, holdout: Holdout, cases: _Trials, results: Sequence[tuple[Array, Solution]]
) -> Solution:
    """The solution with the held-out error that `fit_fold` has found in its `trials`."""
    squared = sum(errors.sum() for errors, _ in results)
    error = relative(squared, [fold.held for _, fold in cases])
    charts = [found.chart for _, found in results]
    if solution.indices is not None:  # for the whole folds, where the trials saw samples
        charts = holdout.charts([chart.modes for chart in charts], solution.features)
    return solution.judged(float(error), charts)


def fit_like(solution: Solution, fold: Fold, chart: Chart) -> Solution:
    """The manifold of a fold's chart, with the solution's γ, and with a guard if that has one."""
    gamma = solution.gamma * fold.share
    fitted, guard = cores.together(
        lambda: fit_chart(fold.training.values, chart, gamma),
        lambda: solution.guard and support_of(fold.training, chart, gamma),
    )
    return replace(fitted, guard=guard)


def _judged_behind_guards(solution: Solution, holdout: Holdout) -> Solution:
    """The solution with the error of guarded fits, if a guard acts on any held-out snapshot."""
    sample = trial_holdout(holdout, solution.r, solution.features)

    def is_guarded(fold: Fold, chart: Chart) -> bool:
        return reaches_far(fold.training, chart, solution.gamma * fold.share, fold.held)

    def errors_in(fold: Fold, chart: Chart) -> Array:
        return errors_of(fold, fit_like(solution, fold, chart))

    if not any(cores.each(is_guarded, sample.folds, solution.in_folds)):
        return solution
    errors = np.hstack(cores.each(errors_in, sample.folds, solution.in_folds))
    return solution.judged(float(sample.relative(errors)), solution.in_folds)
