"""The last pass: each block of the data yields its rows of V, W and the mean."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qmdask.base import buffers
from qmdask.base.arrays import EPS, Array, batches, squares
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import CentredBlock
from qmdask.core.passes.mapping import BlockMap
from qmdask.core.passes.modes import Modes
from qmdask.core.passes.weights import WeightWriter
from qmdask.core.solve.problem import Decoder
from qmdask.snapshots import Field, Layout

_SAMPLES = 8  # training snapshots that the lift encodes along the way, as a check
_DRAWS = 16  # combinations of the residual, which give each variable's share to about a tenth
_MANY_ROWS, _STRIDE = 2**16, 7  # of a variable with more rows, only one in so many is looked at

Arrays = Mapping[str, Array]
_Picker = Callable[[Array], Array]


@dataclass(frozen=True)
class Factors:
    """[V, W's stored columns] = S·first·second, for the columns S of the centred blocks.

    Attributes:
        second: None if one product will do.
        r: the number of columns of V.
        samples: the training snapshots that are encoded along the way.
        probe_weights: those of the decomposition's probe.
        misses: S·misses sketches the model's residual. None if there is only one variable.
    """

    first: Array
    second: Array | None
    r: int
    samples: Array
    probe_weights: Callable[[slice], Array]
    misses: Array | None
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
        residuals = (decoder.residual(training.values[:, part], z[:, part]) for part in parts)
        error = np.sqrt(sum(squares(one).sum() for one in residuals) + training.outside.sum())
        h = writer.weights.coefficients(decoder.features.values(z))
        second = modes.scaling @ np.hstack([decoder.basis, writer.columns(decoder.weights)])
        (k, width), q = modes.right.shape, second.shape[1]
        samples = np.unique(np.linspace(0, k - 1, _SAMPLES).astype(int))
        several = len(matrix.centring.layout.fields) > 1
        misses = matrix.to_columns(_sketched_misses(modes, decoder, z)) if several else None
        checks = samples, modes.probe_weights, misses

        sizes = np.linalg.norm(second, axis=0) * np.linalg.norm(np.vstack([z, h]), axis=1)
        accurate = EPS * np.linalg.norm(sizes) <= max(1e-3 * error / singular[0], 1e-14)
        if not (accurate and k * q <= width * (k + q)):  # or two products take fewer flops
            return cls(matrix.to_columns(modes.right), second, r, *checks, writer)
        if size := np.linalg.norm(sizes[r:]) * np.linalg.norm(singular):
            writer = writer.within(float(error / size))
        return cls(matrix.to_columns(modes.right @ second), None, r, *checks, writer)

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
            With several variables, "variables" has `_miss_and_size` of each.
    """

    span: slice
    rows: Arrays
    sums: Arrays


def lift(matrix: CentredBlocks, factors: Factors) -> BlockMap:
    """The map that makes each block `Lifted`."""
    pick, layout = matrix.picker(factors.samples), matrix.centring.layout
    return matrix.map("lift", partial(_lift_block, factors, pick, layout))


def _lift_block(factors: Factors, pick: _Picker, layout: Layout, block: CentredBlock) -> Lifted:
    rows = factors.rows(block.values)
    rows["mean"] = np.where(block.masked, np.nan, block.mean)
    if block.metric.weights is not None:
        rows["metric"] = block.metric.weights
    basis = block.metric.plain(np.ascontiguousarray(rows["basis"]))
    sample = basis.T @ block.metric.plain(pick(block.values))
    sums = {"gram": basis.T @ basis, "sample": sample, "probe": block.probe(factors.probe_weights)}
    if factors.misses is not None:
        parts = zip(layout.fields, map(block.part, layout.within(block.span)), strict=True)
        sums["variables"] = np.array([_miss_and_size(*part, factors.misses) for part in parts])
    return Lifted(block.span, rows, sums)


def _miss_and_size(field: Field, block: CentredBlock, misses: Array) -> Array:
    """(2,) estimates of the squared norms of what a model misses of some rows, and of the rows."""
    step = _STRIDE if math.prod(field.shape) > _MANY_ROWS else 1
    values, metric = block.values[::step], block.metric[::step]
    sums = np.array([metric.squares(one).sum() for one in (values @ misses, values)])
    return step * sums + block.metric.apply(block.discarded()).sum()


def _sketched_misses(modes: Modes, decoder: Decoder, z: Array) -> Array:
    """(k, s) random combinations of the residual S − V z − W h(z), as combinations of S."""
    draws = np.random.default_rng(0).choice([-1, 1], (z.shape[1], _DRAWS)) / np.sqrt(_DRAWS)
    decoded = decoder.basis @ (z @ draws) + decoder.weights @ (decoder.features.values(z) @ draws)
    return draws - modes.right @ (modes.scaling @ decoded)
