"""The acoustic pulse, whose singular values fall to round-off: a whole fit."""

import qmdask as qm
from benchmarks.whole_fit import compare


def run(bench):
    bench.require_disk(22e9)
    grid = 600 if bench.full else 180
    data, small = bench.folder / "data", bench.folder / "small"
    qm.datasets.acoustic_pulse(grid=grid).write(data)
    qm.datasets.acoustic_pulse(grid=grid // 3).write(small, splits=("train",))
    compare(bench, "acoustic-pulse", data, small, grid, r=20, gamma=1e-16, one_product=False)
