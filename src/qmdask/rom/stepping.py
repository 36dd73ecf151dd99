"""A learnt time step z⁺ = z + G·terms(z, u, μ), chosen by rollouts on snapshots it has not seen.

The error of a single step is no guide: the form that fits one step best often blows up.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, product

import numpy as np
from scipy.spatial.distance import cdist

from qmdask.base.arrays import Array, evenly, squares
from qmdask.core.solve.holdout import plainest, tail_length
from qmdask.core.solve.problem import Distances, Runner
from qmdask.kernel.features import Kernel
from qmdask.kernel.regression import GAMMAS, Regression, RegressionPath, Terms
from qmdask.rom.step_terms import StepForm, form_of

BLOWN_UP = 1000.0  # times the size of the training coordinates

_ASTRAY = 2.0  # times the fluctuations; a rollout that is only out of phase stays below this
_REPLAYED = 0.5  # what training rollouts count beside held-out ones. With more, overfits win.
_TIE = 1.01  # between parameters a larger γ is safer than held-out runs show, so it wins a near tie
_JURY, _CLOSE = 4, 1.5  # so many forms, within this factor of the best, judge each other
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

    @classmethod
    def joining(cls, parts: Sequence["Rollouts"]) -> "Rollouts":
        return cls(np.hstack([x.z for x in parts]), np.hstack([x.columns for x in parts]))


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

    @property
    def is_thin(self) -> bool:
        """Whether one held-out run is all that judges a step."""
        return sum(len(split.held) for split in self.splits) == 1

    def path(
        self, form: StepForm, stretches: Sequence[Array], most: int | None = None
    ) -> RegressionPath:
        first = np.concatenate([stretch[:-1] for stretch in stretches])
        first = first[evenly(len(first), most or len(first))[0]]
        x = np.vstack([self.z[:, first], self.drive[:, first]])
        return RegressionPath(form.terms(x), x, self.z[:, first + 1] - self.z[:, first])

    def rollouts(
        self, steps: Sequence[Regression], stretches: Sequence[Array], most: int = _MOST_ROLLOUTS
    ) -> list[Rollouts]:
        """The rollouts of several steps that share their terms, from the start of each stretch."""
        stretches = [stretches[i][: 1 + _MOST_STEPS] for i in evenly(len(stretches), most)[0]]
        longest = max(map(len, stretches))
        columns = np.array([np.pad(one, (0, longest - len(one)), "edge") for one in stretches])
        coefficients = np.array([step.coefficients for step in steps])
        starts, drive = self.z[:, columns[:, 0]], self.drive[:, columns[:, :-1]]
        states = roll(steps[0].terms, coefficients, starts, drive, self.limit)
        times = [1 + evenly(len(one) - 1, _MOST_DECODED)[0] for one in stretches]
        kept = np.arange(len(times)).repeat([*map(len, times)]), np.concatenate(times)
        return [Rollouts(z[:, *kept], columns[kept]) for z in states]

    def halfway(self, step: Regression) -> Array:
        """Rollouts halfway between the first held-out stretch and each of the others."""
        [held, *_], others = self.splits[0].held, [one[0] for one in self.splits[0].fitted]
        starts = (self.z[:, others] + self.z[:, held[:1]]) / 2
        shifts = (self.drive[:, others] - self.drive[:, held[:1]]) / 2
        drive = self.drive[:, None, held[:_MOST_STEPS]] + shifts[..., None]
        return roll(step.terms, step.coefficients[None], starts, drive, self.limit)

    def refitted(self, step: Regression, split: RolloutSplit) -> Rollouts:
        """The held-out rollouts of a step of the same form and γ."""
        path = self.path(form_of(step), split.fitted, _MOST_PAIRS)
        return self.rollouts([path.at(step.gamma)], split.held)[0]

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
        return Rollouts.joining([split[gamma][1] for split in self.found[form]])


def best_step(
    search: StepSearch,
    stretches: Sequence[Array],
    kind: str,
    variants: Sequence[StepForm],
    runner: Runner,
) -> tuple[Regression, Rollouts, Rollouts]:
    """Choose and fit a time step. Returns it, its held-out rollouts and its training rollouts.

    Args:
        variants: the linear step with each dependence on the parameters, plainest first.
    """
    trials = _tried(search, kind, variants, runner)
    forms, found = list(trials.found), dict[int, tuple[Regression, Rollouts, Rollouts]]()
    errors = np.sqrt([trials.errors(form).min() for form in forms])
    size = _JURY if variants[0].parameters and search.is_thin else 1
    # Training rollouts only add to a form's error, so only the leaders need them.
    while new := [i for i in _leaders(errors, size) if i not in found]:
        errors[new[0]], found[new[0]] = _fitted(trials, forms[new[0]], stretches)
    jury = [found[i] for i in _leaders(errors, size)]
    if len(jury) < 3:
        return jury[0]
    # One run cannot tell such close forms apart. The one that is most like the others is safest.
    between = np.nan_to_num([search.halfway(step).ravel() for step, *_ in jury], nan=search.limit)
    return jury[int(np.argmin(cdist(between, between).sum(axis=1)))]


def _leaders(errors: Array, most: int) -> list[int]:
    """The plainest of the best forms, and then the next best if they are close."""
    close = [i for i in np.argsort(errors).tolist() if errors[i] <= _CLOSE * errors.min()]
    return [*dict.fromkeys([plainest(errors), *close])][:most]


def _fitted(
    trials: _Trials, form: StepForm, stretches: Sequence[Array]
) -> tuple[float, tuple[Regression, Rollouts, Rollouts]]:
    """A form's error at its best γ, training rollouts included, and `best_step`'s results."""
    search, errors = trials.search, np.sqrt(trials.errors(form))
    path, count = search.path(form, stretches), len(trials.rollouts(form, 0).columns)
    steps = [path.at(float(gamma)) for gamma in GAMMAS]
    replayed = search.rollouts(steps, stretches)
    for j, own in enumerate(replayed):
        if j and not search.distances.relative(own.z, own.columns)[1] < _ASTRAY:
            errors[j] = np.inf  # γ = ∞ stands still, and is always left
        elif form.parameters:  # the outermost runs are never held out, and count too
            each = search.distances.squared(own.z, own.columns) / len(own.columns)
            errors[j] += _REPLAYED * np.sqrt(each * count)
    j = int(np.argmax(errors <= errors.min() * (_TIE if form.parameters else 1)))
    return float(errors.min()), (steps[j], trials.rollouts(form, j), replayed[j])


def _tried(search: StepSearch, kind: str, variants: Sequence[StepForm], runner: Runner) -> _Trials:
    """Try the polynomials, then kernels with the best of their dependences, then vary the best."""
    trials, r = _Trials(search, runner), len(search.z)
    forms = [*variants] if kind in ("linear", "auto") else []
    if kind == "quadratic" or (kind == "auto" and r**2 < _MOST_PAIRS):
        forms += [replace(one, degree=2) for one in variants]
        if kind == "quadratic" or r**2 * (1 + 2 * variants[0].parameters) < _MOST_PAIRS:
            forms += [replace(one, degree=2, throughout=True) for one in variants if one.varies]
    trials.add(forms, stage=1)
    if kind in ("kernel", "auto"):
        scouts = [form for form in trials.found if not form.ignores_parameters]
        lead = trials.best(scouts) if scouts else variants[0]
        lead = replace(lead, degree=1, throughout=lead.varies)
        # A narrow kernel can learn each run by heart, as can one that magnifies weak coordinates.
        # One held-out run is too few to show that.
        is_thin = lead.varies and search.is_thin
        widths = _WIDTHS[:2] if is_thin else _WIDTHS
        kernels = [Kernel("matern", width, "none", False) for width in widths]
        trials.add(forms := [replace(lead, kernel=one) for one in kernels], stage=2)
        best = trials.best(forms)
        kernel = kernels[forms.index(best)]
        others = [] if is_thin else [replace(best, kernel=replace(kernel, scaling="std"))]
        others += [replace(best, degree=0), replace(best, throughout=False)]
        others += [replace(one, kernel=kernel, throughout=one.varies) for one in variants]
        trials.add([form for form in others if form != best], stage=3)
    return trials


def roll(terms: Terms, coefficients: Array, starts: Array, drive: Array, limit: float) -> Array:
    """(g, r, s, count + 1) the states of g steps (g, r, p). Once one passes the limit it is NaN.

    Args:
        starts: (r, s) where s rollouts begin.
        drive: (e, s, count) their inputs and parameters at each step in time.
    """
    (g, r, p), (e, s, count) = coefficients.shape, drive.shape
    states = np.full((count + 1, r + e, g, s), np.nan)
    states[0, :r], states[:-1, r:] = starts[:, None], drive.transpose(2, 0, 1)[:, :, None]
    for x, following in zip(states, states[1:, :r], strict=False):
        values = terms.values(x.reshape(r + e, -1)).reshape(p, g, s)
        following[:] = x[:r] + (coefficients @ values.swapaxes(0, 1)).swapaxes(0, 1)
        blown = ~(np.einsum("igs,igs->gs", following, following) <= limit**2)
        following[:, blown] = np.nan
        if blown.all():
            break
    return states[:, :r].transpose(2, 1, 3, 0)
