"""Page-aligned arrays for blocks, whose memory is used again while a pass runs.

The system clears new memory page by page, and a virtual machine may first have to ask its host for
it. For a block, that can take half as long as the arithmetic.
"""

import math
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np

from qmdask.base.arrays import Array, batches

PAGE = 4096
_WORTH_KEEPING = 2**20
_KEPT_A_TASK = 6


class _Pool:
    """The memory of arrays that nothing refers to any more. It is freed when the last task ends."""

    def __init__(self) -> None:
        self._lock = threading.RLock()  # an array may be collected while its own thread is in here
        self._tasks = 0
        self._free: dict[int, Array] = {}

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with self._lock:
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                self._trim()

    def take(self, size: int) -> Array:
        with self._lock:
            for key, memory in reversed(self._free.copy().items()):
                if size <= len(memory) <= 1.25 * size and self._free.pop(key, None) is not None:
                    return memory
        return np.empty(size, np.uint8)

    def give_back(self, memory: Array) -> None:
        with self._lock:
            self._free[id(memory)] = memory
            self._trim()

    def _trim(self) -> None:
        while len(self._free) > _KEPT_A_TASK * self._tasks:
            self._free.pop(next(iter(self._free)), None)  # the oldest


_POOL = _Pool()
recycling = _POOL.in_use


def empty(shape: Sequence[int], dtype: Any, order: Literal["C", "F"] = "C") -> Array:
    """An array that begins where a page does, so that a disk can fill it with no copy."""
    count = math.prod(shape)
    memory = _POOL.take(count * np.dtype(dtype).itemsize + PAGE)
    # Every view of this array refers to it, and not to the memory, since its base is no array.
    flat = np.frombuffer(memory.data, dtype, count, -memory.ctypes.data % PAGE)
    if len(memory) >= _WORTH_KEEPING:
        weakref.finalize(flat, _POOL.give_back, memory).atexit = False
    return flat.reshape(shape, order=order)


def empty_like(array: Array, dtype: Any, width: int) -> Array:
    """`empty` with the rows of a matrix, and in its order."""
    by_columns = array.shape[1] > 1 and abs(array.strides[0]) < abs(array.strides[1])
    return empty((len(array), width), dtype, "F" if by_columns else "C")


def product(first: Array, second: Array) -> Array:
    """``first @ second`` in an `empty` array. Panels that fit in the cache save a sixth."""
    out = empty((len(first), second.shape[1]), np.result_type(first, second))
    for rows in batches(len(first), len(second)):
        np.matmul(first[rows], second, out=out[rows])
    return out
