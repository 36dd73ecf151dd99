"""Calls that run on a worker, because they touch paths which only the workers see.

A path with `PREFIX` in front becomes a `Location` with ``on_workers`` set. Whatever holds such a
location has that attribute too, and its functions that touch files are marked `where_seen`.
"""

import copy
import functools
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import dask

from qmdask.base import engine
from qmdask.base.threads import is_worker
from qmdask.errors import (
    QmdaskError,
    ResourceError,
    inside_task,
    is_tolerant,
    muted,
    note_doubts,
    tolerant,
    warn,
)

if TYPE_CHECKING:
    from distributed import Client

PREFIX = "dask::"

_Function = TypeVar("_Function", bound=Callable[..., Any])

# One worker makes all of a client's calls while it lives. So each call sees what the last one
# wrote, whatever other nodes have cached, and a worker that joins without the mount makes none.
_deputies: "weakref.WeakKeyDictionary[Client, str]" = weakref.WeakKeyDictionary()


def this_machine() -> str:
    """What an error calls the place where it arises."""
    if inside_task():
        return f"worker {engine.worker_address()}"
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
    """Call a function here or on a worker. Its result, warnings and error come back alike.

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
    call = functools.partial(_run, function, with_tasks, is_tolerant())
    answer = engine.call_on(client, call, _deputies.get(client))
    result, messages, doubts, _deputies[client] = answer
    note_doubts(doubts)
    for message in messages:
        warn(message)
    if isinstance(result, Exception):
        raise result
    return result


@contextmanager
def computing_here() -> Iterator[None]:
    """Keep Dask's work in this process. The cluster still serves the paths that only it sees."""
    own = {"scheduler": "sync" if is_worker() else "threads"}
    with dask.config.set({**own, "qmdask.client": engine.current_client()}):
        yield


def _run(
    function: Callable[[], Any], with_tasks: bool, tolerates: bool
) -> tuple[Any, list[str], list[str], str]:
    with muted() as messages, tolerant(tolerates) as doubts, ExitStack() as stack:
        if with_tasks:
            token = engine.lent_client.set(stack.enter_context(_own_client()))
            stack.callback(engine.lent_client.reset, token)
        try:
            result = function()
        except (OSError, QmdaskError) as error:  # mostly an answer, which Dask would log as a fault
            error.__cause__ = error.__context__ = None  # they may not unpickle
            result = error.with_traceback(None)
        return result, messages, doubts, engine.worker_address()


def _own_client() -> "Client":
    """A client for this task, which gives up its thread. Dask's own has no key under TLS."""
    from distributed import Client, get_worker, secede

    worker = get_worker()
    keys: Any = copy.copy(worker.security)
    keys.tls_client_cert, keys.tls_client_key = keys.tls_worker_cert, keys.tls_worker_key
    secede()
    return Client(worker.scheduler.address, worker.loop, security=keys, set_as_default=False)
