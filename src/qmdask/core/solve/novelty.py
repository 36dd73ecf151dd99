"""How far coordinates lie from those that a model was trained on.

With R the triangle of [Hᵀ; √γ·I], the leverage ‖R⁻ᵀh(z)‖² is at most 1 on every training snapshot.
Its root bounds how much W h(z) magnifies an error in the training data. Where W = 0, z itself
stands in for the features.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qmdask.base import cores, lapack
from qmdask.base.arrays import EPS, Array, batches, squares
from qmdask.base.record import Record
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.guard import Guard
from qmdask.core.solve.holdout import every_fifth
from qmdask.core.solve.problem import Chart, Coordinates, Solution
from qmdask.core.solve.ridge import damping, factorise, stored_leak, without

_FAR = 30.0  # a leverage that harmless snapshots seldom pass, where training ones have at most 1
_OFF_THE_BASIS = 3.0  # times the most that V misses of a training snapshot
_DENSE = 20  # snapshots for each feature, from which the gaps between them do not matter
_NEGLIGIBLE = 1e-6  # of the training coordinates' norm, in a linear model
_RIGHT = 0.1  # the share of V's error that W h(z) may leave, and still count as right
_SHARE = 0.2  # single snapshots reach 1e7 in harmless cases, so the alarm asks for this many


@dataclass(frozen=True)
class Novelty:
    """What a model keeps of its training coordinates.

    Attributes:
        support: the triangle R, and the leverage above which a snapshot counts as far outside.
        remainder: the squared norm outside V that does so too. z alone does not show it.
    """

    support: Guard
    remainder: float = np.inf

    def to_record(self) -> Record:
        limits = np.array([self.support.limit, self.remainder])
        return Record.of(novelty_factor=self.support.factor, novelty_limits=limits)

    @classmethod
    def from_record(cls, record: Record) -> "Novelty":
        limit, remainder = record["novelty_limits"].tolist()
        return cls(Guard(record["novelty_factor"], limit), remainder)

    @classmethod
    def of(cls, training: Coordinates, solution: Solution) -> "Novelty":
        """The novelty of a solution whose coordinates are z = Vᵀs."""
        z, pod = solution.basis.T @ training.values, solution.notes.held_out_pod_error
        usual = max(
            np.max(remainders(squares(training.values.T) + training.outside, z)),
            (np.inf if pod is None else pod[0]) ** 2 * training.energy.mean(),
            1e-6 * np.max(squares(z.T)),  # a difference of norms resolves little less
        )
        support = solution.guard or support_of(training, solution.chart, solution.gamma)
        return cls(support, _OFF_THE_BASIS**2 * usual)

    def measure(self, z: Array, features: FeatureMap, gamma: float) -> Array:
        """(k,) the novelty of coordinates (r, k), under the map without its guard."""
        out = np.empty(z.shape[1])
        with np.errstate(over="ignore", invalid="ignore"):
            for part in batches(len(out), len(self.support.factor)):
                h = _terms(z[:, part], features, gamma)
                out[part] = self.support.leverage(h)
                if gamma < np.inf:
                    out[part] = features.novelty(z[:, part], h, out[part], gamma)
        return np.where(np.isnan(out), np.inf, out)

    def alarm(self, leverage: Array, remainder: Array | None) -> str:
        """A sentence that says so if these snapshots lie far outside, and else none."""
        if np.mean(far := leverage > self.support.limit) > _SHARE:
            sign = (
                f"the novelty is about {np.median(leverage[far]):.1e}, where training snapshots "
                "have 1 or less. The model extrapolates there, and may be inaccurate."
            )
        elif remainder is not None and np.mean(far := remainder > self.remainder) > _SHARE:
            factor = _OFF_THE_BASIS * np.sqrt(np.median(remainder[far]) / self.remainder)
            sign = f"the basis misses {factor:.1f} times as much as it does of training snapshots."
        else:
            return ""
        which = f"{far.sum():,} of {len(far):,} snapshots lie"
        which = which if len(far) > 1 else "The snapshot lies"
        return f"{which} far outside the training data: {sign}"


def support_of(training: Coordinates, chart: Chart, gamma: float) -> Guard:
    """The triangle and the limit of a chart whose coordinates are z = Vᵀs."""
    features, z = chart.features, chart.basis.T @ training.values
    h = _terms(z, features, gamma)
    # What a stored encoder's round-off does to the features is not new.
    blur = _terms(z + _round_off(training, chart.basis), features, gamma) - h
    floor = np.sqrt(squares(blur) * len(h) / h.shape[1])
    penalty = np.maximum(_penalty(h, gamma), floor)
    triangle, *limits = cores.together(
        partial(_triangle, h, penalty),
        partial(_limit, z, features, gamma, penalty),
        partial(_proven, training, chart, gamma),
    )
    return Guard(triangle, max(limits))


def reaches_far(training: Coordinates, chart: Chart, gamma: float, others: Coordinates) -> bool:
    """Whether the chart's guard may act on any of the others. It is cheaper than `support_of`."""
    h, new = (chart.features.values(chart.basis.T @ one.values) for one in (training, others))
    return bool(Guard(_triangle(h, damping(h, gamma)), _FAR).acts_on(new).size)


def support_of_samples(z: Array, k: int, features: FeatureMap, gamma: float) -> Guard:
    """`support_of` under any encoder, from one or more noisy draws of k snapshots' z."""
    h = _terms(z, features, gamma) * np.sqrt(k / z.shape[1])
    penalty = _penalty(h, gamma)
    return Guard(_triangle(h, penalty), _limit(z, features, gamma, penalty))


def remainders(centred: Array, z: Array) -> Array:
    """(k,) the squared norms outside V, from those of the centred snapshots, to a few digits."""
    return np.maximum(centred - squares(z.T), 0)


def _limit(z: Array, features: FeatureMap, gamma: float, penalty: Array) -> float:
    """The leverage that is far outside, even beside that in the gaps between few snapshots.

    Training snapshots that are left out, a fifth at a time, stand for the points in those gaps.
    """
    found = []
    for held in every_fifth(np.arange(z.shape[1])) if z.shape[1] < _DENSE * len(penalty) else ():
        rest = np.delete(z, held, axis=1)
        own = features.fitted_to(z, rest, gamma)
        h = _terms(rest, own, gamma)
        floor = penalty if len(h) == len(penalty) else damping(h, gamma)
        found.append(Novelty(Guard(_triangle(h, floor), _FAR)).measure(z[:, held], own, gamma))
    return max(_FAR, float(np.quantile(np.hstack(found), 1 - _SHARE))) if found else _FAR


def _proven(training: Coordinates, chart: Chart, gamma: float) -> float:
    """The leverage up to which W h(z) proves right on every snapshot that is left out alone.

    On exact data that covers the ends of a run, where a single step takes the leverage to 1e4 or
    more. Leaving out a snapshot of leverage ℓ divides that, and its residual, by 1 − ℓ.
    """
    if gamma == np.inf:
        return 0.0
    values, basis = training.values, chart.basis
    terms = (chart.features.regressors(values) or chart.features).values(basis.T @ values)
    q = factorise(terms, gamma)[0][: values.shape[1]]
    left = np.maximum(1 - squares(q), EPS)
    if not (edges := np.flatnonzero(left < 1 / _FAR)).size:
        return 0.0
    missed = without(basis, values[:, edges])
    errors = (
        squares((missed - without(basis, cores.matmul(values, q)) @ q[edges].T).T)
        + training.outside[edges]
    )
    is_right = errors < (_RIGHT * left[edges]) ** 2 * squares(missed.T)
    proven = left[edges] > left[edges][~is_right].max(initial=0)  # none fails at a lower leverage
    return float(np.max(1 / left[edges][proven], initial=0))


def _penalty(h: Array, gamma: float) -> Array:
    """√γ for each of the terms. Without a W nothing magnifies z, so its tiny parts do not count."""
    return damping(h, gamma if gamma < np.inf else _NEGLIGIBLE**2 * squares(h).sum())


def _triangle(h: Array, penalty: Array) -> Array:
    return lapack.geqrt(np.asfortranarray(np.hstack([h, np.diag(penalty)]).T))


def _terms(z: Array, features: FeatureMap, gamma: float) -> Array:
    return z if gamma == np.inf else features.values(z)


def _round_off(training: Coordinates, basis: Array) -> Array:
    """(r, k) noise of the size of a stored model's errors in z."""
    leak = 4 * stored_leak(training.values, basis)
    noise = np.random.default_rng(0).standard_normal((len(leak), len(training.energy)))
    return noise * np.outer(leak, np.sqrt(training.energy))
