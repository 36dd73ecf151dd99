"""Says what a cluster is waiting for. Dask itself retries for ever, and tells only its own logs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from qmdask.base.progress import log

if TYPE_CHECKING:
    from distributed import Client

_PATIENCE = 10.0  # seconds between two looks. A wait that both of them find is reported.


@contextmanager
def reported(client: "Client") -> Iterator[None]:
    """Log a warning for each lasting wait within a ``with`` block."""
    ended = threading.Event()
    threading.Thread(target=_watch, args=(client, ended), name="qmdask-watch", daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _watch(client: "Client", ended: threading.Event) -> None:
    before: dict[object, str] = {}
    said: set[str] = set()
    while not ended.wait(_PATIENCE):
        with suppress(Exception):  # the work itself reports a scheduler that is gone
            now = dict(client.run_on_scheduler(_waits))
            lasting = {now[wait] for wait in now.keys() & before.keys()}
            if lasting - said and not ended.is_set():
                log.warning("%s", min(lasting - said))
            before, said = now, (said | lasting) & {*now.values()}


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
