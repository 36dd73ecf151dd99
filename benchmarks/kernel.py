"""The kernel decoder beside the quadratic one and POD, on snapshots that were not fitted.

"Between" fits the even snapshots and tests the odd ones. "Later" fits the first three quarters
with holdout="tail", and tests the rest. A model's size is its number of columns with n rows.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import qmdask as qm

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.accuracy import print_header
from benchmarks.public_files import FILES, SOLVERS, open_public, script_arguments
from benchmarks.selection import print_row

# Each public run's r, and the snapshot at which its start-up ends.
SHOWN = {"KdV_sine": (2, 0), "KS_chaotic": (5, 0), "transonic": (2, 0), "wake": (2, 41)}
MAPS = "quadratic", "full-quadratic", "kernel"


def heat(k=201):
    """A hat that diffuses on (0, 1), from its sine series. The data is synthetic."""
    x, t, j = np.linspace(0, 1, 256), np.linspace(0.002, 0.1, k), np.arange(1, 200)
    amplitudes = np.sin(0.3 * np.pi * j) / j**2 * np.exp(-np.outer(t, (np.pi * j) ** 2))
    return qm.open_snapshots(np.sin(np.pi * np.outer(x, j)) @ amplitudes.T, time_axis=1)


def compare(label, train, test, r, **options):
    spectrum = qm.decompose(train)
    models = [
        qm.fit(spectrum, r=r, **options, **more)
        for more in ({"method": "pod"}, {}, {"features": "kernel"})
    ]
    size = r + models[2].weights.shape[1]
    models.append(qm.fit(spectrum, r=min(size, len(spectrum.singular_values)), method="pod"))
    pod, quadratic, kernel, large = (model.relative_error(test) for model in models)
    cells = *(f"{error:.1e}" for error in (pod, quadratic, kernel)), f"{quadratic / kernel:,.3g}"
    print_row(*label, r, *cells, r + r * (r + 1) // 2, size, f"{large:.1e}")


def gains(folder, full):
    sizes = "size: quadratic", "kernel", "POD of the kernel's size"
    print_header("data", "tested", "r", "POD", "quadratic", "kernel", "gain", *sizes)
    for name, (r, start) in SHOWN.items() if folder else ():
        data = open_public(folder, name)[:, start:]
        compare((name, "between"), data[:, ::2], data[:, 1::2], r)
        k = 3 * data.shape[1] // 4
        compare((name, "later"), data[:, :k], data[:, k:], r, holdout="tail")
    burgers = qm.datasets.burgers(
        **({} if full else {"points": 1000}), snapshots=200 if full else 60
    )
    compare(("Burgers", "an unseen run"), burgers.train.compute(), burgers.test.compute(), 3)


def choices(folder):
    print_header("data", "r", *MAPS, "auto takes", "auto ÷ the best")
    cases = [("heat", heat(), (5,))]
    for name, (*_, sizes) in (FILES | SOLVERS).items() if folder else ():
        cases.append((name, open_public(folder, name), (2, 5) if 5 in sizes else sizes))
    for name, data, sizes in cases:
        spectrum = qm.decompose(data[:, ::2])
        for r in sizes:
            models = [qm.fit(spectrum, r=r, features=one) for one in (*MAPS, "auto")]
            *errors, auto = (model.relative_error(data[:, 1::2]) for model in models)
            taken, ratio = models[-1].settings["features"], f"{auto / min(errors):.3g}"
            print_row(name, r, *(f"{error:.1e}" for error in errors), taken, ratio)


def main():
    args = script_arguments(__doc__)
    warnings.simplefilter("ignore", qm.QmdaskWarning)
    gains(args.data, args.size == "full")
    choices(args.data)


if __name__ == "__main__":
    main()
