"""method="refined" on the advecting wave, beside the first release, taken from the git history."""

from statistics import median

from benchmarks.harness import Table, release_source, run_script

RELEASE = "6d84c54"
JOB = """
import sys, time, qmdask as qm
wave = qm.datasets.advecting_wave()
train, fit = wave.train.compute(), qm.fit
validation = wave.validation.compute() if sys.argv[2] == "True" else None
start = time.perf_counter()
model = fit(train, r=int(sys.argv[1]), method="refined", validation=validation)
print(time.perf_counter() - start, model.relative_error(wave.test))
"""


def run(bench):
    if not (release := release_source(bench, RELEASE)):
        return
    r, repeats = (20, 3) if bench.full else (8, 1)
    table = Table(f"r = {r}", "time", "test error", "the release's time", "its error", "ratio")
    for label, validated in (("the default", False), ("with `validation=`", True)):
        runs = [
            [*run_script(None, JOB, r, validated), *run_script(release, JOB, r, validated)]
            for _ in range(repeats)
        ]
        ours, error, theirs, its_error = map(median, zip(*runs, strict=True))
        cells = f"{ours:.1f} s", f"{error:.1e}", f"{theirs:.1f} s", f"{its_error:.1e}"
        table.row(label, *cells, f"{ours / theirs:.2f}")
