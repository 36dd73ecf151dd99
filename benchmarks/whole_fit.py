"""A whole fit at fixed γ, beside the Dask peer and the floor."""

import json
import logging
import shutil

import numpy as np

import qmdask as qm
from benchmarks import dask_peer
from benchmarks.harness import Table, cold_read, gemm_rate, measure, plain_read, plain_write
from qmdask.blockwise import qr


def snapshots(split):
    """Every field of a split."""
    pulse = (split / "rho").exists()
    return qm.open_snapshots(split, variables=["rho", "vx", "vy"] if pulse else None)


def fit(split, store, r, gamma):
    """Returns the seconds of each stage."""
    stages = {}
    handler = logging.Handler()
    handler.emit = lambda record: stages.update([record.args] if len(record.args) == 2 else [])
    logging.getLogger("qmdask").addHandler(handler)
    logging.getLogger("qmdask").setLevel(logging.INFO)
    qm.fit(snapshots(split), r=r, gamma=gamma, store=store, progress=False)
    return stages


def timed_fit(split, store, r, gamma, **where):
    shutil.rmtree(store, ignore_errors=True)
    return measure(fit, split, store, r, gamma, cold=[split], **where)


def route_flops(split, model, one_product):
    """The flops of the two passes, with the share of Cholesky blocks taken from a sample."""
    data = snapshots(split)
    (n, k), rank = data.shape, len(model.singular_values)
    q, rows = model.r + model.weights.shape[1], min(n, 2**24 // k)
    safe = []
    for start in np.linspace(0, n - rows, 7).astype(int):
        block = data.blocks([slice(start, start + rows)])[0].read()
        safe.append(qr.cholesky_factor(block - block.mean(axis=1)[:, None], k, True) is not None)
    lift = 2 * n * (k * q if one_product else rank * (k + q))
    return n * k * k * (2 - np.mean(safe)) + lift


def best_peer_rows(bench, small_split, plane, indices, gamma):
    """The peer's fastest chunk height, found on a small copy of the problem."""
    times = {}
    for rows in sorted({plane * max(1, round(wanted / plane)) for wanted in (6e3, 12e3, 24e3)}):
        store = bench.folder / f"trial-{rows}.zarr"
        times[rows] = measure(dask_peer.fit, small_split, store, indices, gamma, rows).seconds
        shutil.rmtree(store)
    return min(times, key=times.get)


def compare(bench, name, data, small, plane, r, gamma, one_product):
    """Print the table, and return our result on two workers, whose model is left in place.

    Args:
        data, small: folders with the splits of the problem, and of a tenth of it.
        plane: the rows in one slice of the first axis.
        one_product: whether this problem is lifted by one product.
    """
    train, test, store = data / "train", data / "test", bench.folder / "model.zarr"
    threads = timed_fit(train, store, r, gamma)
    model = qm.load(store)
    error, indices = model.relative_error(test), model.indices
    flops, rate = route_flops(train, model, one_product), gemm_rate()
    written = model.basis.nbytes + model.weights.nbytes + model.mean.nbytes
    shutil.rmtree(store)

    write = measure(plain_write, bench.folder, written, cold=[train]).value
    cold, warm = cold_read(train), plain_read(train)
    floor, cached_floor = flops / rate + 2 * cold + write, flops / rate + cold + warm + write

    rows = best_peer_rows(bench, small / "train", plane, indices, gamma)
    peer = measure(dask_peer.fit, train, store, indices, gamma, rows, cold=[train])
    peer_error = dask_peer.relative_error(store, test)
    workers = timed_fit(train, store, r, gamma, workers=2)

    n, k = snapshots(train).shape
    table = Table(
        f"{n:,} × {k}, r = {r}", "time", "peak memory", "test error", "peer ÷ this", "÷ floor"
    )
    for label, result, its_error in (
        ("qmdask, threads", threads, error),
        ("qmdask, two workers", workers, qm.load(store).relative_error(test)),
        (f"Dask's SVD, chunks of {rows:,} rows", peer, peer_error),
    ):
        ratios = f"{peer.seconds / result.seconds:.2f}", f"{result.seconds / floor:.2f}"
        table.row(label, *result.cells, f"{its_error:.3e}", *ratios)
    stages = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in threads.value.items())
    print(
        f"\nOn threads: {stages}. Floor {floor:.1f} s: {flops / 1e12:.2f} Tflop at "
        f"{rate / 1e9:.0f} Gflop/s, two reads of {cold:.1f} s and a write of {write:.1f} s. With "
        f"the second read from the page cache it is {cached_floor:.1f} s."
    )
    times = {"floor": floor, "qmdask": threads.seconds, "Dask's SVD": peer.seconds}
    (bench.out / f"fit-{name}.json").write_text(json.dumps({"title": f"{n:,} × {k}", **times}))
    plot(bench.out)
    return workers


def plot(folder):
    """One panel for each comparison that has been run."""
    from matplotlib.figure import Figure

    files = sorted(folder.glob("fit-*.json"))
    figure = Figure(figsize=(4.6 * len(files), 2.1), layout="constrained")
    for ax, file in zip(figure.subplots(1, len(files), squeeze=False)[0], files, strict=True):
        times = json.loads(file.read_text())
        ax.set_title(f"{file.stem[4:].replace('-', ' ')}, {times.pop('title')}", fontsize=10)
        bars = ax.barh(list(times), list(times.values()), color=["0.75", "C0", "C1"])
        ax.bar_label(bars, fmt="%.0f s", padding=3)
        ax.set(xlabel="seconds for a whole fit", xlim=(0, 1.2 * max(times.values())))
        ax.invert_yaxis()
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(folder / "benchmarks.png", dpi=110)
