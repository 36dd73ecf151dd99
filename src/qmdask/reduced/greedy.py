"""The greedy selection of Schwerdtner and Peherstorfer (Algorithm 1), by updating a factorisation.

The objective of a set of modes is the squared residual of a least-squares problem with the matrix
[Hᵀ; √γ·I]. A candidate keeps the columns of the chosen modes and adds a few, so:

1. `Factorisation` holds an orthonormal basis of the chosen columns and the explicit residual.
2. `Candidates` keeps each candidate's columns orthogonal to that basis, from step to step.
3. A candidate's gain is summed over the rows of the residual, largest first, and the candidate is
   dropped once a bound on the remaining rows shows that it cannot win.
4. Those left in the lead are told apart by their explicit residuals.

The choices are those of one least-squares solve per candidate, up to ties at round-off.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from qmdask.arrays import Array
from qmdask.reduced.features import FeatureMap
from qmdask.reduced.ridge import batches, damping, squares
from qmdask.reduced.settings import CACHE_BYTES

_NEAR = 1e-4  # gains this close to the best are not trusted to tell candidates apart
_IN_CACHE = 2**16  # floats that a core's cache holds with room to spare
_GROUP = 2**23  # floats in a group of candidates that is rebuilt at every step


class Factorisation:
    """The ridge problem of the modes chosen so far, transposed so that features are rows.

    A row has k entries for the snapshots, then one for each feature's penalty.
    """

    def __init__(self, values: Array, gamma: float, capacity: int) -> None:
        rank, self.k = values.shape
        self.gamma = gamma
        self.size = 0
        self.unexplained = squares(values)  # by each mode's linear term; zero once it is chosen
        self._basis = np.zeros((capacity, self.k + capacity))
        self._residual = np.zeros((rank, self.k + capacity))
        self._residual[:, : self.k] = values

    @property
    def basis(self) -> Array:
        """(p, k + p) orthonormal rows that span [H, √γ·I]."""
        return self._basis[: self.size, : self.k + self.size]

    @property
    def residual(self) -> Array:
        """(ρ, k + p), whose squared norm is the objective."""
        return self._residual[:, : self.k + self.size]

    def objective_with(self, modes: Sequence[int], h: Array) -> float:
        """The objective if ``modes`` were added, and with them the features h (a, k)."""
        new = self._directions(h)
        left = np.empty(len(self._residual))
        for part in batches(len(left), new.shape[1]):
            rows = self._residual[part, : new.shape[1]]
            left[part] = squares(rows - (rows @ new.T) @ new)
        return float(np.delete(left, modes).sum())

    def add(self, modes: Sequence[int], h: Array) -> None:
        """Add ``modes``, and with them the features h (a, k)."""
        new = self._directions(h)
        self.size += len(new)
        self.basis[self.size - len(new) :] = new
        self.residual[list(modes)] = self.unexplained[list(modes)] = 0
        for part in batches(*self.residual.shape):
            rows = self.residual[part]
            rows -= (rows @ new.T) @ new

    def _directions(self, h: Array) -> Array:
        """(a, k + p + a) orthonormal rows that h adds to the basis."""
        basis = self.basis
        new = np.hstack([h, np.zeros((len(h), self.size)), np.diag(damping(h, self.gamma))])
        # Twice, since normalising nearly dependent rows magnifies what one projection leaves.
        for _ in range(2 if self.size else 1):
            shared = new[:, : basis.shape[1]]
            shared -= (shared @ basis.T) @ basis
            new = linalg.qr(new.T, mode="economic", overwrite_a=True, check_finite=False)[0].T
        return new


class Candidates:
    """A group of modes, each with the features that it would add, projected off the basis."""

    def __init__(self, modes: Array, capacity: int, width: int) -> None:
        self.modes = modes
        self._rows = np.zeros((len(modes), capacity, width))
        self._damping = np.zeros((len(modes), capacity))
        self._count = 0  # features that each candidate has
        self._seen = 0  # rows of the basis that they are orthogonal to

    def update(
        self, state: Factorisation, values: Array, chosen: Array, features: FeatureMap
    ) -> None:
        """Catch up with the modes ``chosen`` (i, k) and their factorisation."""
        basis, old = state.basis, self._count
        width, recent = basis.shape[1], basis[self._seen :]
        if old:
            for part in batches(len(self.modes), old * width, _IN_CACHE):
                rows = self._rows[part, :old, :width]
                rows -= (rows @ recent.T) @ recent
        h = features.added(chosen, values[self.modes], old)
        assert h is not None
        self._count, self._seen = old + h.shape[1], len(basis)
        self._damping[:, old : self._count] = damping(h, state.gamma)
        # Once is enough: what it leaves is no more than the round-off in h itself.
        overlap = h.reshape(-1, state.k) @ basis[:, : state.k].T
        fresh = self._rows[:, old : self._count, :width]
        fresh[...] = (-overlap @ basis).reshape(fresh.shape)
        fresh[..., : state.k] += h

    def contenders(self, state: Factorisation, allowed: Array, best: float) -> dict[int, float]:
        """How far each allowed mode lowers the objective, unless it is clearly behind another.

        ``best`` is a gain that is known to be reached.
        """
        alive = np.flatnonzero(np.isin(self.modes, allowed))
        residual, count = state.residual, self._count
        rows = self._rows[:, :count, : residual.shape[1]]
        whiten = np.empty((len(rows), count, count))
        for j in alive:
            whiten[j] = _inverse_factor(rows[j], self._damping[j, :count])

        size = squares(residual)
        gain = size[self.modes]  # a mode's own row goes to its linear term
        pending = np.argsort(-size, kind="stable")
        stride = 16
        while len(pending) and len(alive):
            taken, pending = pending[:stride], pending[stride:]
            targets = residual[taken].T
            for part in batches(len(alive), rows[0].size, max(4 * _IN_CACHE, 4 * targets.size)):
                group = alive[part]
                overlap = rows[group].reshape(-1, len(targets)) @ targets
                captured = whiten[group] @ overlap.reshape(len(group), count, -1)
                others = self.modes[group, None] != taken
                gain[group] += ((captured**2).sum(axis=1) * others).sum(axis=1)
            # The modes' rows are orthogonal, so `count` directions capture at most the energy of
            # the `count` largest, and projecting them off the basis has only made them smaller.
            reach = min(size[pending].sum(), np.sort(state.unexplained[pending])[-count:].sum())
            best = max(best, gain[alive].max())
            alive = alive[gain[alive] + reach >= (1 - _NEAR) * best]
            stride = min(stride + stride // 2, max(16, _GROUP // len(targets)))
        return {int(self.modes[j]): float(gain[j]) for j in alive}


def _inverse_factor(rows: Array, penalty: Array) -> Array:
    """L⁻¹, where [rows, diag(penalty)] = L·Q and Q has orthonormal rows."""
    triangle = lapack.dtpqrt(0, min(4, len(rows)), np.diag(penalty), rows.T)[0]
    return lapack.dtrtri(triangle)[0].T


class Selection:
    """A growing set of modes, which finds the best mode to add to itself.

    Args:
        values: (ρ, k) coordinates with orthogonal rows.
        r: how many modes it will hold at most.
        kept: the number of leading modes whose features are kept between steps, memory allowing.
    """

    def __init__(
        self, values: Array, features: FeatureMap, gamma: float, r: int, kept: int = 0
    ) -> None:
        self.values, self.features, self.gamma = values, features, gamma
        self.chosen: list[int] = []
        self.objective = float(squares(values).sum())
        self._state: Factorisation | None = None
        if features.added(values[:0], values[:1]) is not None:
            p = features.size(r)
            self._state = Factorisation(values, gamma, p)
            self._shape = (p - features.size(r - 1), values.shape[1] + p)
            kept = min(kept, len(values), CACHE_BYTES // (8 * self._shape[0] * self._shape[1]))
            self._kept = Candidates(np.arange(kept), *self._shape)

    def add(self, modes: Sequence[int]) -> None:
        """Choose these modes."""
        if self._state is None:
            self.objective = self._objective_with(modes)
        elif modes:
            self._state.add(modes, self._features_of(modes))
            self.objective = float(squares(self._state.residual).sum())
        self.chosen += modes

    def best(self, allowed: Array) -> int:
        """The mode among ``allowed`` that lowers the objective most; the first of equals."""
        modes = allowed.tolist() if self._state is None else self._screen(self._state, allowed)
        if len(modes) == 1:
            return modes[0]
        return min(modes, key=lambda mode: self._objective_with([mode]))

    def _screen(self, state: Factorisation, allowed: Array) -> list[int]:
        gains: dict[int, float] = {}
        for group in self._groups(allowed):
            group.update(state, self.values, self.values[self.chosen], self.features)
            gains |= group.contenders(state, allowed, max(gains.values(), default=0.0))
        best = max(gains.values())
        return [mode for mode, gain in gains.items() if gain >= (1 - _NEAR) * best]

    def _groups(self, allowed: Array) -> Iterator[Candidates]:
        if len(self._kept.modes):
            yield self._kept
        rest = allowed[allowed >= len(self._kept.modes)]
        for part in batches(len(rest), self._shape[0] * self._shape[1], _GROUP):
            yield Candidates(rest[part], *self._shape)

    def _features_of(self, modes: Sequence[int]) -> Array:
        z = self.values[[*self.chosen, *modes]]
        blocks = (self.features.added(z[:i], z[i : i + 1]) for i in range(len(self.chosen), len(z)))
        return np.vstack([block[0] for block in blocks if block is not None])

    def _objective_with(self, modes: Sequence[int]) -> float:
        if self._state is not None:
            return self._state.objective_with(modes, self._features_of(modes))
        modes = [*self.chosen, *modes]
        h = self.features.values(self.values[modes])
        return Factorisation(self.values, self.gamma, len(h)).objective_with(modes, h)


def greedy_steps(
    values: Array, r: int, features: FeatureMap, gamma: float, candidates: int
) -> Iterator[tuple[int, float]]:
    """Yield r modes in the order chosen, each with the objective once it is added.

    Each step tries the first ``candidates`` modes that are not yet chosen.
    """
    if gamma == np.inf or features.size(r) == 0:
        size = squares(values)
        yield from ((mode, float(size[mode + 1 :].sum())) for mode in range(r))
        return
    selection = Selection(values, features, gamma, r, kept=candidates + r - 1)
    for _ in range(r):
        mode = selection.best(np.delete(np.arange(len(values)), selection.chosen)[:candidates])
        selection.add([mode])
        yield mode, selection.objective
