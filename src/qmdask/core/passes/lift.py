"""The last pass: each block of the data yields its rows of V, W and the mean."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qmdask.base import buffers
from qmdask.base.arrays import EPS, Array, batches, squares
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import CentredBlock, weighted
from qmdask.core.passes.mapping import BlockMap
from qmdask.core.passes.modes import Modes
from qmdask.core.passes.weights import WeightWriter
from qmdask.core.solve.problem import Decoder

_SAMPLES = 8  # training snapshots that the lift encodes along the way, as a check

Arrays = Mapping[str, Array]
_Picker = Callable[[Array], Array]


@dataclass(frozen=True)
class Factors:
    """[V, W's stored columns] = S·first·second, for the columns S of the centred blocks.

    Attributes:
        second: None if one product will do.
        r: the number of columns of V.
        samples: the training snapshots that are encoded along the way.
    """

    first: Array
    second: Array | None
    r: int
    samples: Array
    writer: WeightWriter

    @classmethod
    def of(
        cls, matrix: CentredBlocks, modes: Modes, decoder: Decoder, z: Array, writer: WeightWriter
    ) -> "Factors":
        """The factors of a decoder in the modes, whose training coordinates are z.

        At small γ the single factor C has huge entries that cancel in W·h(z). Its rounding errors
        do not cancel, and reach the decoded data with a size of about u·σ₁·‖C[:, j]‖·‖hⱼ‖ for
        feature j. Multiplying by the orthonormal factor first has no such error.
        """
        training, singular, r = modes.training, modes.singular_values, decoder.r
        parts = batches(z.shape[1], len(singular))
        misses = (decoder.residual(training.values[:, part], z[:, part]) for part in parts)
        error = np.sqrt(sum(squares(miss).sum() for miss in misses) + training.outside.sum())
        h = writer.weights.coefficients(decoder.features.values(z))
        second = modes.scaling @ np.hstack([decoder.basis, writer.columns(decoder.weights)])
        (k, width), q = modes.right.shape, second.shape[1]
        samples = np.unique(np.linspace(0, k - 1, _SAMPLES).astype(int))

        sizes = np.linalg.norm(second, axis=0) * np.linalg.norm(np.vstack([z, h]), axis=1)
        accurate = EPS * np.linalg.norm(sizes) <= max(1e-3 * error / singular[0], 1e-14)
        if not (accurate and k * q <= width * (k + q)):  # or two products take fewer flops
            return cls(matrix.to_columns(modes.right), second, r, samples, writer)
        if size := np.linalg.norm(sizes[r:]) * np.linalg.norm(singular):
            writer = writer.within(float(error / size))
        return cls(matrix.to_columns(modes.right @ second), None, r, samples, writer)

    def rows(self, values: Array) -> dict[str, Array]:
        """A block's rows of V and of W's arrays."""
        if self.second is None:
            return self.writer.lifted(values, self.first, self.r)
        product = buffers.product(buffers.product(values, self.first), self.second)
        return self.writer.arrays(product[:, : self.r], product[:, self.r :])


class Lifted(NamedTuple):
    """One block of a model.

    Attributes:
        rows: the arrays of a `ModelRows`.
        sums: its share of "gram" (VᵀV), "sample" (Vᵀ times the sampled snapshots) and "probe".
    """

    span: slice
    rows: Arrays
    sums: Arrays


def lift(matrix: CentredBlocks, factors: Factors) -> BlockMap:
    """The map that makes each block `Lifted`."""
    return matrix.map("lift", partial(_lift_block, factors, matrix.picker(factors.samples)))


def _lift_block(factors: Factors, pick: _Picker, block: CentredBlock) -> Lifted:
    rows = factors.rows(block.values)
    rows["mean"] = np.where(block.masked, np.nan, block.mean)
    if block.metric is not None:
        rows["metric"] = block.metric
    basis = weighted(np.ascontiguousarray(rows["basis"]), block.metric)
    sample = basis.T @ weighted(pick(block.values), block.metric)
    sums = {"gram": basis.T @ basis, "sample": sample, "probe": block.probe()}
    return Lifted(block.span, rows, sums)
