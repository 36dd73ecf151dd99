"""Tall-skinny QR over the blocks, and the exact decomposition: the SVD of its R, in one pass."""

import math
from functools import partial

import numpy as np

from qmdask.base.progress import log, timed
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import CentredBlock
from qmdask.core.passes.gram import PROBES, Allowance, measured_factor, relative_error
from qmdask.core.passes.leading import leading_modes
from qmdask.core.passes.modes import Modes, noise_floor, report_gaps, to_modes, truncated_svd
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
    allowed = _ALLOWED_IN_SINGLE if single else _ALLOWED
    if matrix.blocking.n * matrix.k**2 >= LARGE_PASS:
        whole = _measured_rows(matrix, allowed, single)
    else:
        whole = factor_rows(matrix)
    matrix = matrix.scaled_as(whole)
    report_gaps(whole.sums, matrix.train)
    if "amiss" in whole.sums and whole.sums["amiss"].any():
        triangle = whole.factor[: matrix.k, : matrix.k]
        if not (error := relative_error(triangle, whole.sums["amiss"])) <= allowed:
            log.info("Gram matrices were off by %.1e, so the data is decomposed exactly", error)
            whole = factor_rows(matrix)
    return matrix.snapshot_modes(_modes(matrix, whole, most, leading), whole.sums)


def factor_rows(matrix: CentredBlocks) -> Summary:
    """The pass over the data: the triangular factor of all blocks, and the sum of their tallies."""
    leaf = partial(_leaf, k=matrix.k, centred=matrix.sums_to_zero)
    return matrix.reduce("decompose", "factor", leaf, merge, prefix="rows")


def _measured_rows(matrix: CentredBlocks, allowed: float, single: bool) -> Summary:
    """`factor_rows` by Gram matrices wherever the whole is likely to bear it, with their errors.

    Blocks that are alike round independently, so the sum of b is √b times as accurate as each.
    """
    allowance = Allowance(allowed * math.sqrt(len(matrix.blocking)) / 2, single)
    leaf = partial(_leaf, k=matrix.k, centred=matrix.sums_to_zero, allowance=allowance)
    return matrix.reduce("decompose", "factor", leaf, merge, "single" if single else "gram")


def _leaf(
    block: CentredBlock, k: int, centred: bool, allowance: Allowance | None = None
) -> Summary:
    sums = block.tally()
    values = block.metric.plain(block.values, overwrite=True)
    seed, level = block.span.start, float(sums["level"])
    if allowance is None:
        return Summary(block_factor(values, k, centred, seed, level), sums)
    factor, amiss = values, np.zeros((k, PROBES))
    if len(values) >= values.shape[1]:
        found = measured_factor(values, k, centred, allowance)
        factor, amiss = found or (orthogonal_factor(values, k, seed, level), amiss)
    return Summary(factor, {**sums, "amiss": amiss})


def _modes(matrix: CentredBlocks, whole: Summary, most: int | None, leading: int | None) -> Modes:
    with timed("small SVD"):
        k, factor = matrix.k, np.array(whole.factor)
        floor = noise_floor(factor[:, :k], whole.sums)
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
