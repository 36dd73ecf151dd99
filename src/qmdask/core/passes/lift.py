"""The last pass: each block of the data yields its rows of V, W and the mean."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qmdask.base import buffers, cores
from qmdask.base.arrays import EPS, Array, batches, squares, summed_products
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import CentredBlock
from qmdask.core.passes.mapping import BlockMap
from qmdask.core.passes.modes import Modes
from qmdask.core.passes.weights import WeightWriter
from qmdask.core.solve.problem import Decoder
from qmdask.core.solve.ridge import factorise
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
        cls,
        matrix: CentredBlocks,
        modes: Modes,
        decoder: Decoder,
        z: Array,
        gamma: float,
        writer: WeightWriter,
    ) -> "Factors":
        """The factors of a decoder in the modes, whose training coordinates are z.

        At small γ the single factor C has huge entries that cancel in W·h(z). Its rounding errors
        do not cancel, and reach the decoded data with a size of about u·σ₁·‖C[:, j]‖·‖hⱼ‖ for
        feature j. Multiplying by the orthonormal factor first has no such error.
        """
        training, singular, r = modes.training, modes.singular_values, decoder.r
        missed = cores.each(
            lambda part: squares(decoder.residual(training.values[:, part], z[:, part])).sum(),
            batches(z.shape[1], len(training.values), 2**19),
        )
        error, h = np.sqrt(sum(missed) + training.outside.sum()), decoder.features.values(z)
        right, basis, weights = _as_combinations(modes, decoder, h, gamma)
        second = np.hstack([basis, writer.columns(weights)])
        (k, width), q = right.shape, second.shape[1]
        samples = np.unique(np.linspace(0, k - 1, _SAMPLES).astype(int))
        several = len(matrix.centring.layout.fields) > 1
        misses = (
            matrix.to_columns(_sketched_misses(right, basis, weights, z, h)) if several else None
        )
        checks = samples, modes.probe_weights, misses

        h = writer.weights.coefficients(h)
        sizes = np.linalg.norm(second, axis=0) * np.linalg.norm(np.vstack([z, h]), axis=1)
        accurate = EPS * np.linalg.norm(sizes) <= max(1e-3 * error / singular[0], 1e-14)
        if not (accurate and k * q <= width * (k + q)):  # or two products take fewer flops
            return cls(matrix.to_columns(right), second, r, *checks, writer)
        if size := np.linalg.norm(sizes[r:]) * np.linalg.norm(singular):
            writer = writer.within(float(error / size))
        return cls(matrix.to_columns(cores.matmul(right, second)), None, r, *checks, writer)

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
    sums = {
        "gram": summed_products(basis, basis),
        "sample": summed_products(basis, block.metric.plain(pick(block.values))),
        "probe": block.probe(factors.probe_weights),
    }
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


def _as_combinations(
    modes: Modes, decoder: Decoder, h: Array, gamma: float
) -> tuple[Array, Array, Array]:
    """A (k, ℓ) matrix X of columns no longer than about 1, and V and W as combinations of S·X.

    Any tail T of the snapshots has no modes to be lifted by. But W is a ridge fit to the training
    features h, so its part in the tail is T·Q·R⁻ᵀ, and T·Q is a combination of the snapshots.
    """
    count, values = modes.scaling.shape[1], modes.training.values
    basis, weights = (modes.scaling @ one[:count] for one in (decoder.basis, decoder.weights))
    if not decoder.weights[count:].any():
        return modes.right, basis, weights
    q, triangle = factorise(h, gamma)
    q = q[: values.shape[1]]
    in_tail = q - cores.matmul(modes.right, modes.scaling @ cores.matmul(values[:count], q))
    weights = np.vstack([weights, linalg.solve_triangular(triangle, np.eye(len(h))).T])
    return np.hstack([modes.right, in_tail]), np.pad(basis, ((0, len(h)), (0, 0))), weights


def _sketched_misses(right: Array, basis: Array, weights: Array, z: Array, h: Array) -> Array:
    """(k, s) random combinations of the residual S − V z − W h(z), as combinations of S."""
    draws = np.random.default_rng(0).choice([-1, 1], (z.shape[1], _DRAWS)) / np.sqrt(_DRAWS)
    return draws - right @ (basis @ (z @ draws) + weights @ (h @ draws))
