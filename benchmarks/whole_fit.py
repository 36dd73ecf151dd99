"""Whole fits, beside the Dask peer and the floor."""

import json
import logging
import shutil
from functools import partial

import numpy as np

import qmdask as qm
from benchmarks import dask_peer
from benchmarks.harness import (
    Table,
    alternate,
    cold_read,
    gemm_rate,
    measure,
    size_of,
    synced_write,
)
from qmdask.core.passes.gram import cholesky_factor
from qmdask.core.passes.qr import block_factor


def snapshots(split):
    """Every field of a split."""
    pulse = (split / "rho").exists()
    return qm.open_snapshots(split, variables=["rho", "vx", "vy"] if pulse else None)


def fit(split, store, options):
    """Returns the seconds of each stage."""
    stages = {}
    handler = logging.Handler()
    handler.emit = lambda record: stages.update([record.args] if len(record.args) == 2 else [])
    logging.getLogger("qmdask").addHandler(handler)
    logging.getLogger("qmdask").setLevel(logging.INFO)
    if "validation" in options:
        options = {**options, "validation": snapshots(options["validation"])}
    qm.fit(snapshots(split), store=store, progress=False, **options)
    return stages


def timed_fit(split, store, r, gamma, *, workers=0, cores=None, **options):
    shutil.rmtree(store, ignore_errors=True)
    cold, options = [split, options.get("validation", split)], {"r": r, "gamma": gamma, **options}
    return measure(fit, split, store, options, workers=workers, cores=cores, cold=cold)


def route_flops(split, model, one_product):
    """The flops of each of the two passes, with the blocks' ranks taken from a sample of them."""
    data = snapshots(split)
    (n, k), rank = data.shape, len(model.singular_values)
    q, rows = model.r + model.weights.shape[1], min(n, 2**24 // k)
    each_row = []
    for start in np.linspace(0, n - rows, 7).astype(int):
        block = data.blocks([slice(start, start + rows)])[0].read()
        block = block - block.mean(axis=1)[:, None]
        if cholesky_factor(block, k, centred=True) is None:
            each_row.append(2 * len(block_factor(block)) ** 2)
        else:
            each_row.append(k * k)
    return n * np.mean(each_row), 2 * n * (k * q if one_product else rank * (k + q))


def best_peer_rows(bench, small_split, plane, indices, gamma):
    """The peer's fastest chunk height, found on a small copy of the problem."""
    times = {}
    for rows in sorted({plane * max(1, round(wanted / plane)) for wanted in (6e3, 12e3, 24e3)}):
        store = bench.folder / f"trial-{rows}.zarr"
        times[rows] = measure(dask_peer.fit, small_split, store, indices, gamma, rows).seconds
        shutil.rmtree(store)
    return min(times, key=times.get)


def beside_peer(train, store, r, gamma, indices, height):
    """Our fit and the peer's, which writes "peer.zarr" beside the store, each a median of three."""

    def theirs():
        shutil.rmtree(place := store.with_name("peer.zarr"), ignore_errors=True)
        return measure(dask_peer.fit, train, place, indices, gamma, height, cold=[train])

    return alternate(partial(timed_fit, train, store, r, gamma), theirs)


def compare(bench, name, data, small, plane, r, gamma, one_product):
    """Print the table, and return our result on two workers and the peer's chunk height.

    Its model is left in "model.zarr", and the compact one in "compact.zarr".

    Args:
        data, small: folders with the splits of the problem, and of a tenth of it.
        plane: the rows in one slice of the first axis.
        one_product: whether this problem is lifted by one product.
    """
    train, test, store = data / "train", data / "test", bench.folder / "model.zarr"
    rows = {}

    def ours(label, store=store, gamma=gamma, repeats=1, **options):
        results = [timed_fit(train, store, r, gamma, **options) for _ in range(repeats)]
        result = sorted(results, key=lambda result: result.seconds)[repeats // 2]
        rows[label] = result, size_of(store), qm.load(store).relative_error(test)
        return result

    timed_fit(train, store, r, gamma)
    model = qm.load(store)
    height = best_peer_rows(bench, small / "train", plane, model.indices, gamma)
    threads, peer = beside_peer(train, store, r, gamma, model.indices, height)
    rows["fixed γ"] = threads, size_of(store), qm.load(store).relative_error(test)
    rate = gemm_rate()
    first, lift = (flops / rate for flops in route_flops(train, model, one_product))
    written = size_of(store)
    shutil.rmtree(store)
    read, write = cold_read(train), synced_write(bench.folder, written)
    solve = threads.value["small SVD"] + threads.value["solve"]
    floor = max(first, read) + max(lift, read + write) + solve

    peers = store.with_name("peer.zarr")
    theirs = peer, size_of(peers), dask_peer.relative_error(peers, test)
    shutil.rmtree(peers)

    ours("fixed γ, compact", bench.folder / "compact.zarr", repeats=3, compact=True)
    default = ours("the default call", gamma="auto")
    validated = ours("with `validation=`", gamma="auto", validation=data / "validation")
    workers = ours("fixed γ, two workers", repeats=3, workers=2)
    rows[f"Dask's SVD, chunks of {height:,} rows"] = theirs

    n, k = snapshots(train).shape
    header = "time", "peak memory", "model", "test error", "peer ÷ this", "÷ floor"
    table = Table(f"{n:,} × {k}, r = {r}", *header)
    for label, (result, size, error) in rows.items():
        ratios = f"{peer.seconds / result.seconds:.2f}", f"{result.seconds / floor:.2f}"
        table.row(label, *result.cells, f"{size / 1e9:.2f} GB", f"{error:.3e}", *ratios)
    print()
    for label, (result, *_) in list(rows.items())[:-1]:
        print(f"- {label}:", ", ".join(f"{name} {s:.1f} s" for name, s in result.value.items()))
    print(
        f"\nFloor {floor:.1f} s: arithmetic of {first:.1f} s and {lift:.1f} s in the two passes at "
        f"{rate / 1e9:.0f} Gflop/s, reads of {read:.1f} s, a write of {write:.1f} s and a solve of "
        f"{solve:.1f} s. The peer spent {peer.value:.1f} s syncing. Validation snapshots make the "
        f"first pass {validated.value['decompose'] / default.value['decompose']:.2f} times as long."
    )
    times = {"floor": floor, "qmdask": threads.seconds, "Dask's SVD": peer.seconds}
    (bench.out / f"fit-{name}.json").write_text(json.dumps({"title": f"{n:,} × {k}", **times}))
    plot(bench.out)
    return workers, height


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
