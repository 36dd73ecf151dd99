"""How far coordinates lie from those that a model was trained on.

With R the triangle of [Hᵀ; √γ·I], the leverage ‖R⁻ᵀh(z)‖² is at most 1 on every training snapshot.
Its root bounds how much W h(z) magnifies an error in the training data. Where W = 0, z itself
stands in for the features.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qmdask.base.arrays import Array, batches, squares
from qmdask.base.record import Record
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.holdout import every_fifth
from qmdask.core.solve.problem import Coordinates, Solution
from qmdask.core.solve.ridge import damping, stored_leak

_FAR = 30.0  # a leverage that harmless snapshots seldom pass, where training ones have at most 1
_OFF_THE_BASIS = 3.0  # times the most that V misses of a training snapshot
_DENSE = 20  # snapshots for each feature, from which the gaps between them do not matter
_SHARE = 0.2  # single snapshots reach 1e7 in harmless cases, so the alarm asks for this many


@dataclass(frozen=True)
class Novelty:
    """What a model keeps of its training coordinates.

    Attributes:
        factor: the triangle R.
        limit: the leverage above which a snapshot counts as far outside.
        remainder: the squared norm outside V that does so too. z alone does not show it.
    """

    factor: Array
    limit: float
    remainder: float

    def to_record(self) -> Record:
        limits = np.array([self.limit, self.remainder])
        return Record.of(novelty_factor=self.factor, novelty_limits=limits)

    @classmethod
    def from_record(cls, record: Record) -> "Novelty":
        return cls(record["novelty_factor"], *map(float, record["novelty_limits"]))

    @classmethod
    def of(cls, training: Coordinates, solution: Solution) -> "Novelty":
        """The novelty of a solution whose coordinates are z = Vᵀs."""
        features, gamma, z = solution.features, solution.gamma, solution.basis.T @ training.values
        pod = solution.notes.held_out_pod_error
        h = _regressors(z, features, gamma)
        # What a stored encoder's round-off does to the features is not new.
        blur = _regressors(z + _round_off(training, solution.basis), features, gamma) - h
        floor = np.sqrt(squares(blur) * len(h) / h.shape[1])
        penalty = np.maximum(damping(h, gamma if gamma < np.inf else 0.0), floor)
        usual = max(
            np.max(remainders(squares(training.values.T) + training.outside, z)),
            (np.inf if pod is None else pod[0]) ** 2 * training.energy.mean(),
            1e-6 * np.max(squares(z.T)),  # a difference of norms resolves little less
        )
        limit = _limit(z, features, gamma, penalty)
        return cls(_triangle(h, penalty), limit, _OFF_THE_BASIS**2 * usual)

    @classmethod
    def of_samples(cls, z: Array, k: int, features: FeatureMap, gamma: float) -> "Novelty":
        """The novelty under any encoder, from one or more noisy draws of k snapshots' z."""
        h = _regressors(z, features, gamma) * np.sqrt(k / z.shape[1])
        penalty = damping(h, gamma if gamma < np.inf else 0.0)
        return cls(_triangle(h, penalty), _limit(z, features, gamma, penalty), np.inf)

    def measure(self, z: Array, features: FeatureMap, gamma: float) -> Array:
        """(k,) the leverage of coordinates (r, k)."""
        out = np.empty(z.shape[1])
        with np.errstate(over="ignore", invalid="ignore"):
            for part in batches(len(out), len(self.factor)):
                h = _regressors(z[:, part], features, gamma)
                whitened = linalg.solve_triangular(self.factor, h, "T", check_finite=False)
                out[part] = squares(whitened.T)
                if gamma < np.inf:
                    out[part] = features.novelty(z[:, part], h, out[part], gamma)
        return np.where(np.isnan(out), np.inf, out)

    def alarm(self, leverage: Array, remainder: Array | None) -> str:
        """A sentence that says so if these snapshots lie far outside, and else none."""
        if np.mean(far := leverage > self.limit) > _SHARE:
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
        h = _regressors(rest, own, gamma)
        floor = penalty if len(h) == len(penalty) else damping(h, gamma)
        found.append(Novelty(_triangle(h, floor), _FAR, np.inf).measure(z[:, held], own, gamma))
    return max(_FAR, float(np.quantile(np.hstack(found), 1 - _SHARE))) if found else _FAR


def _triangle(h: Array, penalty: Array) -> Array:
    stacked = np.hstack([h, np.diag(penalty)]).T
    return linalg.qr(stacked, mode="raw", overwrite_a=True, check_finite=False)[1]


def _regressors(z: Array, features: FeatureMap, gamma: float) -> Array:
    return z if gamma == np.inf else features.values(z)


def _round_off(training: Coordinates, basis: Array) -> Array:
    """(r, k) noise of the size of a stored model's errors in z."""
    leak = 4 * stored_leak(training.values, basis)
    noise = np.random.default_rng(0).standard_normal((len(leak), len(training.energy)))
    return noise * np.outer(leak, np.sqrt(training.energy))
