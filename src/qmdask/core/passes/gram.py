"""Factors from Gram matrices G, in half the flops of a QR, where G is accurate enough.

Rounding turns G into G + E. That moves the norm of every combination of the columns, and so every
singular value, by at most ‖G⁻¹E‖/2 *relative to itself*. Over blocks, G and E both add up.
"""

import functools
from collections.abc import Mapping

import numpy as np

from qmdask.base import buffers, lapack
from qmdask.base.arrays import Array, batches, squares, summed_products

# Floors for the eigenvalues of a Gram matrix that is scaled to a unit diagonal. There ‖E‖ is a few
# units of round-off in practice, and (m + k)·k of them in the worst case.
_SAFE = 1e-5  # above it E is of no concern, and is not measured
_HOPELESS = 1e-13  # below it E is as large as the weakest eigenvalue

_PROBES = 2  # random vectors x, for which E·x is measured
_RESOLVED = 1e-7  # a difference of squared norms above this share of them keeps 8 digits
_RESOLVED_IN_ALL = 1e-11  # and above this one, 4 digits
_TALL = 8  # rows a column, from which a block's own factor costs little beside its Gram matrix
_FIRST_PANEL = 32  # columns; testing a smaller corner first saves nothing
_SAMPLED = 16  # a corner is tried on one row in so many first


def cholesky_factor(block: Array, k: int, centred: bool = False) -> Array | None:
    """The triangular factor of an (m, k + v) block, or None if its first k columns forbid it.

    The other v columns keep their norms and their products with the first k. Their products with
    each other are not kept, so they may be as dependent as they like.

    Args:
        centred: the first k columns sum to zero. Their null vector would rule out Cholesky, so a
            row along it is added. Centring the same columns of the final factor removes such rows.
    """
    triangle = _factor_above(_SAFE, block[:, :k], centred)
    return None if triangle is None else _widened(triangle, block)


def rough_factor(block: Array) -> Array | None:
    """A triangle that makes a block well-conditioned, or None if Cholesky cannot find one."""
    return _factor_above(_HOPELESS, block, centred=False)


def safe_triangle(gram: Array) -> Array | None:
    """The Cholesky factor of a Gram matrix, or None unless its round-off is of no concern."""
    return lapack.cholesky(gram) if _is_above(_SAFE, gram) else None


def gram_sums(
    block: Array, k: int, centred: bool, single: bool, allowed: float
) -> dict[str, Array] | None:
    """A block's share of the sums for `measured_factor`, or None if it is too ill-conditioned.

    Args:
        single: whether to try single precision first, on a block that looks safe.
        allowed: the largest `relative_error` of a block that is tall enough to measure it cheaply.
    """
    span, others = block[:, :k], block[:, k:]
    if not _may_be_above(_HOPELESS, span, centred):
        return None
    probed = np.zeros((_PROBES, k))
    for rows in batches(len(span), min(k, 512), 2**19):  # within the cache, yet free of the GIL
        probed += [summed_products(span[rows] @ x, span[rows]) for x in _probes(k, centred)]
    sums = {"probed": probed, "cross": summed_products(others, span), "others": squares(others.T)}

    def is_accurate(gram: Array) -> bool:
        if len(block) < _TALL * k:
            return True
        found = measured_factor(sums | {"gram": gram}, centred)
        return found is not None and relative_error(*found) <= allowed

    may_be_single = single and not others.size and _may_be_above(_SAFE, span, centred)
    for is_single in (True, False) if may_be_single else (False,):
        if is_accurate(gram := _single_gram(span) if is_single else summed_products(span, span)):
            return sums | {"gram": gram}
    return None


@np.errstate(over="ignore", invalid="ignore")
def measured_factor(sums: Mapping[str, Array], centred: bool) -> tuple[Array, Array] | None:
    """The `cholesky_factor` of the blocks whose `gram_sums` these are, with its (k, 2) E·x.

    The probes x are Gaussian, and their true products come from the blocks themselves. None if
    there is no factor, or if round-off hides how far the further columns lie from the first k.
    """
    if (triangle := lapack.cholesky(_with_null_row(sums["gram"], centred))) is None:
        return None
    amiss = (_probes(len(triangle), centred) @ triangle.T @ triangle - sums["probed"]).T
    if not (size := sums["others"]).size:
        return triangle, amiss
    inside = lapack.trsm(triangle, sums["cross"].T.copy(order="F"), transposed=True)
    outside, _, operands = _outside_by_difference(triangle, inside, size)
    if not outside.sum() > _RESOLVED_IN_ALL * operands.sum():
        return None
    factor = _joined(triangle, inside, np.maximum(outside, 0))
    return None if factor is None else (factor, amiss)


def relative_error(factor: Array, amiss: Array) -> float:
    """‖G⁻¹E·x‖, which estimates the Frobenius norm of G⁻¹E, from the factor of G and from E·x."""
    triangle = np.asfortranarray(factor[: len(amiss), : len(amiss)])
    halfway = lapack.trsm(triangle, amiss.copy(order="F"), transposed=True)
    return float(np.linalg.norm(lapack.trsm(triangle, halfway)))


def _may_be_above(floor: float, block: Array, centred: bool) -> bool:
    """Whether a few columns or rows leave it open that the Gram matrix is above the floor."""
    m, k = block.shape

    def passes(corner: Array, floor: float) -> bool:
        is_tall = len(corner) >= corner.shape[1]
        return is_tall and _is_above(floor, _with_null_row(corner.T @ corner, centred, k))

    if k // 4 < _FIRST_PANEL:  # all columns, since so few are well-conditioned in any data
        stride = m // (_SAMPLED * k) | 1
        return stride < 4 or passes(block[::stride].copy(), floor / 10)
    # If a sample of a corner's rows passes, all of them should.
    corners = (block[:, :size] for size in (k // 16, min(k // 4, m // 2)) if size >= _FIRST_PANEL)
    return all(passes(one[::_SAMPLED].copy(), floor) or passes(one, floor) for one in corners)


def _with_null_row(gram: Array, centred: bool, k: int | None = None) -> Array:
    """The Gram matrix with the row that `cholesky_factor` adds, or a corner of one of k columns."""
    return gram + gram.diagonal().mean() / (k or len(gram)) if centred else gram


@np.errstate(over="ignore", invalid="ignore")
def _single_gram(block: Array) -> Array:
    """The Gram matrix from panels in single precision, added up in double."""
    k = block.shape[1]
    gram, size = np.zeros((k, k)), squares(block[:, :_FIRST_PANEL].T).mean()
    for rows in batches(len(block), k, 2**22):
        panel = buffers.empty_like(block[rows], np.float32, k)
        np.multiply(block[rows], size**-0.5, out=panel)
        gram += summed_products(panel, panel)
    return size * gram


def _is_above(floor: float, gram: Array) -> bool:
    """Whether the scaled matrix is still positive definite with the floor taken off."""
    return lapack.cholesky(gram, floor) is not None


def _factor_above(floor: float, block: Array, centred: bool) -> Array | None:
    if not _may_be_above(floor, block, centred):
        return None
    gram = _with_null_row(summed_products(block, block), centred)
    return lapack.cholesky(gram) if _is_above(floor, gram) else None


@functools.lru_cache(maxsize=1)
def _probes(k: int, centred: bool) -> Array:
    """(2, k) the same for every block. Their squared entries add up to about 1 in each column."""
    probes = np.random.default_rng(0).standard_normal((_PROBES, k)) / np.sqrt(_PROBES)
    return probes - centred * probes.mean(axis=1, keepdims=True)  # the added row is no error


@np.errstate(over="ignore", invalid="ignore")
def _widened(triangle: Array, block: Array) -> Array | None:
    """The factor of a block, from that of its first columns. None if the others overflow."""
    if (k := len(triangle)) == block.shape[1]:
        return triangle
    span, others = block[:, :k], block[:, k:]
    inside = lapack.trsm(triangle, (others.T @ span).T, transposed=True)
    return _joined(triangle, inside, squares_outside(span, triangle, others, inside))


def _joined(triangle: Array, inside: Array, outside: Array) -> Array | None:
    below = np.zeros((len(outside), len(triangle)))
    factor = np.block([[triangle, inside], [below, np.diag(np.sqrt(outside))]])
    return factor if np.isfinite(factor).all() else None


def squares_outside(span: Array, triangle: Array, others: Array, inside: Array) -> Array:
    """(v,) the squared norms of ``others`` outside the orthonormal basis span·triangle⁻¹.

    The residual is formed only where a difference of norms will not do.

    Args:
        inside: (k, v) ``others`` in that basis.
    """
    outside, x, operands = _outside_by_difference(triangle, inside, squares(others.T))
    unsure = np.flatnonzero(~(outside > _RESOLVED * operands))
    outside[unsure], x = 0, x[:, unsure]
    columns = slice(None) if len(unsure) == len(outside) else unsure  # a slice makes no copy
    for rows in batches(len(span), len(unsure), 2**19) if unsure.size else ():
        residual = span[rows] @ x
        residual -= others[rows][:, columns]
        outside[unsure] += squares(residual.T)
    return outside


def _outside_by_difference(
    triangle: Array, inside: Array, size: Array
) -> tuple[Array, Array, Array]:
    """For columns b = span·x + rest of squared norms ``size``: ‖rest‖², x, and ‖b‖² + ‖Dx‖².

    The round-off in the first is relative to the last. D holds the norms of span's columns.
    """
    x = lapack.trsm(triangle, inside.copy(order="F"))
    return size - squares(inside.T), x, size + squares(triangle.T) @ x**2
