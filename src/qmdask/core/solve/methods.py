"""The ways to build a manifold of dimension r, behind one signature."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import Array, evenly
from qmdask.core.solve.alternating import minimise
from qmdask.core.solve.greedy import greedy_steps, objectives_of
from qmdask.core.solve.history import Notes
from qmdask.core.solve.holdout import Fold, Holdout
from qmdask.core.solve.problem import HERE, Coordinates, Runner, Solution
from qmdask.core.solve.refined import refined
from qmdask.core.solve.regressors import Regressors
from qmdask.core.solve.ridge import fit_modes
from qmdask.core.solve.scoring import errors_of
from qmdask.core.solve.settings import Settings
from qmdask.core.solve.tuning import (
    GammaSearch,
    Steps,
    Trial,
    best_selection,
    gamma_grid,
    trial_snapshots,
    try_selections,
)
from qmdask.errors import InputError

_BRIEF = 10**6  # snapshots times features
_TYPICAL = 1.1  # a sample's modes stand if all snapshots' objective is at most this times its own

_Method: TypeAlias = Callable[[Coordinates, Holdout, Settings, Runner], Solution]


def leading(
    training: Coordinates, holdout: Holdout, settings: Settings, runner: Runner
) -> Solution:
    """The first r modes. Without features, this is POD."""
    fit = partial(fit_modes, training.values, np.arange(settings.largest_r), settings.features)
    if isinstance(settings.gamma, float):
        return fit(settings.gamma)
    trial = _leading_trial(training, holdout, settings, runner)
    return _as_tried(fit(trial.search.gamma), trial, holdout)


def greedy(training: Coordinates, holdout: Holdout, settings: Settings, runner: Runner) -> Solution:
    """The paper's Algorithm 1."""
    if isinstance(gamma := settings.gamma, float):
        return from_steps(training, _select(training, settings, gamma, runner), settings, gamma)
    r, features = settings.largest_r, settings.features
    grid = gamma_grid(training.values, r, features)
    trial = best_selection(holdout, r, features, settings.candidates_for(r), grid, runner)
    gamma = trial.selection_gamma
    steps = trial.steps[0] if holdout.is_validation else _select(training, settings, gamma, runner)
    solution = from_steps(training, steps, settings, trial.search.gamma)
    return _as_tried(solution, trial, holdout).noting(Notes(selection_gamma=np.array([gamma])))


def _as_tried(solution: Solution, trial: Trial, holdout: Holdout) -> Solution:
    """The solution, with what its trial on the held-out snapshots found."""
    charts = holdout.charts(trial.modes, solution.features)
    return solution.noting(trial.search.notes).judged(trial.search.error, charts)


def is_brief(training: Coordinates, settings: Settings) -> bool:
    """Whether a selection takes only seconds, and so needs no progress bar."""
    return len(training.energy) * settings.features.size(settings.largest_r) <= _BRIEF


def _select(training: Coordinates, settings: Settings, gamma: float, runner: Runner) -> Steps:
    """The greedy selection at one γ. Of very many snapshots a sample chooses, if it is typical."""
    values, features = training.values, settings.features
    if gamma == np.inf or not (terms := features.regressors(values)):
        return _steps(values, settings, gamma, runner)
    strong = training.for_selection(settings.modes_needed)
    sample, share = evenly(values.shape[1], 2 * trial_snapshots(settings.largest_r, features))
    steps: Steps = []
    if share <= 0.5:
        few = _steps(strong[:, sample], settings, gamma * share, runner, terms)
        whole = _priced(strong, few, terms, gamma)
        steps = whole if whole[-1][1] * share <= _TYPICAL * few[-1][1] else []
    steps = steps or _steps(strong, settings, gamma, runner)
    return steps if len(strong) == len(values) else _priced(values, steps, terms, gamma)


def _priced(values: Array, steps: Steps, terms: Regressors, gamma: float) -> Steps:
    """The same modes, with their objectives on these values."""
    modes = [mode for mode, _ in steps]
    return list(zip(modes, objectives_of(values, modes, terms, gamma), strict=True))


def _steps(
    values: Array, settings: Settings, gamma: float, runner: Runner, terms: Regressors | None = None
) -> Steps:
    """All of `greedy_steps`, with a progress report after each mode."""
    r, steps = settings.largest_r, []
    candidates = settings.candidates_for(r)
    for step in greedy_steps(values, r, settings.features, gamma, candidates, terms):
        steps.append(step)
        runner.report("selecting modes", len(steps), r)
    return steps


def alternating(
    training: Coordinates, holdout: Holdout, settings: Settings, runner: Runner
) -> Solution:
    """The alternating minimisation of the paper's appendix."""
    if isinstance(settings.gamma, float):
        return minimise(training.values, settings, settings.gamma, runner)
    search = _leading_trial(training, holdout, settings, runner).search
    return minimise(training.values, settings, search.gamma, runner).noting(search.notes)


METHODS: dict[str, _Method] = {
    "pod": leading,
    "leading": leading,
    "greedy": greedy,
    "alternating": alternating,
    "refined": refined,
}


def run_method(
    training: Coordinates, holdout: Holdout, settings: Settings, runner: Runner
) -> Solution:
    """Run the method of ``settings``. Given several γ, run it with each and keep the best."""
    if settings.feature_search:
        return settings.feature_search.solve(training, holdout, settings, runner)
    if not isinstance(settings.gamma, tuple):
        return METHODS[settings.method](training, holdout, settings, runner)
    grid = np.array(sorted(settings.gamma, reverse=True))
    choices = [replace(settings, gamma=float(gamma)) for gamma in grid]
    runner.report("choosing γ", 0, 1)
    results = runner.map(partial(cross_validate, holdout), choices)
    runner.report("choosing γ", 1, 1)
    search = GammaSearch.of(holdout, grid, np.array([errors for errors, _ in results]))
    in_folds = results[search.place][1]
    if holdout.is_validation:
        solution = in_folds[0]
    else:
        solution = run_method(training, holdout, choices[search.place], runner)
    return solution.noting(search.notes).judged(search.error, [one.chart for one in in_folds])


def cross_validate(holdout: Holdout, settings: Settings) -> tuple[Array, list[Solution]]:
    """The squared error of a method on each held-out snapshot, and its solution in each fold."""
    results = cores.each(fit_fold, [(settings, fold) for fold in holdout.folds])
    return np.hstack([[], *(errors for errors, _ in results)]), [found for _, found in results]


def fit_fold(case: tuple[Settings, Fold]) -> tuple[Array, Solution]:
    """The squared error of a method on each held-out snapshot of one fold, and its solution."""
    settings, fold = case
    solution = run_method(fold.training, Holdout("validation", [fold]), settings, HERE)
    return errors_of(fold, solution), solution


def from_steps(training: Coordinates, steps: Steps, settings: Settings, gamma: float) -> Solution:
    """The manifold of the modes that `greedy_steps` gave."""
    indices, objective = map(np.array, zip(*steps, strict=True))
    solution = fit_modes(training.values, indices, settings.features, gamma)
    return solution.noting(Notes(objective=objective))


def check_rank(r: int, training: Coordinates) -> None:
    """Refuse a dimension that the data does not have."""
    rank = len(training.values)
    if r > rank:
        raise InputError(
            f"r={r} is above the numerical rank of the centred snapshots, which is {rank}. "
            f"Use r ≤ {rank}, or add snapshots that differ from these."
        )


def _leading_trial(
    training: Coordinates, holdout: Holdout, settings: Settings, runner: Runner
) -> Trial:
    r, features = settings.largest_r, settings.features
    grid = gamma_grid(training.values, r, features)
    return try_selections(holdout, r, features, r, grid, [np.inf], runner)[0]
