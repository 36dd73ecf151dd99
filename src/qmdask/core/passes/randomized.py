"""A randomized SVD for many snapshots: subspace iteration, as in Halko, Martinsson and Tropp.

One pass takes an orthonormal k×ℓ matrix Ω to QᵀS, where Q is an orthonormal basis of S·Ω. Both
sides are orthogonalised in every pass and SᵀS is never applied, so small singular values survive.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qmdask.base.arrays import Array, digest
from qmdask.base.progress import timed
from qmdask.base.reflection import Reflection
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import CentredBlock
from qmdask.core.passes.modes import Modes, checked_for_gaps, projected_modes
from qmdask.core.passes.qr import project_tall
from qmdask.core.passes.tree import Summary
from qmdask.core.passes.tsqr import LARGE_PASS, merge_projections

_SMALL_FACTOR = 2048  # columns, up to which k×k factors take no more memory than blocks do


@dataclass(frozen=True)
class Sketch:
    """The settings of a randomized SVD, which takes ``power_iterations + 1`` passes."""

    rank: int
    oversampling: int = 20
    power_iterations: int = 1
    seed: int = 0

    def width(self, n: int, k: int) -> int:
        """The number of columns ℓ of Ω."""
        return min(self.rank + self.oversampling, 2 * n, k)  # complex rows count twice

    def is_wasteful(self, n: int, k: int) -> bool:
        """Whether the exact SVD, cut at ``rank``, would save time that counts, in little memory.

        It takes one pass of k² to 2k² flops a row, where each pass of a sketch takes about 5kℓ.
        """
        cheaper = 2 * k <= 5 * self.width(n, k) * (self.power_iterations + 1)
        return cheaper and k <= min(_SMALL_FACTOR, n / 8) and n * k * k >= LARGE_PASS


def randomized_svd(matrix: CentredBlocks, sketch: Sketch) -> Modes:
    """Decompose in 4 to 6·n·k·ℓ flops a pass. A task holds one block and a few ℓ×k factors."""
    k, width = matrix.k, sketch.width(*matrix.train.shape)
    passes = sketch.power_iterations + 1
    omega = _orthonormal(np.random.default_rng(sketch.seed).standard_normal((k, width)))
    for number in range(1, passes):
        whole = _pass(matrix, omega, number, passes)
        omega = _orthonormal(whole.factor[:, width : width + k].T)
        matrix = matrix.scaled_as(whole)
    whole = _pass(matrix, omega, passes, passes)
    with timed("small SVD"):
        scales = matrix.scaled_as(whole).centring.scales
        modes = projected_modes(whole.factor, omega, whole.sums, sketch.rank, scales)
    return checked_for_gaps(modes, whole.sums, matrix.train)


def _pass(matrix: CentredBlocks, omega: Array, number: int, passes: int) -> Summary:
    last, label = number == passes, f"decompose, pass {number} of {passes}"
    leaf = partial(_leaf, omega=omega, last=last)
    merge = partial(merge_projections, omega.shape[1], last)
    return matrix.reduce(label, "sketch", leaf, merge, prefix=f"sketch-{digest(omega, last)}")


def _leaf(block: CentredBlock, omega: Array, last: bool) -> Summary:
    sums = block.tally()  # first, because `project_tall` may overwrite the block
    values = block.metric.plain(block.values, overwrite=True)
    factor, outside = project_tall(values[:, : len(omega)] @ omega, values, measure=last)
    return Summary(factor, {**sums, "outside": outside})


def _orthonormal(matrix: Array) -> Array:
    return Reflection.of(matrix).basis()
