"""Several cores for the small matrices, with results that do not depend on how many there are.

BLAS's own threads would cut a product by their number, and so change its round-off. Here the pieces
follow from the shapes alone, and each runs on one BLAS thread.
"""

import operator
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from qmdask.base import buffers
from qmdask.base.arrays import Array
from qmdask.base.blas import one_blas_thread

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Submit = Callable[..., Future[Any]]

_LEAST_WORK = 2**23  # multiplications in a piece, below which handing it over costs too much
_LEAST_SIDE = 160  # of a piece of a product, below which BLAS spends too long on copies
_MOST_PIECES = 16

# The count of idle cores, and the function that starts a call on another thread.
_lent: ContextVar[tuple[threading.Semaphore, _Submit] | None] = ContextVar("cores", default=None)


@contextmanager
def using(count: int, submit: _Submit) -> Iterator[None]:
    """Let `each` use so many cores within the block. Elsewhere it uses one."""
    token = _lent.set((threading.Semaphore(count - 1), submit))
    try:
        with one_blas_thread(), buffers.recycling():
            yield
    finally:
        _lent.reset(token)


def each(function: Callable[..., _Result], *arguments: Iterable[Any]) -> list[_Result]:
    """`map` on this thread and on any idle cores. Calls may be nested."""
    waiting, lent = deque(enumerate(zip(*arguments, strict=True))), _lent.get()
    if lent is None or len(waiting) < 2:
        return [function(*own) for _, own in waiting]
    results: list[Any] = [None] * len(waiting)
    idle, submit = lent

    def work() -> None:
        try:
            while job := _next(waiting):
                results[job[0]] = function(*job[1])
        finally:
            waiting.clear()  # after an error, the other threads stop too

    def work_beside() -> None:
        try:
            with one_blas_thread():
                work()
        finally:
            idle.release()

    beside: list[Future[None]] = []
    while len(waiting) > 1 and len(beside) + 1 < len(results) and idle.acquire(blocking=False):
        beside.append(submit(copy_context().run, work_beside))
    work()
    if beside:
        idle.release()  # this thread only waits now
        for call in beside:
            call.result()
        idle.acquire()
    return results


def together(*calls: Callable[[], Any]) -> list[Any]:
    """The results of several calls, made at once as far as there are idle cores."""
    return each(operator.call, calls)


def pieces(count: int, work_each: int, least: int = 1) -> list[slice]:
    """Even slices of range(count), each with ``least`` items or more, and worth a core's while."""
    number = max(1, min(count // least, count * work_each // _LEAST_WORK, _MOST_PIECES))
    return [slice(*ends) for ends in pairwise(count * i // number for i in range(number + 1))]


def matmul(first: Array, second: Array) -> Array:
    """The product of two real matrices, in pieces along the longest of its three sides."""
    (m, inner), n = first.shape, second.shape[1]
    longest = max(m, n, inner // 2)  # pieces of the inner side have to be added up
    length = longest if longest in (m, n) else inner
    parts = pieces(length, m * n * inner // max(length, 1), _LEAST_SIDE)
    if len(parts) == 1:
        return first @ second
    if longest not in (m, n):
        total, *others = each(lambda part: first[:, part] @ second[part], parts)
        for other in others:
            total += other
        return total
    out = np.empty((m, n))
    if longest == m:
        each(lambda part: np.matmul(first[part], second, out=out[part]), parts)
    else:
        each(lambda part: np.matmul(first, second[:, part], out=out[:, part]), parts)
    return out


def subtract_product(target: Array, first: Array, second: Array) -> None:
    """``target -= first @ second``, in pieces of its columns."""

    def subtract(part: slice) -> None:
        target[:, part] -= first @ second[:, part]

    each(subtract, pieces(target.shape[1], first.size, _LEAST_SIDE))


def _next(waiting: deque[_Item]) -> _Item | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None
