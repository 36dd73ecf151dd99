"""Threads for a peer's tasks that each have one BLAS thread, as qmdask's do.

With some libraries, a limit holds only in the thread that has set it. Two BLAS threads in each task
would compete for the cores, and make the peer slower than it can be.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits


@contextmanager
def peer_threads(count=CPU_COUNT):
    """A pool of such threads, which Dask uses too."""
    with (
        threadpool_limits(1),
        ThreadPoolExecutor(count, initializer=threadpool_limits, initargs=(1,)) as pool,
        dask.config.set(pool=pool),
    ):
        yield pool
