"""The passes that set new snapshots against a fitted model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from qmdask import engine
from qmdask.arrays import Array
from qmdask.blockwise.blocking import Blocking
from qmdask.blockwise.frame import is_spare, refuse, weighted
from qmdask.blockwise.projection import merge_projections
from qmdask.blockwise.qr import column_energy, project
from qmdask.blockwise.rows import Rows
from qmdask.blockwise.tree import Merge, Part, add, reduce_rows
from qmdask.snapshots import Layout, Snapshots, Tile


@dataclass(frozen=True)
class Pairing:
    """Snapshots and a model's rows, cut into the same blocks."""

    snapshots: Snapshots
    rows: Rows
    blocking: Blocking

    def inner_products(self) -> Array:
        """(r, k): Vᵀ(S − mean) in the model's metric. W is not read."""
        rows = self.rows.only("basis", "mean", "metric")
        return self._reduce("encode", rows, _inner_products, add).sums["products"]

    def triangle(self) -> Array:
        """Qᵀ[V, W, S − mean] for an orthonormal basis Q of [V, W].

        Distances to the manifold differ from those in this small matrix by a constant for each
        snapshot. No Gram matrix is formed, so that holds for errors far below 1e-8 too.
        """
        q = sum(self.rows.sources[name].shape[1] for name in ("basis", "weights"))
        merge = partial(merge_projections, q, False)
        return self._reduce("encode", self.rows, _triangle, merge).factor

    def squared_error(
        self, coefficients: Array, centered: bool, weigh: bool
    ) -> tuple[float, float]:
        """‖[V, W]·coefficients + mean − S‖², from explicit residuals, and the ‖S‖² to divide by."""
        rows = self.rows if weigh else self.rows.only("basis", "weights", "mean")
        sums = self._reduce("measure error", rows, _errors, add, coefficients, centered).sums
        return float(sums["error"]), float(sums["norm"])

    def _reduce(
        self, label: str, rows: Rows, kernel: Callable[..., Part], merge: Merge, *constants: Any
    ) -> Part:
        shared = engine.share((self.snapshots.layout.bare(), kernel, constants))

        def leaves(spans: Sequence[slice]) -> list[Delayed]:
            return [
                engine.task(
                    label.replace(" ", "-"), _load_and_call, shared, span, rows.for_task(span), tile
                )
                for span, tile in zip(spans, self.snapshots.blocks(spans), strict=True)
            ]

        return reduce_rows(label, self.blocking.spans, leaves, merge)


def _load_and_call(shared: tuple[Layout, Any, Any], span: slice, rows: Rows, tile: Tile) -> Part:
    layout, kernel, constants = shared
    model, block = rows.load(), tile.read()
    masked = np.isnan(model["mean"])
    with np.errstate(invalid="ignore", over="ignore"):
        spare = block if is_spare(block, model["mean"].dtype) else None
        centred = np.subtract(block, model["mean"][:, None], out=spare)
        centred[masked] = 0
        if not np.isfinite(np.ones(len(centred)) @ centred).all():
            refuse(layout, span, centred, ~np.isfinite(centred))
    return kernel(model | {"mean": np.where(masked, 0, model["mean"])}, centred, *constants)


def _inner_products(model: dict[str, Array], centred: Array) -> Part:
    dual = model["basis"].conj().T
    if "metric" in model:
        dual = dual * model["metric"]
    return Part.of_sums(products=(dual @ centred).real)


def _triangle(model: dict[str, Array], centred: Array) -> Part:
    span = weighted(np.hstack([model["basis"], model["weights"]]), model.get("metric"))
    factor, outside = project(span, weighted(centred, model.get("metric")), measure=False)
    return Part(factor, {"outside": outside})


def _errors(model: dict[str, Array], centred: Array, coefficients: Array, centered: bool) -> Part:
    def energy(block: Array) -> Array:
        return column_energy(weighted(block, model.get("metric"))).sum()

    norm = energy(centred if centered else centred + model["mean"][:, None])
    centred -= np.hstack([model["basis"], model["weights"]]) @ coefficients
    return Part.of_sums(error=energy(centred), norm=norm)
