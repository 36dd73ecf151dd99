"""From coordinates and settings to a manifold, and to its error on unseen snapshots."""

from dataclasses import replace

import numpy as np

from qmdask.base.arrays import Array
from qmdask.core.solve.history import Notes
from qmdask.core.solve.holdout import Fold, Holdout, relative
from qmdask.core.solve.methods import check_rank, fit_fold, is_brief, run_method
from qmdask.core.solve.problem import HERE, Coordinates, Runner, Solution
from qmdask.core.solve.scoring import errors_of, mean_error, pod_error
from qmdask.core.solve.settings import Settings
from qmdask.core.solve.tolerance import smallest_r
from qmdask.core.solve.tuning import trial_snapshots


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
    return _judged(solution, holdout, settings, runner), holdout.kind


def _judged(solution: Solution, holdout: Holdout, settings: Settings, runner: Runner) -> Solution:
    """The solution with its held-out error beside those of POD and the mean, if there are folds."""
    if not holdout.folds:
        return replace(solution, notes=replace(solution.notes, held_out_error=None))
    error, progress = solution.held_out_error, solution.notes.held_out_error
    if holdout.is_validation:
        error = float(holdout.relative(errors_of(holdout.folds[0], solution)))
    elif error is None:
        trials = _trials(holdout, replace(settings.at(solution.r), gamma=solution.gamma))
        error = _error(trials, runner.map(fit_fold, trials))
    errors = Notes(
        held_out_error=np.append([] if progress is None else progress[:-1], error),
        held_out_pod_error=np.array([pod_error(holdout, solution.r)]),
        held_out_mean_error=np.array([mean_error(holdout)]),
    )
    return solution.noting(errors | holdout.notes)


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
    return solution.noting(Notes(), _error(trials, others))


def _trials(holdout: Holdout, settings: Settings) -> list[tuple[Settings, Fold]]:
    """The fits that tell the held-out error of settings that no search has tried."""
    assert isinstance(settings.gamma, float)
    folds = holdout.thinned(trial_snapshots(settings.largest_r, settings.features)).folds
    return [(replace(settings, gamma=settings.gamma * fold.share), fold) for fold in folds]


def _error(trials: list[tuple[Settings, Fold]], results: list[tuple[Array, Solution]]) -> float:
    squared = sum(errors.sum() for errors, _ in results)
    return float(relative(squared, [fold.held for _, fold in trials]))
