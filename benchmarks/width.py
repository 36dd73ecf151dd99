"""A simulation of wide clusters: the real fit and scheduler, with sleeps in place of the kernels.

Each kernel sleeps for the time that it takes on one core here, and returns a real result of its
size. The client's own work and the solve are real. Storage and the network are taken to be as fast
for every thread as for one here, but the scheduler, the client and all workers share this machine.
"""

import gc
import pickle
import shutil
import tempfile
import time
import timeit
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import dask
import numpy as np
from distributed import Client
from distributed.utils import get_mp_context

import qmdask as qm
from benchmarks.harness import Table, evict, run_script
from qmdask import fit
from qmdask.base.location import Location
from qmdask.base.record import Record
from qmdask.core.job import lifting
from qmdask.core.job import run as job
from qmdask.core.passes import blocks, lift, tsqr
from qmdask.core.passes.blocking import Blocking, block_bytes
from qmdask.core.passes.tree import Summary
from qmdask.snapshots.matrix.patchwork import Patchwork
from qmdask.storage.arrays import StoredArray
from qmdask.storage.checkpoints import Checkpoints

R, K, CHANNEL = 30, 600, 2_359_296
WORKERS, THREADS = 32, 8
JOB = "import sys; from benchmarks.width import simulate; print(*simulate(*sys.argv[1:]))"

# On a cluster each node watches itself. Here the watching of 32 idle workers would take a core.
_WITHOUT_UPKEEP = {
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.memory.monitor-interval": "1h",
    "distributed.worker.profile.enabled": False,
    "distributed.worker.multiprocessing-method": "forkserver",
}


@dataclass
class Costs:
    """What the kernels take and give.

    Attributes:
        a_row: seconds for each row, to "read", "factor", "lift" and "write" it.
        seconds: to "merge" two factors, and to "save" and to "load" one as a checkpoint.
    """

    a_row: dict
    seconds: dict
    summary: Summary
    lifted: dict


def calibrate(data, store):
    """The `Costs` of a real fit on one thread."""
    calls = {}

    def recorded(owner, name):
        def call(*args, **options):
            start, result = time.perf_counter(), function(*args, **options)
            calls.setdefault(name, []).append((time.perf_counter() - start, args, result))
            if name in ("_centre_and_call", "write", "read"):  # their blocks must not pile up
                small = getattr(result, "sums", None)
                calls[name][-1] = calls[name][-1][0], type(result).__name__, small
            return result

        function = getattr(owner, name)
        return mock.patch.object(owner, name, call)

    @contextmanager
    def writing(*args, own=lifting._writing):
        with own(*args) as write:
            sink = SimpleNamespace(write=write)
            with recorded(sink, "write"):
                yield sink.write

    spied = [(Patchwork, "read"), (blocks, "_centre_and_call"), (tsqr, "merge")]
    evict(data)
    with ExitStack() as stack:
        for place in spied:
            stack.enter_context(recorded(*place))
        stack.enter_context(mock.patch.object(lifting, "_writing", writing))
        stack.enter_context(dask.config.set(num_workers=1))
        n = fit(data, r=R, store=store).basis.shape[0]

    def total(name, kind=None):
        return sum(seconds for seconds, own, _ in calls[name] if kind in (None, own)) / n

    a_row = {"read": total("read") / 2, "write": total("write")}
    a_row |= {"factor": total("_centre_and_call", "Summary")}
    a_row |= {"lift": total("_centre_and_call", "Lifted")}
    summary, checkpoints = calls["merge"][-1][2], Checkpoints(Location.of(store.parent / "marks"))
    steps = {"save": partial(checkpoints.save, "one", _record(summary))}
    steps |= {"load": partial(checkpoints.load, "one")}
    seconds = {name: np.median(timeit.repeat(step, number=1)) for name, step in steps.items()}
    seconds["merge"] = np.median([one for one, *_ in calls["merge"]])
    return Costs(a_row, seconds, summary, calls["_centre_and_call"][-1][2])


def _record(summary):
    return Record.of(factor=summary.factor, **summary.sums)


def replace_kernels(costs):
    """Runs on every worker."""

    def sleep(name, span):
        time.sleep(costs.a_row[name] * (span.stop - span.start))

    def centre_and_call(centre, kernel, span, *_):
        is_lift = kernel.func is lift._lift_block
        sleep("lift" if is_lift else "factor", span)
        return lift.Lifted(span, defaultdict(int), costs.lifted) if is_lift else costs.summary

    @contextmanager
    def appending(array, *_):
        yield partial(write, array)

    def write(array, span, _):
        if array.location.name == "weights":
            sleep("write", span)

    def save(_, name, record, durable=True):
        time.sleep(costs.seconds["save"] * ("factor" in record.arrays))  # a lift's marks are tiny

    Checkpoints.save = save
    Checkpoints.load = lambda *_: time.sleep(costs.seconds["load"]) or _record(costs.summary)
    Patchwork.read = lambda _, rows, columns: sleep("read", rows)
    StoredArray.write, StoredArray.appending = write, appending
    blocks._centre_and_call = centre_and_call
    tsqr.merge = lambda first, _: time.sleep(costs.seconds["merge"]) or first
    gc.freeze()  # all workers would otherwise search their libraries for garbage at once


def simulate(folder, workers, threads, *sizes):
    """The seconds of a default fit, and this process's CPU seconds, for each number of rows."""
    costs, results = pickle.loads(Path(folder, "costs").read_bytes()), []
    job.check_lift = Location.require_space = lambda *_: None
    StoredArray.missing = lambda _: []
    with _cluster(workers, threads) as client:
        client.run(replace_kernels, costs)
        for n in map(int, [sizes[0], *sizes]):  # the first opens the workers' connections
            with tempfile.TemporaryDirectory(dir=folder) as own:
                # A sparse file. Opening would search all of it if its last snapshot began with 0.
                np.lib.format.open_memmap(f"{own}/s.npy", "w+", float, (n, K))[0] = 1
                results += _timed(f"{own}/s.npy", f"{own}/model.zarr")
    return results[2:]


def _cluster(workers, threads):
    dask.config.set(_WITHOUT_UPKEEP)
    get_mp_context().set_forkserver_preload([__name__])  # or each worker would import everything
    sizes = {"n_workers": int(workers), "threads_per_worker": int(threads), "memory_limit": "16GiB"}
    closed = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "security": True}
    return Client(**sizes, **closed, silence_logs=50)


def _timed(data, store):
    snapshots = qm.open_snapshots(data)
    start = time.perf_counter(), time.process_time()
    fit(snapshots, r=R, store=store)
    return time.perf_counter() - start[0], time.process_time() - start[1]


def run(bench):
    bench.require_disk(8e9)
    folder, planes = bench.folder, 64 if bench.full else 16
    qm.datasets.synthetic_channel(shape=(planes, 192, 32)).write(folder / "data", splits="train")
    data, n, store = folder / "data/train", planes * 192 * 32, folder / "model.zarr"
    costs = calibrate(data, store)
    (folder / "costs").write_bytes(pickle.dumps(costs))
    print(*(f"{name} {1e6 * one:.1f} µs a row," for name, one in costs.a_row.items()))

    table = Table(f"{n:,} × {K}, the default call", "real", "simulated", "simulated ÷ real")
    for workers in (1, 2):
        shutil.rmtree(store)
        with _cluster(workers, 1):
            evict(data)
            real, _ = _timed(data, store)
        simulated, _ = run_script(None, JOB, folder, workers, 1, n)
        table.row(workers, f"{real:.1f} s", f"{simulated:.1f} s", f"{simulated / real:.2f}")

    table = Table(f"{CHANNEL:,} × {K}, simulated on one node", "time")
    for workers, threads in ((1, 16), (4, 4), (16, 1)):
        seconds, _ = run_script(None, JOB, folder, workers, threads, CHANNEL)
        table.row(f"{workers} × {threads} threads", f"{seconds:.1f} s")

    sizes = (CHANNEL, 10**8) if bench.full else (CHANNEL, 10**7)
    threads, header = WORKERS * THREADS, ("time", "efficiency", "scheduler and client a band")
    table = Table(f"simulated on {threads} threads", *header)
    found = run_script(None, JOB, folder, WORKERS, THREADS, *sizes)
    for rows, seconds, cpu in zip(sizes, found[::2], found[1::2], strict=True):
        work = rows * (costs.a_row["factor"] + costs.a_row["lift"]) / threads
        count = len(Blocking.choose(rows, 8 * K, block_bytes()))
        cells = f"{seconds:.1f} s", f"{work / seconds:.0%}", f"{1e3 * cpu / count:.1f} ms"
        table.row(f"{rows:,} × {K}", *cells)
