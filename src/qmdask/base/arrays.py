"""The array type that signatures use, and the small operations on arrays that all parts share."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPS, TINY = float(np.finfo(float).eps), float(np.finfo(float).tiny)
_HOLDS_GIL = 500  # entries of a result


def digest(*values: object) -> str:
    """A short hash of arrays and JSON values, the same in every process."""
    state = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            state.update(f"{value.dtype.str}{value.shape}".encode())
            state.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        else:
            state.update(json.dumps(value, sort_keys=True, default=int).encode() + b"\0")
    return state.hexdigest()[:16]


def real_rows(values: Array) -> Array:
    """The values as a real array, with any imaginary parts as rows below the real ones."""
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values


def batches(count: int, floats_each: int, floats: int = 2**21) -> Iterator[slice]:
    """Slices of range(count) that each stand for about ``floats`` numbers, to bound temporaries."""
    step = max(1, floats // max(1, floats_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def evenly(k: int, most: int) -> tuple[Array, float]:
    """At most ``most`` evenly spread indices of k snapshots, and the share of k that they are."""
    few = min(k, most)
    return np.arange(few) * k // few, few / k


def squares(rows: Array) -> Array:
    """Squared norms along the last axis, without a temporary."""
    return np.einsum("...i,...i->...", rows, rows)


def summed_products(first: Array, second: Array) -> Array:
    """firstᵀ·second, for a vector or a matrix and a matrix, each with many rows.

    NumPy's ``@`` holds the GIL wherever its result has few entries, however long it takes.
    """
    if first.ndim == 1:
        return np.einsum("i,ij->j", first, second)
    is_small = first.shape[1] * second.shape[1] <= _HOLDS_GIL
    return np.dot(first.T, second) if is_small else first.T @ second  # `dot` copies strided rows


def is_centred(values: Array) -> bool:
    """Whether the columns have a mean of zero, beside the size of the first row, the largest."""
    drift = np.linalg.norm(values.sum(axis=1)) / np.sqrt(values.shape[1])
    return bool(drift < 1e-6 * np.linalg.norm(values[0]))


def least_squares(targets: Array, terms: Array) -> Array:
    """The C that minimises ‖targets − C·terms‖, for a few terms (m, k) of any sizes, or zero."""
    sizes = np.sqrt(squares(terms))
    scales = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    return targets @ np.linalg.pinv(terms * scales[:, None]) * scales


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, σ and Vᵀ of a small matrix. NumPy's wrapper comes first because it releases the GIL."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails to converge on rare inputs
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
