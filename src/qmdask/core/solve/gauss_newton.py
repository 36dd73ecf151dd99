"""The nonlinear encoder: the point of the manifold that is closest to each snapshot."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import EPS, Array, batches
from qmdask.core.solve.features import QUADRATIC, FeatureMap
from qmdask.core.solve.guard import Guarded
from qmdask.core.solve.problem import Decoder

EncoderName = Literal["linear", "gauss-newton"]
_Slopes = Callable[[Array], Array]

_ATTEMPTS = 8  # dampings tried with one Jacobian


def gauss_newton(
    decoder: Decoder, targets: Array, start: Array, iterations: int = 20, tolerance: float = 1e-12
) -> Array:
    """Minimise ‖V z + W h(z) − target‖ for each target, by damped Gauss-Newton steps.

    A step is taken only if it lowers the error by more than round-off, so no snapshot ends worse
    than it started. The damping follows the problem's own curvature and has no units.

    Args:
        targets: (q, k).
        start: (r, k).
        iterations: the most Jacobians for each snapshot.
        tolerance: a snapshot is done once its error changes by less than this times its norm.

    Returns:
        (r, k) coordinates.
    """
    floats, slopes = decoder.r * sum(decoder.weights.shape), slopes_of(decoder)
    z = np.array(start.T, dtype=float, order="C")  # snapshots are rows, as batched algebra wants
    cores.each(
        lambda part: _descend(decoder, slopes, targets.T[part], z[part], iterations, tolerance),
        batches(len(z), floats, floats=2**19),
    )
    return z.T


def slopes_of(decoder: Decoder) -> _Slopes:
    """A function from (k, r) coordinates to the decoder's transposed Jacobians (k, r, q)."""
    basis, weights, features = decoder.basis, decoder.weights, decoder.features
    q, r = basis.shape
    if weights.shape[1] == 0:
        return lambda z: np.broadcast_to(basis.T, (len(z), r, q))

    def correction(z: Array, of: FeatureMap = features) -> Array:
        derivatives = of.jacobian(z.T).transpose(0, 2, 1)
        return (derivatives.reshape(len(z) * r, -1) @ weights.T).reshape(len(z), r, q)

    if isinstance(features, Guarded) and features.bare.is_quadratic:
        within = slopes_of(replace(decoder, features=features.bare))

        def guarded(z: Array) -> Array:
            slopes = within(z)
            if (far := features.guard.acts_on(features.bare.values(z.T))).size:
                slopes[far] = basis.T + correction(z[far])
            return slopes

        return guarded
    if not features.is_quadratic:
        return lambda z: basis.T + correction(z)
    # The Jacobian is affine in z. Tabulating it saves a factor of r/2 in work.
    at_zero = basis.T + correction(np.zeros((1, r)))
    table = np.vstack([correction(np.eye(r), QUADRATIC).reshape(r, -1), at_zero.ravel()])
    return lambda z: (np.column_stack([z, np.ones(len(z))]) @ table).reshape(len(z), r, q)


def _round_off(decoder: Decoder, z: Array) -> Array:
    """(k,) the size of the rounding errors in decoding (r, k) coordinates."""
    sizes = np.linalg.norm(np.hstack([decoder.basis, decoder.weights]), axis=0)
    return 2 * EPS * sizes @ np.abs(np.vstack([z, decoder.features.values(z)]))


def _descend(
    decoder: Decoder, slopes_at: _Slopes, targets: Array, z: Array, steps: int, tolerance: float
) -> None:
    """Improve the (k, r) coordinates z in place."""
    residual = np.ascontiguousarray(decoder.residual(targets.T, z.T).T)
    error, noise = np.linalg.norm(residual, axis=1), _round_off(decoder, z.T)
    enough = np.maximum(noise, tolerance * np.linalg.norm(targets, axis=1))
    damping = np.zeros(len(z))
    active = np.flatnonzero(error > noise)
    for _ in range(steps):
        if not active.size:
            return
        slopes = slopes_at(z[active])
        curvature = slopes @ slopes.transpose(0, 2, 1)
        descent = (slopes @ residual[active, :, None])[..., 0]
        before = error[active]
        waiting = np.arange(len(active))
        for _ in range(_ATTEMPTS):
            rows = active[waiting]
            step = _damped_step(curvature[waiting], descent[waiting], damping[rows])
            with np.errstate(over="ignore", invalid="ignore"):  # a wild step is just refused
                trial = decoder.residual(targets[rows].T, (z[rows] + step).T).T
                trial_error = np.linalg.norm(trial, axis=1)
                gain = error[rows] ** 2 - trial_error**2
            promise = np.vecdot(step, descent[waiting])
            damping[rows] = _adapted(damping[rows], step, gain, promise)
            better = trial_error < error[rows] - noise[rows]
            taken = rows[better]
            z[taken] += step[better]
            residual[taken], error[taken] = trial[better], trial_error[better]
            retry = ~better & (promise > error[rows] * enough[rows])
            waiting = waiting[retry]
            if not waiting.size:
                break
        going = before - error[active] > enough[active]
        going[waiting] = True
        active = active[going]


def _damped_step(curvature: Array, descent: Array, damping: Array) -> Array:
    """Solve (JᵀJ + damping·I)·step = Jᵀ·residual for a batch: (k, r, r), (k, r), (k,) to (k, r).

    The normal equations cost accuracy only in the step, which the next explicit residual mends.
    """
    r = descent.shape[1]
    diagonal = np.einsum("kii->ki", curvature)
    # The floor keeps a rank-deficient Jacobian solvable.
    floor = np.where(diagonal > 0, 4 * r * EPS * diagonal, 1.0)
    damped = curvature + (damping[:, None] + floor)[:, :, None] * np.eye(r)
    return np.linalg.solve(damped, descent[..., None])[..., 0]


def _adapted(damping: Array, step: Array, gain: Array, promise: Array) -> Array:
    """Less damping where a step gained what the linear model promised, and more where not."""
    length = np.vecdot(step, step)
    # The curvature along a step is the damping that would halve it.
    curvature = np.divide(promise, length, out=np.zeros_like(length), where=length > 0)
    kept = [gain > 0.75 * promise, gain > 0.4 * promise, gain > 0]
    return np.select(kept, [damping / 8, damping, damping + curvature / 2], damping + 2 * curvature)
