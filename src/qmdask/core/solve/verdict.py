"""A manifold's held-out error, beside those of the things that a user could do instead."""

from functools import partial

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import Array
from qmdask.core.solve.diagnostics import shorter_errors
from qmdask.core.solve.features import QUADRATIC
from qmdask.core.solve.full_quadratic import FULL_QUADRATIC
from qmdask.core.solve.history import Notes
from qmdask.core.solve.holdout import Fold, Holdout
from qmdask.core.solve.later import later_errors
from qmdask.core.solve.neighbours import neighbour_error
from qmdask.core.solve.problem import Chart, Coordinates, Runner, Solution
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
    later, by_r, full_quadratic = cores.together(
        partial(later_errors, solution, training, holdout),
        partial(_errors_by_r, solution, holdout, runner),
        partial(_with_full_quadratic, solution, holdout),
    )
    own = Notes(
        held_out_error=np.append([] if progress is None else progress[:-1], error),
        held_out_error_by_r=by_r,
        held_out_pod_error=pod[[solution.r - 1]],
        held_out_pod_error_by_r=pod,
        held_out_mean_error=np.array([mean_error(holdout)]),
        held_out_neighbour_error=neighbour_error(training, holdout),
        held_out_full_quadratic_error=full_quadratic,
    )
    return holdout.notes | later | own


def _errors_by_r(solution: Solution, holdout: Holdout, runner: Runner) -> Array | None:
    """(r,) the errors of the first basis vectors of each fold's chart, and then the model's own."""
    if holdout.is_validation:  # the history has those as its validation errors
        return None
    sample = trial_holdout(holdout, solution.r, solution.features)

    def errors_in(fold: Fold, chart: Chart) -> Array:
        gamma = solution.gamma * fold.share
        return shorter_errors(chart, gamma, fold.training.values, [fold.held], runner)

    squared = cores.each(errors_in, sample.folds, solution.in_folds)
    return np.append(sample.relative(np.vstack(squared).T), np.array(solution.held_out_error))


def _with_full_quadratic(solution: Solution, holdout: Holdout) -> Array | None:
    """(1,) that map's error with the modes and γ of the paper's. Its own mostly do better still."""
    was_compared = solution.notes.held_out_full_quadratic_error is not None
    if was_compared or solution.features != QUADRATIC or solution.indices is None:
        return None
    sample = trial_holdout(holdout, solution.r, FULL_QUADRATIC)

    def errors_in(fold: Fold, chart: Chart) -> Array:
        gamma = solution.gamma * fold.share
        return errors_of(fold, fit_modes(fold.training.values, chart.modes, FULL_QUADRATIC, gamma))

    return sample.relative(np.hstack(cores.each(errors_in, sample.folds, solution.in_folds))[None])
