"""``gamma="auto"``: the ridge parameter, and the selection, that held-out snapshots favour."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from qmdask.base.arrays import Array, squares
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.greedy import greedy_steps
from qmdask.core.solve.history import Notes
from qmdask.core.solve.holdout import Holdout
from qmdask.core.solve.problem import Lookahead, Runner
from qmdask.core.solve.ridge import damping
from qmdask.core.solve.scoring import errors_by_gamma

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
        whole: the same for all training snapshots, if a worker has had time for it.
    """

    selection_gamma: float
    steps: list[Steps]
    search: GammaSearch
    whole: Steps | None = None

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


def try_selection(
    holdout: Holdout, r: int, features: FeatureMap, candidates: int, grid: Array, gamma: float
) -> Trial:
    """Select at ``gamma`` in each fold, and price the result over the grid."""
    steps = [
        list(greedy_steps(fold.training.values, r, features, gamma * fold.share, candidates))
        for fold in holdout.folds
    ]
    charts = holdout.charts([[mode for mode, _ in own] for own in steps], features)
    errors = errors_by_gamma(holdout, charts, grid)
    return Trial(gamma, steps, GammaSearch.of(holdout, grid, errors))


def best_selection(
    holdout: Holdout,
    r: int,
    features: FeatureMap,
    candidates: int,
    grid: Array,
    runner: Runner,
    select_whole: Callable[[float], Steps] | None = None,
) -> Trial:
    """The best of the leading modes and of three greedy selections at most.

    The choice of modes changes slowly with γ. So two selections far apart, each priced at every
    γ, show where the third belongs. With validation data the result is a selection from all
    training snapshots, however many there are.

    Each round waits for the one before, unless idle workers have already tried its γ.

    Args:
        select_whole: selects from all training snapshots, as the caller will at the best γ.
    """
    sample = trial_holdout(holdout, r, features)
    attempt = partial(try_selection, sample, r, features, candidates, grid)
    jobs: dict[str, Any] = {"trial": attempt, **({"whole": select_whole} if select_whole else {})}
    ahead = Lookahead(partial(_run_job, jobs), runner)

    def tried(gammas: list[float], likely: list[float]) -> list[Trial]:
        others = [(name, gamma) for gamma in likely if gamma < np.inf for name in jobs]
        return ahead.get([("trial", gamma) for gamma in gammas], others)

    first = [np.inf, *(float(grid[place]) for place in _FIRST_ROUND)]
    runner.report("choosing γ", 0, 2)
    trials = tried(first, [*first, *grid.tolist()])
    runner.report("choosing γ", 1, 2)
    ranked = sorted((trial.search for trial in trials), key=lambda search: search.error)
    untried = [search.gamma for search in ranked if search.place not in (0, *_FIRST_ROUND)]
    trials += tried(untried[:1], [*untried[:1], *first])
    runner.report("choosing γ", 2, 2)
    trials.sort(key=lambda trial: -trial.selection_gamma)
    best = trials[sample.choose([trial.search.errors for trial in trials])]
    if holdout.is_validation and sample.folds[0] is not holdout.folds[0]:
        return try_selection(holdout, r, features, candidates, grid, best.selection_gamma)
    return replace(best, whole=ahead.known.get(("whole", best.selection_gamma)))


def _run_job(jobs: dict[str, Callable[[float], Any]], job: tuple[str, float]) -> Any:
    return jobs[job[0]](job[1])
