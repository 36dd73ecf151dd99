"""The columns U of a compact model, kept as small numbers with one scale for each row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qmdask.arrays import Array
from qmdask.reduced.ridge import batches, squares

CODES, SCALES = "weight_codes", "weight_scales"


def pack(columns: Array, dtype: np.dtype[Any], units: Array | float = 1.0) -> dict[str, Array]:
    """The arrays that stand for (m, q) ``columns``, whose rows count in ``units``."""
    codes, scales = np.empty(columns.shape, dtype), np.empty(len(columns))
    steps = np.iinfo(dtype).max if dtype.kind == "i" else 1
    for part in batches(len(columns), columns.shape[1], 2**16):  # within the cache
        size = np.abs(columns[part]).max(axis=1, initial=0, keepdims=True) / steps
        scaled = columns[part] / np.maximum(size, np.finfo(size.dtype).tiny)
        codes[part] = np.rint(scaled, out=scaled) if dtype.kind == "i" else scaled
        scales[part] = size[:, 0]
    return {CODES: codes, SCALES: scales * units}


def pack_product(block: Array, factor: Array, dtype: np.dtype[Any]) -> dict[str, Array]:
    """`pack` of a real ``block @ factor`` in single precision, which is twice as fast."""
    norms, size = np.sqrt(squares(block)), np.abs(factor).max()
    norms[norms == 0] = 1
    rows = np.divide(block, norms[:, None], out=np.empty_like(block, np.float32))
    return pack(rows @ (factor / size).astype(np.float32), dtype, norms * size)


def weight_columns(rows: Mapping[str, Array], part: slice = slice(None)) -> Array:
    """Some rows of W, or of U if the model is compact, in double precision."""
    if CODES not in rows:
        return rows["weights"][part]
    return rows[CODES][part] * rows[SCALES][part, None]
