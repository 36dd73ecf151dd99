"""A search over sets of modes that exchanges one chosen mode for another at each move."""

from collections.abc import Iterator

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import Array, batches, squares
from qmdask.base.reflection import Reflection
from qmdask.core.solve.factorisation import objective_of
from qmdask.core.solve.regressors import Regressors, multiply_out
from qmdask.core.solve.ridge import damping, factorise, rows_that_matter

PATIENCE = 25  # moves without a new best before the search ends
_TABU = 4  # moves for which an exchange may not be undone


def exchanges(
    values: Array,
    chosen: Array,
    features: Regressors,
    gamma: float,
    span: int,
    patience: int = PATIENCE,
) -> Iterator[Array]:
    """Yield the best set of modes so far after each move of a tabu search in ``span`` modes.

    A move takes the best exchange even if that is uphill, and may not be undone for a while
    unless that gives a new best. So the search walks on where plain descent would stop. It ends
    after ``patience`` moves without a new best.
    """
    best, least = np.sort(chosen), objective_of(values, chosen, features, gamma)
    barred = np.zeros(len(values))
    move = improved = 0
    while move - improved < patience:
        move += 1
        rows = max(rows_that_matter(values, least), chosen.max() + 1)
        others = np.setdiff1d(np.arange(min(span, rows)), chosen)
        objectives = exchange_objectives(values[:rows], chosen, others, features, gamma)
        objectives += squares(values[rows:]).sum()
        tabu = (barred[chosen, None] >= move) | (barred[others] >= move)
        objectives[tabu & (objectives >= 0.99 * least)] = np.inf  # a clear record lifts the bar
        if not np.isfinite(objectives).any():
            return
        out, new = np.unravel_index(np.argmin(objectives), objectives.shape)
        barred[chosen[out]] = move + _TABU
        barred[others[new]] = move + min(_TABU, len(chosen) // 3)  # most must stay free to go
        chosen = np.append(np.delete(chosen, out), others[new])
        if objectives[out, new] < 0.999 * least:  # a tiny gain must not prolong the search
            best, least, improved = np.sort(chosen), objectives[out, new], move
        yield best


def exchange_objectives(
    values: Array, chosen: Array, others: Array, features: Regressors, gamma: float
) -> Array:
    """(r, m) the objective with each of the r chosen modes replaced by each of m others.

    Dropping a mode frees a few directions of the ridge problem [Hᵀ; √γ·I], and adding one brings
    a few. In those directions an exchange is a least-squares problem with about r unknowns, so one
    factorisation prices them all.
    """
    z, r, k = values[chosen], len(chosen), values.shape[1]
    basis, triangle = factorise(features.values(z), gamma)
    fitted = values @ basis[:k]
    residual = -fitted @ basis.T
    residual[:, :k] += values
    size = squares(residual)

    # A monomial outlives a mode if it is not zero where that mode's coordinate is.
    lacking = 1 - np.eye(r)
    old_stay = features.values(lacking).T != 0
    new_stay = features.added(lacking)[1].T != 0
    freed = np.hstack(cores.each(lambda stay: _complement(triangle[:, stay]), old_stay))
    unfitted = np.split((fitted @ freed).T, r)

    objectives = np.empty((r, len(others)))
    added, count = features.added(z), new_stay.shape[1]

    def price(part: slice) -> None:
        modes = others[part]
        overlap, factor, brought = _split(multiply_out(values[modes], *added), basis, gamma)
        captured = brought[..., : len(basis)].reshape(-1, len(basis)) @ residual.T
        captured = captured.reshape(len(modes), count, -1)
        left = size - squares(captured.mT)
        # A chosen mode's own row can dwarf the objective, so a difference of norms will not do.
        own = -captured[..., chosen].mT @ brought
        own[..., : len(basis)] += residual[chosen]
        left[:, chosen] = squares(own)
        shared = np.split((overlap @ freed).reshape(len(modes), count, -1), r, axis=2)
        for i, stay in enumerate(new_stay):
            columns = np.concatenate([factor, shared[i]], axis=2)[:, stay]
            missed = np.linalg.qr(columns.mT, mode="complete")[0][..., stay.sum() :].mT
            lost = missed[..., :count] @ captured
            lost += missed[..., count:] @ unfitted[i]
            rows = left + squares(lost.mT)
            rows[:, np.delete(chosen, i)] = rows[np.arange(len(modes)), modes] = 0
            objectives[i, part] = rows.sum(axis=1)

    cores.each(price, batches(len(others), count * len(basis), 2**18))
    return objectives


def _complement(columns: Array) -> Array:
    """An orthonormal basis of what is orthogonal to ``columns``, without forming all of Q."""
    rows, count = columns.shape
    return Reflection.of(columns).basis(slice(count, rows)) if count else np.eye(rows)


def _split(h: Array, basis: Array, gamma: float) -> tuple[Array, Array, Array]:
    """Write m sets of new features (m, a, k), with their penalty, as overlap·basisᵀ + factor·new.

    Returns overlap (m·a, p), factor (m, a, a) and the orthonormal rows new (m, a, k + p + a).
    """
    m, a, k = h.shape
    overlap = h.reshape(-1, k) @ basis[:k]
    rest = np.empty((m, a, len(basis) + a))
    rest[..., : len(basis)] = (-overlap @ basis.T).reshape(m, a, -1)
    rest[..., :k] += h
    rest[..., len(basis) :] = damping(h, gamma)[..., None] * np.eye(a)
    new, factor = np.linalg.qr(rest.mT)
    return overlap, factor.mT, new.mT
