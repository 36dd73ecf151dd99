"""The synthetic channel flow: a whole fit, how it scales, and encoding and decoding."""

import shutil

import numpy as np

import qmdask as qm
from benchmarks.harness import Table, cold_read, gemm_rate, measure
from benchmarks.whole_fit import compare, timed_fit

R, GAMMA = 30, 1e-2


def encode(store, split):
    return qm.load(store).encode(split)


def decode(store, z):
    """Every value is computed, and dropped."""
    decoded = qm.load(store).decode(z)
    return decoded.map_blocks(lambda block: block[:1, :1].copy(), chunks=(1, 1)).compute()


def run(bench):
    bench.require_disk(40e9)
    planes, across = (384, 192) if bench.full else (100, 48)
    data, small, store = (bench.folder / name for name in ("data", "small", "model.zarr"))
    qm.datasets.synthetic_channel(shape=(planes, across, 32)).write(data)
    qm.datasets.synthetic_channel(shape=(planes // 10, across, 32)).write(small, splits="train")
    two = compare(bench, "synthetic-channel", data, small, across * 32, R, GAMMA, one_product=True)
    _encoding(store, data / "test")
    _compact_decoding(store, bench.folder / "compact.zarr")

    table = Table("scaling", "time", "peak memory", "time ÷ first row", "memory ÷ first row")
    tenth = timed_fit(small / "train", store, R, GAMMA, workers=2)
    one = timed_fit(data / "train", store, R, GAMMA, workers=1, cores=1)
    for label, result in (
        ("all rows, two workers", two),
        ("a tenth of the rows, two workers", tenth),
        ("all rows, one worker on one core", one),
    ):
        ratios = f"{result.seconds / two.seconds:.3f}", f"{result.peak / two.peak:.2f}"
        table.row(label, *result.cells, *ratios)
    shutil.rmtree(store)


def _encoding(store, test):
    model, rate = qm.load(store), gemm_rate()
    (n, k), p = qm.open_snapshots(test).shape, model.weights.shape[1]
    basis, weights = (next(store.glob(f"model-*/{name}")) for name in ("basis", "weights"))
    z = np.random.default_rng(0).standard_normal((R, k))
    table = Table(f"{k} snapshots", "time", "peak memory", "floor", "÷ floor")
    for label, job, given, flops, files in (
        ("encode", encode, test, 2 * n * k * R, [test, basis]),
        ("decode", decode, z, 2 * n * k * (R + p), [basis, weights]),
    ):
        floor = flops / rate + cold_read(*files)
        result = measure(job, store, given, cold=files)
        table.row(label, *result.cells, f"{floor:.1f} s", f"{result.seconds / floor:.2f}")


def _compact_decoding(store, compact):
    print(f"\n{qm.load(compact)._table()[1]['compact']}")
    table = Table("snapshots decoded", "whole W", "compact", "ratio")
    for k in (1, 300):
        z = np.random.default_rng(0).standard_normal((R, k))
        whole, small = (measure(decode, one, z, cold=[one]).seconds for one in (store, compact))
        table.row(k, f"{whole:.1f} s", f"{small:.1f} s", f"{whole / small:.2f}")
