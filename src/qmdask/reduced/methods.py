"""The ways to build a manifold of dimension r, behind one signature."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from qmdask.arrays import Array
from qmdask.errors import InputError
from qmdask.reduced.alternating import alternating as minimise
from qmdask.reduced.greedy import greedy_steps
from qmdask.reduced.holdout import Fold, held_out_error, make_folds, relative
from qmdask.reduced.problem import Coordinates, Runner, Solution
from qmdask.reduced.refined import refined
from qmdask.reduced.ridge import fit_modes
from qmdask.reduced.settings import Settings
from qmdask.reduced.tuning import first_best, gamma_grid, search, try_selection

Method: TypeAlias = Callable[[Coordinates, Coordinates | None, Settings, Runner], Solution]


def leading(
    training: Coordinates, validation: Coordinates | None, settings: Settings, runner: Runner
) -> Solution:
    """The first r modes. Without features, this is POD."""
    gamma, history = _leading_gamma(training, validation, settings)
    indices = np.arange(settings.largest_r)
    return fit_modes(training.values, indices, settings.features, gamma, history)


def greedy(
    training: Coordinates, validation: Coordinates | None, settings: Settings, runner: Runner
) -> Solution:
    """The paper's Algorithm 1."""
    r, features = settings.largest_r, settings.features
    candidates = settings.candidates_for(r)

    def select(gamma: float) -> list[tuple[int, float]]:
        steps = []
        for step in greedy_steps(training.values, r, features, gamma, candidates):
            steps.append(step)
            runner.report("selecting modes", len(steps), r)
        return steps

    if isinstance(settings.gamma, float):
        return from_steps(training, select(settings.gamma), settings, settings.gamma)
    grid = gamma_grid(training.values, r, features)
    trial = search(make_folds(training, validation, r), r, features, candidates, grid, runner)
    steps = select(trial.selection_gamma) if validation is None else trial.steps[0]
    solution = from_steps(training, steps, settings, trial.gamma)
    chose = {"selection_gamma": np.array([trial.selection_gamma])}
    return replace(solution, history={**solution.history, **trial.history, **chose})


def alternating(
    training: Coordinates, validation: Coordinates | None, settings: Settings, runner: Runner
) -> Solution:
    """The alternating minimisation of the paper's appendix."""
    gamma, history = _leading_gamma(training, validation, settings)
    solution = minimise(
        training.values,
        settings.largest_r,
        features=settings.features,
        gamma=gamma,
        columns=settings.candidates_for(settings.largest_r),
        iterations=settings.iterations,
        convergence=settings.convergence,
        report=runner.report,
    )
    return replace(solution, history={**solution.history, **history})


METHODS: dict[str, Method] = {
    "pod": leading,
    "leading": leading,
    "greedy": greedy,
    "alternating": alternating,
    "refined": refined,
}


def run_method(
    training: Coordinates, validation: Coordinates | None, settings: Settings, runner: Runner
) -> Solution:
    """Run the method of ``settings``. Given several γ, run it with each and keep the best."""
    if not isinstance(settings.gamma, tuple):
        return METHODS[settings.method](training, validation, settings, runner)
    folds = make_folds(training, validation, settings.largest_r)
    choices = [replace(settings, gamma=gamma) for gamma in sorted(settings.gamma, reverse=True)]
    runner.report("choosing γ", 0, 1)
    results = runner.map(partial(cross_validate, folds), choices)
    runner.report("choosing γ", 1, 1)
    errors = np.array([error for error, _ in results])
    best = first_best(errors)
    if validation is None:
        solution = run_method(training, None, choices[best], runner)
    else:
        solution = results[best][1][0]
    history = {"gamma_grid": np.array([choice.gamma for choice in choices]), "gamma_error": errors}
    return replace(solution, history={**solution.history, **history})


def cross_validate(
    folds: list[Fold], settings: Settings, runner: Runner | None = None
) -> tuple[float, list[Solution]]:
    """The relative held-out error of a method over all folds, and its solution in each."""
    solutions = [run_method(f.training, f.held, settings, runner or Runner()) for f in folds]
    pairs = zip(folds, solutions, strict=True)
    total = sum(held_out_error(fold, solution, settings.features) for fold, solution in pairs)
    return float(relative(total, [fold.held for fold in folds])), solutions


def from_steps(
    training: Coordinates, steps: Iterable[tuple[int, float]], settings: Settings, gamma: float
) -> Solution:
    """The manifold of the modes that `greedy_steps` gave."""
    indices, objective = map(np.array, zip(*steps, strict=True))
    return fit_modes(training.values, indices, settings.features, gamma, {"objective": objective})


def check_rank(r: int, training: Coordinates) -> None:
    """Refuse a dimension that the data does not have."""
    rank = len(training.values)
    if r > rank:
        raise InputError(
            f"r={r} is above the numerical rank of the centred snapshots, which is {rank}. "
            f"Use r ≤ {rank}, or add snapshots that differ from these."
        )


def _leading_gamma(
    training: Coordinates, validation: Coordinates | None, settings: Settings
) -> tuple[float, dict[str, Array]]:
    """The γ of the settings, or for "auto" the best for the leading modes, with that search."""
    if isinstance(settings.gamma, float):
        return settings.gamma, {}
    r, features = settings.largest_r, settings.features
    grid = gamma_grid(training.values, r, features)
    trial = try_selection(make_folds(training, validation, r), r, features, r, grid, np.inf)
    return trial.gamma, trial.history
