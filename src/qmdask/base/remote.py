"""Calls that run on a worker, because they touch paths which only the workers see.

A path with `PREFIX` in front becomes a `Location` with ``on_workers`` set. Whatever holds such a
location has that attribute too, and its functions that touch files are marked `where_seen`.
"""

import copy
import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import dask

from qmdask.base import engine
from qmdask.base.engine import is_worker
from qmdask.errors import ResourceError, inside_task, muted, warn

if TYPE_CHECKING:
    from distributed import Client

PREFIX = "dask::"

_Function = TypeVar("_Function", bound=Callable[..., Any])


def this_machine() -> str:
    """What an error calls the place where it arises."""
    if inside_task():
        return f"worker {sys.modules['distributed'].get_worker().address}"
    return "that worker" if is_worker() else "this machine"


def where_seen(function: _Function) -> _Function:
    """Make a function run on a worker if its first argument is ``on_workers``."""

    @functools.wraps(function)
    def call(first: Any, *args: Any, **options: Any) -> Any:
        if first.on_workers and not is_worker():
            return call_at(True, functools.partial(call, first, *args, **options))
        return function(first, *args, **options)

    return call  # type: ignore[return-value]


def call_at(on_workers: bool, function: Callable[[], Any], with_tasks: bool = False) -> Any:
    """Call a function here or on any worker. Its result, warnings and error come back alike.

    Args:
        with_tasks: the function runs tasks of its own, which are to spread over the cluster.
    """
    if is_worker() or not on_workers:
        return function()
    client = engine.current_client() or dask.config.get("qmdask.client", None)
    if client is None:
        raise ResourceError(
            f"A path with {PREFIX} in front is one that a cluster's workers see, and no cluster is "
            "connected. Make a distributed.Client first, give --scheduler on the command line, or "
            "leave out the prefix."
        )
    result, messages = engine.call_on(client, functools.partial(_run, function, with_tasks))
    for message in messages:
        warn(message)
    return result


@contextmanager
def computing_here() -> Iterator[None]:
    """Keep Dask's work in this process. The cluster still serves the paths that only it sees."""
    own = {"scheduler": "sync" if is_worker() else "threads"}
    with dask.config.set({**own, "qmdask.client": engine.current_client()}):
        yield


def _run(function: Callable[[], Any], with_tasks: bool) -> tuple[Any, list[str]]:
    with muted() as messages:
        if not with_tasks:
            return function(), messages
        with _own_client() as client:
            token = engine.lent_client.set(client)
            try:
                return function(), messages
            finally:
                engine.lent_client.reset(token)


def _own_client() -> "Client":
    """A client for this task, which gives up its thread. Dask's own has no key under TLS."""
    from distributed import Client, get_worker, secede

    worker = get_worker()
    keys: Any = copy.copy(worker.security)
    keys.tls_client_cert, keys.tls_client_key = keys.tls_worker_cert, keys.tls_worker_key
    secede()
    return Client(worker.scheduler.address, security=keys, set_as_default=False)
