"""A learnt time step z⁺ = z + G·terms(z, u, μ), chosen by rollouts on snapshots it has not seen.

The error of a single step is no guide: the form that fits one step best often blows up.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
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
_LEEWAY = 2.0  # training rollouts count from this many times the held-out error, or overfits win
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


@dataclass
class _Trials:
    """The forms that were tried, plainest first, with their results on each split at each γ."""

    search: StepSearch
    runner: Runner
    found: dict[StepForm, list[list[tuple[float, Rollouts]]]] = field(default_factory=dict)

    def add(self, forms: Sequence[StepForm], stage: int) -> None:
        splits = self.search.splits
        results = iter(self.runner.map(self.search.held_out, list(product(forms, splits))))
        self.found |= {form: [next(results) for _ in splits] for form in forms}
        self.runner.report("choosing the step", stage, 3)

    def errors(self, form: StepForm) -> Array:
        """The squared held-out error at each γ."""
        errors = np.sum([[error for error, _ in split] for split in self.found[form]], axis=0)
        # A γ on the edge of a blow-up does not carry over to the step that is fitted to all runs.
        errors[1:-1] = np.maximum(errors[1:-1], errors[2:])
        return errors

    def best(self, forms: Iterable[StepForm]) -> StepForm:
        return min(forms, key=lambda form: self.errors(form).min())

    def rollouts(self, form: StepForm, gamma: int) -> Rollouts:
        held = [split[gamma][1] for split in self.found[form]]
        return Rollouts(
            np.hstack([one.z for one in held]), np.hstack([one.columns for one in held])
        )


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
    trials = _tried(search, kind, variants, runner)
    forms, replayed = list(trials.found), {}
    errors = np.array([trials.errors(form) for form in forms])
    while (i := plainest(np.sqrt(errors.min(axis=1)))) not in replayed:
        path = search.path(forms[i], stretches)
        steps = [path.at(float(gamma)) for gamma in GAMMAS]
        replayed[i] = list(zip(steps, search.rollouts(steps, stretches), strict=True))
        count = len(trials.rollouts(forms[i], 0).columns)
        for j, (_, own) in enumerate(replayed[i]):
            if j and not search.distances.relative(own.z, own.columns)[1] < _ASTRAY:
                errors[i, j] = np.inf  # γ = ∞ stands still, and is always left
            elif forms[i].parameters:  # the outermost runs are never held out, and count too
                each = search.distances.squared(own.z, own.columns) / len(own.columns)
                errors[i, j] = max(errors[i, j], each * count / _LEEWAY**2)
    step, own = replayed[i][j := int(np.argmin(errors[i]))]
    return step, trials.rollouts(forms[i], j), own


def _tried(search: StepSearch, kind: str, variants: Sequence[StepForm], runner: Runner) -> _Trials:
    """Try the polynomials, then kernels with the best of their dependences, then vary the best."""
    degrees = {"linear": [1], "quadratic": [2], "kernel": [], "auto": [1, 2]}[kind]
    if kind == "auto" and len(search.z) ** 2 >= _MOST_PAIRS:
        degrees = [1]
    trials = _Trials(search, runner)
    trials.add([replace(one, state=TermKinds(d)) for d in degrees for one in variants], stage=1)
    if kind in ("kernel", "auto"):
        scouts = [form for form in trials.found if form.dependence != "none"]
        lead = trials.best(scouts) if scouts else variants[0]
        kernels = [Kernel("matern", width, "none", False) for width in _WIDTHS]
        trials.add(forms := [replace(lead, state=TermKinds(1, one)) for one in kernels], stage=2)
        best = trials.best(forms)
        kernel = kernels[forms.index(best)]
        states = TermKinds(1, replace(kernel, scaling="std")), TermKinds(0, kernel)
        others = [replace(one, state=best.state) for one in variants]
        others = [*(replace(best, state=state) for state in states), *others]
        trials.add([form for form in others if form != best], stage=3)
    return trials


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
