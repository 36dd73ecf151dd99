"""From coordinates to snapshots: mean + V z + W h(z), and its Jacobian."""

from collections.abc import Mapping

import dask.array as da
import numpy as np

from qmdask.arrays import Array
from qmdask.blas import one_blas_thread
from qmdask.blockwise.blocking import COPIES, block_bytes
from qmdask.blockwise.rows import Rows
from qmdask.reduced.ridge import batches


def combine(rows: Mapping[str, Array], linear: Array, nonlinear: Array) -> Array:
    """[V, mean]·linear + W·nonlinear on rows that are in memory.

    With (r + 1, k) and (p, k) coefficients the result is (m, k). Masked rows are NaN.
    """
    out = rows["weights"] @ nonlinear
    narrow = np.column_stack([rows["basis"], rows["mean"]])
    for part in batches(len(out), out.shape[1], 2**16):  # no second array of that size
        out[part] += narrow[part] @ linear
    return out


def combine_lazily(
    name: str, rows: Rows, linear: Array, nonlinear: Array, whole_rows: bool = False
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
    return da.blockwise(
        _combine_block, "ik",
        rows.lazy("basis", height), "ir",
        rows.lazy("weights", height), "ip",
        rows.lazy("mean", height), "i",
        da.from_array(linear, chunks=(-1, band), name=False), "sk",
        da.from_array(nonlinear, chunks=(-1, band), name=False), "pk",
        token=name,
        meta=np.empty((0, 0), rows.dtype),
    )  # fmt: skip


def _combine_block(
    basis: list[Array], weights: list[Array], mean: Array, linear: list[Array], rest: list[Array]
) -> Array:
    """Dask hands over each contracted axis as a list of its chunks, here one."""
    with one_blas_thread():
        return combine({"basis": basis[0], "weights": weights[0], "mean": mean}, linear[0], rest[0])
