"""Small factors that stand in for tall blocks: F with FᵀF = AᵀA, and no Q."""

from functools import reduce

import numpy as np
import scipy.linalg

from qmdask.arrays import Array
from qmdask.blockwise import lapack

# Cholesky is used only on a block whose Gram matrix, scaled to a unit diagonal, provably has no
# eigenvalue below this floor. Forming and factoring that matrix perturbs it by a norm e, and so
# moves each singular value of the whole data by at most e/floor *relative to itself*. In practice
# e is a few units of round-off; in the worst case it is (m + k)·k of them.
GRAM_FLOOR = 1e-5

_SCREENED_COLUMNS = 32
_PANEL_BYTES = 32 * 2**20


def block_factor(block: Array, centred: int = 0) -> Array:
    """A factor of an (m, k) block: by Cholesky where that is safe, else by Householder.

    Args:
        centred: the number of leading columns that sum to zero. Their null vector would rule out
            Cholesky, so that route adds a row along it. The caller removes what such rows add by
            centring the same columns of the final factor.
    """
    if len(block) < block.shape[1]:
        return block
    factor = cholesky_factor(block, centred)
    return householder_factor(block) if factor is None else factor


def cholesky_factor(block: Array, centred: int = 0) -> Array | None:
    """The triangular factor from the Gram matrix, or None if conditioning forbids it."""
    # By interlacing, a few columns that fail the test condemn the block at almost no cost.
    few = _SCREENED_COLUMNS
    if block.shape[1] > 2 * few and not _is_safe(_gram(block[:, :few], min(centred, few))):
        return None
    gram = _gram(block, centred)
    return np.linalg.cholesky(gram).T if _is_safe(gram) else None


def householder_factor(block: Array) -> Array:
    """The triangular factor of an (m, k) block with m ≥ k, from panels that fit in cache."""
    m, k = block.shape
    panels = np.array_split(block, max(1, m // max(4 * k, _PANEL_BYTES // (8 * k))))
    return reduce(lapack.tpqrt, (lapack.geqrt(_fortran_copy(panel)) for panel in panels))


def merge_factors(first: Array, second: Array) -> Array:
    """The factor of two stacked factors. One with fewer rows than columns may be dense."""
    k = first.shape[1]
    if len(first) == len(second) == k:
        return lapack.tpqrt(first, second)
    stack = np.vstack([first, second])
    return stack if len(stack) < k else householder_factor(stack)


def project(span: Array, others: Array, measure: bool = True) -> tuple[Array, Array]:
    """Write two blocks in an orthonormal basis Q of the first.

    Args:
        span: (m, q).
        others: (m, k), overwritten.
        measure: whether to find what lies outside Q, which doubles the cost.

    Returns:
        Qᵀ[span, others], of shape (min(m, q), q + k), and the squared norm of each column of
        ``others`` outside Q, from its explicit residual (zeros unless ``measure``).
    """
    q, r = scipy.linalg.qr(span, mode="economic", check_finite=False)
    inside = q.T @ others
    if not measure:
        return np.hstack([r, inside]), np.zeros(others.shape[1])
    others -= q @ inside
    return np.hstack([r, inside]), column_energy(others)


def column_energy(matrix: Array) -> Array:
    """The squared norm of each column of a real matrix."""
    return np.einsum("ij,ij->j", matrix, matrix)


def _gram(block: Array, centred: int) -> Array:
    gram = block.T @ block
    if centred:
        gram[:centred, :centred] += gram.diagonal()[:centred].mean() / centred
    return gram


def _is_safe(gram: Array) -> bool:
    """Whether the scaled matrix is still positive definite with the floor taken off."""
    diagonal = gram.diagonal()
    if not np.all((diagonal > 1e-280) & (diagonal < 1e280)):  # squares under- or overflowed
        return False
    try:
        np.linalg.cholesky(gram - np.diag(GRAM_FLOOR * diagonal))
    except np.linalg.LinAlgError:
        return False
    return True


def _fortran_copy(block: Array) -> Array:
    """Transposing in strips is twice as fast as all at once."""
    copy = np.empty(block.shape, order="F")
    for start in range(0, len(block), 256):
        copy[start : start + 256] = block[start : start + 256]
    return copy
