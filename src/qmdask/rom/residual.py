"""A user's equations on some rows, and the implicit steps that minimise their residual there.

A trapezoidal step from s to s⁺ has the residual M·(s⁺ − s) − dt/2·(f(t, s) + f(t + dt, s⁺)).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qmdask.base.arrays import EPS, Array, real_rows, squares
from qmdask.base.blas import one_blas_thread
from qmdask.core.model.info import ModelParts
from qmdask.core.solve.features import FeatureMap
from qmdask.errors import InputError, PredictionError
from qmdask.rom.clock import EVEN
from qmdask.rom.projecting import decoder_of
from qmdask.rom.tangent import coefficients_of, least_squares, tangent_of, with_weights

Equations = Callable[[Array], tuple[Callable[..., Any], Any]]

_MOST_ITERATIONS, _SAME_JACOBIAN = 40, 4  # of a step, and those that share a Jacobian
_SETTLED = 1e-3  # a correction of this share of the step's length is the last


@dataclass(frozen=True)
class Restriction:
    """What ``equations`` gives for some rows: f, which is checked when called, and its stencil."""

    rows: Array
    stencil: Array
    function: Callable[..., Any]

    @classmethod
    def of(cls, equations: Equations, rows: Array, n: int) -> "Restriction":
        try:
            function, stencil = equations(rows.copy())
        except Exception as error:
            raise InputError(
                f"equations(rows) must return (f, stencil) for any rows, and failed: {error!r}."
            ) from error
        stencil = np.asarray(stencil)
        is_list = stencil.ndim == 1 and stencil.dtype.kind in "iu" and np.isin(rows, stencil).all()
        if not (
            is_list and (stencil[1:] > stencil[:-1]).all() and 0 <= stencil[0] <= stencil[-1] < n
        ):
            raise InputError(
                f"The stencil that equations(rows) returns must list rows from 0 to {n - 1}, "
                "sorted and each once, with the given rows among them. Take it from numpy.unique."
            )
        return cls(rows, stencil.astype(np.intp), function)

    def __call__(self, t: float, states: Array, parameters: Array | None) -> Array:
        try:
            values = np.asarray(self.function(t, states, parameters))
        except Exception as error:
            raise InputError(
                f"f(t, s, parameters) failed at t = {t:.6g}: {error!r}. Its s has shape "
                f"{states.shape}: a row for each of the stencil's, and a column for each state."
            ) from error
        shape = len(self.rows), states.shape[1]
        if values.shape != shape or values.dtype.kind not in "biuf" + states.dtype.kind:
            raise InputError(
                f"f(t, s, parameters) returned {values.dtype} values of shape {values.shape}. It "
                f"must return numbers like those of s, of shape {shape}: its rows, for each state."
            )
        return values


@dataclass(frozen=True)
class SampledRows:
    """All that a step needs of the model and of M, on some rows.

    Attributes:
        weights: of the cubature, for each of the ``rows``.
        factors: for each row's residual. They hold its weight and the model's inner product.
        decoder: the rows of B on the ``stencil``, and below them the rows of M·B.
    """

    rows: Array
    weights: Array
    factors: Array
    stencil: Array
    decoder: Array

    @classmethod
    def of(cls, model: ModelParts, on: Restriction, weights: Array, mass: Any) -> "SampledRows":
        """Read these rows, given their rows of M. Each is divided by its mass, as in ṡ = M⁻¹f."""
        info, own = model.info, model.rows.only("mean", "metric").take(on.rows).load()
        needed = on.stencil if mass is None else np.union1d(on.stencil, mass.indices)
        decoder = decoder_of(info.weights, model.rows.decoder.take(needed))
        decoder = with_weights(decoder, info.r, info.weights.expanded)
        factors = np.sqrt(weights * own.get("metric", 1))
        if mass is None:
            inertia = decoder[np.searchsorted(needed, on.rows)]
        else:
            inertia, sizes = mass[:, needed] @ np.nan_to_num(decoder), abs(mass).sum(axis=1)
            factors = factors / np.where(sizes > 0, sizes, 1)
        decoder = np.vstack([decoder[np.searchsorted(needed, on.stencil)], inertia])
        return cls(on.rows, weights, factors, on.stencil, decoder)


@dataclass(frozen=True)
class Residual:
    """The residual on sampled rows, as a function of r coordinates."""

    sampled: SampledRows
    f: Restriction
    features: FeatureMap
    r: int

    def terms(self, t: float, z: Array, parameters: Array | None) -> tuple[Array, Array]:
        """M·s and f(t, s) on the rows, times their factors."""
        s, inertia = self._parts(self.sampled.decoder @ coefficients_of(self.features, z))
        factors = self.sampled.factors
        return factors * inertia, factors * self.f(t, s[:, None], parameters)[:, 0]

    def linearised(
        self, t: float, z: Array, parameters: Array | None, dt: float
    ) -> tuple[Array, Array, Array]:
        """The `terms`, and the residual's Jacobian in z, by differences in one call of f."""
        s, inertia = self._parts(self.sampled.decoder @ coefficients_of(self.features, z))
        tangent, slopes = self._parts(self._tangent(z))
        size = np.sqrt(np.nansum(np.abs(s) ** 2)) or 1.0
        nudges = np.sqrt(EPS) * size / np.sqrt(squares(real_rows(tangent).T)).clip(EPS)
        states = np.empty((len(s), self.r + 1), s.dtype)
        states[:, 0], states[:, 1:] = s, s[:, None] + nudges * tangent
        rates, factors = self.f(t, states, parameters), self.sampled.factors
        jacobian = slopes - (rates[:, 1:] - rates[:, :1]) * (dt / 2 / nudges)
        return factors * inertia, factors * rates[:, 0], factors[:, None] * jacobian

    def rollout(
        self, start: Array, times: Array, dt: float, parameters: Array | None, limit: float
    ) -> Array:
        """(r, len(times)) states. Between two times it takes equal steps of at most dt."""
        states, z, pace = [start], start, np.zeros(self.r)
        with np.errstate(all="ignore"), one_blas_thread():
            inertia, rate = self.terms(times[0], z, parameters)
            if not np.isfinite(rate).all():
                raise InputError("f gives NaN or infinity at z0. Check z0 and the parameters.")
            for first, last in zip(times.tolist(), times[1:].tolist(), strict=False):
                count = max(int(np.ceil((last - first) / dt - EVEN)), 1)
                h = (last - first) / count
                for t in (first + h * (i + 1) for i in range(count)):
                    known = inertia + h / 2 * rate
                    new, inertia, rate = self._step(t, h, z, z + h * pace, known, parameters)
                    z, pace = new, (new - z) / h
                    if not z @ z <= limit**2:
                        raise PredictionError.at(
                            t, f"The prediction blows up at t = {t:.6g}. {_FIX}"
                        )
                states.append(z)
        return np.transpose(states)

    def _step(
        self, t: float, dt: float, last: Array, z: Array, known: Array, parameters: Array | None
    ) -> tuple[Array, Array, Array]:
        """The coordinates at t and their `terms`, by Gauss-Newton iterations from a guess z."""
        best, least = last, np.inf
        for i in range(_MOST_ITERATIONS):
            if i % _SAME_JACOBIAN == 0 or least == np.inf:
                inertia, rate, jacobian = self.linearised(t, z, parameters, dt)
            else:
                inertia, rate = self.terms(t, z, parameters)
            residual = real_rows(inertia - dt / 2 * rate - known)
            if (
                not (size := float(residual @ residual)) <= 2 * least
                or not np.isfinite(jacobian).all()
            ):
                z = (z + best) / 2
                continue
            best, least, change = z, size, least_squares(real_rows(jacobian), residual)
            reach = _SETTLED**2 * squares(z - last) + EPS * squares(z)
            if i and change @ change <= reach:
                return z, inertia, rate
            z = z - change
        raise PredictionError.at(t, f"The step to t = {t:.6g} does not converge. {_FIX}")

    def _parts(self, values: Array) -> tuple[Array, Array]:
        return values[: len(self.sampled.stencil)], values[len(self.sampled.stencil) :]

    @cached_property
    def _tangent(self) -> Callable[[Array], Array]:
        return tangent_of(np.nan_to_num(self.sampled.decoder), self.features, self.r)


_FIX = "Try a shorter dt=, more rows=, or a model with a larger gamma=."
