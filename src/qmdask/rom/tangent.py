"""Equations M·ṡ = f, projected on the manifold's tangent space, and their integration.

The decoder is B·c(z), with B = [V, W, mean] and c = [z; h(z); 1]. With D the model's metric, let
√D·B = Q·R. The Jacobian J then has the coordinates T = R·c′(z) in Q, and JᵀD(M·J·ż − f) = 0 needs
only products with Qᵀ√D. D is the identity if M holds the weights already.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import integrate, linalg, optimize

from qmdask.base.arrays import EPS, Array
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.gauss_newton import slopes_of
from qmdask.core.solve.problem import Decoder
from qmdask.errors import InputError, PredictionError

Integrator = Literal["auto", "DOP853", "RK45", "RK23", "Radau", "BDF", "LSODA"]

_WATCHED_STEPS, _LEAST_SHARE = 5000, 1e-3  # so many steps must cover this much of the interval
_ALIKE = 4.0  # the ratio of the longest to the shortest spacing of times that share a bound
_STIFF_STEPS = 200  # between two checks for stiffness

_Rate = Callable[[float, Array], Array]


@dataclass(frozen=True)
class Projected:
    """The equations, with Qᵀ√D·f = operator·c + Re(inputs·u). Columns follow those of B.

    Attributes:
        triangle: R, (m, r + p + 1).
        mass: Qᵀ√D·M·B, or None for the identity.
        operator: Qᵀ√D·A·B, with a constant forcing added to its last column.
        inputs: (m, len(u)), for the values u that a user's function returns.
        decoder: the rows of B that such a function takes.
    """

    triangle: Array
    mass: Array | None = None
    operator: Array | None = None
    inputs: Array | None = None
    decoder: Array | None = None

    def with_weights(self, r: int, change: Callable[[Array], Array]) -> "Projected":
        """The equations in other columns than W's, given the function that combines those."""

        of_b = ((name, x) for name, x in vars(self).items() if name != "inputs" and x is not None)
        return replace(self, **{name: with_weights(one, r, change) for name, one in of_b})

    def tangent(self, features: FeatureMap, z: Array) -> Array:
        """T at one point."""
        return tangent_of(self.triangle, features, len(z))(z)

    def rate(self, features: FeatureMap, r: int, function: Callable[..., Array] | None) -> _Rate:
        """ż(t, z). The user's function takes t, and the decoded rows if there are any."""
        tangent = tangent_of(self.triangle, features, r)
        inertia = None if self.mass is None else tangent_of(self.mass, features, r)

        def rate(t: float, z: Array) -> Array:
            c = coefficients_of(features, z)
            force = np.zeros(len(self.triangle)) if self.operator is None else self.operator @ c
            if function is not None and self.inputs is not None:
                u = function(t) if self.decoder is None else function(t, self.decoder @ c)
                force = force + (self.inputs @ u).real
            if inertia is None:
                return least_squares(tangent(z), force)
            tests = np.linalg.qr(tangent(z))[0].T
            return np.linalg.solve(tests @ inertia(z), tests @ force)

        return rate


def with_weights(matrix: Array, r: int, change: Callable[[Array], Array]) -> Array:
    """A linear image of B, with its columns for W changed."""
    linear, weights, mean = np.split(matrix, [r, -1], axis=1)
    return np.hstack([linear, change(weights), mean])


def evenly_spaced(times: Array) -> list[tuple[Array, float]]:
    """Stretches of the times whose spacings are alike, each with its shortest spacing.

    Neighbours share a time. One bound for all would make logarithmic times crawl.
    """
    stretches, first, shortest, longest = [], 0, np.inf, 0.0
    for i, wait in enumerate(np.diff(times).tolist()):
        if max(longest, wait) > _ALIKE * min(shortest, wait):
            stretches.append((times[first : i + 1], shortest))
            first, shortest, longest = i, wait, wait
        shortest, longest = min(shortest, wait), max(longest, wait)
    return [*stretches, (times[first:], shortest)]


def integrated(
    rate: _Rate, start: Array, times: Array, method: str, limit: float, **bounds: Any
) -> Array:
    """(r, len(times)) states. One whose norm passes ``limit`` has blown up.

    "auto" is DOP853, or LSODA if the equations prove stiff. At a small γ the manifold magnifies a
    step's error, and LSODA can lose four digits more. Radau loses fewer, but crawls where the
    round-off in a very stiff rate exceeds the tolerance.
    """

    def guarded(t: float, z: Array) -> Array:  # a solver's trial steps may go anywhere
        return rate(t, z) if z @ z < (1000 * limit) ** 2 else np.full(len(z), np.nan)

    out, done = np.empty((len(start), len(times))), 1
    out[:, 0] = start
    first = getattr(integrate, "DOP853" if method == "auto" else method)
    solver = first(guarded, times[0], start, times[-1], **bounds)
    while done < len(times):
        mark = solver.t
        for step in range(1, _WATCHED_STEPS + 1):
            if method == "auto" and step % _STIFF_STEPS == 0 and _is_stiff(rate, solver):
                # It starts again, since LSODA misses the stiffness once a transient has died.
                return integrated(rate, start, times, "LSODA", limit, **bounds)
            now, state = solver.t, solver.y.copy()
            if not _advanced(solver, limit):
                if not isinstance(solver, integrate.LSODA):
                    raise _stalled(now, "its integrator finds no next step")
                # At rest it cannot tell that the equations are stiff, and its first steps fail.
                solver = integrate.BDF(guarded, now, state, times[-1], **bounds)
                continue
            if (due := np.searchsorted(times, solver.t, side="right")) > done:
                out[:, done:due], done = solver.dense_output()(times[done:due]), int(due)
            if done == len(times):
                return out
        allowed = _WATCHED_STEPS * bounds["max_step"]
        if solver.t - mark < min(_LEAST_SHARE * (times[-1] - times[0]), allowed / 2):
            raise _stalled(solver.t, f"its steps are {solver.step_size or 0:.1e} long")
    return out


def _stalled(time: float, sign: str) -> PredictionError:
    return PredictionError.at(
        time,
        f"The prediction stalls at t = {time:.6g}: {sign}. Check that the equations are finite and "
        "smooth there. If they are stiff, pass method='LSODA'. Otherwise raise rtol=, or fit the "
        "model with a larger gamma=.",
    )


def _is_stiff(rate: _Rate, solver: Any) -> bool:
    """Whether a fast decay holds DOP853's step near its limit of stability, 6.4, for long."""
    if solver.t_bound - solver.t < _STIFF_STEPS * solver.step_size:
        return False
    nudge = np.sqrt(EPS) * (np.linalg.norm(solver.y) or 1.0)
    jacobian = optimize.approx_fprime(solver.y, partial(rate, solver.t), nudge)
    decay = -np.linalg.eigvals(np.nan_to_num(np.atleast_2d(jacobian))).real.min()
    return bool(decay * solver.step_size > 3)


def _advanced(solver: Any, limit: float) -> bool:
    """Take a step, and tell whether there was one. Passing the limit is a blow-up."""
    before = solver.t
    try:
        with np.errstate(over="ignore", invalid="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")
            solver.step()
    except InputError:
        raise
    except ValueError:  # an implicit method met NaN
        return False
    if solver.status == "failed" or solver.t == before or not np.isfinite(solver.y).all():
        return False
    if np.linalg.norm(solver.y) > limit:
        raise PredictionError.at(
            before,
            f"The prediction blows up at t = {before:.6g}. Check the equations and the start. If "
            "they are right, fit the model with a larger gamma=, or to snapshots like these.",
        )
    return True


def least_squares(matrix: Array, target: Array) -> Array:
    """Solve by the normal equations, twice as fast as by QR, wherever they keep nine digits."""
    gram = matrix.T @ matrix
    factor, solution, failed = linalg.lapack.dposv(gram, target @ matrix)
    if failed or not linalg.lapack.dpocon(factor, gram.trace())[0] > 1e-7:
        return linalg.lapack.dgels(matrix, target)[1][: len(gram)]
    return solution


def coefficients_of(features: FeatureMap, z: Array) -> Array:
    """c(z) at one point."""
    return np.concatenate([z, features.values(z[:, None])[:, 0], [1.0]])


def tangent_of(matrix: Array, features: FeatureMap, r: int) -> Callable[[Array], Array]:
    """The function from z to matrix·c′(z), for any linear image of B."""
    slopes = slopes_of(Decoder(matrix[:, :r], matrix[:, r:-1], features))
    return lambda z: slopes(z[None])[0].T
