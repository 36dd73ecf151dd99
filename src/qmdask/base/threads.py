"""The threads of one process: those that run Dask's tasks, and those that help a task.

They are borrowed from one pool and never end. On early Python 3.11, a worker can deadlock if a
thread starts or ends while Dask's profiler walks the frames.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, ContextVar, copy_context
from typing import Any

import dask
from dask.system import CPU_COUNT

from qmdask.base import cores
from qmdask.errors import inside_task

# In the threads of `own_pool`, the event that says to stop.
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)

# Set where a worker runs code outside the thread of a task.
beside_tasks = ContextVar("beside_tasks", default=False)


def is_worker() -> bool:
    """Whether a cluster's worker is making this call."""
    return beside_tasks.get() or inside_task()


def local_threads() -> int:
    return 1 if is_worker() else int(dask.config.get("num_workers", None) or CPU_COUNT)


def stop_unsafe_profiler() -> None:
    """On Python 3.11, end the sampling of this worker's tasks.

    There it may collect garbage while it walks the frames of running threads, and so crash.
    """
    if sys.version_info < (3, 12) and inside_task():
        worker = sys.modules["distributed"].get_worker()
        if (sampler := worker.periodic_callbacks.get("profile")) and sampler.is_running():
            worker.loop.add_callback(sampler.stop)


@contextmanager
def own_pool(drain: bool = True) -> Iterator[Executor]:
    """Threads for Dask. Draining them means that no task still writes after an error or Ctrl-C."""
    stop, context = threading.Event(), Context()
    context.run(_stop.set, stop)
    context.run(beside_tasks.set, is_worker())
    pool = _Borrowed(local_threads(), context)
    try:
        yield pool
    finally:
        stop.set()
        pool.shutdown(wait=drain)


@contextmanager
def overlapped(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Iterator[Any]]:
    """Within a task, map a function that waits for storage, on a thread of its own.

    It works on one item while the caller makes the next item or uses the previous result. It has
    ended when the ``with`` block does.
    """
    stop = _stop.get()

    def results() -> Iterator[Any]:
        running: list[Future[Any]] = []
        for item in items:
            if stop and stop.is_set():
                raise CancelledError
            done = [running.pop().result()] if running else []
            running.append(submit(function, item))
            del item  # neither it nor a result may stay in memory for longer than it is needed
            while done:
                yield done.pop()
        if running:
            yield running.pop().result()

    with helpers(1) as submit:
        yield results()


@contextmanager
def helpers(count: int, drain: bool = True) -> Iterator[Callable[..., Future[Any]]]:
    """The ``submit`` of threads that count as part of this one's task, as for their warnings.

    Args:
        drain: whether the ``with`` block waits for them, even after an error.
    """
    pool = _Borrowed(count, copy_context())
    try:
        if inside_task():  # Dask knows a task's thread by its context, or in older versions by this
            state = sys.modules["distributed.utils"].thread_state
            yield functools.partial(pool.submit, _with_state, state, dict(vars(state)))
        else:
            yield pool.submit
    finally:
        pool.shutdown(wait=drain)


@contextmanager
def on_cores(count: int | None = None) -> Iterator[None]:
    """Lend `cores.each` so many threads, by default this process's. An error waits for none."""
    with helpers(sys.maxsize, drain=False) as submit, cores.using(count or local_threads(), submit):
        yield


class _Borrowed(Executor):
    """So many of the process's threads. Each call runs in a copy of the context."""

    def __init__(self, count: int, context: Context) -> None:
        self._max_workers = count  # the name by which Dask asks for it
        self._context, self._free = context, threading.Semaphore(count)
        self._running: set[Future[Any]] = set()

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        self._free.acquire()
        call = _pool(os.getpid()).submit(self._context.copy().run, function, *args, **options)
        self._running.add(call)
        call.add_done_callback(self._ended)
        return call

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if wait:
            futures.wait(self._running.copy())

    def _ended(self, call: Future[Any]) -> None:
        self._running.discard(call)
        self._free.release()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """The pool of the process with this id, since a fork keeps no threads of its parent's pool.

    A pool starts a thread only if none is idle, so it needs no limit.
    """
    return ThreadPoolExecutor(sys.maxsize, "qmdask")


def _with_state(
    state: threading.local, own: dict[str, Any], function: Callable[..., Any], *args: Any
) -> Any:
    """Call a function on a borrowed thread, with a task's ``own`` values in Dask's thread state."""
    vars(state).update(own)
    try:
        return function(*args)
    finally:
        vars(state).clear()
