"""Tens of thousands of snapshots, where a k×k factor is too much. The data is synthetic."""

import shutil

import dask.array as da
import numpy as np
import zarr

import qmdask as qm
from benchmarks.harness import Table, measure
from benchmarks.peer_threads import peer_threads

R, RANK = 20, 260


def write(path, n, k):
    """The advecting wave, in float32."""
    x = da.linspace(0, 1, n, chunks=max(1, 2**24 // k))[:, None].astype("f4")
    centres = np.linspace(0.1, 1.1, k, dtype="f4")
    wave = da.exp(da.maximum(-((x - centres) ** 2) / 2e-4, -80))
    target = zarr.create_array(
        path, shape=(n, k), chunks=wave.chunksize, dtype="f4", compressors=None
    )
    wave.store(target, lock=False)


def fit(path, store, options):
    model = qm.fit(qm.open_snapshots(path, time_axis=1), r=R, store=store, **options)
    return model.settings["svd"], model.history["training_error"][-1]


def compressed(path):
    data = da.from_zarr(path).astype(float)
    options = {"iterator": "QR", "n_power_iter": 1, "n_oversamples": 20, "seed": 0}
    with peer_threads():
        centred = data - data.mean(axis=1, keepdims=True)
        da.linalg.svd_compressed(centred, RANK, compute=True, **options)[1].compute()


def run(bench):
    bench.require_disk(10e9)
    shrink = 1 if bench.full else 5
    data, store = bench.folder / "s.zarr", bench.folder / "m.zarr"
    table = Table(f"r = {R}", "route", "time", "peak memory", "training error", "peer ÷ this")
    for n, k in ((500, 100_000 // shrink), (100_000 // shrink, 20_000 // shrink)):
        write(data, n, k)
        peer = measure(compressed, data, cold=[data])
        for gamma in (1e-8, "auto"):
            ours = measure(fit, data, store, {"gamma": gamma}, cold=[data])
            (route, error), ratio = ours.value, f"{peer.seconds / ours.seconds:.2f}"
            table.row(f"{n:,} × {k:,}, γ = {gamma}", route, *ours.cells, f"{error:.1e}", ratio)
            shutil.rmtree(store)
        shutil.rmtree(data)
