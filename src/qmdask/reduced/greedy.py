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

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from qmdask.arrays import Array
from qmdask.reduced.features import FeatureMap
from qmdask.reduced.ridge import EPS, batches, damping, squares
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

    def objective_with(self, modes: int | Array, h: Array) -> float:
        """The objective if ``modes`` were added, and with them the features h (a, k)."""
        new = self._directions(h)
        left = np.empty(len(self._residual))
        for part in batches(len(left), new.shape[1]):
            rows = self._residual[part, : new.shape[1]]
            left[part] = squares(rows - (rows @ new.T) @ new)
        return float(np.delete(left, modes).sum())

    def add(self, mode: int, h: Array) -> None:
        """Add a mode, and with it the features h (a, k)."""
        new = self._directions(h)
        self.size += len(new)
        self.basis[self.size - len(new) :] = new
        self.residual[mode] = self.unexplained[mode] = 0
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
            columns = np.ascontiguousarray(recent.T)
            for part in batches(len(self.modes), old * width, _IN_CACHE):
                rows = self._rows[part, :old, :width]
                rows -= (rows @ columns) @ recent
        h = features.added(chosen, values[self.modes], old)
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
        whiten = _inverse_factors(rows, self._damping[:, :count], alive)

        size = squares(residual)
        gain = size[self.modes]  # a mode's own row goes to its linear term
        pending = np.argsort(-size, kind="stable")
        stride = 16
        while len(pending) and len(alive):
            taken, pending = pending[:stride], pending[stride:]
            targets = np.ascontiguousarray(residual[taken].T)
            captured = whiten[alive] @ np.stack([rows[j] @ targets for j in alive])
            others = self.modes[alive, None] != taken
            gain[alive] += (squares(captured.mT) * others).sum(axis=1)
            # The modes' rows are orthogonal, so `count` directions capture at most the energy of
            # the `count` largest, and projecting them off the basis has only made them smaller.
            reach = min(size[pending].sum(), np.sort(state.unexplained[pending])[-count:].sum())
            best = max(best, gain[alive].max())
            alive = alive[gain[alive] + reach >= (1 - _NEAR) * best]
            stride = min(stride + stride // 2, 64)
        return {int(self.modes[j]): float(gain[j]) for j in alive}


def _inverse_factors(rows: Array, penalty: Array, wanted: Array) -> Array:
    """L⁻¹ for each wanted j, where [rows[j], diag(penalty[j])] = L·Q and Q has orthonormal rows.

    Cholesky is several times faster than Householder, and is kept where its own result shows that
    the error in a gain is far below `_NEAR`.
    """
    count = rows.shape[1]
    shift = 16 * count * EPS  # more than the round-off in a Gram matrix with a unit diagonal
    gram = rows @ rows.mT + penalty[..., None] ** 2 * np.eye(count)
    size = np.sqrt(gram.diagonal(axis1=1, axis2=2))[:, None]
    inverses = np.linalg.inv(np.linalg.cholesky(gram / size / size.mT + shift * np.eye(count)))
    unsafe = shift * squares(inverses).sum(axis=1) > _NEAR / 10
    inverses /= size
    for j in wanted[unsafe[wanted]]:
        triangle = lapack.dtpqrt(0, min(8, count), np.diag(penalty[j]), rows[j].T)[0]
        inverses[j] = lapack.dtrtri(triangle)[0].T
    return inverses


def objective_of(values: Array, modes: Array, features: FeatureMap, gamma: float) -> float:
    """The paper's J′ for one set of modes, at its best weights."""
    h = features.values(values[modes])
    return Factorisation(values, gamma, len(h)).objective_with(modes, h)


def greedy_steps(
    values: Array, r: int, features: FeatureMap, gamma: float, candidates: int
) -> Iterator[tuple[int, float]]:
    """Yield r modes in the order chosen, each with the objective once it is added.

    Each step tries the first ``candidates`` modes that are not yet chosen.
    """
    if gamma == np.inf or features.size(r) == 0:
        size = squares(values)
        yield from ((mode, float(size[mode + 1 :].sum())) for mode in range(r))
    elif features.nested:
        yield from _updating_steps(values, r, features, gamma, candidates)
    else:
        chosen = np.arange(0)
        for _ in range(r):
            sets = [np.append(chosen, mode) for mode in _open(values, chosen, candidates)]
            objectives = [objective_of(values, modes, features, gamma) for modes in sets]
            chosen = sets[np.argmin(objectives)]
            yield int(chosen[-1]), min(objectives)


def _open(values: Array, chosen: Array, candidates: int) -> Array:
    return np.delete(np.arange(len(values)), chosen)[:candidates]


def _updating_steps(
    values: Array, r: int, features: FeatureMap, gamma: float, candidates: int
) -> Iterator[tuple[int, float]]:
    p = features.size(r)
    shape = (p - features.size(r - 1), values.shape[1] + p)
    floats = shape[0] * shape[1]
    state = Factorisation(values, gamma, p)
    # Candidates beyond what memory allows are built anew at every step, a group at a time.
    count = max(1, min(candidates + r - 1, len(values), CACHE_BYTES // (8 * floats)))
    kept = Candidates(np.arange(count), *shape)

    chosen = np.arange(0)
    for _ in range(r):
        allowed, z = _open(values, chosen, candidates), values[chosen]
        rest = allowed[allowed >= count]
        rebuilt = (Candidates(rest[part], *shape) for part in batches(len(rest), floats, _GROUP))
        gains: dict[int, float] = {}
        for group in chain([kept], rebuilt):
            group.update(state, values, z, features)
            gains |= group.contenders(state, allowed, max(gains.values(), default=0.0))
        enough = (1 - _NEAR) * max(gains.values())
        close = [mode for mode, gain in gains.items() if gain >= enough]
        if len(close) > 1:
            exact = [state.objective_with(j, features.added(z, values[[j]])[0]) for j in close]
            close = [close[np.argmin(exact)]]
        (mode,) = close
        state.add(mode, features.added(z, values[[mode]])[0])
        chosen = np.append(chosen, mode)
        yield mode, float(squares(state.residual).sum())
