"""Keeps BLAS threads from competing with Dask's."""

import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (threadpoolctl sees only the libraries that are loaded)
from threadpoolctl import ThreadpoolController


class _Limit:
    """Holds BLAS to one thread while any kernel runs.

    Some libraries have a limit for each thread. Others have one for the process, which the first
    kernel to start must lower and the last to end must restore.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._for_process: Any = None

    @functools.cached_property
    def _blas(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._for_process = _keeper(os.getpid()).submit(self._blas.limit, limits=1).result()
            self._users += 1
        try:
            with self._blas.limit(limits=1):
                yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    _keeper(os.getpid()).submit(self._for_process.restore_original_limits).result()


@functools.cache
def _keeper(process: int) -> ThreadPoolExecutor:
    """The thread that sets a process's BLAS limit. threadpoolctl lets no other restore it."""
    return ThreadPoolExecutor(1, "qmdask-blas")


one_blas_thread = _Limit().held
