"""Tens of thousands of snapshots, where a k×k factor is too much. The data is synthetic."""

import shutil
import warnings

import dask.array as da
import numpy as np
import zarr
from threadpoolctl import threadpool_limits

import qmdask as qm
from benchmarks.harness import Table, evict, measure, release_source, run_script

R, RANK, RELEASE = 20, 260, "99466fc"
JOB = f"""
import sys, time, qmdask as qm
fit, start = qm.fit, time.perf_counter()
model = fit(qm.open_snapshots(sys.argv[1], time_axis=1), r={R}, gamma=1e-8, store=sys.argv[2])
print(time.perf_counter() - start, model.history["training_error"][-1])
"""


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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using a randomized SVD")
        model = qm.fit(qm.open_snapshots(path, time_axis=1), r=R, store=store, **options)
    return model.settings["svd"], model.history["training_error"][-1]


def compressed(path):
    data = da.from_zarr(path).astype(float)
    options = {"iterator": "QR", "n_power_iter": 1, "n_oversamples": 20, "seed": 0}
    with threadpool_limits(1):
        centred = data - data.mean(axis=1, keepdims=True)
        da.linalg.svd_compressed(centred, RANK, compute=True, **options)[1].compute()


def run(bench):
    bench.require_disk(10e9)
    shrink = 1 if bench.full else 5
    data, store = bench.folder / "s.zarr", bench.folder / "m.zarr"
    table = Table(f"r = {R}", "time", "peak memory", "training error", "time ÷ qmdask's")
    for n, k, options in (
        (500, 100_000 // shrink, {}),
        (100_000 // shrink, 20_000 // shrink, {"svd": "randomized", "rank": RANK}),
    ):
        write(data, n, k)
        ours = measure(fit, data, store, {"gamma": 1e-8, **options}, cold=[data])
        svd, error = ours.value
        table.row(f"{n:,} × {k:,}: whole fit, {svd}", *ours.cells, f"{error:.2e}", "1.00")
        if not options:
            auto = measure(fit, data, store, {"overwrite": True}, cold=[data])
            cells = *auto.cells, f"{auto.value[1]:.1e}", f"{auto.seconds / ours.seconds:.2f}"
            table.row(f'{n:,} × {k:,}: the same with `gamma="auto"`', *cells)
            if release := release_source(bench, RELEASE):
                evict(data)
                seconds, error = run_script(release, JOB, data, bench.folder / "released.zarr")
                cells = f"{seconds:.1f} s", "", f"{error:.2e}", f"{seconds / ours.seconds:.2f}"
                table.row(f"{n:,} × {k:,}: version 0.2 at the fixed γ", *cells)
        peer = measure(compressed, data, cold=[data])
        ratio = f"{peer.seconds / ours.seconds:.2f}"
        table.row(f"{n:,} × {k:,}: Dask `svd_compressed`, values only", *peer.cells, "", ratio)
        for path in (data, store):
            shutil.rmtree(path)
