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
BARE, RISE = {"guard": False}, "default ÷ no guard: worst"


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


def estimated(data, r):
    """The error at later times in the summary of a fit to all snapshots, over POD's there."""
    history = qm.fit(data, r=r).history
    if "later_error" not in history:
        return "none"
    return f"{(history['later_error'] / history['later_pod_error'])[0]:.2g}"


def other_runs(seeds):
    print_header("family", "fits", "default: median", "worst", "interleaved: median", "worst", RISE)
    for name in NAMES:
        ratios = []
        for seed in seeds:
            runs, between, r = family(name, seed)
            spectrum = qm.decompose([qm.open_snapshots(run, time_axis=1) for run in runs])
            pod, *errors = (
                error(spectrum, between, r=r, **options)[0]
                for options in ({"method": "pod"}, {}, {"holdout": "interleaved"}, BARE)
            )
            ratios.append(np.array(errors) / pod)
        default, interleaved, bare = np.transpose(ratios)
        figures = [summed(one) for one in (default, interleaved) for summed in (np.median, np.max)]
        print_row(name, len(ratios), *(f"{one:.3g}" for one in (*figures, max(default / bare))))


def public_files(folder):
    later = "later: POD", "default", "as estimated", "no guard", "tail"
    print_header("data", "r", "between: POD", *BETWEEN, "no guard", *later)
    for name, (*_, sizes) in FILES.items():
        data = open_public(folder, name)
        k = 3 * data.shape[1] // 4
        even, first = qm.decompose(data[:, ::2]), qm.decompose(data[:, :k])
        for r in sizes:
            between = cells(even, data[:, 1::2], r, [*({"method": one} for one in BETWEEN), BARE])
            pod, default, *others = cells(first, data[:, k:], r, [{}, BARE, {"holdout": "tail"}])
            print_row(name, r, *between, pod, default, estimated(data, r), *others)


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
