"""The full quadratic map beside the paper's: its gain, its safety and its time.

Public files are fitted to snapshots 0, 2, …, with γ from 1, 5, …, and tested on 3, 7, ….
"""

import time
import warnings

import numpy as np

import qmdask as qm
from benchmarks.families import NAMES, family
from benchmarks.harness import Table
from benchmarks.public_files import FILES, open_public

MAPS, SIZES = ("quadratic", "full-quadratic"), (2, 3, 5, 8)
PUBLIC = [name for name in FILES if name != "velocity_csv"]  # which has only eight snapshots


def errors(spectrum, test, **options):
    return np.array(
        [qm.fit(spectrum, features=one, **options).relative_error(test) for one in MAPS]
    )


def gains(folder):
    table, ratios = Table("the paper's map ÷ this one", *(f"r = {r}" for r in SIZES)), []
    for name in PUBLIC:
        train, validation, test = open_public(folder, name).split()
        spectrum = qm.decompose(train, validation=validation)
        ratios.append([np.divide(*errors(spectrum, test, r=r)) for r in SIZES])
        table.row(name, *(f"{ratio:.2f}" for ratio in ratios[-1]))
    print(f"\nThe median is {np.median(ratios):.2f}, and the least {np.min(ratios):.2f}.")


def safety(bench):
    """Test errors as multiples of POD's, where a manifold has to extrapolate."""
    cases = {"synthetic families, unseen runs": []}
    for name in NAMES:
        for seed in range(100, 125 if bench.full else 102):
            runs, between, r = family(name, seed)
            spectrum = qm.decompose([qm.open_snapshots(run, time_axis=1) for run in runs])
            cases["synthetic families, unseen runs"].append((spectrum, between, r, "auto"))
    for name in PUBLIC if bench.data else ():
        data = open_public(bench.data, name)
        k = 3 * data.shape[1] // 4
        later = [(qm.decompose(data[:, :k]), data[:, k:], r, "tail") for r in (*SIZES, 10)]
        cases.setdefault('public files, later times, `holdout="tail"`', []).extend(later)
    figures = "median", "worst", "over 1.1"
    table = Table("÷ POD", "fits", *(f"{name}: {one}" for name in MAPS for one in figures))
    for label, own in cases.items():
        ratios = np.array([
            errors(spectrum, test, r=r, holdout=holdout)
            / qm.fit(spectrum, r=r, method="pod").relative_error(test)
            for spectrum, test, r, holdout in own
        ])  # fmt: skip
        found = np.array(
            [np.median(ratios, axis=0), ratios.max(axis=0), (ratios > 1.1).sum(axis=0)]
        )
        table.row(label, len(own), *(f"{one:.3g}" for one in found.T.ravel()))


def simulations(bench):
    """Whole fits from memory. The two maps take turns, and each time is a median of three."""
    small = {} if bench.full else {"points": 512, "snapshots": 400}
    wave = qm.datasets.advecting_wave(**small)
    cases = [("advecting wave", wave, r, how) for how in ("greedy", "refined") for r in (15, 20)]
    cases += [("Burgers", qm.datasets.burgers(**small | {"points": 5000}), 20, "greedy")]
    cases += [("acoustic pulse, 60²", qm.datasets.acoustic_pulse(grid=60), 10, "greedy")]
    cases += [
        ("synthetic channel", qm.datasets.synthetic_channel(shape=(48, 32, 32)), 30, "greedy")
    ]
    table = Table(
        "data", "r", "method", *(f"test error: {one}" for one in MAPS), "time", "÷ paper's"
    )
    for name, data, r, method in cases:
        train, validation, test = (
            one.compute() for one in (data.train, data.validation, data.test)
        )
        seconds, found = {one: [] for one in MAPS}, {}
        for features in MAPS * (3 if method == "greedy" else 1):
            start = time.perf_counter()
            model = qm.fit(train, r=r, method=method, features=features, validation=validation)
            seconds[features].append(time.perf_counter() - start)
            found[features] = f"{model.relative_error(test):.1e}"
        paper, full = (np.median(seconds[one]) for one in MAPS)
        table.row(name, r, method, *found.values(), f"{full:.1f} s", f"{full / paper:.2f}")


def run(bench):
    with warnings.catch_warnings(action="ignore", category=qm.QmdaskWarning):
        if bench.data:
            gains(bench.data)
        safety(bench)
        simulations(bench)
