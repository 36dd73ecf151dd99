"""From coordinates and settings to a manifold, and to its error on unseen snapshots."""

from dataclasses import replace

import numpy as np

from qmdask.core.solve.holdout import Fold, Holdout
from qmdask.core.solve.judging import finished, judged_by, trials
from qmdask.core.solve.methods import check_rank, fit_fold, is_brief, run_method
from qmdask.core.solve.problem import HERE, Coordinates, Runner, Solution
from qmdask.core.solve.settings import Settings
from qmdask.core.solve.tolerance import smallest_r
from qmdask.core.solve.verdict import verdict_on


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
    solution = finished(solution, training, holdout, settings, runner)
    if not holdout.folds:
        return replace(solution, notes=replace(solution.notes, held_out_error=None)), holdout.kind
    return solution.noting(verdict_on(solution, training, holdout, runner)), holdout.kind


def _runs_beside_estimate(training: Coordinates, holdout: Holdout, settings: Settings) -> bool:
    fixed = settings.method == "greedy" and not settings.searches
    return fixed and is_brief(training, settings) and not holdout.is_validation


def _solve_beside_estimate(
    training: Coordinates, holdout: Holdout, settings: Settings, runner: Runner
) -> Solution:
    """Run the solve and the trials that estimate its error at once, as a fixed γ allows."""
    whole = settings, Fold(training, training.take(np.arange(0)))
    cases = trials(holdout, settings)
    (_, solution), *others = runner.map(fit_fold, [whole, *cases])
    return judged_by(solution, holdout, cases, others)
