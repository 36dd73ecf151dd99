"""Runs Dask graphs on the current Client or on local threads."""

import operator
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any

import cloudpickle
import dask
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed

from qmdask import version
from qmdask.base import stalls
from qmdask.base.blas import one_blas_thread
from qmdask.base.progress import Bars, bars_wanted, timed
from qmdask.base.threads import is_worker, own_pool, stop_unsafe_profiler
from qmdask.errors import QmdaskError, ResourceError, inside_task

if TYPE_CHECKING:
    from distributed import Client

# One graph may hold a shared value for every block, and Dask warns of a message above 10 MB.
_INLINE_BYTES = 20_000
_PIECE_BYTES = 8_000_000

# Set by a task that has given up its thread, so that `spread` may wait for further tasks.
lent_client: "ContextVar[Client | None]" = ContextVar("lent_client", default=None)

_Tasks = Sequence[Delayed]
_Advance = Callable[[int], None]  # takes the number of steps that are done


def current_client() -> "Client | None":
    """The Client that Dask would compute on, if any."""
    # A task that waited for further tasks could hold the only thread that might run them.
    if "distributed" not in sys.modules or is_worker():
        return None
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def worker_address() -> str:
    """The address of the worker that runs this task."""
    return sys.modules["distributed"].get_worker().address


def task(name: str, function: Callable[..., Any], *args: Any, anywhere: bool = False) -> Delayed:
    """A task that the dashboard lists under ``name``, and that runs on one BLAS thread.

    Args:
        anywhere: it needs only constants, and is to wait for the first free thread. Otherwise Dask
            gives all such tasks to the worker that has the constants, and moves them slowly.
    """
    options = {"dask_key_name": f"{name}-{uuid.uuid4().hex}", "_data_producer": anywhere}
    return delayed(_Kernel(function), name=name, traverse=False)(*args, **options)


def share(value: Any) -> Delayed:
    """A constant that many tasks use, sent once.

    Scattered data dies with its worker. A large value therefore travels as the arguments of
    small tasks, which the scheduler keeps and can run again.
    """
    return _sent(current_client(), value)


def argument(value: Any) -> Any:
    """A constant to give to `task` itself. A small one travels within each task that takes it."""
    return _sent(current_client(), value, inline=True)


def call_on(client: "Client", function: Callable[[], Any], worker: str | None) -> Any:
    """The result of one call on this worker, or on any other if it is gone."""
    call = task("call", operator.call, _sent(client, function, inline=True))
    with stalls.rescued(client, call.dask):
        return _run_on_cluster(client, [call], workers=[worker] if worker else None)[0]


def compute(tasks: _Tasks, label: str, steps: _Tasks | None = None) -> list[Any]:
    """Compute ``tasks`` as one stage. Its bar counts ``steps``, by default the tasks themselves."""
    with timed(label):
        return run(tasks, label, tasks if steps is None else steps)


def run(tasks: _Tasks, label: str, steps: _Tasks, drain: bool = True) -> list[Any]:
    """`compute` with no line in the log. No graph is optimised, since culling is quadratic."""
    if not tasks:
        return []
    if not bars_wanted():
        steps = []
    with closing(Bars()) as bars:

        def advance(done: int) -> None:
            if steps:
                bars(label, done, len(steps))

        advance(0)
        if client := current_client():
            return _run_on_cluster(client, tasks, steps, advance)
        with one_blas_thread():  # if this thread has set a limit, only it can change that
            return _run_on_threads(tasks, steps, advance, drain)


def spread(function: Callable[[Any], Any], items: Sequence[Any], name: str = "solve") -> list[Any]:
    """Map a pure function over items, one task each."""
    lent = lent_client.get()
    send = partial(_sent, lent or current_client(), inline=True)
    shared = send(function)
    calls = [task(name, operator.call, shared, send(item), anywhere=True) for item in items]
    if lent:
        return _run_on_cluster(lent, calls)
    return run(calls, name, calls if len(calls) > 1 else [], drain=False)


def require_version(place: str, found: str, expected: str) -> None:
    if found != expected:
        raise ResourceError(
            f"The version of qmdask on {place} is {found}, and on the client it is {expected}. "
            "Install the same version for the scheduler and every worker."
        )


def _sent(client: "Client | None", value: Any, inline: bool = False) -> Any:
    if not client or len(data := cloudpickle.dumps(value)) <= _INLINE_BYTES:
        return _Constant(value) if inline else task("constant", _Constant(value))
    parts = (data[i : i + _PIECE_BYTES] for i in range(0, len(data), _PIECE_BYTES))
    pieces = [client.submit(bytes, one, key=f"piece-{uuid.uuid4().hex}") for one in parts]
    return task("constant", _join, pieces)


def _run_on_threads(tasks: _Tasks, steps: _Tasks, advance: _Advance, drain: bool) -> list[Any]:
    waiting = {step.key for step in steps}

    def finished(key: Any, *_: Any) -> None:
        waiting.discard(key)
        advance(len(steps) - len(waiting))

    with own_pool(drain) as pool:
        callbacks = [*Callback.active, (None, None, None, finished, None)]
        options = {"pool": pool, "callbacks": callbacks, "optimize_graph": False}
        return list(dask.compute(*tasks, scheduler="threads", **options))


def _run_on_cluster(
    client: "Client",
    tasks: _Tasks,
    steps: _Tasks = (),
    advance: _Advance = lambda _: None,
    workers: list[str] | None = None,
) -> list[Any]:
    from distributed import KilledWorker, as_completed

    # A future on a step would pin its result in memory, so the bar watches empty followers.
    results = dict.fromkeys(one.key for one in tasks)
    followers = [task("progress", _forget, step) for step in steps if step.key not in results]
    waiting = {one.key for one in followers} | ({step.key for step in steps} & results.keys())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # it may carry a user's weights
        futures = client.compute([*tasks, *followers], optimize_graph=False, workers=workers)
    try:
        # Each result is fetched and let go at once, so that no worker's loss has it made again.
        with stalls.reported(client):
            for ready in as_completed(futures, loop=client.loop).batches():
                wanted = [one for one in ready if one.key in results or one.status != "finished"]
                results |= client.gather({one.key: one for one in wanted}) if wanted else {}
                for future in ready:
                    waiting.discard(future.key)
                    future.release()
                advance(len(steps) - len(waiting))
        return [results[one.key] for one in tasks]
    except KilledWorker as error:
        raise ResourceError(
            f"Task {error.task} was running each time a worker died, most likely for lack of "
            "memory. Give the workers more memory or fewer threads, and run the job again."
        ) from error
    except CancelledError as error:
        raise ResourceError(
            "The scheduler dropped the work or went away. Check its log, and run the job again."
        ) from error
    finally:
        # Releasing is what cancels the work after an interrupt: a traceback keeps futures alive.
        for future in futures:
            future.release()


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.version = function, version.__version__

    def __call__(self, *args: Any, **_: Any) -> Any:  # Dask passes on options that it does not know
        require_version("a worker", version.__version__, self.version)  # it may have joined late
        stop_unsafe_profiler()
        try:
            with one_blas_thread():
                return self.function(*(one() if type(one) is _Constant else one for one in args))
        except QmdaskError as error:
            # Dask sends a bare Exception instead if a cause will not unpickle, as Zarr's will not.
            if inside_task():
                error.__cause__ = error.__context__ = None
            raise


class Parcel:
    """A function that gives one task a value, which travels within that task and ends with it.

    A worker keeps a finished task, with its arguments, while it has any result that came of it.
    """

    def __init__(self, value: Any) -> None:
        self._held = [value]

    def __call__(self) -> Any:
        # The scheduler sends a new copy for each attempt, unless it shares the worker's memory.
        is_copy = inside_task() and not worker_address().startswith("inproc")
        return self._held.pop() if is_copy else self._held[0]


class _Constant:
    """Hides a value from Dask, which would search it for collections and rebuild it."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def _join(pieces: Sequence[bytes]) -> Any:
    return pickle.loads(b"".join(pieces))


def _forget(_: Any) -> None:
    """Depend on a result without keeping it."""
