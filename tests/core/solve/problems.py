"""Small seeded problems, and the paper's formulas written plainly to check against."""

import numpy as np

from qmdask.core.solve.named_maps import feature_map
from qmdask.core.solve.problem import Coordinates

QUADRATIC = feature_map("quadratic")


def wave(k=240, n=200, width=0.04, noise=0.0, seed=0):
    """A bump that changes its speed and height, so that no two modes tie."""
    x, t = np.linspace(0, 1, n)[:, None], np.linspace(0, 1, k)
    bump = (1 + t) * np.exp(-(((x - 0.15 - 0.5 * t - 0.2 * t**2) / width) ** 2))
    return 2 + bump + noise * np.random.default_rng(seed).standard_normal((n, k))


def coordinates(train, *others, rank=None, centre=True):
    """The coordinates of each matrix in the modes of the first, by NumPy's SVD."""
    mean = train.mean(axis=1, keepdims=True) * centre
    modes, singular, _ = np.linalg.svd(train - mean, full_matrices=False)
    modes = modes[:, singular > 1e-13 * singular[0]][:, :rank]
    out = []
    for data in (train, *others):
        values = modes.T @ (data - mean)
        outside = np.sum((data - mean - modes @ values) ** 2, axis=0)
        out.append(Coordinates(values, outside, np.sum(data**2, axis=0)))
    return out


def split(data, **options):
    """Training, validation and test coordinates, interleaved."""
    return coordinates(data[:, ::2], data[:, 1::4], data[:, 3::4], **options)


def ridge(values, basis, features, gamma):
    """The weights and the objective, by one stacked least-squares solve."""
    z = basis.T @ values
    h = features.values(z)
    matrix = np.vstack([h.T, np.sqrt(gamma) * np.eye(len(h))])
    targets = np.vstack([(values - basis @ z).T, np.zeros((len(h), len(values)))])
    weights = np.linalg.lstsq(matrix, targets, rcond=1e-16)[0]
    return weights.T, np.sum((matrix @ weights - targets) ** 2)


def objective(values, modes, features, gamma):
    return ridge(values, np.eye(len(values))[:, list(modes)], features, gamma)[1]


def error(basis, weights, features, data):
    z = basis.T @ data.values
    residual = data.values - basis @ z - weights @ features.values(z)
    return np.sqrt((np.sum(residual**2) + data.outside.sum()) / data.energy.sum())
