"""Alternating minimisation (Geelen, Balzano and Willcox), as in the paper's appendix."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from qmdask.arrays import Array
from qmdask.reduced.encoders import gauss_newton
from qmdask.reduced.features import FeatureMap
from qmdask.reduced.problem import Solution


def alternating(
    values: Array,
    r: int,
    *,
    features: FeatureMap,
    gamma: float,
    columns: int,
    iterations: int | None,
    convergence: float | None,
    report: Callable[[str, int, int], None],
) -> Solution:
    """Minimise ‖S − V z − V̂ Ξ h(z)‖² + γ‖Ξ‖² over [V, V̂], Ξ and z in turn, from the leading modes.

    The coordinates z are free, so the manifold is fitted for the Gauss-Newton encoder.

    Args:
        values: (ρ, k) coordinates of S, by falling singular value.
        columns: q̄, the number of columns of V̂. At most ρ − r are used.
        iterations: the most rounds of the three steps; 15·r if None.
        convergence: stop once a round lowers the objective by less than this times ‖S‖²;
            1e-12 if None.

    Returns:
        W = V̂ Ξ, and as history the "objective" after each round.
    """
    iterations = 15 * r if iterations is None else iterations
    least_gain = (1e-12 if convergence is None else convergence) * np.sum(values**2)
    frame = np.eye(len(values), min(r + columns, len(values)))  # [V, V̂]
    if math.isinf(gamma) or frame.shape[1] == r or features.size(r) == 0:
        # Without a correction the leading modes are optimal already.
        weights = np.zeros((len(values), features.size(r)))
        history = {"objective": np.array([np.sum(values[r:] ** 2)])}
        return Solution(frame[:, :r], weights, gamma, history=history)

    z = values[:r]
    lifted = features.values(z)
    xi = _ridge(lifted, values[r : frame.shape[1]], gamma)
    fitted = np.vstack([z, xi @ lifted])
    objectives = [np.sum((values - frame @ fitted) ** 2) + gamma * np.sum(xi**2)]
    best = frame, xi
    for done in range(iterations):
        report("alternating", done, iterations)
        frame = _procrustes(values, fitted)
        targets = frame.T @ values
        xi = _ridge(lifted, targets[r:], gamma)
        z = _closest_points(xi, features, targets, z)
        lifted = features.values(z)
        fitted = np.vstack([z, xi @ lifted])
        objective = np.sum((values - frame @ fitted) ** 2) + gamma * np.sum(xi**2)
        gain = objectives[-1] - objective
        if gain > 0:  # every step descends, so anything else is round-off
            best = frame, xi
        objectives.append(min(objective, objectives[-1]))
        if gain <= least_gain:
            break
    report("alternating", iterations, iterations)
    frame, xi = best
    history = {"objective": np.array(objectives[1:])}
    return Solution(frame[:, :r], frame[:, r:] @ xi, gamma, history=history)


def _procrustes(values: Array, fitted: Array) -> Array:
    """The X with orthonormal columns that minimises ‖values − X·fitted‖."""
    product = values @ fitted.T
    try:
        left, _, right = np.linalg.svd(product, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer can fail on clusters of tiny values
        left, _, right = scipy.linalg.svd(product, full_matrices=False, lapack_driver="gesvd")
    return left @ right


def _ridge(lifted: Array, targets: Array, gamma: float) -> Array:
    """The Ξ that minimises ‖targets − Ξ·lifted‖² + γ‖Ξ‖², by a QR factorisation."""
    p = len(lifted)
    # A penalty below round-off changes nothing, except that it leaves the factor singular.
    penalty = max(math.sqrt(gamma), np.finfo(float).eps * float(np.linalg.norm(lifted))) or 1.0
    q, triangle = np.linalg.qr(np.vstack([lifted.T, penalty * np.eye(p)]))
    return scipy.linalg.solve_triangular(triangle, (targets @ q[:-p]).T).T


def _closest_points(xi: Array, features: FeatureMap, targets: Array, z: Array) -> Array:
    """Step 3. In the frame [V, V̂] the decoder is z ↦ [z; Ξ h(z)]."""
    r = len(z)
    weights = np.vstack([np.zeros((r, xi.shape[1])), xi])
    return gauss_newton(np.eye(len(targets), r), weights, features, targets, z)
