"""What the selection of modes regresses on: terms that a new mode only adds to."""

from abc import ABC, abstractmethod

import numpy as np

from qmdask.base.arrays import Array


class Regressors(ABC):
    """Nested terms of r coordinates, which let one factorisation grow with the basis.

    Their ridge regression is that of a `FeatureMap`, but no decoder needs to have them.
    """

    @abstractmethod
    def size(self, r: int) -> int:
        """The number of terms for r coordinates."""

    @abstractmethod
    def values(self, z: Array) -> Array:
        """(r, k) coordinates to (size, k) terms."""

    @abstractmethod
    def added(self, chosen: Array) -> tuple[Array, Array]:
        """The a terms that a new mode x adds to those of the ``chosen`` coordinates (i, k).

        Returns powers (a,) and cofactors (a, k): term l is x**powers[l] * cofactors[l]. Their
        order is such that one more chosen mode only appends to them.
        """

    def in_mode_order(self, z: Array) -> Array:
        """The terms of z (r, k), in the order in which the modes add them."""
        added = (multiply_out(z[[i]], *self.added(z[:i]))[0] for i in range(len(z)))
        return np.vstack([self.values(z[:0]), *added])


def multiply_out(modes: Array, powers: Array, cofactors: Array) -> Array:
    """(m, a, k) the terms of `Regressors.added` for each of m modes (m, k)."""
    out = modes[:, None] * cofactors
    for row in np.flatnonzero(powers > 1):
        out[:, row] *= modes ** (int(powers[row]) - 1)
    return out
