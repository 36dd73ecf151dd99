"""Small factors that stand in for tall blocks: F with FᵀF = AᵀA, and no Q."""

from functools import partial, reduce

import numpy as np
import scipy.linalg

from qmdask.base import cores, lapack
from qmdask.base.arrays import EPS, Array, batches, squares, summed_products, thin_svd
from qmdask.base.reflection import Reflection
from qmdask.core.passes.gram import cholesky_factor, rough_factor, safe_triangle, squares_outside
from qmdask.core.passes.low_rank import sketched_factor

_PANEL_BYTES, _PANEL_ROWS = 32 * 2**20, 8192
_SAMPLE = 16  # rows for each column, from which a thin block's singular vectors are guessed
_ALIKE = 8  # the ratio up to which two of its singular values count as one size
_SKETCH_FROM_COLUMNS, _SKETCH_FROM_ASPECT = 64, 8  # on smaller blocks a sketch saves nothing


def block_factor(
    block: Array, k: int | None = None, centred: bool = False, seed: int = 0, level: float = 0.0
) -> Array:
    """A factor of a block by the fastest route that is safe, with Cholesky the first.

    Only the first k columns, by default all, are sure to keep their products with every other.
    See `cholesky_factor` for ``centred``, and `sketched_factor` for ``seed`` and ``level``.
    """
    m, width = block.shape
    factor = cholesky_factor(block, k or width, centred) if m >= width else None
    return orthogonal_factor(block, k or width, seed, level) if factor is None else factor


def orthogonal_factor(block: Array, k: int, seed: int, level: float) -> Array:
    """`block_factor` of a block that is too ill-conditioned for Cholesky."""
    (m, width), factor = block.shape, None
    if m < width:
        return block
    if _SKETCH_FROM_COLUMNS <= width <= m / _SKETCH_FROM_ASPECT:
        factor = sketched_factor(block, k, seed, level)
    elif m >= 4 * _SAMPLE * width:
        factor = rotated_factor(block, seed)
    return householder_factor(block) if factor is None else factor


def rotated_factor(block: Array, seed: int) -> Array | None:
    """The triangle of a thin block, or None if a sample of its rows does not stand for it.

    The sample's right singular vectors turn the columns into almost orthogonal ones, however much
    those differ in size. A rotation loses no digits, and Cholesky is safe on its result.
    """
    m, k = block.shape
    sample = block[np.sort(np.random.default_rng(seed).integers(m, size=_SAMPLE * k))]
    _, values, right = thin_svd(lapack.geqrt(np.asfortranarray(sample)))
    usual, gram = np.median(values), np.zeros((k, k))
    # The directions of the data's round-off are all of one size, and need not be set apart.
    apart = right[(values >= _ALIKE * usual) | (_ALIKE * values <= usual)]
    are_few = 0 < 3 * len(apart) < k
    turn = Reflection.of(apart.T).coordinates if are_few else partial(np.matmul, right)
    for rows in batches(m, k, 2**18):  # within the cache
        panel = turn(block[rows].T).T
        gram += summed_products(panel, panel)
    # Columns of mere round-off may be zero or alike. A floor below the noise keeps them apart.
    if (triangle := safe_triangle(gram + (EPS / 2) ** 2 * gram.trace() * np.eye(k))) is None:
        return None
    return lapack.geqrt(np.asfortranarray(triangle @ turn(np.eye(k))))


def householder_factor(block: Array) -> Array:
    """The triangular factor of an (m, k) block with m ≥ k, from panels that fit in cache."""
    m, k = block.shape
    height = max(4 * k, min(_PANEL_BYTES // (8 * k), _PANEL_ROWS))
    panels = np.array_split(block, max(1, m // height))
    return reduce(lapack.tpqrt, (lapack.geqrt(_fortran_copy(panel)) for panel in panels))


def tall_factor(matrix: Array) -> Array:
    """`householder_factor` on all cores, for a matrix that is a few times as tall as wide."""
    m, k = matrix.shape
    panels = (matrix[rows] for rows in cores.pieces(m, k * k, least=2 * k))
    factors = cores.each(householder_factor, panels)
    while factors[1:]:
        pairs = (factors[i : i + 2] for i in range(0, len(factors), 2))
        factors = cores.each(partial(reduce, lapack.tpqrt), pairs)
    return factors[0]


def merge_factors(first: Array, second: Array) -> Array:
    """The factor of two stacked factors. One with fewer rows than columns may be dense."""
    k = first.shape[1]
    if not (len(first) and len(second)):
        return first if len(first) else second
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
    return np.hstack([r, inside]), squares(others.T)


def project_tall(span: Array, others: Array, measure: bool) -> tuple[Array, Array]:
    """`project` by Cholesky twice, which is as accurate and several times as fast where it works.

    The first triangle leaves a basis Y that is almost orthonormal, and Q is Y over the second.
    """
    first = rough_factor(span) if len(span) >= _SKETCH_FROM_ASPECT * span.shape[1] else None
    if first is None:
        return project(span, others, measure)
    basis = lapack.trsm(first, np.array(span.T, order="F"), transposed=True).T
    if (second := safe_triangle(summed_products(basis, basis))) is None:
        return project(span, others, measure)
    inside = lapack.trsm(second, np.asfortranarray(basis.T @ others), transposed=True)
    outside = np.zeros(others.shape[1])
    if measure:
        outside = squares_outside(basis, second, others, inside)
    return np.hstack([second @ first, inside]), outside


def _fortran_copy(block: Array) -> Array:
    """Transposing in strips is twice as fast as all at once."""
    copy = np.empty(block.shape, order="F")
    for start in range(0, len(block), 256):
        copy[start : start + 256] = block[start : start + 256]
    return copy
