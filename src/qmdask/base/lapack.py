"""Factorisations and the triangular solve of LAPACK and BLAS, called without the GIL.

SciPy's Python wrappers of these routines hold the GIL, which serialises threads and stalls a
worker's heartbeat. A ctypes call to the same compiled routines releases it.
"""

import ctypes
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from qmdask.base.arrays import Array
from qmdask.errors import ResourceError


def geqrt(matrix: Array) -> Array:
    """The (min(m, k), k) factor R of a Fortran-ordered (m, k) matrix, which is overwritten."""
    reflect(matrix, min(96, len(matrix), -(-matrix.shape[1] // 6)))
    return np.triu(matrix[: matrix.shape[1]])


def reflect(matrix: Array, panel: int) -> Array:
    """Overwrite a Fortran-ordered matrix with R and its reflectors. Return each panel's T."""
    m, k = matrix.shape
    t, work = np.empty((panel, k), order="F"), np.empty(panel * k)
    _call("dgeqrt", m, k, panel, matrix, m, t, panel, work)
    return t


def tpqrt(upper: Array, lower: Array) -> Array:
    """The factor R of two stacked (k, k) upper triangles, in a fifth of the flops of a dense QR."""
    k = len(upper)
    upper, lower = np.array(upper, order="F"), np.array(lower, order="F")
    panel = min(32, k)
    t, work = np.empty(panel * k), np.empty(panel * k)
    _call("dtpqrt", k, k, k, panel, upper, k, lower, k, t, panel, work)
    return upper


def geqp3(matrix: Array) -> tuple[Array, Array]:
    """The factor R of an (m, k) matrix with its columns pivoted, and their order. m ≤ k."""
    m, k = matrix.shape
    matrix, order = np.array(matrix, order="F"), np.zeros(k, _routine("dgeqp3")[1])
    tau, work = np.empty(k), np.empty(66 * (k + 1))
    _call("dgeqp3", m, k, matrix, m, order, tau, work, len(work))
    return np.triu(matrix), order - 1


def cholesky(gram: Array, floor: float = 0.0) -> Array | None:
    """The upper factor of a Gram matrix less a share of its diagonal, or None if there is none."""
    k, diagonal, triangle = len(gram), gram.diagonal(), np.tril(gram).T
    if not np.all((diagonal > 1e-280) & (diagonal < 1e280)):  # squares under- or overflowed
        return None
    np.fill_diagonal(triangle, (1 - floor) * diagonal)
    return None if _call("dpotrf", b"U", k, triangle, k) else triangle


def trsm(triangle: Array, columns: Array, transposed: bool = False) -> Array:
    """Solve with a (k, k) upper triangle for Fortran-ordered (k, m) columns, in their place."""
    k, m = columns.shape
    flags = b"L", b"U", b"T" if transposed else b"N", b"N"
    _call("dtrsm", *flags, k, m, np.ones(1), np.asfortranarray(triangle), k, columns, k)
    return columns


def _call(name: str, *args: int | bytes | Array) -> int:
    routine, integer = _routine(name)
    info = integer()
    status = [ctypes.byref(info)] if name in cython_lapack.__pyx_capi__ else []  # BLAS has none
    routine(*(_pointer(value, integer) for value in args), *status)
    if info.value < 0:
        raise ValueError(f"{name} refused argument {-info.value}")
    return info.value


def _pointer(value: int | bytes | Array, integer: Any) -> object:
    if isinstance(value, int):
        return ctypes.byref(integer(value))
    if isinstance(value, bytes):
        return ctypes.c_char_p(value)
    if value.dtype not in (np.float64, np.dtype(integer)) or not value.flags.f_contiguous:
        raise TypeError("LAPACK needs Fortran-ordered float64")
    return ctypes.c_void_p(value.ctypes.data)


@functools.cache
def _routine(name: str) -> tuple[Callable[..., None], Any]:
    capsule = (cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__)[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = address_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address), integer_type(signature.decode())


def integer_type(signature: str) -> Any:
    """The C type of a routine's integers, from the first of them. A wrong one corrupts memory."""
    first = signature.partition("(")[2].replace("char *, ", "").partition("*")[0].strip()
    if first == "int":
        return ctypes.c_int
    if re.fullmatch(r"\w*int64(_t)?|(PY_LONG_LONG|long long)", first):
        return ctypes.c_int64
    raise ResourceError(
        f"This SciPy's LAPACK takes integers of the type {first!r}, whose width qmdask does not "
        "know. Install SciPy from PyPI or conda-forge."
    )
