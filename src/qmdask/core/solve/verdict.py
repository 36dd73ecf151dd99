"""A manifold's held-out error, beside those of the things that a user could do instead."""

import operator
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from qmdask.base.arrays import Array
from qmdask.core.solve.diagnostics import shorter_errors
from qmdask.core.solve.features import QUADRATIC
from qmdask.core.solve.full_quadratic import FULL_QUADRATIC
from qmdask.core.solve.history import Notes
from qmdask.core.solve.holdout import Holdout, relative
from qmdask.core.solve.neighbours import neighbour_error
from qmdask.core.solve.problem import HERE, Chart, Coordinates, Runner, Solution
from qmdask.core.solve.scoring import errors_by_gamma, mean_error, pod_errors_by_r
from qmdask.core.solve.tuning import GammaSearch, gamma_grid, trial_holdout


def verdict_on(
    solution: Solution, training: Coordinates, holdout: Holdout, runner: Runner
) -> Notes:
    """All held-out errors that a model keeps. The solution must have been `judged`."""
    error, progress = solution.held_out_error, solution.notes.held_out_error
    assert error is not None
    pod = pod_errors_by_r(holdout)
    notes = holdout.notes | Notes(
        held_out_error=np.append([] if progress is None else progress[:-1], error),
        held_out_pod_error=pod[[solution.r - 1]],
        held_out_pod_error_by_r=pod,
        held_out_mean_error=np.array([mean_error(holdout)]),
        held_out_neighbour_error=neighbour_error(training, holdout),
    )
    jobs = []
    if not holdout.is_validation:  # whose errors against r are in every history
        sample = trial_holdout(holdout, solution.r, solution.features)
        jobs.append(partial(_errors_by_r, sample, solution.in_folds, solution.gamma, error))
    untried = solution.notes.held_out_full_quadratic_error is None
    if untried and solution.features == QUADRATIC and solution.indices is not None:
        modes = [chart.modes for chart in solution.in_folds]
        sample = trial_holdout(holdout, solution.r, FULL_QUADRATIC)
        jobs.append(partial(_with_full_quadratic, sample, modes))
    return reduce(operator.or_, runner.map(operator.call, jobs), notes)


def _errors_by_r(holdout: Holdout, charts: Sequence[Chart], gamma: float, last: float) -> Notes:
    squared = sum(
        shorter_errors(chart, gamma * fold.share, fold.training.values, [fold.held], HERE)[0]
        for fold, chart in zip(holdout.folds, charts, strict=True)
    )
    shorter = relative(squared, [fold.held for fold in holdout.folds])
    return Notes(held_out_error_by_r=np.append(shorter, last))


def _with_full_quadratic(holdout: Holdout, modes: Sequence[Array]) -> Notes:
    """The error of that map on the same modes. A selection of its own mostly does better still."""
    grid = gamma_grid(holdout.folds[0].training.values, len(modes[0]), FULL_QUADRATIC)
    errors = errors_by_gamma(holdout, holdout.charts(modes, FULL_QUADRATIC), grid)
    error = GammaSearch.of(holdout, grid, errors).error
    return Notes(held_out_full_quadratic_error=np.array([error]))
