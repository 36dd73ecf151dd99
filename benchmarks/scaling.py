"""What grows with the number of blocks on a cluster: tasks, graph, traffic and scheduler time.

The blocks are tiny, so that the time is the overhead of a block and not its arithmetic. The last
row has real blocks, and shows the traffic.
"""

import time

import dask
import numpy as np
import psutil
import zarr
from distributed import SchedulerPlugin, get_client

import qmdask as qm
from benchmarks.harness import Table, measure


class Counter(SchedulerPlugin):
    name = "counter"
    tasks = 0

    def update_graph(self, scheduler, *, tasks, **_):
        self.tasks += len(tasks)


def fit(data, store, block_bytes, r):
    """Returns tasks, bytes of graphs and on the network, and this process's CPU seconds."""
    client, sent = get_client(), []
    client.register_plugin(Counter())
    send = client._send_to_scheduler

    def counting(message):
        if message["op"] == "update-graph":
            sent.append(sum(map(len, map(bytes, message["expr_ser"].frames))))
        send(message)

    client._send_to_scheduler = counting
    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    start = time.process_time()  # the scheduler runs in this process too
    with dask.config.set({"qmdask.block-size": block_bytes}):
        qm.fit(data, r=r, gamma=1.0, validation=qm.open_snapshots(data)[:, :4], store=store)
    cpu = time.process_time() - start
    tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.plugins["counter"].tasks)
    moved = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
    return tasks, sum(sent), moved, cpu


def run(bench):
    bench.require_disk(5e9)
    counts = (100, 2000) if bench.full else (50, 200)
    cases = [(blocks, 64, 12, 2) for blocks in counts] + [(16 if bench.full else 4, 24576, 600, 30)]
    table = Table(
        "blocks",
        "tasks a block",
        "graph a block",
        "traffic a block",
        "scheduler and client CPU a block",
    )
    for blocks, rows, k, r in cases:
        data, store = bench.folder / f"{blocks}.zarr", bench.folder / f"model-{blocks}.zarr"
        values = np.random.default_rng(0).standard_normal((blocks * rows, k))
        zarr.create_array(data, data=values, chunks=(rows, k), compressors=None)
        tasks, graph, moved, cpu = measure(fit, data, store, 8 * rows * (k + 4), r, workers=2).value
        table.row(
            f"{blocks:,} of {rows:,} × {k}",
            f"{tasks / blocks:.1f}",
            f"{graph / blocks / 1e3:.1f} kB",
            f"{moved / blocks / 1e3:,.1f} kB",
            f"{1e3 * cpu / blocks:.0f} ms",
        )
