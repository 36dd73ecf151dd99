"""The passes that set new snapshots against a fitted model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qmdask.base import buffers
from qmdask.base.arrays import Array, batches, summed_products
from qmdask.core.passes.blocking import Blocking
from qmdask.core.passes.centring import is_spare, refuse
from qmdask.core.passes.mapping import BlockMap
from qmdask.core.passes.metric import Metric
from qmdask.core.passes.qr import project
from qmdask.core.passes.rows import ModelRows
from qmdask.core.passes.tree import Merge, Summary, add, reduce_rows
from qmdask.core.passes.tsqr import merge_projections
from qmdask.core.passes.weights import Weights
from qmdask.snapshots import Layout, Snapshots

_Kernel = Callable[..., Summary]
_Columns = Callable[[dict[str, Array]], Array]


@dataclass(frozen=True)
class SquaredErrors:
    """(variables, k) squared norms, for each variable of each snapshot.

    Attributes:
        error: of the reconstruction's error.
        uncorrected: of the error of mean + V z alone.
        raw: of the snapshot.
        centred: of the snapshot less the mean.
    """

    error: Array
    uncorrected: Array
    raw: Array
    centred: Array

    def norm(self, centered: bool) -> Array:
        return self.centred if centered else self.raw


@dataclass(frozen=True)
class Comparison:
    """Snapshots and a model's rows, cut into the same blocks. W means its stored columns."""

    snapshots: Snapshots
    rows: ModelRows
    weights: Weights
    blocking: Blocking

    def inner_products(self) -> tuple[Array, Array]:
        """(r, k) Vᵀ(S − mean), and the (k,) squared norms of S − mean. W is not read."""
        rows = self.rows.only("basis", "mean", "metric")
        sums = self._reduce("encode", rows, _inner_products, add).sums
        return sums["products"], sums["energy"]

    def triangle(self) -> tuple[Array, Array, Array]:
        """Qᵀ[V, W, S − mean] for an orthonormal basis Q of [V, W], and squared norms.

        The norms are of S − mean and of S. Distances to the manifold differ from those in the small
        matrix by a constant for each snapshot. No Gram matrix is formed, so that holds for errors
        far below 1e-8 too.
        """
        merge = partial(merge_projections, self.rows.width, False)
        whole = self._reduce("encode", self.rows, _triangle, merge, self.weights.columns)
        return whole.factor, whole.sums["energy"], whole.sums["raw"]

    def squared_errors(self, z: Array, correction: Array, weigh: bool) -> SquaredErrors:
        """The errors of mean + V z + [V, W]·correction, from explicit residuals."""
        rows = self.rows if weigh else self.rows.decoder
        constants = self.weights.columns, z, correction
        return SquaredErrors(**self._reduce("measure error", rows, _errors, add, *constants).sums)

    def _reduce(
        self, label: str, rows: ModelRows, kernel: _Kernel, merge: Merge, *constants: Any
    ) -> Summary:
        call = partial(_centre_and_call, self.snapshots.layout.bare(), kernel, constants)
        sources, blocking = (rows.blocks, self.snapshots.blocks), self.blocking
        leaves = BlockMap(label.replace(" ", "-"), call, sources, blocking.batch, blocking.band)
        return reduce_rows(label, blocking.spans, leaves, merge)


@dataclass(frozen=True)
class _Block:
    """Some rows of a model and of the snapshots less its mean.

    Attributes:
        energy: (k,) the squared norms of ``centred``.
        variables: the rows of each variable.
    """

    model: dict[str, Array]
    centred: Array
    energy: Array
    variables: list[slice]


def _centre_and_call(
    layout: Layout,
    kernel: _Kernel,
    constants: Any,
    span: slice,
    model: dict[str, Array],
    block: Array,
) -> Summary:
    masked = np.isnan(model["mean"])
    with np.errstate(invalid="ignore", over="ignore"):
        dtype = np.result_type(block, model["mean"])
        spare = (
            block if is_spare(block, dtype) else buffers.empty_like(block, dtype, block.shape[1])
        )
        centred = np.subtract(block, model["mean"][:, None], out=spare)
        centred[masked] = 0
        energy = Metric.of(model).squares(centred)
        if not np.isfinite(energy).all() and not np.isfinite(centred).all():
            refuse(layout, span, centred, ~np.isfinite(centred))
    model["mean"] = np.where(masked, 0, model["mean"])
    return kernel(_Block(model, centred, energy, layout.within(span)), *constants)


def _inner_products(block: _Block) -> Summary:
    dual = Metric.of(block.model).apply(block.model["basis"].conj())
    return Summary.of_sums(products=summed_products(dual, block.centred).real, energy=block.energy)


def _triangle(block: _Block, columns: _Columns) -> Summary:
    model, metric = block.model, Metric.of(block.model)
    span = metric.plain(np.hstack([model["basis"], columns(model)]), overwrite=True)
    centred, mean = metric.plain(block.centred, overwrite=True), metric.plain(model["mean"])
    raw = block.energy + 2 * summed_products(mean, centred) + np.dot(mean, mean)
    factor, outside = project(span, centred, measure=False)
    return Summary(factor, {"outside": outside, "energy": block.energy, "raw": raw})


def _errors(block: _Block, columns: _Columns, z: Array, correction: Array) -> Summary:
    sums = np.zeros((4, len(block.variables), z.shape[1]))
    for number, rows in enumerate(block.variables):
        rows = slice(*rows.indices(len(block.centred)))
        for part in batches(rows.stop - rows.start, z.shape[1], 2**19):  # within the cache
            model = {name: array[rows][part] for name, array in block.model.items()}
            sums[:, number] += _panel_errors(
                model, block.centred[rows][part], columns, z, correction
            )
    raw, centred, uncorrected, error = sums
    return Summary.of_sums(raw=raw, centred=centred, uncorrected=uncorrected, error=error)


def _panel_errors(
    model: dict[str, Array], residual: Array, columns: _Columns, z: Array, correction: Array
) -> list[Array]:
    metric, spare = Metric.of(model), np.empty_like(residual)  # in the same order, C or Fortran
    sums = [metric.squares(np.add(residual, model["mean"][:, None], out=spare))]
    sums.append(metric.squares(residual))
    residual -= np.matmul(model["basis"], z, out=spare)
    sums.append(metric.squares(residual))
    linear, nonlinear = np.split(correction, [len(z)])
    if linear.any():
        residual -= np.matmul(model["basis"], linear, out=spare)
    residual -= np.matmul(columns(model), nonlinear, out=spare)
    return [*sums, metric.squares(residual)]
