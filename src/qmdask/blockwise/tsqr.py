"""The exact decomposition: an R-only tall-skinny QR, then the SVD of R. One pass."""

import numpy as np

from qmdask.blockwise.frame import Centred, weighted
from qmdask.blockwise.matrix import Matrix
from qmdask.blockwise.modes import Modes, assemble, noise_floor, tally, truncated_svd
from qmdask.blockwise.qr import block_factor, merge_factors
from qmdask.blockwise.tree import Checkpoints, Part, reduce_rows
from qmdask.progress import timed


def tsqr(matrix: Matrix, checkpoints: Checkpoints | None = None) -> Modes:
    """Decompose in 1 to 2·n·k² flops. A task holds one block and a few k×k factors."""
    k = matrix.k
    centred = k if matrix.frame.center is True else 0
    whole = reduce_rows(
        "decompose",
        matrix.blocking.spans,
        lambda spans: matrix.map("factor", _leaf, spans, centred),
        _merge,
        checkpoints,
    )
    with timed("small SVD"):
        factor = np.array(whole.factor)
        floor = noise_floor(factor[:, :k], whole.sums)
        if centred:  # takes out the rows that Cholesky added, and the round-off of the mean
            factor[:, :k] -= factor[:, :k].mean(axis=1, keepdims=True)
        svd = truncated_svd(factor, k, floor)
        right = (svd.coordinates[:, :k] / svd.singular_values[:, None]).T
        return assemble(svd, right, np.diag(1 / svd.singular_values), whole.sums)


def _leaf(block: Centred, centred: int) -> Part:
    return Part(block_factor(weighted(block.values, block.metric), centred), tally(block))


def _merge(first: Part, second: Part) -> Part:
    return first.joined(second, merge_factors(first.factor, second.factor))
