"""How a model keeps W and decodes with it. Here W is dense; another form overrides what differs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np

from qmdask.base import buffers
from qmdask.base.arrays import Array, batches
from qmdask.base.blas import one_blas_thread
from qmdask.base.record import Record
from qmdask.core.passes.blocking import COPIES, block_bytes
from qmdask.core.passes.rows import ModelRows

_Product = Callable[[Mapping[str, Array], Array, Array], None]
_PANEL = 2**24  # bytes of a model that a task reads while it multiplies the ones before


class Weights:
    """W as the product of (n, q) stored columns and a small (q, p) factor. Dense W has no factor.

    Attributes:
        array: the name of the model's (n, q) array.
    """

    array = "weights"

    @staticmethod
    def columns(rows: Mapping[str, Array]) -> Array:
        """The stored columns in double precision, from some rows of a model's arrays."""
        return rows["weights"]

    @staticmethod
    def product(rows: Mapping[str, Array], coefficients: Array, out: Array) -> None:
        """Set ``out`` to the stored columns of these rows, times (q, k) coefficients."""
        np.matmul(rows["weights"], coefficients, out=out)

    def coefficients(self, h: Array) -> Array:
        """From (p, k) features to the (q, k) coefficients of the stored columns."""
        return h

    def expanded(self, columns: Array) -> Array:
        """From a linear image (m, q) of the stored columns to that of W, (m, p)."""
        return columns

    def lazy(self, rows: ModelRows) -> da.Array:
        """W as an (n, p) Dask array."""
        return rows.lazy("weights", rows.blocking().rows)

    def summary(self, rows: ModelRows) -> dict[str, str]:
        """The lines that this form adds to a model's summary."""
        return {}

    def details(self, rows: ModelRows) -> dict[str, Any] | None:
        """The facts of `summary` as JSON values."""
        return None

    def to_record(self) -> Record:
        return Record({"settings": {"compact": False}})


@dataclass(frozen=True)
class WeightWriter:
    """Makes a model's arrays from V and W, with W in the form of ``weights``."""

    weights: Weights = field(default_factory=Weights)

    def columns(self, weights: Array) -> Array:
        """From (m, p) rows of W, or W in any basis, to the (m, q) columns that are stored."""
        return weights

    def arrays(self, basis: Array, columns: Array) -> dict[str, Array]:
        """Some rows of the model's arrays, from those of V and of the stored columns."""
        return {"basis": basis, "weights": columns}

    def lifted(self, block: Array, factor: Array, r: int) -> dict[str, Array]:
        """`arrays` for [V, columns] = block·factor, where V has r columns."""
        product = buffers.product(block, factor)
        return self.arrays(product[:, :r], product[:, r:])

    def within(self, relative_error: float) -> Self:
        """The fastest writer for a model whose error is this share of the size of its products."""
        return self


def combine(
    product: _Product,
    rows: Mapping[str, Array],
    linear: Array,
    nonlinear: Array,
    out: Array | None = None,
) -> Array:
    """[V, mean]·linear + (W's stored columns)·nonlinear, on m rows that are in memory.

    With (r + 1, k) and (q, k) coefficients the result is (m, k). Masked rows are NaN.
    ``product`` is the model's `Weights.product`.
    """
    narrow = np.column_stack([rows["basis"], rows["mean"]])
    out = np.empty((len(narrow), linear.shape[1]), narrow.dtype) if out is None else out
    product(rows, nonlinear, out)
    for part in batches(len(out), out.shape[1], 2**18):  # no second array of that size
        out[part] += narrow[part] @ linear
    return out


def combine_lazily(
    product: _Product, rows: ModelRows, linear: Array, nonlinear: Array, whole_rows: bool = False
) -> da.Array:
    """`combine` as a Dask array. A block reads its own rows of the model and no others.

    Args:
        whole_rows: give each block all columns. To write narrower ones in order, Dask would hold
            a whole row of them, which grows with k.
    """
    r, k = len(linear) - 1, linear.shape[1]
    # Each band of columns reads the model again, so bands are several times as wide as it is.
    band = max(1, min(k, max(4 * (r + len(nonlinear)), block_bytes() // (8 * max(len(rows), 1)))))
    band, copies = (k, COPIES) if whole_rows else (band, 1)  # writers reshape and compress
    height = rows.blocking(copies * rows.dtype.itemsize * band).rows
    compute = partial(_combine_rows, product, linear, nonlinear)
    return rows.mapped("decode", compute, (k,), rows.dtype, (height, band))


def _combine_rows(
    product: _Product, linear: Array, nonlinear: Array, rows: ModelRows, columns: slice
) -> Array:
    linear, nonlinear = linear[:, columns], nonlinear[:, columns]
    spans = rows.blocking(limit=_PANEL).spans
    with buffers.recycling(), one_blas_thread(), rows.loading(spans) as panels:
        out = buffers.empty((len(rows), linear.shape[1]), rows.dtype)
        for span, panel in zip(spans, panels, strict=True):
            combine(product, panel, linear, nonlinear, out[span])
    return out
