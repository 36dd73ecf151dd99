"""The synthetic channel flow: a whole fit, how it scales, and encoding and decoding."""

import os
import shutil
from functools import partial

import numpy as np
import zarr
from dask.system import CPU_COUNT

import qmdask as qm
from benchmarks.harness import Table, alternate, cold_read, files_in, gemm_rate, measure
from benchmarks.peer_threads import peer_threads
from benchmarks.whole_fit import beside_peer, compare, snapshots, timed_fit
from qmdask.base import buffers

R, GAMMA = 30, 1e-2


def encode(store, split):
    return qm.load(store).encode(split)


def decode(store, z):
    """Every value is computed, and dropped."""
    decoded = qm.load(store).decode(z)
    return decoded.map_blocks(lambda block: block[:1, :1].copy(), chunks=(1, 1)).compute()


def run(bench):
    bench.require_disk(50e9)
    planes, across = (384, 192) if bench.full else (100, 48)
    data, small, store = (bench.folder / name for name in ("data", "small", "model.zarr"))
    qm.datasets.synthetic_channel(shape=(planes, across, 32)).write(data)
    qm.datasets.synthetic_channel(shape=(planes // 10, across, 32)).write(small, splits="train")
    two, height = compare(
        bench, "synthetic-channel", data, small, across * 32, R, GAMMA, one_product=True
    )
    _encoding(store, data / "test")
    _compact_decoding(store, bench.folder / "compact.zarr")
    _compact_fit(data / "train", bench.folder / "compact.zarr")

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
    shutil.rmtree(data)

    qm.datasets.synthetic_channel(shape=(planes // 3, across, 32)).write(data, splits="train")
    ours, peer = beside_peer(data / "train", store, R, GAMMA, qm.load(store).indices, height)
    print(
        f"\nAt a third of the rows a fit takes {ours.seconds:.1f} s, and Dask's SVD "
        f"{peer.seconds / ours.seconds:.2f} times as long."
    )


def bare_passes(split, out, columns):
    """The arithmetic and the traffic of a compact fit in plain NumPy, with no checks and no solve.

    Both passes read each chunk past the page cache, and centre it in single precision. One adds up
    Gram matrices. The other multiplies by a k × (r + columns) factor, and writes V in double
    precision and the rest in one byte each. Two threads a core each keep their buffers.
    """
    k, threads = snapshots(split).shape[1], 2 * CPU_COUNT
    files = [one for one in files_in(split) if one.stat().st_size > 2**20]
    shape = files[0].stat().st_size // (8 * k), k
    factor = np.random.default_rng(0).standard_normal((k, R + columns), np.float32)

    def blocks(first):
        stored, block = buffers.empty(shape, float), np.empty(shape, np.float32)
        for file in files[first::threads]:
            descriptor = os.open(file, os.O_RDONLY | os.O_DIRECT)
            os.readv(descriptor, [stored])
            os.close(descriptor)
            block[:] = stored
            block -= block.mean(axis=1, keepdims=True)
            yield block

    def lift(first):
        rows = np.empty((shape[0], R + columns), np.float32)
        parts = buffers.empty((shape[0], R), float), buffers.empty((shape[0], columns), np.int8)
        descriptor = os.open(out / str(first), os.O_WRONLY | os.O_CREAT | os.O_DIRECT)
        for block in blocks(first):
            parts[0][:], parts[1][:] = np.split(np.matmul(block, factor, out=rows), [R], axis=1)
            os.writev(descriptor, parts)
        os.fsync(descriptor)

    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    with peer_threads(threads) as pool:
        sum(pool.map(lambda first: sum(one.T @ one for one in blocks(first)), range(threads)))
        list(pool.map(lift, range(threads)))


def _compact_fit(train, store):
    columns = zarr.open_array(next(store.glob("model-*/weight_codes")), mode="r").shape[1]
    bare = partial(measure, bare_passes, train, store.with_name("bare"), columns, cold=[train])
    ours, floor = alternate(partial(timed_fit, train, store, R, GAMMA, compact=True), bare)
    print(
        f"\nA compact fit takes {ours.seconds:.1f} s, which is {ours.seconds / floor.seconds:.2f} "
        "times as long as two bare NumPy passes in single precision."
    )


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
        (result,) = alternate(partial(measure, job, store, given, cold=files))
        table.row(label, *result.cells, f"{floor:.1f} s", f"{result.seconds / floor:.2f}")


def _compact_decoding(store, compact):
    print(f"\n{qm.load(compact)._table()[1]['compact']}")
    table = Table("snapshots decoded", "whole W", "compact", "ratio")
    for k in (1, 300):
        z = np.random.default_rng(0).standard_normal((R, k))
        whole, small = (measure(decode, one, z, cold=[one]).seconds for one in (store, compact))
        table.row(k, f"{whole:.1f} s", f"{small:.1f} s", f"{whole / small:.2f}")
