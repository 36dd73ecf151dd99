"""The guard on the advecting wave: the error against noise and amplitude, and what it costs."""

import time
import warnings

import numpy as np
from matplotlib.figure import Figure

import qmdask as qm
from benchmarks.harness import Table

NOISES, AMPLITUDES = np.logspace(-9, -1, 9), 1 + np.logspace(-8, 0, 9)
STYLES = {
    "without the guard": {"color": "#D55E00", "ls": "--"},
    "POD": {"color": "0.45"},
    "default": {"color": "#0072B2", "lw": 2.5},
}


def run(bench):
    warnings.simplefilter("ignore", qm.QmdaskWarning)
    sizes, r = ({}, 20) if bench.full else ({"points": 1024, "snapshots": 800}, 18)
    wave = qm.datasets.advecting_wave(**sizes)
    spectrum, test = qm.decompose(wave.train), wave.test.s.values
    options = {"without the guard": {"guard": False}, "POD": {"method": "pod"}, "default": {}}
    models = {name: qm.fit(spectrum, r=r, **own) for name, own in options.items()}
    draws = test.std() * np.random.default_rng(0).standard_normal(test.shape)
    changes = {
        "noise ÷ the snapshots' spread": {one: test + one * draws for one in NOISES},
        "change of the amplitude": {one - 1: one * test for one in AMPLITUDES},
    }
    figure = Figure(figsize=(7.2, 3.3), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (label, sets) in zip(axes, changes.items(), strict=True):
        errors = {name: [*map(one.relative_error, sets.values())] for name, one in models.items()}
        table = Table(label, *errors)
        for size, *row in zip(sets, *errors.values(), strict=True):
            table.row(f"{size:.0e}", *(f"{one:.1e}" for one in row))
        for name, own in errors.items():
            ax.loglog(list(sets), own, label=name, **STYLES[name])
        ax.set_xlabel(label)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(axis="y", alpha=0.3)
    axes[0].set_ylabel("relative test error")
    axes[1].legend(loc="upper left", frameon=False)
    figure.suptitle(f"A synthetic wave at r = {r}, on snapshots unlike the training ones", size=11)
    figure.savefig(bench.out / "guard.png", dpi=130)

    table = Table(f"decoding {test.shape[1]} snapshots", "without the guard", "default")
    for label, data in (("clean", test), ("noisy", test + 1e-3 * draws)):
        z = models["default"].encode(data)
        times = (_seconds(models[name], z) for name in ("without the guard", "default"))
        table.row(label, *(f"{1e3 * one:.1f} ms" for one in times))


def _seconds(model, z):
    """The median time of a decode."""
    marks = [time.perf_counter()]
    for _ in range(21):
        model.decode(z, lazy=False)
        marks.append(time.perf_counter())
    return np.median(np.diff(marks))
