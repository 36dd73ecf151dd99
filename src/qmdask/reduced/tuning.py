"""``gamma="auto"``: the ridge parameter with the least held-out error."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from qmdask.arrays import Array
from qmdask.reduced.features import FeatureMap
from qmdask.reduced.greedy import greedy_steps
from qmdask.reduced.holdout import Fold, held_out_errors, relative
from qmdask.reduced.problem import Runner
from qmdask.reduced.ridge import damping, mode_basis, squares

# γ as a multiple of ‖H‖², which has its units: from W = 0, by decades, down to round-off.
_GRID = np.append(np.inf, 10.0 ** np.arange(1, -31, -1))
_FIRST_ROUND = (8, 22)  # places in the grid where a selection is always tried
_MARGIN = 1e-6  # of errors this close, the one with the larger γ wins


@dataclass(frozen=True)
class Trial:
    """One selection, priced at every γ of the grid.

    Attributes:
        selection_gamma: the γ that chose the modes. Infinity chooses the leading ones.
        steps: for each fold, what `greedy_steps` gave.
        grid: the values of γ for the weights, largest first.
        errors: the relative held-out error at each.
    """

    selection_gamma: float
    steps: list[list[tuple[int, float]]]
    grid: Array
    errors: Array

    @property
    def place(self) -> int:
        """Where in the grid the error is least."""
        return first_best(self.errors)

    @property
    def gamma(self) -> float:
        return float(self.grid[self.place])

    @property
    def history(self) -> dict[str, Array]:
        return {"gamma_grid": self.grid, "gamma_error": self.errors}


def first_best(errors: Sequence[float] | Array) -> int:
    """The first error that is the least but for round-off, which must not decide."""
    errors = np.nan_to_num(errors, nan=np.inf)
    return int(np.argmax(errors <= errors.min() * (1 + _MARGIN)))


def gamma_grid(values: Array, r: int, features: FeatureMap) -> Array:
    """The values that ``"auto"`` chooses from, for coordinates (ρ, k)."""
    h = features.values(values[:r])
    damping(h, 0.0)  # refuses features that overflow
    return _GRID * (squares(h).sum() or 1.0)


def try_selection(
    folds: Sequence[Fold], r: int, features: FeatureMap, candidates: int, grid: Array, gamma: float
) -> Trial:
    """Select at ``gamma`` in each fold, and price the result over the grid."""
    steps, errors = [], np.zeros(len(grid))
    for fold in folds:
        values = fold.training.values
        steps.append(list(greedy_steps(values, r, features, gamma, candidates)))
        basis = mode_basis(len(values), np.array([mode for mode, _ in steps[-1]]))
        errors += held_out_errors(fold, basis, features, grid)
    return Trial(gamma, steps, grid, relative(errors, [fold.held for fold in folds]))


def search(
    folds: Sequence[Fold],
    r: int,
    features: FeatureMap,
    candidates: int,
    grid: Array,
    runner: Runner,
) -> Trial:
    """The best of the leading modes and of three greedy selections at most.

    The choice of modes changes slowly with γ. So two selections far apart, each priced at every
    γ, show where the third belongs.
    """
    attempt = partial(try_selection, folds, r, features, candidates, grid)
    runner.report("choosing γ", 0, 2)
    trials = runner.map(attempt, [np.inf, *(float(grid[place]) for place in _FIRST_ROUND)])
    runner.report("choosing γ", 1, 2)
    ranked = sorted(trials, key=lambda trial: trial.errors.min())
    untried = [trial for trial in ranked if trial.place not in (0, *_FIRST_ROUND)]
    trials += runner.map(attempt, [trial.gamma for trial in untried[:1]])
    runner.report("choosing γ", 2, 2)
    return trials[first_best([trial.errors.min() for trial in trials])]
