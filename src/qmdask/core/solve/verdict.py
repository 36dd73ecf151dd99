"""A manifold's held-out error, beside those of the things that a user could do instead."""

import numpy as np

from qmdask.base.arrays import Array
from qmdask.core.solve.diagnostics import shorter_errors
from qmdask.core.solve.features import QUADRATIC
from qmdask.core.solve.full_quadratic import FULL_QUADRATIC
from qmdask.core.solve.history import Notes
from qmdask.core.solve.holdout import Holdout
from qmdask.core.solve.later import later_errors
from qmdask.core.solve.neighbours import neighbour_error
from qmdask.core.solve.problem import Coordinates, Runner, Solution
from qmdask.core.solve.ridge import fit_modes
from qmdask.core.solve.scoring import errors_of, mean_error, pod_errors_by_r
from qmdask.core.solve.tuning import trial_holdout


def verdict_on(
    solution: Solution, training: Coordinates, holdout: Holdout, runner: Runner
) -> Notes:
    """All held-out errors that a model keeps. The solution must have been `judged`."""
    error, progress = solution.held_out_error, solution.notes.held_out_error
    assert error is not None
    pod = pod_errors_by_r(holdout)
    return (
        holdout.notes
        | later_errors(solution, training, holdout)
        | Notes(
            held_out_error=np.append([] if progress is None else progress[:-1], error),
            held_out_error_by_r=_errors_by_r(solution, holdout, runner),
            held_out_pod_error=pod[[solution.r - 1]],
            held_out_pod_error_by_r=pod,
            held_out_mean_error=np.array([mean_error(holdout)]),
            held_out_neighbour_error=neighbour_error(training, holdout),
            held_out_full_quadratic_error=_with_full_quadratic(solution, holdout),
        )
    )


def _errors_by_r(solution: Solution, holdout: Holdout, runner: Runner) -> Array | None:
    """(r,) the errors of the first basis vectors of each fold's chart, and then the model's own."""
    if holdout.is_validation:  # the history has those as its validation errors
        return None
    sample = trial_holdout(holdout, solution.r, solution.features)
    squared = [
        shorter_errors(
            chart, solution.gamma * fold.share, fold.training.values, [fold.held], runner
        )
        for fold, chart in zip(sample.folds, solution.in_folds, strict=True)
    ]
    return np.append(sample.relative(np.vstack(squared).T), np.array(solution.held_out_error))


def _with_full_quadratic(solution: Solution, holdout: Holdout) -> Array | None:
    """(1,) that map's error with the modes and γ of the paper's. Its own mostly do better still."""
    was_compared = solution.notes.held_out_full_quadratic_error is not None
    if was_compared or solution.features != QUADRATIC or solution.indices is None:
        return None
    sample, errors = trial_holdout(holdout, solution.r, FULL_QUADRATIC), []
    for fold, chart in zip(sample.folds, solution.in_folds, strict=True):
        gamma = solution.gamma * fold.share
        full = fit_modes(fold.training.values, chart.modes, FULL_QUADRATIC, gamma)
        errors.append(errors_of(fold, full))
    return sample.relative(np.hstack(errors)[None])
