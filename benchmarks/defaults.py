"""The default fit beside POD on snapshots that it has not seen: other runs, and later times.

Cells give the test error as a multiple of POD's. An asterisk says that `relative_error` warned.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import qmdask as qm

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.accuracy import print_header
from benchmarks.families import NAMES, family
from benchmarks.public_files import FILES, open_public
from benchmarks.selection import print_row

SEEDS = {"quick": range(100, 102), "full": range(100, 125)}
BETWEEN = ("leading", "greedy", "refined", "alternating")


def error(spectrum, test, **options):
    """The test error, and whether measuring it gave a warning."""
    model = qm.fit(spectrum, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qm.QmdaskWarning)
        return model.relative_error(test), bool(caught)


def cells(spectrum, test, r, variants):
    pod, _ = error(spectrum, test, r=r, method="pod")
    yield f"{pod:.1e}"
    for options in variants:
        found, warned = error(spectrum, test, r=r, **options)
        yield f"{float(f'{found / pod:.2g}'):g}{'*' * warned}"


def other_runs(seeds):
    print_header("family", "fits", "default: median", "worst", "interleaved: median", "worst")
    for name in NAMES:
        ratios = []
        for seed in seeds:
            runs, between, r = family(name, seed)
            spectrum = qm.decompose([qm.open_snapshots(run, time_axis=1) for run in runs])
            pod, *errors = (
                error(spectrum, between, r=r, **options)[0]
                for options in ({"method": "pod"}, {}, {"holdout": "interleaved"})
            )
            ratios.append(np.array(errors) / pod)
        figures = np.column_stack([np.median(ratios, axis=0), np.max(ratios, axis=0)])
        print_row(name, len(ratios), *(f"{value:.3g}" for value in figures.ravel()))


def public_files(folder):
    print_header("data", "r", "between: POD", *BETWEEN, "later: POD", "default", "tail")
    for name, (*_, sizes) in FILES.items():
        data = open_public(folder, name)
        k = 3 * data.shape[1] // 4
        even, first = qm.decompose(data[:, ::2]), qm.decompose(data[:, :k])
        for r in sizes:
            between = cells(even, data[:, 1::2], r, [{"method": method} for method in BETWEEN])
            print_row(name, r, *between, *cells(first, data[:, k:], r, [{}, {"holdout": "tail"}]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SEEDS, default="quick")
    parser.add_argument("--data", type=Path, help="a folder that holds the public files")
    args = parser.parse_args()
    other_runs(SEEDS[args.size])
    if args.data:
        public_files(args.data)


if __name__ == "__main__":
    main()
