"""The choice of a compact form W = U·C, with few columns in U and a small number type for them.

With R the triangle of [Hᵀ; √γ·I], U spans the leading left singular vectors of W·Rᵀ. Its columns
are orthonormal, so rounding them is harmless, which is not so for W's own. C stays in float64.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from qmdask.base.arrays import EPS, TINY, Array, squares, thin_svd
from qmdask.base.blas import one_blas_thread
from qmdask.compact.weights import PackedWeights, Packing, UnpackedWeights
from qmdask.core.job.inputs import Output
from qmdask.core.model.info import ModelInfo, ModelParts
from qmdask.core.passes.mapping import BlockMap
from qmdask.core.passes.metric import Metric
from qmdask.core.passes.qr import block_factor
from qmdask.core.passes.tree import Summary, reduce_rows
from qmdask.core.passes.tsqr import merge
from qmdask.core.passes.weights import WeightWriter
from qmdask.core.solve.features import Monomials
from qmdask.errors import InputError

# The training error may grow by this share. The rest of 2% is a margin for other snapshots.
_ALLOWED = 0.015
_TYPES = {"f": ("int8", "int16", "float32", "float64"), "c": ("complex64", "complex128")}


@dataclass(frozen=True)
class Budget:
    """The squared training error in the data's units, and what may be added to it."""

    error: float
    spare: float

    @classmethod
    def of(cls, info: ModelInfo) -> "Budget":
        """A model's budget, from what every store has, so that `fit` and `save` choose alike."""
        settings, history = info.settings, info.history
        size, share = info.singular_values**2, info.provenance.discarded_energy
        beyond_first = size[1:].sum() + size.sum() * share / (1 - share)
        energy = beyond_first / max(history.pod_error[0] ** 2, TINY)
        known = history.held_out_error, history.validation_error, history.training_error
        training, allowed = history.training_error[-1], _ALLOWED
        held = next(errors[-1] for errors in known if errors is not None)
        tolerance = settings.tol
        if settings.centered_tol and history.verdict:
            tolerance = settings.centered_tol * history.verdict[2]
        if tolerance and held:
            allowed = np.clip(tolerance / held - 1, 0, allowed)
        spare = ((1 + allowed) ** 2 - 1) * min(training, held) ** 2 * energy
        return cls(float(training**2 * energy), float(spare))


def choose_packing(
    spread: Array, triangle: Array, gamma: float, budget: Budget, dtype: np.dtype[Any]
) -> WeightWriter:
    """The writer of the smallest form of W within the budget, which may be W itself.

    Args:
        spread: W·Rᵀ, or any matrix with its Gram matrix.
        triangle: R, (p, p).
        dtype: the number type of W.
    """
    _, values, right = thin_svd(spread)
    factor = linalg.solve_triangular(triangle, right.T * values).T
    # W is a ridge solution, so dropping a direction costs its share of γ‖W‖² a second time.
    tails = np.append(np.cumsum((values**2 + gamma * squares(factor))[::-1])[::-1], 0)
    round_off = (4 * EPS) ** 2 * squares(factor.T) @ squares(triangle.T)

    best, least = None, len(triangle) * dtype.itemsize - 8  # each row has a scale too
    for kind in map(np.dtype, _TYPES[dtype.kind]):
        costs = tails + round_off + _rounding(kind, np.arange(len(tails))) * (values @ values)
        q = int(np.argmax(costs <= budget.spare))
        if costs[q] <= budget.spare and q * kind.itemsize < least:
            best, least = (kind, q, costs[q]), q * kind.itemsize
    if best is None:
        return WeightWriter(UnpackedWeights())
    kind, q, added = best
    turn = _random_rotation(q) if kind.kind == "i" else np.eye(q)
    cost = float(np.sqrt(1 + added / budget.error) - 1) if added else 0.0
    first = triangle.T @ right[:q].T / values[:q]
    return Packing(PackedWeights(turn.T @ factor[:q], cost), dtype=kind, first=first, second=turn)


def empty_packing(p: int, dtype: np.dtype[Any]) -> WeightWriter:
    """The writer of an all-zero W, which needs no columns."""
    if p * dtype.itemsize <= 8:
        return WeightWriter(UnpackedWeights())
    kind = np.dtype(_TYPES[dtype.kind][0])
    weights = PackedWeights(np.zeros((0, p)), 0.0)
    return Packing(weights, dtype=kind, first=np.zeros((p, 0)), second=np.eye(0))


def _rounding(kind: np.dtype[Any], q: Array) -> Array:
    """The expected squared error of U·c after rounding q columns, for ‖c‖ = 1.

    Integers count steps of a row's largest entry. After a random rotation, the square of that
    entry is expected to be below 2·ln(2q)/q of the row's, whatever the data.
    """
    if kind.kind == "i":
        return np.minimum(q, 2 * np.log(2 * np.maximum(q, 1))) / np.iinfo(kind).max ** 2 / 12
    return (q > 0) * float(np.finfo(kind).eps) ** 2 / 12


def _random_rotation(q: int) -> Array:
    return np.linalg.qr(np.random.default_rng(0).standard_normal((q, q)))[0]


class CompactOutput(Output):
    """The output of a fit with ``compact=True``."""

    whole_weights = False
    single_precision = True
    size_advice = "The model would take {size}. The solve finds how much less will do."

    def writer(self, info: ModelInfo, weights: Array, dtype: np.dtype[Any]) -> WeightWriter:
        if info.gamma == np.inf:
            return empty_packing(weights.shape[1], dtype)
        assert info.novelty is not None
        triangle = info.novelty.support.factor
        return _choose(info, weights @ triangle.T, triangle, dtype)


def compact_writer(model: ModelParts) -> WeightWriter | None:
    """The writer of a model's compact copy, from one pass over W. None if W is packed already."""
    info, rows = model.info, model.rows
    if isinstance(info.weights, PackedWeights):
        return None
    if info.gamma == np.inf:
        return empty_packing(info.features.size(info.r), rows.dtype)
    triangle = info.novelty.support.factor if info.novelty else _bound_on_features(info)
    leaves = BlockMap("factor", partial(_leaf, triangle), [rows.only("weights", "metric").blocks])
    spread = reduce_rows("factor the weights", rows.blocking().spans, leaves, merge).factor
    return _choose(info, spread, triangle, rows.dtype)


def _choose(info: ModelInfo, spread: Array, triangle: Array, dtype: np.dtype[Any]) -> WeightWriter:
    with one_blas_thread():
        return choose_packing(spread, triangle, info.gamma, Budget.of(info), dtype)


def _bound_on_features(info: ModelInfo) -> Array:
    """A diagonal R that is too large, for a store without one. No monomial exceeds that of σ."""
    if not isinstance(info.features, Monomials):
        raise InputError(
            "This model was stored by a release that kept nothing of its own feature map's "
            "values, which compact=True needs. Fit it again."
        )
    modes = np.zeros(info.r, int) if info.indices is None else info.indices
    largest = info.features.values(info.singular_values[modes, None])[:, 0]
    return np.diag(np.sqrt(len(largest) * largest**2 + info.gamma))


def _leaf(triangle: Array, span: slice, arrays: Mapping[str, Array]) -> Summary:
    return Summary(block_factor(Metric.of(arrays).plain(arrays["weights"]) @ triangle.T), {})
