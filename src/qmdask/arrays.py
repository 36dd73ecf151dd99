"""The array type that signatures use, the limits of float64, and a name for a value's content."""

import hashlib
import json
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPS, TINY = float(np.finfo(float).eps), float(np.finfo(float).tiny)


def digest(*values: object) -> str:
    """A short hash of arrays and JSON values, the same in every process."""
    state = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            state.update(f"{value.dtype.str}{value.shape}".encode())
            state.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        else:
            state.update(json.dumps(value, sort_keys=True).encode() + b"\0")
    return state.hexdigest()[:16]


def real_rows(values: Array) -> Array:
    """With any imaginary parts as rows of their own, below the real ones."""
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values
