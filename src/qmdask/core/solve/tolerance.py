"""``tol=``: the smallest dimension whose held-out error is small enough."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qmdask.core.solve.history import Notes
from qmdask.core.solve.holdout import Holdout
from qmdask.core.solve.judging import finished
from qmdask.core.solve.methods import cross_validate, run_method
from qmdask.core.solve.problem import Coordinates, Runner, Solution
from qmdask.core.solve.scoring import mean_error
from qmdask.core.solve.settings import Settings
from qmdask.errors import InputError, warn


@dataclass(frozen=True)
class _Goal:
    """The user's option and its value, and the relative error that the value counts in."""

    option: str
    value: float
    unit: float = 1.0

    def __str__(self) -> str:
        return f"{self.option}={self.value:g}"


class _OutOfReach(InputError):
    """No dimension reaches the goal."""


def smallest_r(
    training: Coordinates, holdout: Holdout, settings: Settings, runner: Runner
) -> tuple[Solution, Holdout]:
    """The solution, and the hold-out on which it reaches the tolerance."""
    goal = _goal(holdout, settings)
    if settings.tol and (share := _share_of_fluctuations(holdout)) < min(10 * goal.value, 1 / 3):
        warn(
            f"The mean alone has a relative error of {share:.2g}, so {goal} allows an error of "
            f"{goal.value / max(share, goal.value):.0%} of the fluctuations. Pass "
            f"centered_tol={goal.value:g} in its place, for a tolerance relative to them."
        )
    try:
        return _search(training, holdout, settings, goal, runner)
    except _OutOfReach as error:
        if holdout.kind != "runs" or settings.holdout != "auto":
            raise InputError(str(error)) from None
        refusal = str(error)
    between = Holdout.of(training, None, "interleaved").with_rank(1)
    try:
        found = _search(training, between, settings, _goal(between, settings), runner)
    except _OutOfReach:
        raise InputError(refusal) from None
    warn(
        f"This model reaches {goal} only between the snapshots of its own runs, and may be far "
        f"worse than POD on other runs. {refusal} Pass holdout='interleaved' if only these runs "
        "matter."
    )
    return found


def _goal(holdout: Holdout, settings: Settings) -> _Goal:
    if settings.tol is not None:
        return _Goal("tol", settings.tol)
    assert settings.centered_tol is not None
    return _Goal("centered_tol", settings.centered_tol, _share_of_fluctuations(holdout))


def _share_of_fluctuations(holdout: Holdout) -> float:
    return mean_error(holdout) if holdout.folds else 1.0


def _search(
    training: Coordinates, holdout: Holdout, settings: Settings, goal: _Goal, runner: Runner
) -> tuple[Solution, Holdout]:
    """Try r = 1, 2, … in turn. The error need not fall with r, so bisection could miss."""
    folds, tol = holdout.folds, goal.value * goal.unit
    if not folds:
        raise _OutOfReach(
            f"There are too few distinct snapshots to hold some out for {goal.option}. "
            "Give r instead, or pass validation snapshots."
        )
    limit = min(settings.largest_r, *(len(fold.training.values) for fold in folds))
    spectra = [linalg.svdvals(fold.held.values) ** 2 for fold in folds]
    outside = sum(fold.held.outside.sum() for fold in folds)
    quiet = Runner(map=runner.map)

    errors: dict[int, float] = {}
    for r in range(1, limit + 1):
        runner.report("choosing r", r - 1, limit)
        span = r + settings.most_features(r, len(training.energy))
        bound = holdout.relative(outside + sum(spectrum[span:].sum() for spectrum in spectra))
        if bound > tol and r < limit:
            continue  # no manifold of this dimension can reach tol
        fixed, solution = settings.at(r), None
        if fixed.searches and fixed.method != "alternating":
            solution = run_method(training, holdout, fixed, quiet)
            assert solution.held_out_error is not None
            errors[r], charts = solution.held_out_error, solution.in_folds
        else:
            squared, solutions = cross_validate(holdout, fixed)
            errors[r], charts = float(holdout.relative(squared)), [one.chart for one in solutions]
            solution = solutions[0] if holdout.is_validation else None
        if errors[r] > tol:
            continue
        solution = solution or run_method(training, holdout, fixed, runner)
        solution = finished(solution.judged(errors[r], charts), training, holdout, fixed, quiet)
        errors[r] = solution.held_out_error or 0.0  # the guard may have moved it
        if errors[r] <= tol:
            runner.report("choosing r", limit, limit)
            tried = Notes(r_grid=np.array([*errors]), r_error=np.array([*errors.values()]))
            return solution.noting(tried), holdout

    best, floor = min(errors, key=errors.__getitem__), float(holdout.relative(outside))
    more = "runs" if holdout.kind == "runs" else "snapshots"
    if floor > tol:
        share = floor / goal.unit
        advice = f"{share:.3g} of it lies outside the training snapshots' span, so add {more}"
    elif limit < settings.largest_r:
        advice = f"The rank of the data allows no larger r, so add {more}"
    else:
        advice = f"Raise max_r, add {more}"
    raise _OutOfReach(
        f"No r up to {limit} reaches {goal} on held-out {more}. The best error reached is "
        f"{errors[best] / goal.unit:.3g}, at r={best}. {advice} or raise {goal.option}."
    )
