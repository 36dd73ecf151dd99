"""The threads of one process: those that run Dask's tasks, and those that help a task."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any

import dask
from dask.system import CPU_COUNT

from qmdask.errors import inside_task

_pool_thread = threading.local()  # in `own_pool`, it holds the event that says to stop

# Set where a worker runs code outside the thread of a task.
beside_tasks = ContextVar("beside_tasks", default=False)


def is_worker() -> bool:
    """Whether a cluster's worker is making this call."""
    return beside_tasks.get() or inside_task()


def local_threads() -> int:
    return 1 if is_worker() else int(dask.config.get("num_workers", None) or CPU_COUNT)


@contextmanager
def own_pool(drain: bool = True) -> Iterator[ThreadPoolExecutor]:
    """Threads for Dask. Draining them means that no task still writes after an error or Ctrl-C."""
    stop, on_a_worker = threading.Event(), is_worker()

    def begin() -> None:
        _pool_thread.stop = stop
        beside_tasks.set(on_a_worker)

    pool = ThreadPoolExecutor(local_threads(), "qmdask", begin)
    try:
        yield pool
    finally:
        stop.set()
        pool.shutdown(wait=drain, cancel_futures=True)


@contextmanager
def overlapped(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Iterator[Any]]:
    """Within a task, map a function that waits for storage, on a thread of its own.

    It works on one item while the caller makes the next item or uses the previous result. It has
    ended when the ``with`` block does.
    """
    stop = getattr(_pool_thread, "stop", threading.Event())

    def results() -> Iterator[Any]:
        running: list[Future[Any]] = []
        for item in items:
            if stop.is_set():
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
def helpers(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """The ``submit`` of threads that count as part of this one's task, as for their warnings."""
    # Dask knows a task's thread by its context, or in older versions by this state.
    state = sys.modules["distributed.utils"].thread_state if inside_task() else threading.local()
    own, context = dict(vars(state)), copy_context()
    with ThreadPoolExecutor(count, "qmdask-io", lambda: vars(state).update(own)) as pool:
        yield lambda function, item: pool.submit(context.copy().run, function, item)
