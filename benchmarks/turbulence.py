"""The real channel of examples/channel395: its first pass, and a fit from one raw file a step."""

import shutil
from functools import partial

import dask.array as da
import numpy as np
import psutil
import zarr

import qmdask as qm
from benchmarks.harness import Table, alternate, measure, size_of
from benchmarks.peer_threads import peer_threads
from qmdask.base.location import Location
from qmdask.core.passes.blocking import Blocking
from qmdask.snapshots.staging import row_blocked

R, GAMMA, ROWS = 30, 1e-2, 12_288


def export(case, folder):
    """Both splits as one float32 file a step, and the training one in row blocks of both types."""
    train, _, test = qm.open_snapshots(case, variables="U")[:, :-100].split()  # not the later times
    for name, split, copies in (("test", test, {}), ("train", train, {"real": "f8", "rows": "f4"})):
        (folder / name).mkdir()
        form = {"shape": split.shape, "chunks": (ROWS, split.shape[1]), "compressors": None}
        arrays = [zarr.create_array(folder / one, dtype=copies[one], **form) for one in copies]
        spans = Blocking(split.shape[0], 8 * ROWS).spans
        with row_blocked([split], ROWS, Location.of(folder)) as [staged]:
            for span, tile in zip(spans, staged.blocks(spans), strict=True):
                block = tile.delayed().compute()
                for array in arrays:
                    array[span] = block
                for i, column in enumerate(block.T):
                    with (folder / name / f"u_{i}.bin").open("ab") as file:
                        column.astype("f4").tofile(file)
    return train.shape


def first_pass(path):
    return qm.decompose(path).singular_values


def householder(path):
    """The singular values by Dask's SVD, which takes Householder's QR of every block."""
    data = da.from_zarr(path)
    with peer_threads():
        return da.linalg.svd(data - data.mean(axis=1, keepdims=True))[1].compute()


def opened(path):
    if (path / "zarr.json").exists():
        return qm.open_snapshots(path)
    return qm.open_snapshots(path / "u_*.bin", reader=partial(np.memmap, dtype="f4", mode="r"))


def fit(path, store):
    """Returns the bytes that were written."""
    qm.fit(opened(path), r=R, gamma=GAMMA, store=store)
    return psutil.Process().io_counters().write_bytes


def relative_error(store, path):
    return qm.load(store).relative_error(opened(path), centered=True)


def run(bench):
    if bench.channel is None:
        print("Not run: it needs --channel, a case that examples/channel395/simulate.py made.")
        return
    bench.require_disk(40e9)
    folder, store = bench.folder, bench.folder / "model.zarr"
    n, k = measure(export, bench.channel, folder).value
    shape = (n // (192 * 32), 192, 32)
    qm.datasets.synthetic_channel(shape=shape, snapshots=2 * k).write(folder / "s", splits="train")

    paths = folder / "real", folder / "s/train"
    real, synthetic = alternate(*(partial(measure, first_pass, one, cold=[one]) for one in paths))
    exact = measure(householder, paths[0], cold=paths[:1])
    error = np.abs(real.value / exact.value[: k - 1] - 1).max()
    table = Table(f"first pass, {n:,} × {k}", "time", "peak memory", "σₖ/σ₁", "÷ synthetic")
    for label, one in (("synthetic", synthetic), ("real", real), ("real, by Dask's SVD", exact)):
        last, ratio = one.value[k - 2] / one.value[0], one.seconds / synthetic.seconds
        table.row(label, *one.cells, f"{last:.1e}", f"{ratio:.2f}")
    print(f"\nEvery σ of the real channel is that of Dask's SVD to {error:.0e} of itself.")
    for path in paths:
        shutil.rmtree(path)

    def timed_fit(path):
        shutil.rmtree(store, ignore_errors=True)
        return measure(fit, path, store, cold=[path])

    rows, raw = alternate(*(partial(timed_fit, folder / name) for name in ("rows", "train")))
    table = Table(f"float32, r = {R}", "time", "peak memory", "written ÷ model", "÷ row blocks")
    for label, one in (("fit from row blocks", rows), ("fit from one raw file a step", raw)):
        ratios = f"{one.value / size_of(store):.3f}", f"{one.seconds / rows.seconds:.2f}"
        table.row(label, *one.cells, *ratios)
    test = measure(relative_error, store, folder / "test", cold=[store, folder / "test"])
    table.row(f"`relative_error` on {k // 2} raw files", *test.cells, "", "")
