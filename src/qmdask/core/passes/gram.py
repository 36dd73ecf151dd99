"""A block's factor from its Gram matrix G, in half the flops of a QR, where G is accurate enough.

Rounding turns G into G + E. That moves the norm of every combination of the columns, and so every
singular value, by at most ‖G⁻¹E‖/2 *relative to itself*. Over blocks, G and E both add up.
"""

from dataclasses import dataclass

import numpy as np

from qmdask.base import lapack
from qmdask.base.arrays import Array, batches, squares

# Floors for the eigenvalues of a Gram matrix that is scaled to a unit diagonal. There ‖E‖ is a few
# units of round-off in practice, and (m + k)·k of them in the worst case.
_SAFE = 1e-5  # above it E is of no concern, and is not measured
_HOPELESS = 1e-13  # below it E is as large as the weakest eigenvalue

PROBES = 2  # random vectors x, for which E·x is measured
_RESOLVED = 1e-7  # a difference of squared norms above this share of them keeps 8 digits
_FIRST_PANEL = 32  # columns; testing a smaller corner first saves nothing
_SAMPLED = 16  # a corner is tried on one row in so many first


@dataclass(frozen=True)
class Allowance:
    """The largest ‖G⁻¹E‖ that a block may have, and whether it may try single precision first."""

    error: float
    single: bool = False


def cholesky_factor(block: Array, k: int, centred: bool = False) -> Array | None:
    """The triangular factor of an (m, k + v) block, or None if its first k columns forbid it.

    The other v columns keep their norms and their products with the first k. Their products with
    each other are not kept, so they may be as dependent as they like.

    Args:
        centred: the first k columns sum to zero. Their null vector would rule out Cholesky, so a
            row along it is added. Centring the same columns of the final factor removes such rows.
    """
    triangle = _factor_above(_SAFE, _gram(_SAFE, block[:, :k], centred))
    return None if triangle is None else _widened(triangle, block)


def rough_factor(block: Array) -> Array | None:
    """A triangle that makes a block well-conditioned, or None if Cholesky cannot find one."""
    return _factor_above(_HOPELESS, _gram(_HOPELESS, block, centred=False))


def measured_factor(
    block: Array, k: int, centred: bool, allowance: Allowance
) -> tuple[Array, Array] | None:
    """`cholesky_factor` for blocks that are too ill-conditioned to take on trust, with (k, 2) E·x.

    The probes x are Gaussian and the same for every block, so that the sum of E·x over all blocks
    tells the error of the whole matrix: ‖G⁻¹E·x‖ estimates the Frobenius norm of G⁻¹E.
    """
    span = block[:, :k]
    for single in (True, False) if allowance.single and k == block.shape[1] else (False,):
        gram = _single_gram(span, centred) if single else _gram(_HOPELESS, span, centred)
        is_safe, amiss = _is_above(_SAFE, gram), np.zeros((k, PROBES))
        floor = 0.0 if is_safe else _HOPELESS
        if (single and not is_safe) or (triangle := _factor_above(floor, gram)) is None:
            continue
        if single or not is_safe:
            amiss = _amiss(triangle, span, centred)
            if not relative_error(triangle, amiss) <= allowance.error:
                continue
        return None if (factor := _widened(triangle, block)) is None else (factor, amiss)
    return None


def relative_error(triangle: Array, amiss: Array) -> float:
    """The estimate ‖G⁻¹E·x‖, from the factor of G and from E·x."""
    halfway = lapack.trsm(triangle, amiss.copy(order="F"), transposed=True)
    return float(np.linalg.norm(lapack.trsm(triangle, halfway)))


def _gram(floor: float, block: Array, centred: bool) -> Array | None:
    """The Gram matrix, or None if a corner of it shows early that it is not above the floor."""
    k = block.shape[1]

    def corner(rows: Array, size: int) -> Array:
        gram = np.zeros((size, size))
        for part in batches(len(rows), size):  # within the cache
            panel = rows[part, :size]
            gram += panel.T @ panel
        return gram + centred * gram.diagonal().mean() / k

    sample = np.ascontiguousarray(block[::_SAMPLED, : k // 4])  # if it passes, all rows should
    for size in (k // 16, k // 4):
        trials = (_is_above(floor, corner(rows, size)) for rows in (sample, block))
        if size >= _FIRST_PANEL and not any(trials):
            return None
    return corner(block, k)


def _single_gram(block: Array, centred: bool) -> Array | None:
    """The Gram matrix from panels in single precision, added up in double, if a corner is safe."""
    k = block.shape[1]
    corner = _gram(_SAFE, block[:, : min(_FIRST_PANEL, k - 1)], centred=False)
    if corner is None or not _is_above(_SAFE, corner):
        return None
    gram, size = np.zeros((k, k)), corner.diagonal().mean()
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in batches(len(block), k):
            panel = np.empty_like(block[rows], np.float32)
            np.multiply(block[rows], size**-0.5, out=panel)
            gram += panel.T @ panel
        return size * (gram + centred * gram.diagonal().mean() / k)


def _is_above(floor: float, gram: Array | None) -> bool:
    """Whether the scaled matrix is still positive definite with the floor taken off."""
    return gram is not None and lapack.cholesky(gram, floor) is not None


def _factor_above(floor: float, gram: Array | None) -> Array | None:
    return None if gram is None or (floor and not _is_above(floor, gram)) else lapack.cholesky(gram)


def _amiss(triangle: Array, block: Array, centred: bool) -> Array:
    """E·x for the probes x, whose squared entries add up to about 1 in each row."""
    probes = np.random.default_rng(0).standard_normal((PROBES, len(triangle))) / np.sqrt(PROBES)
    probes -= centred * probes.mean(axis=1, keepdims=True)  # the added row is no error
    panels = (block[rows] for rows in batches(len(block), len(triangle), 2**18))  # within the cache
    true = np.sum([[panel @ x @ panel for x in probes] for panel in panels], axis=0)
    return (probes @ triangle.T @ triangle - true).T


@np.errstate(over="ignore", invalid="ignore")
def _widened(triangle: Array, block: Array) -> Array | None:
    """The factor of a block, from that of its first columns. None if the others overflow."""
    k, factor = len(triangle), np.zeros((block.shape[1],) * 2)
    factor[:k, :k] = triangle
    if k < block.shape[1]:
        span, others = block[:, :k], block[:, k:]
        factor[:k, k:] = inside = lapack.trsm(triangle, (others.T @ span).T, transposed=True)
        np.fill_diagonal(factor[k:, k:], np.sqrt(squares_outside(span, triangle, others, inside)))
    return factor if np.isfinite(factor).all() else None


def squares_outside(span: Array, triangle: Array, others: Array, inside: Array) -> Array:
    """(v,) the squared norms of ``others`` outside the orthonormal basis span·triangle⁻¹.

    Round-off moves the difference of norms by e·(‖b‖² + ‖Dx‖²) for a column b = span·x + rest,
    with D the norms of the span's columns. Where that matters, the residual is formed.

    Args:
        inside: (k, v) ``others`` in that basis.
    """
    x = lapack.trsm(triangle, inside.copy(order="F"))
    size = squares(others.T)
    outside = size - squares(inside.T)
    unsure = np.flatnonzero(~(outside > _RESOLVED * (size + squares(triangle.T) @ x**2)))
    outside[unsure], x = 0, x[:, unsure]
    columns = slice(None) if len(unsure) == len(size) else unsure  # a slice makes no copy
    for rows in batches(len(span), len(unsure), 2**19) if unsure.size else ():
        residual = span[rows] @ x
        residual -= others[rows][:, columns]
        outside[unsure] += squares(residual.T)
    return outside
