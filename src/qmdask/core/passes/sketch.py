"""The cheapest decomposition of many snapshots: a sketch of the rows, then one projection.

The first pass adds the rows up at random, with hardly any arithmetic. Their right singular vectors
Ω make the columns of Y = S·Ω almost orthogonal. So the second pass needs no QR, and only sums YᵀY
and YᵀS. Unlike a randomized SVD, it gives up where it sees that it would discard too much.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from qmdask.base import cores, lapack
from qmdask.base.arrays import Array, digest, squares
from qmdask.base.progress import timed
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import CentredBlock
from qmdask.core.passes.modes import (
    Modes,
    checked_for_gaps,
    noise_floor,
    projected_modes,
    truncated_svd,
)
from qmdask.core.passes.probes import random_bits
from qmdask.core.passes.randomized import Sketch
from qmdask.core.passes.tree import Summary, add

_ENTRIES = 4  # sums that each row goes into
_PROBES = 16  # random combinations of the rows, which measure what is discarded
_RESOLVED = 1e-10  # a difference of squared norms above this share of them keeps 3 digits
_INDEPENDENT = 1e-6  # the least eigenvalue of the scaled YᵀY, for Cholesky to keep 10 digits


def sketched_modes(
    matrix: CentredBlocks, sketch: Sketch, is_promising: Callable[[Array], bool]
) -> Modes | None:
    """Decompose in 4·n·k·ℓ flops, or give up after the first pass.

    Args:
        is_promising: judges the singular values of the row sketch, which has the data's energy.
    """
    k, height = matrix.k, sketch.width(*matrix.train.shape)
    leaf = partial(_row_sums, height, sketch.seed)
    prefix = f"row-sums-{height}-{sketch.seed}"
    rows = matrix.reduce("decompose, pass 1 of 2", "sketch", leaf, _add_factors, prefix)
    matrix, columns = matrix.scaled_as(rows), rows.factor[:, :k]
    svd = truncated_svd(columns, k, noise_floor(columns, rows.sums))
    if not is_promising(np.pad(svd.singular_values, (0, height - len(svd.singular_values)))):
        return None

    omega = np.ascontiguousarray(svd.coordinates.T / svd.singular_values)
    leaf, prefix = partial(_products, omega), f"products-{digest(omega)}"
    sums = matrix.reduce("decompose, pass 2 of 2", "project", leaf, add, prefix).sums
    with timed("small SVD"):
        width = omega.shape[1]
        gram, overlap = np.split(sums["gram"][:, :width], [width])
        if lapack.cholesky(gram, _INDEPENDENT) is None:
            return None
        triangle = np.linalg.cholesky(gram).T
        inverse = np.linalg.inv(triangle)
        inside = cores.matmul(inverse.T, sums["products"][:width])
        missed = sums["products"][width:] - overlap @ inverse @ inside
        outside = sums["energy"] - squares(inside.T)
        outside = np.where(outside > _RESOLVED * sums["energy"], outside, squares(missed.T))
        projection, sums = np.hstack([triangle, inside]), {**sums, "outside": outside}
        modes = projected_modes(projection, omega, sums, sketch.rank, matrix.centring.scales)
        return checked_for_gaps(modes.checked_against(missed[:, :k]), sums, matrix.train)


def _row_sums(height: int, seed: int, block: CentredBlock) -> Summary:
    level = {"level": block.level()}
    values = block.metric.plain(block.values, overwrite=True)
    bits = _row_bits(block, len(values), _PROBES + _ENTRIES * seed + np.arange(_ENTRIES))
    signs = _signs(bits).ravel()
    places = (bits >> 32 & 2**31 - 1).ravel() % height
    starts = np.arange(0, bits.size + 1, _ENTRIES)
    return Summary(sparse.csc_array((signs, places, starts), (height, len(values))) @ values, level)


def _add_factors(first: Summary, second: Summary) -> Summary:
    return first.joined(second, first.factor + second.factor)


def _products(omega: Array, block: CentredBlock) -> Summary:
    sums = block.tally()
    values = block.metric.plain(block.values, overwrite=True)
    probes = _signs(_row_bits(block, len(values), np.arange(_PROBES)))
    left = np.hstack([values[:, : len(omega)] @ omega, probes])
    own = {"gram": left.T @ left, "products": left.T @ values, "energy": squares(values.T)}
    return Summary.of_sums(**sums, **own)


def _row_bits(block: CentredBlock, count: int, draws: Array) -> Array:
    """(count, draws) random bits for a block's real rows, the same whatever the blocks are."""
    part, row = np.divmod(np.arange(count), len(block.values))
    own = random_bits(2 * (block.span.start + row) + part + 1)
    return random_bits(own[:, None] ^ draws.astype(np.uint64))


def _signs(bits: Array) -> Array:
    """Rows of norm 1, with the signs of the highest bits."""
    return np.where(bits >> 63, 1, -1) / np.sqrt(bits.shape[1])
