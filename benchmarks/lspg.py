"""`qm.rom.lspg` on Burgers' equation: a prediction's time on two grids, and beside the solver."""

import sys
from pathlib import Path
from time import perf_counter

import numpy as np

import qmdask as qm

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.accuracy import print_header
from benchmarks.public_files import script_arguments
from benchmarks.selection import print_row
from examples.burgers_square import DT, ROWS, STEPS, TEST, TRAINING, restricted, simulate, timed


def main():
    full = script_arguments(__doc__).size == "full"
    times, predictions = DT * np.arange(STEPS + 1), []
    print_header("cells", "model", "r", "rows", "set-up", "projection", "prediction", "solver ÷ it")
    for cells in (100, 250) if full else (20, 50):
        runs = [simulate(one, cells) for one in TRAINING]
        truth, solver = timed(simulate, TEST, cells, damping=1)
        solver = min(solver, timed(simulate, TEST, cells)[1])
        for name, options in (
            ("greedy", {"r": 16, "features": "full-quadratic"}),
            ("refined", {"r": 16, "features": "full-quadratic", "method": "refined"}),
            ("POD", {"r": 96, "method": "pod"}),
        ):
            model, start = qm.fit(runs, **options), perf_counter()
            reduced = qm.rom.lspg(
                model, runs, restricted(cells), DT, parameters=TRAINING, rows=ROWS
            )
            set_up, z0 = perf_counter() - start, model.encode(truth[:, 0])
            z, seconds = timed(reduced.predict, z0, times, parameters=TEST)
            errors = (f"{model.relative_error(truth, z=one):.3%}" for one in (None, z))
            labels = f"{cells}²", name, model.r, len(reduced.rows), f"{set_up:.0f} s"
            print_row(
                *labels, *errors, f"{solver:.1f} s ÷ {seconds:.2f} s = {solver / seconds:.0f}"
            )
            predictions.append((reduced.predict, z0, times))
    coarse, fine = (timed(*one, parameters=TEST)[1] for one in predictions[1::3])
    print(f"\nThe refined manifold's prediction, fine ÷ coarse grid: {fine / coarse:.2f}")


if __name__ == "__main__":
    main()
