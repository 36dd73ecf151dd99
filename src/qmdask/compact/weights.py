"""W as U·C, where U is kept as small numbers with one scale for each row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np

from qmdask.base.arrays import TINY, Array, batches, squares
from qmdask.base.blas import one_blas_thread
from qmdask.base.record import EXTENDED_FORMAT, FORMAT, Record
from qmdask.core.passes.rows import ModelRows
from qmdask.core.passes.weights import Weights, WeightWriter

CODES, SCALES = "weight_codes", "weight_scales"
_SINGLE_FROM = 2**26  # multiplications in one product, from which single precision saves time
# U is lifted in single precision if that adds under 2% to the error, which in squares is nothing.
_SINGLE_LIFT_FROM = float(np.finfo(np.float32).eps) / 0.02


def pack(columns: Array, dtype: np.dtype[Any]) -> dict[str, Array]:
    """The arrays that stand for (m, q) ``columns``."""
    codes, scales = np.empty(columns.shape, dtype), np.empty(len(columns))
    steps = np.iinfo(dtype).max if dtype.kind == "i" else 1
    for part in batches(len(columns), columns.shape[1], 2**18):  # within the cache
        size = np.abs(columns[part]).max(axis=1, initial=0, keepdims=True) / steps
        scaled = columns[part] / np.maximum(size, np.finfo(size.dtype).tiny)
        codes[part] = np.rint(scaled, out=scaled) if dtype.kind == "i" else scaled
        scales[part] = size[:, 0]
    return {CODES: codes, SCALES: scales}


def pack_product(block: Array, factor: Array, dtype: np.dtype[Any]) -> dict[str, Array]:
    """`pack` of a real ``block @ factor`` in single precision, which is twice as fast."""
    codes, scales = np.empty((len(block), factor.shape[1]), dtype), np.empty(len(block))
    size = np.abs(factor).max()
    single = (factor / size).astype(np.float32)
    for part in batches(len(block), len(factor), 2**20):  # within the cache
        rows, norms = block[part], np.sqrt(squares(block[part]))
        norms[norms == 0] = 1
        rows = np.multiply(rows, 1 / norms[:, None], out=np.empty_like(rows, np.float32))
        packed = pack(rows @ single, dtype)
        codes[part], scales[part] = packed[CODES], packed[SCALES] * norms * size
    return {CODES: codes, SCALES: scales}


def multiply_packed(rows: Mapping[str, Array], coefficients: Array, out: Array) -> None:
    """Set ``out`` to U·coefficients. U is unpacked a few rows at a time, within the cache.

    A large product with integers is made in single precision. That halves its time, and adds
    under a hundredth of the error that rounding to integers did.
    """
    codes, scales, k = rows[CODES], rows[SCALES], coefficients.shape[1]
    parts = batches(len(codes), len(coefficients), 2**19)
    if codes.dtype.kind != "i" or codes.size * k < _SINGLE_FROM:
        for part in parts:
            np.matmul(unpack(rows, part), coefficients, out=out[part])
        return
    sizes = np.maximum(np.abs(coefficients).max(axis=0), TINY)
    single = (coefficients / sizes).astype(np.float32)
    for part in parts:
        np.multiply(codes[part].astype(np.float32) @ single, sizes, out=out[part])
        out[part] *= scales[part, None]


def unpack(rows: Mapping[str, Array], part: slice = slice(None)) -> Array:
    """Some rows of U, in double precision."""
    return rows[CODES][part] * rows[SCALES][part, None]


class UnpackedWeights(Weights):
    """A dense W for which a compact form was asked, but none is both smaller and accurate."""

    def summary(self, rows: ModelRows) -> dict[str, str]:
        return {"compact": "nothing is given up: no smaller form of W is accurate enough"}

    def to_record(self) -> Record:
        return Record({"settings": {"compact": True}})


@dataclass(frozen=True)
class PackedWeights(Weights):
    """W = U·C, where U is kept as small numbers with one scale for each row.

    Attributes:
        factor: C, (q, p).
        cost: the share by which the training error is expected to grow, at most.
    """

    factor: Array
    cost: float

    array = CODES
    columns = staticmethod(unpack)
    product = staticmethod(multiply_packed)

    def coefficients(self, h: Array) -> Array:
        return self.factor @ h

    def expanded(self, columns: Array) -> Array:
        return columns @ self.factor

    def lazy(self, rows: ModelRows) -> da.Array:
        height = rows.blocking(rows.dtype.itemsize * self.factor.shape[1]).rows
        return da.blockwise(
            _dense_block, "ip",
            rows.lazy(CODES, height), "iq",
            rows.lazy(SCALES, height), "i",
            da.from_array(self.factor, chunks=-1, name=False), "qp",
            token="weights",
            meta=np.empty((0, 0), rows.dtype),
        )  # fmt: skip

    def summary(self, rows: ModelRows) -> dict[str, str]:
        (q, p), codes = self.factor.shape, rows.sources[CODES].dtype
        whole = rows.nbytes + len(rows) * (p * rows.dtype.itemsize - q * codes.itemsize - 8)
        return {
            "compact": f"W is kept as {q} columns of {codes.name}, not {p} of {rows.dtype.name}. "
            f"That makes the model {whole / rows.nbytes:.1f} times smaller, and adds up to "
            f"{self.cost:.1%} to the errors above."
        }

    def details(self, rows: ModelRows) -> dict[str, Any]:
        codes = rows.sources[CODES].dtype
        return {"columns": len(self.factor), "dtype": codes.name, "cost": self.cost}

    def to_record(self) -> Record:
        marks = {FORMAT: EXTENDED_FORMAT, "compact_cost": self.cost, "settings": {"compact": True}}
        return Record(marks, {"weight_factor": self.factor})

    @classmethod
    def from_record(cls, record: Record) -> Weights:
        """The weights of a model for which a compact form was asked, whether or not it has one."""
        if "weight_factor" not in record.arrays:
            return UnpackedWeights()
        return cls(record["weight_factor"], record.attributes["compact_cost"])


@dataclass(frozen=True, kw_only=True)
class Packing(WeightWriter):
    """Writes U = W·first·second in the number type ``dtype``.

    One product would not do: its rounding errors would pass from weak columns to strong ones.

    Attributes:
        single: whether the lift may compute U in single precision.
    """

    dtype: np.dtype[Any]
    first: Array
    second: Array
    single: bool = False

    def columns(self, weights: Array) -> Array:
        return weights @ self.first @ self.second

    def arrays(self, basis: Array, columns: Array) -> dict[str, Array]:
        # A view of the product would keep its unpacked columns in memory.
        return {"basis": basis.copy(), **pack(columns, self.dtype)}

    def lifted(self, block: Array, factor: Array, r: int) -> dict[str, Array]:
        if not self.single:
            return super().lifted(block, factor, r)
        return {"basis": block @ factor[:, :r], **pack_product(block, factor[:, r:], self.dtype)}

    def within(self, relative_error: float) -> Self:
        return replace(self, single=self.dtype.kind == "i" and relative_error >= _SINGLE_LIFT_FROM)


def _dense_block(codes: list[Array], scales: Array, factor: list[Array]) -> Array:
    with one_blas_thread():
        return unpack({CODES: codes[0], SCALES: scales}) @ factor[0]
