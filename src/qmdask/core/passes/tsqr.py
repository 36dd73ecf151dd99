"""Tall-skinny QR over the blocks, and the exact decomposition: the SVD of its R, in one pass."""

import math
from functools import partial

import numpy as np

from qmdask.base.progress import log, timed
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import CentredBlock
from qmdask.core.passes.gram import gram_sums, measured_factor, relative_error
from qmdask.core.passes.leading import leading_modes
from qmdask.core.passes.modes import Modes, checked_for_gaps, noise_floor, to_modes, truncated_svd
from qmdask.core.passes.qr import block_factor, merge_factors, orthogonal_factor, project
from qmdask.core.passes.tree import Summary

# The ‖G⁻¹E‖ that rounding in Gram matrices may reach. Singular values and errors move by half that.
_ALLOWED, _ALLOWED_IN_SINGLE = 1e-4, 1e-2
LARGE_PASS = 1e10  # n·k², below which any route takes under a second


def tsqr(
    matrix: CentredBlocks, single: bool = False, most: int | None = None, leading: int | None = None
) -> Modes:
    """Decompose in n·k² to 2·n·k² flops. A task holds one block and a few k×k factors.

    Args:
        single: allow single precision, which may move singular values and errors by 0.5%.
        most: the modes to keep, if not all.
        leading: the modes to tell apart, if the others may stay a tail.
    """
    n, k = matrix.blocking.n, matrix.k
    whole = _measured_rows(matrix, single) if n >= 2 * k and n * k**2 >= LARGE_PASS else None
    whole = whole or factor_rows(matrix)
    matrix = matrix.scaled_as(whole)
    modes = checked_for_gaps(_modes(matrix, whole, most, leading), whole.sums, matrix.train)
    return matrix.snapshot_modes(modes, whole.sums)


def factor_rows(matrix: CentredBlocks) -> Summary:
    """The pass over the data: the triangular factor of all blocks, and the sum of their tallies."""
    leaf = partial(_leaf, matrix.k, matrix.sums_to_zero)
    return matrix.reduce("decompose", "factor", leaf, merge, prefix="rows")


def _measured_rows(matrix: CentredBlocks, single: bool) -> Summary | None:
    """`factor_rows` by the sum of the blocks' Gram matrices. None if that is measured to be off.

    Blocks that are alike round independently, so the sum of b is √b times as accurate as each.
    """
    k, centred, allowed = matrix.k, matrix.sums_to_zero, _ALLOWED_IN_SINGLE if single else _ALLOWED
    leaf = partial(_gram_leaf, k, centred, single, allowed * math.sqrt(len(matrix.blocking)) / 2)
    whole = matrix.reduce("decompose", "factor", leaf, merge, "single" if single else "gram")
    if "gram" not in whole.sums:
        return whole
    if found := measured_factor(whole.sums, centred):
        factor = merge_factors(found[0], whole.factor)
        if relative_error(factor, found[1]) <= allowed:
            return Summary(factor, whole.sums)
    log.info("Gram matrices are too inexact for this data, so it is decomposed again")
    return None


def _leaf(k: int, centred: bool, block: CentredBlock) -> Summary:
    sums = block.tally()
    values = block.metric.plain(block.values, overwrite=True)
    return Summary(block_factor(values, k, centred, block.span.start, float(sums["level"])), sums)


def _gram_leaf(k: int, centred: bool, single: bool, allowed: float, block: CentredBlock) -> Summary:
    sums = block.tally()
    values = block.metric.plain(block.values, overwrite=True)
    if own := gram_sums(values, k, centred, single, allowed):
        return Summary(np.empty((0, values.shape[1])), sums | own)
    return Summary(orthogonal_factor(values, k, block.span.start, float(sums["level"])), sums)


def _modes(matrix: CentredBlocks, whole: Summary, most: int | None, leading: int | None) -> Modes:
    with timed("small SVD"):
        k, factor = matrix.k, np.array(whole.factor)
        floor = noise_floor(factor[:, :k], whole.sums)  # which also refuses absurd sizes
        if matrix.sums_to_zero:
            # This takes out the rows that Cholesky added, and the round-off of the mean.
            factor[:, :k] -= factor[:, :k].mean(axis=1, keepdims=True)
        if leading:
            return leading_modes(factor, k, leading, whole.sums, matrix.centring.scales)
        svd = truncated_svd(factor, k, floor, most, matrix.to_snapshots)
        right = (svd.coordinates[:, :k] / svd.singular_values[:, None]).T
        scaling = np.diag(1 / svd.singular_values)
        return to_modes(svd, right, scaling, whole.sums, matrix.centring.scales)


def merge(first: Summary, second: Summary) -> Summary:
    return first.joined(second, merge_factors(first.factor, second.factor))


def merge_projections(columns: int, measure: bool, first: Summary, second: Summary) -> Summary:
    """Merge two results of `project` whose bases came from ``columns`` columns.

    This is a QR of a few columns that carries the others along in its basis: the data along a
    sketch, or snapshots along [V, W]. What falls outside is summed from explicit residuals.
    """
    stack = np.vstack([first.factor, second.factor])
    factor, outside = project(stack[:, :columns], stack[:, columns:], measure)
    sums = first.joined(second, factor).sums
    return Summary(factor, {**sums, "outside": sums["outside"] + outside})
