"""The guard: for each point, it damps the directions of h(z) that training cannot support.

A small γ lets W use directions in which the training features hardly vary. A point off the training
curve has large parts in those, and W magnifies them by up to 1/√γ. With R = P·diag(d)·Qᵀ the
triangle of [Hᵀ; √γ·I], d falling, and L the limit of the leverage:

    u = Pᵀ·R⁻ᵀh,    c = cumsum(u²),    b = 1 + (L − 1)·min(1, L/c[-1]),    h̃ = Rᵀ·P·(min(1, b/c)·u)

c[-1] is the leverage, and up to L nothing changes. Beyond it, the well-determined directions
survive. W·Rᵀ is no larger than the training data, so W·h̃ is bounded wherever z lies.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from qmdask.base.arrays import Array, batches, squares, thin_svd
from qmdask.base.blas import one_blas_thread
from qmdask.core.solve.features import FeatureMap


@dataclass(frozen=True, eq=False)
class Guard:
    """The (p, p) triangle R of some training vectors, and the leverage up to which they hold."""

    factor: Array
    limit: float

    def leverage(self, h: Array) -> Array:
        """(k,) ‖R⁻ᵀh‖² for vectors (p, k). It is at most 1 for those of the training data."""
        return squares((self._inverse @ h).T)

    def acts_on(self, h: Array) -> Array:
        """The indices of the vectors (p, k) that lie beyond the limit."""
        return np.flatnonzero(self.leverage(h) > self.limit)

    def damped(self, h: Array) -> Array:
        """(p, k) h̃. A vector within the limit keeps its bits."""
        if not (far := self.acts_on(h)).size:
            return h
        out, (whitening, colouring) = h.copy(), self._frames
        for part in batches(len(far), len(h)):
            u = whitening @ h[:, far[part]]
            c, b = self._sums(u)
            out[:, far[part]] = colouring @ (u * (b / np.maximum(c, b)))
        return out

    def derivatives(self, h: Array, slopes: Array) -> Array:
        """From the (k, p, r) derivatives of h (p, k), which are overwritten, to those of h̃."""
        if not (far := self.acts_on(h)).size:
            return slopes
        whitening, colouring = self._frames
        u, du = whitening @ h[:, far], whitening @ slopes[far]
        u, c, b = (np.atleast_2d(one).T[..., None] for one in (u, *self._sums(u)))
        dc, larger = 2 * np.cumsum(u * du, axis=1), np.maximum(c, b)
        db = (1 - b) * dc[:, -1:] / c[:, -1:]
        dg = (c > b) * (db - b / larger * dc) / larger
        slopes[far] = colouring @ (b / larger * du + dg * u)
        return slopes

    def matrix_at(self, h: Array) -> Array | None:
        """The (p, p) matrix that damps one vector (p, 1). None if that is within the limit."""
        if not self.acts_on(h).size:
            return None
        whitening, colouring = self._frames
        c, b = self._sums(whitening @ h)
        return colouring @ (whitening * (b / np.maximum(c, b)))

    def exported(self) -> dict[str, Array]:
        """The arrays from which another program computes h̃."""
        (whitening, colouring), limit = self._frames, np.array(self.limit)
        return {"guard_whitening": whitening, "guard_colouring": colouring, "guard_limit": limit}

    @np.errstate(over="ignore")
    def _sums(self, u: Array) -> tuple[Array, Array]:
        """c (p, k) and b (k,), for whitened vectors beyond the limit."""
        c = np.cumsum(u**2, axis=0)
        return c, 1 + (self.limit - 1) * self.limit / c[-1]

    @cached_property
    def _inverse(self) -> Array:
        """R⁻ᵀ. SciPy's solve between NumPy's products would make their thread pools compete."""
        with one_blas_thread():
            return linalg.solve_triangular(self.factor, np.eye(len(self.factor))).T

    @cached_property
    def _frames(self) -> tuple[Array, Array]:
        """Pᵀ·R⁻ᵀ and its inverse. Qᵀ/d is the same, but loses features far below the largest."""
        with one_blas_thread():
            turn = thin_svd(self.factor)[0]
            return linalg.solve_triangular(self.factor, turn).T, self.factor.T @ turn


@dataclass(frozen=True, eq=False)
class Guarded(FeatureMap):
    """A fitted map behind its guard: the h of a decoder."""

    bare: FeatureMap
    guard: Guard

    def size(self, r: int) -> int:
        return len(self.guard.factor)

    def values(self, z: Array) -> Array:
        return self.guard.damped(self.bare.values(z))

    def jacobian(self, z: Array) -> Array:
        return self.guard.derivatives(self.bare.values(z), self.bare.jacobian(z))

    def exported(self, r: int) -> dict[str, Array]:
        return self.bare.exported(r) | self.guard.exported()
