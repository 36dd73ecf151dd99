"""Runs Dask graphs on the current Client or on local threads."""

import operator
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import ContextVar, copy_context
from typing import TYPE_CHECKING, Any

import cloudpickle
import dask
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT

from qmdask import version
from qmdask.base import stalls
from qmdask.base.blas import one_blas_thread
from qmdask.base.progress import Bars, bars_wanted, timed
from qmdask.errors import QmdaskError, ResourceError, inside_task

if TYPE_CHECKING:
    from distributed import Client

# One graph may hold a shared value for every block, and Dask warns of a message above 10 MB.
_INLINE_BYTES = 20_000
_PIECE_BYTES = 8_000_000

_pool_thread = threading.local()  # in `own_pool`, it holds the event that says to stop

# Set where a worker runs code outside the thread of a task.
beside_tasks = ContextVar("beside_tasks", default=False)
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


def is_worker() -> bool:
    """Whether a cluster's worker is making this call."""
    return beside_tasks.get() or inside_task()


def worker_address() -> str:
    """The address of the worker that runs this task."""
    return sys.modules["distributed"].get_worker().address


def local_threads() -> int:
    return 1 if is_worker() else int(dask.config.get("num_workers", None) or CPU_COUNT)


def task(name: str, function: Callable[..., Any], *args: Any) -> Delayed:
    """A task that the dashboard lists under ``name``, and that runs on one BLAS thread."""
    key = f"{name}-{uuid.uuid4().hex}"
    return delayed(_Kernel(function), name=name, traverse=False)(*args, dask_key_name=key)


def share(value: Any, name: str = "constant") -> Delayed:
    """A constant that many tasks use, sent once.

    Scattered data dies with its worker. A large value therefore travels as the arguments of
    small tasks, which the scheduler keeps and can run again.
    """
    client = current_client()
    return _sent(client, value, name) if client else task(name, _Constant(value))


def call_on(client: "Client", function: Callable[[], Any], worker: str | None) -> Any:
    """The result of one call on this worker, or on any other if it is gone."""
    call = task("call", operator.call, _sent(client, function))
    place: Any = {"workers": [worker], "allow_other_workers": True} if worker else {}
    return _run_on_cluster(client, [call], **place)[0]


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
    if client := lent_client.get():
        shared = _sent(client, function)
        calls = [task(name, operator.call, shared, _sent(client, item)) for item in items]
        return _run_on_cluster(client, calls)
    # Dask holds a pass's tasks back for late workers only while few tasks have its constants' name.
    shared = share(function, "operand")
    calls = [task(name, operator.call, shared, share(item, "operand")) for item in items]
    return run(calls, name, calls if len(calls) > 1 else [], drain=False)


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


def require_version(place: str, found: str, expected: str) -> None:
    if found != expected:
        raise ResourceError(
            f"The version of qmdask on {place} is {found}, and on the client it is {expected}. "
            "Install the same version for the scheduler and every worker."
        )


def _sent(client: "Client", value: Any, name: str = "operand") -> Delayed:
    data = cloudpickle.dumps(value)
    if len(data) <= _INLINE_BYTES:
        return task(name, _Constant(value))
    parts = (data[i : i + _PIECE_BYTES] for i in range(0, len(data), _PIECE_BYTES))
    pieces = [client.submit(bytes, one, key=f"piece-{uuid.uuid4().hex}") for one in parts]
    return task(name, _join, pieces)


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
    **place: Any,
) -> list[Any]:
    from distributed import KilledWorker, as_completed

    # A future on a step would pin its result in memory, so the bar watches empty followers.
    results = dict.fromkeys(one.key for one in tasks)
    followers = [task("progress", _forget, step) for step in steps if step.key not in results]
    waiting = {one.key for one in followers} | ({step.key for step in steps} & results.keys())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # it may carry a user's weights
        futures = client.compute([*tasks, *followers], optimize_graph=False, **place)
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

    def __call__(self, *args: Any) -> Any:
        require_version("a worker", version.__version__, self.version)  # it may have joined late
        try:
            with one_blas_thread():
                return self.function(*args)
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
