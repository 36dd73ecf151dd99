"""The small waits: starting the command, and decoding a few rows in a loop."""

import subprocess
import sys
import timeit

import numpy as np

import qmdask as qm
from benchmarks.dask_peer import quadratic
from benchmarks.harness import Table


def best(call, number):
    return min(timeit.repeat(call, number=number, repeat=3)) / number


def run(bench):
    def python(*args):
        return lambda: subprocess.run([sys.executable, *args], check=True, capture_output=True)

    data = qm.datasets.advecting_wave()
    model = qm.fit(data.train, r=20, gamma=1e-8, store=bench.folder / "m.zarr", progress=False)
    z, rows = np.ones(20), np.arange(0, 4096, 41)
    basis, weights, mean = (a[rows].compute() for a in (model.basis, model.weights, model.mean))

    table = Table("call", "time", "peer", "its time", "peer ÷ call")
    for label, ours, peer_label, peer, number in (
        (
            "`qmdask --help`",
            python("-m", "qmdask", "--help"),
            "`import dask.array`",
            python("-c", "import dask.array"),
            1,
        ),
        (
            "decode 100 rows, `lazy=False`",
            lambda: model.decode(z, rows=rows, lazy=False),
            "the same through Dask",
            lambda: model.decode(z, rows=rows).compute(),
            30,
        ),
        (
            "decode 100 rows, `lazy=False`",
            lambda: model.decode(z, rows=rows, lazy=False),
            "the formula in NumPy",
            lambda: mean + basis @ z + weights @ quadratic(z),
            1000,
        ),
    ):
        mine, theirs = best(ours, number), best(peer, number)
        table.row(
            label,
            f"{1e3 * mine:.3g} ms",
            peer_label,
            f"{1e3 * theirs:.4g} ms",
            f"{theirs / mine:.3g}",
        )
