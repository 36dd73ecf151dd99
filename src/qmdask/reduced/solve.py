"""From coordinates and settings to a manifold."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from qmdask.errors import InputError
from qmdask.reduced.holdout import make_folds, relative
from qmdask.reduced.methods import check_rank, cross_validate, run_method
from qmdask.reduced.problem import Coordinates, Runner, Solution
from qmdask.reduced.settings import Settings


def solve(
    training: Coordinates,
    validation: Coordinates | None,
    settings: Settings,
    runner: Runner = Runner(),  # noqa: B008 (it is frozen)
) -> Solution:
    """The manifold that ``settings`` ask for. The same input always gives the same result.

    What needs held-out data uses ``validation``, or else a part of the training snapshots.
    """
    if settings.tol is not None:
        return _smallest(training, validation, settings, settings.tol, runner)
    check_rank(settings.largest_r, training)
    return run_method(training, validation, settings, runner)


def _smallest(
    training: Coordinates,
    validation: Coordinates | None,
    settings: Settings,
    tol: float,
    runner: Runner,
) -> Solution:
    """Try r = 1, 2, … in turn. The error need not fall with r, so bisection could miss."""
    check_rank(1, training)
    folds = make_folds(training, validation, 1)
    if not folds:
        raise InputError(
            "There are too few distinct snapshots to hold some out for tol. "
            "Give r instead, or pass validation snapshots."
        )
    limit = min(settings.largest_r, *(len(fold.training.values) for fold in folds))
    held = [fold.held for fold in folds]
    spectra = [linalg.svdvals(part.values) ** 2 for part in held]
    outside = sum(part.outside.sum() for part in held)

    errors: dict[int, float] = {}
    for r in range(1, limit + 1):
        runner.report("choosing r", r - 1, limit)
        span = r + settings.features.size(r)
        bound = relative(outside + sum(spectrum[span:].sum() for spectrum in spectra), held)
        if bound > tol and r < limit:
            continue  # no manifold of this dimension can reach tol
        fixed = replace(settings, r=r, tol=None, max_r=None)
        errors[r], solutions = cross_validate(folds, fixed, Runner(map=runner.map))
        if errors[r] <= tol:
            runner.report("choosing r", limit, limit)
            solution = solutions[0] if validation else run_method(training, None, fixed, runner)
            tried = {"r_grid": np.array([*errors]), "r_error": np.array([*errors.values()])}
            return replace(solution, history={**solution.history, **tried})

    best = min(errors, key=errors.__getitem__)
    floor = float(relative(outside, held))
    if floor > tol:
        advice = f"{floor:.3g} of it lies outside the training snapshots' span, so add snapshots"
    elif limit < settings.largest_r:
        advice = "The rank of the data allows no larger r, so add snapshots"
    else:
        advice = "Raise max_r"
    raise InputError(
        f"No r up to {limit} reaches tol={tol:g} on held-out snapshots. The best error reached "
        f"is {errors[best]:.3g}, at r={best}. {advice} or raise tol."
    )
