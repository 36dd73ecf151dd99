"""method="refined" on the advecting wave, beside the first release, taken from the git history."""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median

from benchmarks.harness import Table

ROOT, RELEASE = Path(__file__).resolve().parents[1], "6d84c54"
JOB = """
import sys, time, qmdask as qm
wave = qm.datasets.advecting_wave()
train, fit = wave.train.compute(), qm.fit
validation = wave.validation.compute() if sys.argv[2] == "True" else None
start = time.perf_counter()
model = fit(train, r=int(sys.argv[1]), method="refined", validation=validation)
print(time.perf_counter() - start, model.relative_error(wave.test))
"""


def timed(source, r, validated):
    """The seconds and the test error of a fit by the code in ``source``."""
    command = [sys.executable, "-c", JOB, str(r), str(validated)]
    done = subprocess.run(
        command, env={**os.environ, "PYTHONPATH": str(source)}, capture_output=True, check=True
    )
    return tuple(map(float, done.stdout.split()))


def run(bench):
    archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"Not run: it needs a clone that has the commit {RELEASE}.")
        return
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=bench.folder, check=True)
    r, repeats = (20, 3) if bench.full else (8, 1)
    table = Table(f"r = {r}", "time", "test error", "the release's time", "its error", "ratio")
    for label, validated in (("the default", False), ("with `validation=`", True)):
        runs = [
            [*timed(ROOT / "src", r, validated), *timed(bench.folder / "src", r, validated)]
            for _ in range(repeats)
        ]
        ours, error, theirs, its_error = map(median, zip(*runs, strict=True))
        cells = f"{ours:.1f} s", f"{error:.1e}", f"{theirs:.1f} s", f"{its_error:.1e}"
        table.row(label, *cells, f"{ours / theirs:.2f}")
