"""From coordinates and settings to a manifold, and to its error on unseen snapshots."""

from dataclasses import replace

import numpy as np

from qmdask.base.arrays import Array
from qmdask.core.solve.holdout import Fold, Holdout, relative
from qmdask.core.solve.methods import check_rank, fit_fold, is_brief, run_method
from qmdask.core.solve.problem import HERE, Coordinates, Runner, Solution
from qmdask.core.solve.scoring import errors_of
from qmdask.core.solve.settings import Settings
from qmdask.core.solve.tolerance import smallest_r
from qmdask.core.solve.tuning import trial_holdout
from qmdask.core.solve.verdict import verdict_on

_Trials = list[tuple[Settings, Fold]]


def solve(
    training: Coordinates, validation: Coordinates | None, settings: Settings, runner: Runner = HERE
) -> Solution:
    """The manifold that ``settings`` ask for. The same input always gives the same result.

    What needs held-out data uses ``validation``, or else a part of the training snapshots.
    """
    check_rank(settings.r or 1, training)
    holdout = Holdout("none", [])
    if settings.r is None or settings.searches:
        holdout = Holdout.of(training, validation, settings.holdout).with_rank(settings.r or 1)
    if settings.r is None:
        return smallest_r(training, holdout, settings, runner)[0]
    return run_method(training, holdout, settings, runner)


def solve_and_judge(
    training: Coordinates, validation: Coordinates | None, settings: Settings, runner: Runner
) -> tuple[Solution, str]:
    """A solution with its held-out errors in its notes, and the kind of hold-out that gave them."""
    check_rank(settings.r or 1, training)
    holdout = Holdout.of(training, validation, settings.holdout).with_rank(settings.r or 1)
    if settings.r is None:
        solution, holdout = smallest_r(training, holdout, settings, runner)
    elif _runs_beside_estimate(training, holdout, settings):
        solution = _solve_beside_estimate(training, holdout, settings, runner)
    else:
        solution = run_method(training, holdout, settings, runner)
    if not holdout.folds:
        return replace(solution, notes=replace(solution.notes, held_out_error=None)), holdout.kind
    solution = with_held_out_error(solution, holdout, settings, runner)
    return solution.noting(verdict_on(solution, training, holdout, runner)), holdout.kind


def with_held_out_error(
    solution: Solution, holdout: Holdout, settings: Settings, runner: Runner
) -> Solution:
    """The solution, judged now unless a search has judged it. There must be folds."""
    if holdout.is_validation:
        error = holdout.relative(errors_of(holdout.folds[0], solution))
        return solution.judged(float(error), [solution.chart])
    if solution.held_out_error is not None:
        return solution
    trials = _trials(holdout, replace(settings.at(solution.r), gamma=solution.gamma))
    return _judged(solution, holdout, trials, runner.map(fit_fold, trials))


def _runs_beside_estimate(training: Coordinates, holdout: Holdout, settings: Settings) -> bool:
    fixed = settings.method == "greedy" and not settings.searches
    return fixed and is_brief(training, settings) and not holdout.is_validation


def _solve_beside_estimate(
    training: Coordinates, holdout: Holdout, settings: Settings, runner: Runner
) -> Solution:
    """Run the solve and the trials that estimate its error at once, as a fixed γ allows."""
    whole = settings, Fold(training, training.take(np.arange(0)))
    trials = _trials(holdout, settings)
    (_, solution), *others = runner.map(fit_fold, [whole, *trials])
    return _judged(solution, holdout, trials, others)


def _trials(holdout: Holdout, settings: Settings) -> _Trials:
    """The fits that tell the held-out error of settings that no search has tried."""
    assert isinstance(settings.gamma, float)
    folds = trial_holdout(holdout, settings.largest_r, settings.features).folds
    return [(replace(settings, gamma=settings.gamma * fold.share), fold) for fold in folds]


def _judged(
    solution: Solution, holdout: Holdout, trials: _Trials, results: list[tuple[Array, Solution]]
) -> Solution:
    squared = sum(errors.sum() for errors, _ in results)
    error = relative(squared, [fold.held for _, fold in trials])
    charts = [found.chart for _, found in results]
    if solution.indices is not None:  # for the whole folds, where the trials saw samples
        charts = holdout.charts([chart.modes for chart in charts], solution.features)
    return solution.judged(float(error), charts)
