"""The ridge problem for the weights, min ‖(I − VVᵀ)Z − W h(VᵀZ)‖² + γ‖W‖², at a given basis.

Nothing here forms HHᵀ: on smooth data the features' condition number passes 1e12.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from qmdask.base import cores
from qmdask.base.arrays import EPS, TINY, Array, squares, thin_svd
from qmdask.base.reflection import Reflection
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.problem import Chart, Solution
from qmdask.errors import InputError

_LARGE = 2**16  # entries of a matrix, from which LAPACK's recursive QR is the faster


def damping(h: Array, gamma: float) -> Array:
    """√γ for each feature in h (..., k), but never below that feature's own round-off.

    The floor is what gives γ = 0 a meaning where features are dependent or outnumber snapshots.
    """
    size = squares(h)
    if not np.isfinite(size).all():
        raise InputError("The features overflow. Scale the data down, or use a lower degree.")
    return np.maximum(4 * EPS * np.sqrt(size), max(np.sqrt(gamma), 1e-150))


def factorise(h: Array, gamma: float) -> tuple[Array, Array]:
    """The QR factors of [Hᵀ; √γ·I] for H (p, k): Q (k + p, p) and R (p, p)."""
    stacked = np.hstack([h, np.diag(damping(h, gamma))]).T
    if stacked.size < _LARGE:
        return linalg.qr(stacked, mode="economic", overwrite_a=True, check_finite=False)
    reflection = Reflection.of(stacked)
    return reflection.basis(), reflection.triangle


def without(basis: Array, columns: Array) -> Array:
    """What is left of ``columns`` (ρ, k) outside the span of ``basis`` (ρ, r)."""
    return columns - basis @ (basis.T @ columns)


def stored_leak(values: Array, basis: Array) -> Array:
    """(r,) the round-off in each stored basis vector. A stored mode S·ψⱼ/σⱼ is off by ε·σ₁/σⱼ."""
    singular = np.sqrt(np.maximum(squares(values), TINY))
    return EPS * singular[0] * np.sqrt(squares(basis.T / singular))


def rows_that_matter(values: Array, objective: float) -> int:
    """How many leading modes hold all the energy but for a hundredth of ``objective``."""
    return int(np.count_nonzero(np.cumsum(squares(values)[::-1]) > 0.01 * objective))


def fit_chart(values: Array, chart: Chart, gamma: float) -> Solution:
    """The manifold with this chart and the best weights, for coordinates ``values`` (ρ, k)."""
    basis, features = chart.basis, chart.features
    p = features.size(basis.shape[1])
    if p == 0 or gamma == np.inf:
        return Solution(basis, np.zeros((len(basis), p)), features, np.inf)
    q, triangle = factorise(features.values(basis.T @ values), gamma)
    # Project before the ill-conditioned solve, and twice: it would magnify what is left over.
    targets = without(basis, without(basis, cores.matmul(values, q[: values.shape[1]])))
    weights = linalg.solve_triangular(triangle, targets.T, check_finite=False).T
    return Solution(basis, weights, features, gamma)


def fit_modes(values: Array, indices: Array, features: FeatureMap, gamma: float) -> Solution:
    """The manifold whose basis consists of the given modes."""
    chart = Chart.of_modes(values, indices, features)
    return replace(fit_chart(values, chart, gamma), indices=indices)


@dataclass(frozen=True)
class RidgePath:
    """The W that minimises ‖Y − W·H‖² + γ‖W‖² at every γ, from one SVD Hᵀ = right·σ·left.

    Attributes:
        fitted: Y·right.
    """

    right: Array
    singular: Array
    left: Array
    fitted: Array

    @classmethod
    def of(cls, h: Array, y: Array, cutoff: float | None = None) -> "RidgePath":
        """The path for H (p, k) and Y. A Y with fewer columns than H counts as padded with zeros.

        Args:
            cutoff: leave out singular values up to this share of the largest.
        """
        right, singular, left = thin_svd(h.T)
        if cutoff is not None:
            kept = singular > cutoff * singular[0]
            right, singular, left = right[:, kept], singular[kept], left[kept]
        return cls(right, singular, left, cores.matmul(y, right[: y.shape[1]]))

    def shrunk(self, gamma: float) -> Array:
        """W·leftᵀ at this γ."""
        return self.fitted * (self.singular / (self.singular**2 + gamma))

    def weights(self, gamma: float) -> Array:
        return self.shrunk(gamma) @ self.left
