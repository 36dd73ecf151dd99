"""A thin factor of an ill-conditioned block, from a sketch that reveals its numerical rank.

The method is known as CholeskyQR with randomization and pivoting, or CQRRPT.
The pivoted QR of a sparse sketch picks q columns. Dividing them by the sketch's triangle leaves
a well-conditioned basis Y, so the block is Y·R up to round-off, and Cholesky is safe on Y.
"""

import numpy as np
from scipy import sparse

from qmdask.base import buffers, lapack
from qmdask.base.arrays import EPS, Array, squares, summed_products
from qmdask.core.passes.gram import safe_triangle

_ENTRIES = 4  # in each column of the sketching matrix
_FOLDS = 4  # parts of the sketch that are added up for a first, cheaper look at the rank
_PROBES = 8  # random vectors that test the factor against the block
# In units of ε times the norm of the data: the most that may be cut from one column and from all,
# and the most that the probes may find amiss, which includes their own round-off.
_CUT_FROM_ONE, _CUT_FROM_ALL, _AMISS = 0.5, 8, 32


def sketched_factor(block: Array, k: int, seed: int, level: float = 0.0) -> Array | None:
    """A (q, k + v) factor of a tall block, or None if independent probes find fault with it.

    Args:
        k: the leading columns whose size says what is round-off.
        level: the squared norm that centring took from each of them.
    """
    block, rng = np.ascontiguousarray(block), np.random.default_rng(seed)
    m, width = block.shape
    sketch = _sign_matrix(2 * width, m, rng) @ block
    with np.errstate(over="ignore"):
        unit = EPS * np.sqrt(squares(sketch[:, :k]).sum() + k * level)
    if not (unit > 1e-140 and np.abs(sketch).max() < 1e140):  # squares would under- or overflow
        return None
    # Most blocks have so low a rank that a quarter of the sketch will do, for a tenth of the time.
    for folds in (_FOLDS, 2, 1):
        folded = sketch.reshape(_ENTRIES, folds, -1, width).sum(axis=1).reshape(-1, width)
        triangle, order, q = _revealed(folded, unit)
        if 2 * q <= len(folded):
            break
    if q == 0:
        return None

    picked = block.take(order[:q], axis=1, out=buffers.empty((m, q), float), mode="clip")
    basis = lapack.trsm(triangle[:q, :q], picked.T, transposed=True).T
    rows = triangle[:q, np.argsort(order)]
    probes = rng.standard_normal((width, _PROBES)) / np.sqrt(_PROBES)
    amiss = np.linalg.norm(block @ probes - basis @ (rows @ probes))
    correction = safe_triangle(summed_products(basis, basis)) if amiss <= _AMISS * unit else None
    if correction is None:
        return None
    # The merge takes a square factor for a triangle.
    return correction @ rows if q < width else lapack.geqrt(np.asfortranarray(correction @ rows))


def _revealed(sketch: Array, unit: float) -> tuple[Array, Array, int]:
    """The pivoted triangle, the order of its columns, and how many are above round-off."""
    is_tall = len(sketch) > sketch.shape[1]
    triangle, order = lapack.geqp3(lapack.geqrt(np.asfortranarray(sketch)) if is_tall else sketch)
    tail = np.sqrt(np.cumsum(squares(triangle)[::-1])[::-1])
    kept = (np.abs(triangle.diagonal()) > _CUT_FROM_ONE * unit) | (tail > _CUT_FROM_ALL * unit)
    return triangle, order, int(np.count_nonzero(kept))


def _sign_matrix(height: int, m: int, rng: np.random.Generator) -> sparse.csc_array:
    """(about height, m), with one random sign for each column in each of a few bands of rows."""
    band = _FOLDS * -(-height // (_ENTRIES * _FOLDS))
    rows = rng.integers(band, size=(m, _ENTRIES)) + band * np.arange(_ENTRIES)
    signs = rng.choice([-1, 1], size=rows.size) / np.sqrt(_ENTRIES)
    starts = _ENTRIES * np.arange(m + 1)
    return sparse.csc_array((signs, rows.ravel(), starts), shape=(_ENTRIES * band, m))
