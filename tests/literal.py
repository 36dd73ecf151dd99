"""The paper's method as it is printed, on all n rows, and seeded data to try it on."""

from dataclasses import dataclass

import numpy as np


def quadratic(z):
    return np.array([z[i] * z[j] for i in range(len(z)) for j in range(i, len(z))])


@dataclass
class Literal:
    indices: list
    basis: np.ndarray
    weights: np.ndarray
    mean: np.ndarray
    margin: float  # the smallest relative lead of a chosen mode over the runner-up

    def reconstruct(self, data):
        z = self.basis.T @ (data - self.mean[:, None])
        return self.mean[:, None] + self.basis @ z + self.weights @ quadratic(z)


def ridge(centred, basis, gamma):
    """W and the objective, by one stacked least-squares problem."""
    z = basis.T @ centred
    h, missed = quadratic(z), centred - basis @ z
    matrix = np.vstack([h.T, np.sqrt(gamma) * np.eye(len(h))])
    target = np.vstack([missed.T, np.zeros((len(h), len(centred)))])
    weights = np.linalg.lstsq(matrix, target, rcond=None)[0]
    return weights.T, np.sum((matrix @ weights - target) ** 2)


def algorithm_1(data, r, gamma, candidates):
    mean = data.mean(axis=1)
    centred = data - mean[:, None]
    modes = np.linalg.svd(centred, full_matrices=False)[0]
    chosen, margin = [], np.inf
    for _ in range(r):
        tried = [j for j in range(modes.shape[1]) if j not in chosen][:candidates]
        scores = [ridge(centred, modes[:, [*chosen, j]], gamma)[1] for j in tried]
        best, second = np.sort(scores)[:2]
        margin = min(margin, second / best - 1)
        chosen.append(tried[int(np.argmin(scores))])
    basis = modes[:, chosen]
    return Literal(chosen, basis, ridge(centred, basis, gamma)[0], mean, margin)


def pulse(n=300, k=60, seed=0, noise=1e-4):
    """A travelling bump that changes its speed and height, so that no two modes tie."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.random(k))
    x = np.linspace(0, 1, n)[:, None]
    bump = (1 + t) * np.exp(-(((x - 0.15 - 0.5 * t - 0.2 * t**2) / 0.06) ** 2))
    return 2 + x + bump + noise * rng.standard_normal((n, k))


def with_spectrum(n, k, values, seed=0):
    """An (n, k) matrix with zero row means and these singular values."""
    rng = np.random.default_rng(seed)
    left = np.linalg.qr(rng.standard_normal((n, len(values))))[0]
    right = np.linalg.qr(np.column_stack([np.ones(k), rng.standard_normal((k, len(values)))]))[0]
    return left * values @ right[:, 1:].T


def singular_values(data):
    return np.linalg.svd(data - data.mean(axis=1, keepdims=True), compute_uv=False)


def relative(approximation, data):
    return np.linalg.norm(approximation - data) / np.linalg.norm(data)


def assert_same_model(first, second, tolerance=1e-9):
    np.testing.assert_array_equal(first.indices, second.indices)
    for name in ("basis", "weights", "mean"):
        a, b = (getattr(model, name).compute(scheduler="threads") for model in (first, second))
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.nanmax(np.abs(b), initial=0))
