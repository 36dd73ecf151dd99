"""A learnt time step z⁺ = z + G·terms(z, u, μ), chosen by rollouts on snapshots it has not seen.

The error of a single step is no guide: the form that fits one step best often blows up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, product

import numpy as np

from qmdask.base.arrays import Array, evenly, squares
from qmdask.core.solve.holdout import plainest, tail_length
from qmdask.core.solve.problem import Distances, Runner
from qmdask.kernel.features import Kernel
from qmdask.kernel.regression import GAMMAS, AnyTerms, Regression, Regressions, TermKinds
from qmdask.rom.driven import StepForm

BLOWN_UP = 1000.0  # times the size of the training coordinates

_ASTRAY = 2.0  # times the fluctuations; a rollout that is only out of phase stays below this
_WIDTHS = (1.0, 0.5, 0.25, 0.125)  # of a kernel, in median distances and smoothest first
# What the search looks at: pairs of snapshots, rollouts of a fold, their steps, and those decoded.
_MOST_PAIRS, _MOST_ROLLOUTS, _MOST_STEPS, _MOST_DECODED = 4000, 8, 2000, 200


@dataclass(frozen=True)
class RolloutSplit:
    """Stretches of consecutive snapshots to fit to, and others to predict from their first."""

    fitted: Sequence[Array]
    held: Sequence[Array]

    @classmethod
    def holding(cls, columns: Array, stretches: Sequence[Array]) -> "RolloutSplit":
        """The stretches among these columns are predicted, and the others are fitted to."""
        held = np.isin([one[0] for one in stretches], columns)
        return cls([*compress(stretches, ~held)], [*compress(stretches, held)])

    @classmethod
    def by_tails(cls, stretches: Sequence[Array]) -> "RolloutSplit":
        """The last quarter of each stretch is predicted from the snapshot before it."""
        ends = [(one, len(one) - tail_length(one)) for one in stretches]
        return cls([one[:end] for one, end in ends], [one[end - 1 :] for one, end in ends])


@dataclass(frozen=True)
class Rollouts:
    """(r, m) predictions of m snapshots, none of which was a starting point."""

    z: Array
    columns: Array


@dataclass(frozen=True)
class StepSearch:
    """The (r, k) coordinates of all snapshots, and the splits that judge a step.

    Attributes:
        drive: the inputs and then the parameters that act on each snapshot. It may have no rows.
    """

    z: Array
    drive: Array
    distances: Distances
    splits: Sequence[RolloutSplit]

    @property
    def limit(self) -> float:
        return BLOWN_UP * float(np.sqrt(squares(self.z.T).max()))

    def path(
        self, form: StepForm, stretches: Sequence[Array], most: int | None = None
    ) -> Regressions:
        first = np.concatenate([stretch[:-1] for stretch in stretches])
        first = first[evenly(len(first), most or len(first))[0]]
        x = np.vstack([self.z[:, first], self.drive[:, first]])
        return Regressions(form, x, self.z[:, first + 1] - self.z[:, first])

    def rollouts(self, steps: Sequence[Regression], stretches: Sequence[Array]) -> list[Rollouts]:
        """The rollouts of several steps that share their terms, from the start of each stretch."""
        coefficients, states, columns = np.array([step.coefficients for step in steps]), [], []
        for i in evenly(len(stretches), _MOST_ROLLOUTS)[0]:
            stretch = stretches[i][: 1 + _MOST_STEPS]
            start, drive = self.z[:, stretch[0]], self.drive[:, stretch[:-1]]
            kept = 1 + evenly(len(stretch) - 1, _MOST_DECODED)[0]
            states.append(roll(steps[0].terms, coefficients, start, drive, self.limit)[..., kept])
            columns.append(stretch[kept])
        return [Rollouts(z, np.concatenate(columns)) for z in np.concatenate(states, axis=2)]

    def held_out(self, case: tuple[StepForm, RolloutSplit]) -> list[tuple[float, Rollouts]]:
        """For each γ, the squared error on a split and the rollouts that have it."""
        form, split = case
        path = self.path(form, split.fitted, _MOST_PAIRS)
        found = self.rollouts([path.at(gamma) for gamma in GAMMAS], split.held)
        return [(self.distances.squared(one.z, one.columns), one) for one in found]


def best_step(
    search: StepSearch,
    stretches: Sequence[Array],
    kind: str,
    variants: Sequence[StepForm],
    runner: Runner,
) -> tuple[Regression, Rollouts, Rollouts]:
    """The step fitted to all stretches, its form's held-out rollouts, and its own on those.

    Args:
        variants: the linear step with each dependence on the parameters, plainest first.
    """
    tried: dict[StepForm, list[list[tuple[float, Rollouts]]]] = {}

    def errors_after(forms: Sequence[StepForm]) -> Array:
        found = iter(runner.map(search.held_out, list(product(forms, search.splits))))
        tried.update({form: [next(found) for _ in search.splits] for form in forms})
        table = np.sum([[[e for e, _ in split] for split in one] for one in tried.values()], axis=1)
        # A γ on the edge of a blow-up does not carry over to the step that is fitted to all runs.
        table[:, 1:-1] = np.maximum(table[:, 1:-1], table[:, 2:])
        return table

    runner.report("choosing the step", 0, 2)
    errors = errors_after(
        [
            replace(variant, state=state)
            for state in _first_forms(kind, len(search.z))
            for variant in (variants[:1] if state.kernel else variants)  # kernels are dear
        ]
    )
    runner.report("choosing the step", 1, 2)
    if kernels := [
        (e.min(), f.state) for e, f in zip(errors, tried, strict=True) if f.state.kernel
    ]:
        best = min(kernels, key=lambda pair: pair[0])[1]
        errors = errors_after(_second_forms(best, variants))
    runner.report("choosing the step", 2, 2)

    forms, paths = list(tried), {}
    while True:  # it ends with γ = ∞ at the latest, which stands still
        i = plainest(np.sqrt(errors.min(axis=1)))
        j = int(np.argmin(errors[i]))
        if i not in paths:
            paths[i] = search.path(forms[i], stretches)
        step = paths[i].at(float(GAMMAS[j]))
        [replayed] = search.rollouts([step], stretches)
        if j == 0 or search.distances.relative(replayed.z, replayed.columns)[1] < _ASTRAY:
            held = [split[j][1] for split in tried[forms[i]]]
            z, columns = np.hstack([one.z for one in held]), [one.columns for one in held]
            return step, Rollouts(z, np.concatenate(columns)), replayed
        errors[i, j] = np.inf


def roll(terms: AnyTerms, coefficients: Array, start: Array, drive: Array, limit: float) -> Array:
    """(g, r, count + 1) the states of g steps (g, r, p). Once one passes the limit it is NaN.

    Args:
        drive: (e, count) the inputs and parameters of each step in time.
    """
    r = len(start)
    states = np.full((drive.shape[1] + 1, len(coefficients), r + len(drive)), np.nan)
    states[0, :, :r], states[:-1, :, r:] = start, drive.T[:, None]
    for x, following in zip(states, states[1:, :, :r], strict=False):
        following[:] = x[:, :r] + (coefficients @ terms.values(x.T).T[..., None])[..., 0]
        blown = ~(squares(following) <= limit**2)
        following[blown] = np.nan
        if blown.all():
            break
    return states[..., :r].transpose(1, 2, 0)


def _first_forms(kind: str, r: int) -> list[TermKinds]:
    """The plainest come first."""
    forms = {
        "linear": [TermKinds(1)],
        "quadratic": [TermKinds(2)],
        "kernel": [TermKinds(1, Kernel("matern", width, "none", False)) for width in _WIDTHS],
    }
    if kind != "auto":
        return forms[kind]
    return forms["linear"] + forms["quadratic"] * (r * r < _MOST_PAIRS) + forms["kernel"]


def _second_forms(best: TermKinds, variants: Sequence[StepForm]) -> list[StepForm]:
    """The best kernel with each other dependence, on scaled coordinates, and by itself."""
    assert best.kernel
    states = TermKinds(1, replace(best.kernel, scaling="std")), TermKinds(0, best.kernel)
    others = [replace(variant, state=best) for variant in variants[1:]]
    return others + [replace(variants[0], state=state) for state in states]
