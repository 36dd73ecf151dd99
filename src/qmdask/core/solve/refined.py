"""``method="refined"``: a better basis for the same encoder and decoder.

Three starts race each other: the greedy modes, those modes after exchanges, and the leading modes.
Each is rotated in rounds, and leaves the race once held-out snapshots show that it cannot win.
Neither step is enough alone. Exchanges do most on the advecting wave, and on the acoustic pulse
they lead into a minimum that rotation cannot leave.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import Array, evenly, squares
from qmdask.core.solve.exchange import PATIENCE, exchanges
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.greedy import greedy_steps
from qmdask.core.solve.history import Notes
from qmdask.core.solve.holdout import Fold, Holdout, most_alike, plainest
from qmdask.core.solve.problem import Chart, Coordinates, Runner, Solution
from qmdask.core.solve.ridge import fit_chart, fit_modes
from qmdask.core.solve.rotation import rotate
from qmdask.core.solve.scoring import errors_by_gamma
from qmdask.core.solve.settings import Settings
from qmdask.core.solve.tuning import GammaSearch, best_selection, gamma_grid, try_selections

_ROUNDS = 8  # of rotation, after each of which the held-out snapshots judge the starts
_SAMPLE = 500  # snapshots that steer the refinement, unless there are many features
_STEPS_PER_EXCHANGE = 3  # the budget allows one exchange for so many steps of rotation
_STALLED = 0.98  # a round that leaves more of the error than this is a start's last
_TIE = 1 - 1e-6  # the leading modes replace the greedy ones only if round-off cannot explain it
_RESOLVED = 1e-6  # below this share of σ₁ a stored mode is too inexact to mix into a basis


@dataclass(frozen=True)
class _Refinement:
    """What all starts share. ``gamma`` steers the refinement; ``grid`` is for the final weights."""

    r: int
    features: FeatureMap
    gamma: float
    grid: Array
    candidates: int
    iterations: int

    @property
    def rounds(self) -> int:
        return min(_ROUNDS, self.iterations)

    def span(self, values: Array) -> int:
        size = squares(values)
        resolved = int(np.count_nonzero(size > _RESOLVED**2 * size[0]))
        return min(resolved, self.candidates + self.r - 1)

    def exchanged(self, values: Array, modes: Array, patience: int, runner: Runner) -> Array:
        if (terms := self.features.regressors(values)) is None:
            return modes
        moves, (sample, gamma) = self.iterations // _STEPS_PER_EXCHANGE, self._sample(values)
        walk = exchanges(sample, modes, terms, gamma, self.span(values), patience)
        for move, best in zip(range(moves), walk, strict=False):
            runner.report("exchanging modes", move, moves)
            modes = best
        runner.report("exchanging modes", moves, moves)
        return modes

    def rotated(self, values: Array, chart: Chart) -> Chart:
        """A better basis for the chart's own feature map."""
        steps = self.iterations // self.rounds
        sample, gamma = self._sample(values)
        basis = rotate(sample, chart.basis, chart.features, gamma, self.span(values), steps)
        return Chart(basis, chart.features)

    def _sample(self, values: Array) -> tuple[Array, float]:
        """Evenly spread snapshots, and γ for so many. A basis needs far fewer than weights do."""
        columns, share = evenly(values.shape[1], max(_SAMPLE, 3 * self.features.size(self.r)))
        return values.take(columns, axis=1), self.gamma * share


@dataclass(frozen=True)
class _Attempt:
    """A start after some rounds: its chart in each fold, and the γ for its weights."""

    start: str
    rounds: int
    charts: list[Chart]
    search: GammaSearch

    @property
    def error(self) -> float:
        return self.search.error


def refined(
    training: Coordinates, holdout: Holdout, settings: Settings, runner: Runner
) -> Solution:
    """Refine the basis. On held-out data it is never worse than greedy, the leading modes or POD.

    Without validation data the race is run on parts of the training data, and the winner's steps
    are then repeated on all of it. Exchanges go on from the modes found there, and only downhill.
    """
    r, features, values = settings.largest_r, settings.features, training.values
    candidates = settings.candidates_for(r)
    folds = holdout.folds
    if isinstance(settings.gamma, float):
        grid = np.array([settings.gamma, np.inf])
        (trial,) = try_selections(holdout, r, features, candidates, grid, [settings.gamma], runner)
    else:
        grid = gamma_grid(values, r, features)
        trial = best_selection(holdout, r, features, candidates, grid, runner)
    gamma = settings.gamma if isinstance(settings.gamma, float) else trial.search.gamma
    p = features.size(r)
    # A step costs about p², so the default budget keeps the time in bounds as r grows.
    iterations = settings.iterations or int(np.clip(3.6e6 / max(p, 1) ** 2, 72, 800))
    plan = _Refinement(r, features, gamma, grid, candidates, iterations)

    chosen = trial.modes
    leading = _from_modes(holdout, plan, "leading", [np.arange(r)] * len(folds))
    plain = [_from_modes(holdout, plan, "greedy", chosen), leading]
    winner = plain[int(plain[1].error < _TIE * plain[0].error)]
    progress = [winner.error]
    better = chosen
    if folds and p and gamma < np.inf:
        pairs = zip(folds, chosen, strict=True)
        better = [plan.exchanged(one.training.values, own, PATIENCE, runner) for one, own in pairs]
        starts = [*plain, _from_modes(holdout, plan, "exchanged", better)]
        best, later = _race(holdout, plan, starts, runner)
        beyond_noise = holdout.choose([winner.search.errors, best.search.errors]) == 1
        if beyond_noise and plainest([winner.error, best.error]) == 1:
            winner, progress = best, progress + later

    if holdout.is_validation:
        (chart,) = winner.charts
    else:
        modes = np.arange(r)
        if winner.start == "greedy":
            strong = training.for_selection(settings.modes_needed)
            steps = greedy_steps(strong, r, features, trial.selection_gamma, candidates)
            modes = np.array([mode for mode, _ in steps])
        elif winner.start == "exchanged":
            modes = plan.exchanged(values, _in_all_modes(values, folds[0], better[0]), 1, runner)
        chart = _rotate_again(values, modes, plan, winner.rounds, runner)
    gamma = winner.search.gamma
    notes = winner.search.notes if settings.gamma == "auto" else Notes()
    if winner.rounds == 0:
        solution = fit_modes(values, chart.modes, features, gamma)
    else:
        solution = fit_chart(values, chart, gamma)
    notes |= Notes(held_out_error=np.array(progress))
    return solution.noting(notes).judged(winner.error, winner.charts)


def _race(
    holdout: Holdout, plan: _Refinement, starts: list[_Attempt], runner: Runner
) -> tuple[_Attempt, list[float]]:
    """The best entry of any round, and the best error before the first round and after each."""
    running: list[_Attempt] = []
    for entry in starts:
        if not any(_same_modes(entry, other) for other in running):
            running.append(entry)
    best = min(running, key=lambda entry: entry.error)
    progress = [best.error]
    for done in range(1, plan.rounds + 1):
        runner.report("rotating the basis", done - 1, plan.rounds)
        after = runner.map(partial(_advance, holdout, plan), running)
        best = min(best, *after, key=lambda entry: entry.error)
        progress.append(best.error)
        # A start stays if another round like its last would take it to the lead.
        running = [
            new
            for old, new in zip(running, after, strict=True)
            if new.error < _STALLED * old.error and new.error**2 <= best.error * old.error
        ]
        if not running:
            break
    runner.report("rotating the basis", plan.rounds, plan.rounds)
    return best, progress


def _in_all_modes(values: Array, fold: Fold, modes: Array) -> Array:
    """The modes of all snapshots whose time courses best match those of a fold's ``modes``."""
    assert fold.columns is not None
    own = np.zeros((len(modes), values.shape[1]))
    own[:, np.delete(np.arange(values.shape[1]), fold.columns)] = fold.training.values[modes]
    return most_alike(own, values)


def _rotate_again(
    values: Array, modes: Array, plan: _Refinement, rounds: int, runner: Runner
) -> Chart:
    chart = Chart.of_modes(values, modes, plan.features)
    for done in range(rounds):
        chart = plan.rotated(values, chart)
        runner.report("refitting on all snapshots", done + 1, rounds)
    return chart


def _from_modes(holdout: Holdout, plan: _Refinement, start: str, modes: list[Array]) -> _Attempt:
    charts = holdout.charts(modes, plan.features)
    return _Attempt(start, 0, charts, _search(holdout, plan, charts))


def _advance(holdout: Holdout, plan: _Refinement, entry: _Attempt) -> _Attempt:
    charts = cores.each(plan.rotated, (one.training.values for one in holdout.folds), entry.charts)
    return _Attempt(entry.start, entry.rounds + 1, charts, _search(holdout, plan, charts))


def _search(holdout: Holdout, plan: _Refinement, charts: Sequence[Chart]) -> GammaSearch:
    errors = errors_by_gamma(holdout, charts, plan.grid)
    search = GammaSearch.of(holdout, plan.grid, errors)
    if plan.grid[-1] == np.inf and search.curve[-1] < search.error:  # a given γ that loses to POD
        return replace(search, place=len(errors) - 1, errors=errors[-1])
    return search


def _same_modes(a: _Attempt, b: _Attempt) -> bool:
    pairs = zip(a.charts, b.charts, strict=True)
    return all(np.array_equal(x.basis.any(axis=1), y.basis.any(axis=1)) for x, y in pairs)
