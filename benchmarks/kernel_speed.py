"""A kernel fit of the synthetic channel flow, beside the default one."""

import qmdask as qm
from benchmarks.channel import R
from benchmarks.harness import Table, size_of
from benchmarks.whole_fit import timed_fit


def run(bench):
    bench.require_disk(32e9)
    shape = (384, 192, 32) if bench.full else (100, 48, 32)
    data, store = bench.folder / "data", bench.folder / "model.zarr"
    qm.datasets.synthetic_channel(shape=shape).write(data, splits=("train", "test"))
    table = Table(
        "features", "time", "of it the solve", "peak memory", "model", "test error", "ratio"
    )
    times = []
    for features in ("quadratic", "kernel"):
        result = timed_fit(data / "train", store, R, "auto", features=features)
        times.append(result.seconds)
        (seconds, memory), solve = result.cells, f"{result.value['solve']:.1f} s"
        size, error = size_of(store) / 1e9, qm.load(store).relative_error(data / "test")
        ratio = f"{times[-1] / times[0]:.2f}"
        table.row(features, seconds, solve, memory, f"{size:.2f} GB", f"{error:.2e}", ratio)
