"""What it costs to sync a model to the disk: a third of the synthetic channel, with and without."""

import os
import shutil
from unittest import mock

import qmdask as qm
from benchmarks.channel import GAMMA, R
from benchmarks.harness import Table, measure
from benchmarks.whole_fit import fit


def unsynced_fit(*args):
    with mock.patch.object(os, "fsync"), mock.patch.object(os, "posix_fadvise"):
        fit(*args)


def run(bench):
    bench.require_disk(8e9)
    shape = (128, 192, 32) if bench.full else (32, 48, 32)
    qm.datasets.synthetic_channel(shape=shape).write(bench.folder / "data", splits="train")
    train, store = bench.folder / "data/train", bench.folder / "model.zarr"
    seconds = {unsynced_fit: [], fit: []}
    for _ in range(3):
        for job, times in seconds.items():
            times.append(measure(job, train, store, R, GAMMA, cold=[train]).seconds)
            shutil.rmtree(store)
    table = Table("fit on threads", "median of three", "÷ first row")
    without, synced = (sorted(times)[1] for times in seconds.values())
    table.row("without syncing", f"{without:.1f} s", 1)
    table.row("synced", f"{synced:.1f} s", f"{synced / without:.2f}")
