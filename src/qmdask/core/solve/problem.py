"""What goes into a solve and what comes out, all in a small orthonormal basis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import TINY, Array, batches, squares
from qmdask.base.timeline import Timeline
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.guard import Guard, Guarded
from qmdask.core.solve.history import Notes


@dataclass(frozen=True)
class Decoder:
    """V as ``basis`` (q, r) and W as ``weights`` (q, p), both written in q orthonormal vectors."""

    basis: Array
    weights: Array
    features: FeatureMap

    @property
    def r(self) -> int:
        return self.basis.shape[1]

    def residual(self, targets: Array, z: Array, noisy_z: Array | None = None) -> Array:
        """(q, k) targets − V z − W h(z). Errors come from here: a difference of norms loses digits.

        Args:
            noisy_z: z with an encoder's errors, which matter only where W h(z) magnifies them.
        """
        residual = self.basis @ z
        np.subtract(targets, residual, out=residual)
        for part in batches(z.shape[1], sum(self.weights.shape)):
            h = self.features.values((z if noisy_z is None else noisy_z)[:, part])
            residual[:, part] -= cores.matmul(self.weights, h)
        return residual


@dataclass(frozen=True)
class Distances:
    """How far decoded coordinates are from k known snapshots, without decoding n rows.

    Attributes:
        targets: (q, k) the centred snapshots, in the decoder's q orthonormal vectors.
        outside: (k,) the squared norm of each snapshot's part outside those vectors.
        energy: (k,) the squared norm of each whole snapshot before centring.
    """

    decoder: Decoder
    targets: Array
    outside: Array
    energy: Array

    def each(self, z: Array, columns: Array) -> Array:
        """The squared error of each column of z. It is infinite where z is not finite."""
        errors, is_finite = self.outside[columns], np.isfinite(z).all(axis=0)
        z = np.where(is_finite, z, 0)
        for part in batches(len(columns), sum(self.decoder.weights.shape)):
            residual = self.decoder.residual(self.targets[:, columns[part]], z[:, part])
            errors[part] += squares(residual.T)
        return np.where(is_finite, errors, np.inf)

    def squared(self, z: Array, columns: Array) -> float:
        """The squared error of (r, len(columns)) coordinates. It is infinite if any of them is."""
        return float(self.each(z, columns).sum()) if np.isfinite(z).all() else np.inf

    def relative(self, z: Array, columns: Array) -> Array:
        """(2,) the error of z relative to the snapshots, and to the snapshots less the mean."""
        centred = squares(self.targets[:, columns]).sum() + self.outside[columns].sum()
        norms = np.maximum([self.energy[columns].sum(), centred], TINY)
        return np.sqrt(self.squared(z, columns)) / np.sqrt(norms)


@dataclass(frozen=True)
class Leak:
    """A part of the snapshots that was discarded before their modes were known.

    That part need not lie outside the modes, so it moves a snapshot's z.

    Attributes:
        directions: (ρ, s) random combinations of the discarded parts, in U. Their squared norms
            before that projection add up to about 1.
        sizes: (k,) the norm of each snapshot's discarded part.
    """

    directions: Array
    sizes: Array


@dataclass(frozen=True)
class Coordinates:
    """Centred snapshots, written in the ρ left singular vectors U of the training data.

    Attributes:
        values: (ρ, k). For the training data the rows are orthogonal, with norms σ₁ ≥ σ₂ ≥ …,
            as far as ``leading`` says.
        outside: (k,) squared norm of each snapshot's part outside the span of U.
        energy: (k,) squared norm of each snapshot before centring. A relative error is the
            root of a squared error over the sum of these.
        timeline: what their source says of their order, if that is known.
        leak: only if a part of them was discarded before the decomposition.
        leading: if it is given, only so many rows need be modes. The others, the *tail*, hold all
            the weaker modes in any orthonormal basis. They count in W and in every error.
    """

    values: Array
    outside: Array
    energy: Array
    timeline: Timeline | None = None
    leak: Leak | None = None
    leading: int | None = None

    def take(self, columns: Array) -> "Coordinates":
        leak = self.leak and Leak(self.leak.directions, self.leak.sizes[columns])
        values, outside = self.values.take(columns, axis=1), self.outside[columns]
        return Coordinates(values, outside, self.energy[columns], None, leak, self.leading)

    def for_selection(self, rows: int) -> Array:
        """The values that choose among modes: all, or only so many rows if there is a tail."""
        return self.values[: rows if self.leading else None]

    def leaked(self, basis: Array) -> Array:
        """(r, k) noise of the size that the leak gives z in this basis; zero without a leak."""
        if self.leak is None:
            return np.zeros((basis.shape[1], len(self.energy)))
        shape = self.leak.directions.shape[1], len(self.energy)
        draws = np.random.default_rng(0).standard_normal(shape) * self.leak.sizes
        return basis.T @ self.leak.directions @ draws


def mode_basis(values: Array, modes: Array | Sequence[int]) -> Array:
    """The (ρ, r) basis that consists of some modes of the coordinates (ρ, k)."""
    return (np.arange(len(values))[:, None] == modes).astype(float)


@dataclass(frozen=True)
class Chart:
    """A manifold without its weights: a (ρ, r) orthonormal basis, and the map of its z."""

    basis: Array
    features: FeatureMap

    @classmethod
    def of_modes(cls, values: Array, modes: Array | Sequence[int], features: FeatureMap) -> "Chart":
        """The chart of some modes of the training coordinates (ρ, k)."""
        return cls(mode_basis(values, modes), features.fitted_to(values, values[list(modes)]))

    @property
    def modes(self) -> Array:
        """(r,) the modes of a basis that does not mix them."""
        return self.basis.argmax(axis=0)


@dataclass(frozen=True)
class Solution(Decoder):
    """A manifold in the coordinates of U: V = U·basis and W = U·weights.

    The basis is orthonormal and the weights are orthogonal to it, so z = Vᵀs. POD has p = 0.

    Attributes:
        gamma: the ridge parameter; infinite where W = 0.
        indices: (r,) the chosen modes in order, or None if the basis mixes modes.
        held_out_error: the relative held-out error, if a search has measured it along the way.
        in_folds: what the method made of each fold that gave that error.
        guard: set once the searches are over. They all work on the bare map.
    """

    gamma: float
    indices: Array | None = None
    notes: Notes = field(default_factory=Notes)
    held_out_error: float | None = None
    in_folds: Sequence[Chart] = ()
    guard: Guard | None = None

    @property
    def decoder(self) -> Decoder:
        """The manifold as a model decodes it: behind the guard, if there is one."""
        features = Guarded(self.features, self.guard) if self.guard else self.features
        return Decoder(self.basis, self.weights, features)

    @property
    def chart(self) -> Chart:
        return Chart(self.basis, self.features)

    def noting(self, notes: Notes) -> "Solution":
        """The same manifold with further notes."""
        return replace(self, notes=self.notes | notes)

    def judged(self, error: float, in_folds: Sequence[Chart]) -> "Solution":
        """The same manifold with its held-out error, and the charts that gave it."""
        return replace(self, held_out_error=error, in_folds=in_folds)


def _map_here(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


@dataclass(frozen=True)
class Runner:
    """How a solve spreads independent work and reports progress, without knowing of Dask.

    Attributes:
        map: applies a picklable function to each item, perhaps on other machines.
        report: called with a stage's name, the steps done and the most that it may take.
    """

    map: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]] = _map_here
    report: Callable[[str, int, int], None] = lambda stage, done, total: None


HERE = Runner()  # runs each item in turn, and reports nothing
