"""What a cluster waits for. Dask itself waits for ever, and tells only its own logs."""

import asyncio
import uuid
from collections.abc import Collection, Coroutine, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from qmdask.base.progress import log

if TYPE_CHECKING:
    from distributed import Client

_PATIENCE = 10.0  # seconds between two looks. A wait that both of them find is reported.
_POLL = 0.25  # seconds between two looks for tasks whose worker is gone


def reported(client: "Client") -> AbstractContextManager[None]:
    """Log a warning for each lasting wait within a ``with`` block."""
    return _in_background(client, _report(client))


def rescued(client: "Client", keys: Collection[Any]) -> AbstractContextManager[None]:
    """Within a ``with`` block, let any worker run these tasks once their own is gone.

    Dask's ``allow_other_workers`` cannot: an idle worker steals such a task, and if no worker is
    left at all, a new one never gets it.
    """
    return _in_background(client, _rescue(client, set(keys)))


@contextmanager
def _in_background(client: "Client", watch: Coroutine[Any, Any, None]) -> Iterator[None]:
    """Run a coroutine on the client's event loop, until the ``with`` block ends."""
    loop: Any = client.loop
    running = asyncio.run_coroutine_threadsafe(watch, loop.asyncio_loop)
    try:
        yield
    finally:
        with suppress(RuntimeError):  # the client has closed its loop
            running.cancel()


async def _report(client: "Client") -> None:
    before: dict[object, str] = {}
    said: set[str] = set()
    while True:
        await asyncio.sleep(_PATIENCE)
        now = dict(await _ask(client, _waits) or ())
        lasting = {now[wait] for wait in now.keys() & before.keys()}
        if lasting - said:
            log.warning("%s", min(lasting - said))
        before, said = now, (said | lasting) & {*now.values()}


async def _rescue(client: "Client", keys: set[Any]) -> None:
    while True:
        await asyncio.sleep(_POLL)
        await _ask(client, _free, keys)


async def _ask(client: "Client", function: Any, *args: Any) -> Any:
    """The result of a function on the scheduler. The work itself reports one that is gone."""
    with suppress(Exception):
        return await client.run_on_scheduler(function, *args)


def _free(keys: set[Any], dask_scheduler: Any) -> None:
    """Lift the restrictions of those of the tasks that no running worker may take."""
    stuck = [one.key for one in dask_scheduler.unrunnable if one.key in keys]
    dask_scheduler.set_restrictions({key: [] for key in stuck})
    dask_scheduler.transitions(dict.fromkeys(stuck, "processing"), f"free-{uuid.uuid4().hex}")


def _waits(dask_scheduler: Any) -> list[tuple[object, str]]:
    """Each thing that the scheduler's workers wait for, with what a user should hear of it."""
    if not dask_scheduler.workers:
        return [("workers", "Waiting for a worker to join the cluster: none is left.")]
    if not dask_scheduler.running:
        return [("memory", "Waiting for the workers, which have all paused for lack of memory.")]
    return [
        (
            f"{worker.address} {result.key}",
            f"Waiting for worker {worker.address} to get a result from worker {holder.address}. "
            "If this goes on, the workers cannot reach each other. Open their ports to each other, "
            "or start them with an --interface that they share.",
        )
        for worker in dask_scheduler.workers.values()
        for result in worker.needs_what
        for holder in result.who_has or ()
    ]
