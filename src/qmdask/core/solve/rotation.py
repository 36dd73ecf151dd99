"""Descent of the greedy objective over all orthonormal bases within the span of some modes.

The weights are eliminated: each basis is scored with its own best W, so the gradient needs no
derivative of W. This is variable projection on the Stiefel manifold.
"""

import numpy as np
from scipy import linalg, optimize

from qmdask.base import cores
from qmdask.base.arrays import Array, squares, thin_svd
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.ridge import factorise, rows_that_matter, without


def objective_and_gradient(
    values: Array, frame: Array, features: FeatureMap, gamma: float
) -> tuple[float, Array]:
    """The objective of the basis that orthonormalises ``frame`` (q, r), and its (q, r) gradient.

    ``frame`` is written in the first q of the ρ modes of ``values`` (ρ, k).
    """
    span, k = len(frame), values.shape[1]
    basis, stretch = _orthonormalise(frame)
    z = basis.T @ values[:span]
    q, triangle = factorise(features.values(z), gamma)
    fitted = cores.matmul(values, q[:k])
    fitted[:span] = without(basis, without(basis, fitted[:span]))
    weights = linalg.solve_triangular(triangle, fitted.T, check_finite=False).T

    objective = gamma * squares(weights).sum()
    gradient, cotangent = np.zeros(frame.shape), np.empty((len(triangle), k))

    def share_of(part: slice) -> tuple[float, Array]:
        residual = values[:, part] - fitted @ q[part].T
        residual[:span] -= basis @ z[:, part]
        cotangent[:, part] = weights.T @ residual
        return squares(residual).sum(), residual[:span] @ z[:, part].T

    for squared, slope in cores.each(share_of, cores.pieces(k, 2 * fitted.size, least=128)):
        objective += squared
        gradient -= 2 * slope
    gradient -= 2 * values[:span] @ features.pullback(z, cotangent).T
    # The chain rule through the QR factorisation of the frame.
    inner = np.tril(gradient.T @ basis)
    gradient -= basis @ (inner + np.tril(inner, -1).T)
    return float(objective), linalg.solve_triangular(stretch, gradient.T, check_finite=False).T


def rotate(
    values: Array, basis: Array, features: FeatureMap, gamma: float, span: int, steps: int
) -> Array:
    """A better (ρ, r) basis, from up to ``steps`` steps of L-BFGS within ``span`` modes."""
    span = max(span, np.flatnonzero(basis.any(axis=1))[-1] + 1)
    start = basis[:span]
    objective = objective_and_gradient(values, start, features, gamma)[0]
    if span == basis.shape[1] or objective == 0:
        return basis
    values = values[: max(span, rows_that_matter(values, objective))]

    singular = np.sqrt(squares(values[:span]))
    others = linalg.null_space(start.T)
    turn, size, _ = thin_svd(others.T * singular)
    others = others @ turn
    # Turning a basis vector towards another direction moves the residual in proportion to the
    # singular values of both. In these units a step of length 1 is about as large as the residual.
    scale = np.sqrt(objective / (size[:, None] ** 2 + squares(start.T * singular)))

    def frame(x: Array) -> Array:
        return start + others @ (scale * x.reshape(scale.shape))

    def evaluate(x: Array) -> tuple[float, Array]:
        value, gradient = objective_and_gradient(values, frame(x), features, gamma)
        return value / objective, (scale * (others.T @ gradient)).ravel() / objective

    options = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": 20, "ftol": 0, "gtol": 1e-9}
    still = np.zeros(scale.size)
    result = optimize.minimize(evaluate, still, jac=True, method="L-BFGS-B", options=options)
    return np.pad(_orthonormalise(frame(result.x))[0], ((0, len(basis) - span), (0, 0)))


def _orthonormalise(frame: Array) -> tuple[Array, Array]:
    """QR with a positive diagonal, which makes Q a smooth function of the frame."""
    basis, stretch = np.linalg.qr(frame)
    signs = np.sign(stretch.diagonal())
    return basis * signs, stretch * signs[:, None]
