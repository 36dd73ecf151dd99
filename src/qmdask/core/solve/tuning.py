"""``gamma="auto"``: the ridge parameter, and the selection, that held-out snapshots favour."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from typing import TypeAlias

import numpy as np

from qmdask.base.arrays import Array, squares
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.greedy import greedy_steps
from qmdask.core.solve.history import Notes
from qmdask.core.solve.holdout import Holdout
from qmdask.core.solve.problem import Chart, Runner
from qmdask.core.solve.ridge import damping
from qmdask.core.solve.scoring import fold_errors_by_gamma

# γ as a multiple of ‖H‖², which has its units: from W = 0, by decades, down to round-off.
_GRID = np.append(np.inf, 10.0 ** np.arange(1, -31, -1))
_FIRST_ROUND = (8, 22)  # places in the grid where a selection is always tried
_TRIAL_SNAPSHOTS = 4000  # that a trial fit looks at, so that its time does not grow with k

Steps: TypeAlias = list[tuple[int, float]]  # each chosen mode, and the objective once it is added


@dataclass(frozen=True)
class GammaSearch:
    """Several values of γ, judged by held-out snapshots.

    Attributes:
        grid: the values, largest first.
        curve: the relative held-out error at each.
        place: which was chosen.
        errors: the squared error of each held-out snapshot with that one.
    """

    grid: Array
    curve: Array
    place: int
    errors: Array

    @classmethod
    def of(cls, holdout: Holdout, grid: Array, errors: Array) -> "GammaSearch":
        place = holdout.choose(errors)
        return cls(grid, holdout.relative(errors), place, errors[place])

    @property
    def gamma(self) -> float:
        return float(self.grid[self.place])

    @property
    def error(self) -> float:
        return float(self.curve[self.place])

    @property
    def notes(self) -> Notes:
        return Notes(gamma_grid=self.grid, gamma_error=self.curve)


@dataclass(frozen=True)
class Trial:
    """One selection, with the γ for its weights.

    Attributes:
        selection_gamma: the γ that chose the modes. Infinity chooses the leading ones.
        steps: for each fold, what `greedy_steps` gave.
    """

    selection_gamma: float
    steps: list[Steps]
    search: GammaSearch

    @property
    def modes(self) -> list[Array]:
        """The chosen modes of each fold."""
        return [np.array([mode for mode, _ in steps]) for steps in self.steps]


def gamma_grid(values: Array, r: int, features: FeatureMap) -> Array:
    """The values that ``"auto"`` chooses from, for coordinates (ρ, k)."""
    h = features.fitted_to(values, values[:r]).values(values[:r])
    damping(h, 0.0)  # refuses features that overflow
    return _GRID * (squares(h).sum() or 1.0)


def trial_snapshots(r: int, features: FeatureMap) -> int:
    """How many snapshots are enough for a fit that is made only to be judged."""
    return max(_TRIAL_SNAPSHOTS, 10 * features.size(r))


def trial_holdout(holdout: Holdout, r: int, features: FeatureMap) -> Holdout:
    """The folds, with no more than `trial_snapshots`."""
    return holdout.thinned(trial_snapshots(r, features), stay_centred=features.detrends)


def try_selections(
    holdout: Holdout,
    r: int,
    features: FeatureMap,
    candidates: int,
    grid: Array,
    gammas: Sequence[float],
    runner: Runner,
) -> list[Trial]:
    """Select at each of the ``gammas`` in each fold, and price the results over the grid."""
    attempt = partial(_try_in_fold, holdout, r, features, candidates, grid)
    cases = list(product(gammas, range(len(holdout.folds))))
    results, trials = iter(runner.map(attempt, cases)), []
    for gamma in gammas:
        own = list(islice(results, len(holdout.folds)))
        errors = np.hstack([np.empty((len(grid), 0)), *(errors for _, errors in own)])
        search = GammaSearch.of(holdout, grid, errors)
        trials.append(Trial(gamma, [steps for steps, _ in own], search))
    return trials


def best_selection(
    holdout: Holdout, r: int, features: FeatureMap, candidates: int, grid: Array, runner: Runner
) -> Trial:
    """The best of the leading modes and of three greedy selections at most.

    The choice of modes changes slowly with γ. So two selections far apart, each priced at every
    γ, show where the third belongs. With validation data the result is a selection from all
    training snapshots, however many there are.
    """
    sample = trial_holdout(holdout, r, features)
    tried = partial(try_selections, sample, r, features, candidates, grid, runner=runner)
    runner.report("choosing γ", 0, 2)
    trials = tried([np.inf, *(float(grid[place]) for place in _FIRST_ROUND)])
    runner.report("choosing γ", 1, 2)
    ranked = sorted((trial.search for trial in trials), key=lambda search: search.error)
    untried = [search.gamma for search in ranked if search.place not in (0, *_FIRST_ROUND)]
    trials += tried(untried[:1])
    runner.report("choosing γ", 2, 2)
    trials.sort(key=lambda trial: -trial.selection_gamma)
    best = trials[sample.choose([trial.search.errors for trial in trials])]
    if holdout.is_validation and sample.folds[0] is not holdout.folds[0]:
        gammas = [best.selection_gamma]
        return try_selections(holdout, r, features, candidates, grid, gammas, runner)[0]
    return best


def _try_in_fold(
    holdout: Holdout,
    r: int,
    features: FeatureMap,
    candidates: int,
    grid: Array,
    case: tuple[float, int],
) -> tuple[Steps, Array]:
    gamma, fold = case[0], holdout.folds[case[1]]
    values = fold.training.for_selection(candidates + r + features.size(r))
    steps = list(greedy_steps(values, r, features, gamma * fold.share, candidates))
    chart = Chart.of_modes(fold.training.values, [mode for mode, _ in steps], features)
    return steps, fold_errors_by_gamma(fold, chart, grid)
