"""The errors of a solution on coordinates, and those that it will have once it is stored."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import Array, batches, least_squares, squares
from qmdask.core.solve.gauss_newton import EncoderName, gauss_newton
from qmdask.core.solve.holdout import Fold, Holdout
from qmdask.core.solve.problem import Chart, Coordinates, Decoder, Solution
from qmdask.core.solve.ridge import RidgePath, damping, stored_leak, without

USELESS = 0.7  # an error of this share of the fluctuations is hardly better than the mean's


def squared_error(solution: Solution, data: Coordinates, encoder: EncoderName = "linear") -> float:
    """‖Ŝ − S‖² for these snapshots, with the part of them that lies outside the modes."""
    leaked, decoder = data.leaked(solution.basis), solution.decoder

    def error_on(part: slice) -> float:
        values = data.values[:, part]
        z = solution.basis.T @ values
        noisy = z + leaked[:, part]
        if encoder == "gauss-newton" and solution.weights.any():
            z = noisy = gauss_newton(decoder, values, z)
        return squares(decoder.residual(values, z, noisy)).sum()

    parts = batches(data.values.shape[1], sum(solution.weights.shape), 2**19)
    return float(data.outside.sum() + sum(cores.each(error_on, parts)))


def errors_of(fold: Fold, solution: Solution) -> Array:
    """(k,) the squared error of each held-out snapshot, with a stored model's linear encoder."""
    held, noisy = fold.held.values, _as_stored(fold, solution.basis)[0]
    residual = solution.decoder.residual(held, solution.basis.T @ held, noisy)
    return squares(_less_chance_trend(residual, fold, solution, noisy).T) + fold.held.outside


def pod_errors_by_r(holdout: Holdout) -> Array:
    """The relative error of the first 1, 2, … modes, up to all that the folds know."""
    energies = np.zeros(max(len(fold.held.values) for fold in holdout.folds) + 1)
    for fold in holdout.folds:
        energies[: len(fold.held.values)] += squares(fold.held.values)
        energies[-1] += fold.held.outside.sum()
    known = min(fold.training.leading or len(energies) for fold in holdout.folds)
    return holdout.relative(np.cumsum(energies[:0:-1])[::-1, None])[:known]


def mean_error(holdout: Holdout) -> float:
    """The relative error of the mean over time alone, whether or not the data was centred."""
    pairs = [(fold.held, fold.training.values.mean(axis=1)) for fold in holdout.folds]
    errors = [squares(held.values.T - mean) + held.outside for held, mean in pairs]
    return float(holdout.relative(np.hstack(errors)))


def errors_by_gamma(holdout: Holdout, charts: Sequence[Chart], gammas: Array) -> Array:
    """(γ, k) the squared errors of a chart in each fold, from one SVD of its features."""
    parts = cores.each(partial(fold_errors_by_gamma, gammas=gammas), holdout.folds, charts)
    return np.hstack([np.empty((len(gammas), 0)), *parts])


def fold_errors_by_gamma(fold: Fold, chart: Chart, gammas: Array) -> Array:
    """`errors_by_gamma` in one fold."""
    values, basis, features = fold.training.values, chart.basis, chart.features
    z, targets = _as_stored(fold, basis)
    errors = np.tile(squares(targets.T), (len(gammas), 1))
    h = features.values(basis.T @ values)
    if len(h):
        without_weights = Decoder(basis, np.zeros((len(basis), len(h))), features)
        targets = _less_chance_trend(targets, fold, without_weights, z)
        floor = damping(h, 0.0).max() ** 2
        path = RidgePath.of(h, values)
        path = replace(path, fitted=without(basis, path.fitted))
        rotated = path.left @ features.values(z)  # once, since W·h = shrunk·(left·h) at each γ
        unreached = np.zeros(targets.shape[1])
        if len(basis) > 2 * len(rotated):  # the W of every γ has its columns in this span
            span, fitted = np.linalg.qr(path.fitted)
            inside = cores.matmul(span.T, targets)
            unreached = squares((targets - cores.matmul(span, inside)).T)
            path, targets = replace(path, fitted=fitted), inside

        def price(part: slice) -> None:
            for row, gamma in zip(errors[part], fold.share * np.array(gammas[part]), strict=True):
                residual = path.shrunk(max(gamma, floor)) @ rotated
                residual -= targets
                row[:] = unreached + squares(residual.T)

        cores.each(price, cores.pieces(len(gammas), len(targets) * rotated.size))
    return errors + fold.held.outside


def _less_chance_trend(residual: Array, fold: Fold, decoder: Decoder, z: Array) -> Array:
    """A held-out residual (ρ, k) at z, as it would be after a fit to all of the fold's snapshots.

    A sample's residual correlates with its z by chance, which a map that `detrends` cannot fit.
    """
    if fold.share == 1 or not decoder.features.detrends:
        return residual
    values = fold.training.values
    own = decoder.basis.T @ values
    return residual - least_squares(decoder.residual(values, own), own) @ z


def _as_stored(fold: Fold, basis: Array) -> tuple[Array, Array]:
    """The held-out codes (r, k) as a stored model would give them, and what the basis misses.

    Round-off points a stored mode towards the other modes, so that a share of what the basis
    misses leaks into its code. Noise of that size stands in for the leak, so that no choice can
    rely on digits that the stored model will not have.
    """
    held = fold.held.values
    missed, leak = without(basis, held), stored_leak(fold.training.values, basis)
    noise = np.random.default_rng(0).standard_normal((basis.shape[1], held.shape[1]))
    z = basis.T @ held + fold.held.leaked(basis)
    return z + noise * np.outer(leak, np.sqrt(squares(missed.T))), missed
