"""Held-out snapshots, and the error that a stored model will have on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from qmdask.arrays import Array
from qmdask.reduced.features import FeatureMap
from qmdask.reduced.problem import Coordinates, Solution
from qmdask.reduced.ridge import EPS, batches, damping, squares, without

_STRIDE = 5  # a fold holds out every fifth snapshot
_ENOUGH = 40  # folds are added until this many snapshots have been held out


@dataclass(frozen=True)
class Fold:
    """Snapshots to fit to and snapshots to judge by, both in the modes of the former."""

    training: Coordinates
    held: Coordinates


def make_folds(training: Coordinates, validation: Coordinates | None, r: int) -> list[Fold]:
    """The validation data, or else splits of the training data whose rest has rank r or more.

    The first and last snapshot are never held out: in a time series they test extrapolation.
    """
    if validation is not None:
        return [Fold(training, validation)]
    k = training.values.shape[1]
    folds: list[Fold] = []
    for first in (2, 4, 1, 3, 5):
        held = np.arange(first, k - 1, _STRIDE)
        if len(held) and sum(len(fold.held.energy) for fold in folds) < _ENOUGH:
            folds.append(_split(training, held))
    return [fold for fold in folds if len(fold.training.values) >= r]


def _split(data: Coordinates, held: Array) -> Fold:
    """Centre and decompose the rest anew: modes that had seen the held-out part would flatter."""
    rest = np.delete(np.arange(data.values.shape[1]), held)
    values = data.values[:, rest]
    largest = np.linalg.norm(data.values[0])
    # Data that was left uncentred, or centred on a reference state, keeps its origin.
    centred = np.linalg.norm(data.values.sum(axis=1)) < 1e-6 * largest * np.sqrt(len(rest))
    mean = values.mean(axis=1, keepdims=True) * centred
    values -= mean

    rank = len(values)
    triangle: Any = np.zeros((0, rank))
    for part in batches(len(rest), rank, max(2**21, 4 * rank**2)):
        triangle = np.linalg.qr(np.vstack([triangle, values[:, part].T]), mode="r")
    modes, singular, _ = linalg.svd(triangle.T, full_matrices=False)
    modes = modes[:, singular > 16 * EPS * largest]
    for part in batches(len(rest), rank):
        values[: modes.shape[1], part] = modes.T @ values[:, part]

    others = data.values[:, held] - mean
    outside = data.outside[held] + squares(without(modes, others).T)
    return Fold(
        Coordinates(values[: modes.shape[1]], data.outside[rest], data.energy[rest]),
        Coordinates(modes.T @ others, outside, data.energy[held]),
    )


def _as_stored(fold: Fold, basis: Array) -> tuple[Array, Array]:
    """The held-out codes (r, k) as a stored model would give them, and what the basis misses.

    A stored mode is S·ψⱼ/σⱼ, so round-off of size ε·σ₁/σⱼ points it towards the other modes, and
    that share of what the basis misses leaks into its code. Noise of that size stands in for the
    leak, so that no choice can rely on digits that the stored model will not have.
    """
    singular, held = np.sqrt(squares(fold.training.values)), fold.held.values
    missed = without(basis, held)
    leak = EPS * singular[0] * np.sqrt(squares(basis.T / singular))
    noise = np.random.default_rng(0).standard_normal((basis.shape[1], held.shape[1]))
    return basis.T @ held + noise * np.outer(leak, np.sqrt(squares(missed.T))), missed


def held_out_error(fold: Fold, solution: Solution, features: FeatureMap) -> float:
    """The squared held-out error of a solution, with the linear encoder."""
    z, residual = _as_stored(fold, solution.basis)
    residual -= solution.weights @ features.values(z)
    return float(squares(residual).sum() + fold.held.outside.sum())


def held_out_errors(
    fold: Fold, basis: Array, features: FeatureMap, gammas: Sequence[float] | Array
) -> Array:
    """The squared held-out error at each γ, for one basis (ρ, r), from one SVD of the features."""
    values = fold.training.values
    z, targets = _as_stored(fold, basis)
    errors = np.full(len(gammas), squares(targets).sum())
    h = features.values(basis.T @ values)
    if len(h):
        floor = damping(h, 0.0).max() ** 2
        right, singular, left = linalg.svd(h.T, full_matrices=False, overwrite_a=True)
        fitted = without(basis, values @ right)
        rotated = left @ features.values(z)
        for i, gamma in enumerate(gammas):
            residual = (fitted * (singular / (singular**2 + max(gamma, floor)))) @ rotated
            residual -= targets
            errors[i] = squares(residual).sum()
    return errors + fold.held.outside.sum()


def relative(squared: Array | float, data: Sequence[Coordinates]) -> Array:
    """A squared error, summed over ``data``, as a relative error."""
    return np.sqrt(squared / max(sum(part.energy.sum() for part in data), np.finfo(float).tiny))
