"""What the threads or the cluster can take, and whether every worker is fit for the job."""

import asyncio
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from qmdask.base import engine, threads
from qmdask.base.display import without_credentials
from qmdask.base.location import Location
from qmdask.base.memory import memory_limit
from qmdask.base.progress import log
from qmdask.base.remote import PREFIX
from qmdask.errors import QmdaskError, ResourceError
from qmdask.version import __version__

if TYPE_CHECKING:
    from distributed import Client

_USABLE = 0.8  # Dask pauses a worker at this share of its limit
_IDLE_BYTES = 200_000_000  # an interpreter with the libraries loaded
_PATIENCE = 5.0  # seconds that a network file system may take to show a new file


@dataclass(frozen=True)
class Capacity:
    """The size of the workers. ``threads`` and ``memory`` are those of the tightest one."""

    workers: int
    threads: int
    memory: int

    @classmethod
    def current(cls) -> "Capacity":
        client = engine.current_client()
        if client is None:
            return cls.here()
        workers = _workers(client).values()
        sizes = [(w["nthreads"], w["memory_limit"] or memory_limit()) for w in workers]
        return cls(len(sizes), *min(sizes, key=lambda size: size[1] / size[0]))

    @classmethod
    def here(cls) -> "Capacity":
        """The threads and the memory of this process, whether or not it has a cluster."""
        return cls(1, threads.local_threads(), memory_limit())

    @property
    def all_threads(self) -> int:
        return self.workers * self.threads

    def worker_bytes(self, task_bytes: float) -> int:
        """The memory limit that a worker needs to run such a task on each of its threads."""
        return int((_IDLE_BYTES + self.threads * task_bytes) / _USABLE)

    def holds(self, task_bytes: float) -> bool:
        return self.worker_bytes(task_bytes) <= self.memory


def check_workers(access_checks: Sequence[Callable[[], None]]) -> None:
    """On a cluster, make sure that each worker has this qmdask and can read the input."""
    client = engine.current_client()
    if client is None:
        return

    def version() -> str:  # a closure travels by value, so it runs where qmdask is missing
        try:
            from qmdask.version import __version__ as installed
        except ImportError:
            return "none"
        return installed

    versions = {"the scheduler": client.run_on_scheduler(version)}
    versions |= {f"worker {name}": found for name, found in _on_workers(client, version).items()}
    for place, found in versions.items():
        engine.require_version(place, found, __version__)
    for check in access_checks:
        _require(check, "cannot read the input", "Keep the data on shared storage.")


def check_shared(folder: Location, option: str, patience: float = _PATIENCE) -> None:
    """On a cluster, make sure that each worker sees this folder and can write to it."""
    if engine.current_client() is None:
        return
    token = folder / f"probe-{uuid.uuid4().hex}"
    token.write(b"")
    advice = f"Give {option} a place on storage that all workers share"
    if not folder.on_workers:
        advice += f", with {PREFIX} in front if this machine does not see it"
    try:
        _require(partial(_answer, token, patience), f"does not share {folder}", f"{advice}.")
    finally:
        token.remove()


def shares(folder: Location) -> bool:
    """`check_shared` for work that has another way, and so does not wait for a slow answer."""
    try:
        check_shared(folder, "", patience=0)
    except QmdaskError:
        return False
    return True


def all_pass(check: Callable[[], Any]) -> bool:
    """Whether a check raises on none of a cluster's workers."""
    try:
        _require(check, "", "")
    except ResourceError:
        return False
    return True


def _answer(token: Location, patience: float) -> None:
    deadline = time.monotonic() + patience
    while not token.exists():
        if time.monotonic() > deadline:
            raise FileNotFoundError("a file written here did not appear there")
        time.sleep(0.2)
    reply = token.sibling("reply")
    reply.write(b"")
    reply.remove()


def _require(check: Callable[[], Any], problem: str, advice: str) -> None:
    """On a cluster, run a check on each worker, and name the first on which it raises."""

    async def beside_the_event_loop() -> None:
        threads.beside_tasks.set(True)  # for this coroutine, and the thread that it starts
        await asyncio.to_thread(check)

    client = engine.current_client()
    for worker, outcome in _on_workers(client, beside_the_event_loop).items() if client else ():
        if isinstance(outcome, Exception):
            cause = without_credentials(str(outcome))
            if not isinstance(outcome, ResourceError):  # which has advice of its own
                cause = f"{cause.rstrip('.')}. {advice}"
            raise ResourceError(f"Worker {worker} {problem}: {cause}") from outcome


def _on_workers(client: "Client", function: Callable[[], Any]) -> dict[str, Any]:
    """Each worker's result or exception. One that dies meanwhile has no say."""
    from distributed.comm import CommClosedError

    _workers(client)  # waits for the first
    outcomes = client.run(function, on_error="return")
    gone = (CommClosedError, ConnectionError, TimeoutError)
    alive = _workers(client)
    replies = {name: one for name, one in outcomes.items() if not isinstance(one, gone)}
    return {name: one for name, one in replies.items() if name in alive}


def _workers(client: "Client") -> Mapping[str, Any]:
    while not (workers := client.scheduler_info(n_workers=-1)["workers"]):
        log.warning("Waiting for the first worker to join the cluster.")
        # A task, unlike a plain wait, also makes an adaptive cluster start a worker.
        client.submit(int, pure=False).result()
    return workers
