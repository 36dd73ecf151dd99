"""Repeat the paper's experiment on the run that simulate.py made, and show that it is turbulent.

The manifold's errors stand beside those of the plainest things that one could do instead.
"""

import argparse
import json
import shutil
import sys
import tempfile
from dataclasses import replace
from itertools import starmap
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from simulate import SIZES, Size

import qmdask as qm
from qmdask import cli

sys.path.append(str(Path(__file__).resolve().parents[1] / "paper"))
from experiment import PLAIN_NORM, Experiment, Results, study

VISCOSITY, GRADING = 2e-5, 10.7028  # the tutorial's; its walls lie at y = 0 and y = 2
GAMMAS = [10.0**power for power in range(-10, 3, 2)]  # the validation snapshots choose among these
FULL = Experiment(
    data=None,
    r=range(5, 31, 5),
    gamma={},
    alternating_r=[10, 20, 30],
    rounds=20,
    sweep_r=20,
    gammas=GAMMAS,
    candidates=[10, 50, 300],
)
SMALL = replace(FULL, r=[4, 7, 10], alternating_r=[4, 10], rounds=5, sweep_r=7, candidates=[10, 50])
EXPERIMENTS = {"small": SMALL, "full": FULL}


def analyse(case: Path, size: Size, experiment: Experiment, out: Path) -> dict:
    """Write the paper's tables and pictures, profile.png, and summary.json.

    The summary's errors are relative to the fluctuations. All others are the paper's.
    """
    results, r = Results(out), experiment.r[-1]
    whole = qm.open_snapshots(case, variables="U")
    if whole.shape[1] != size.snapshots + size.leg:
        raise SystemExit(f"{case} is not finished. Run simulate.py to its end.")
    # Beside the results, since the system's temporary folder is often too small.
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=out) as folder:
        scratch = Path(folder)
        with results.stage("the default call, on the solver's files"):
            files = whole[:, : size.snapshots : 2]
            model = qm.fit(files, r=r, store=scratch / "default", **PLAIN_NORM)
        with results.stage("copy the splits into row blocks"):
            train, validation, test, later = copy_splits(case, size, scratch)
        mean, sets = model.mean.compute(), {"test": test, "later": later}
        with results.stage("measure the default model"):
            default = {name: model.relative_error(one, centered=True) for name, one in sets.items()}
        shutil.rmtree(scratch / "default")

        with results.stage("choose γ"):
            experiment = replace(experiment, gamma=best_gammas(train, validation, r))
        spectra = {"test": study(experiment, train, test, results, scratch)}
        spectra["later"] = qm.decompose(train, validation=later, **PLAIN_NORM)
        errors = compare(experiment, spectra, {name: share(sets[name], mean) for name in sets})
        errors["greedy, the default call"] = default
        errors["cubic interpolation in time"] = {"test": cubic_error(train, test, mean)}

    reynolds, y, u = wall_profile(mean, size)
    draw_profile(reynolds, y, u).savefig(out / "profile.png", dpi=110)
    sigma = spectra["test"].singular_values
    summary = {"shape": train.shape, "r": r, "friction_reynolds": reynolds, "errors": errors}
    summary |= {"gamma": experiment.gamma, "last_singular_value": sigma[-1] / sigma[0]}
    summary |= {"test_errors_of_whole_snapshots": results.errors, "seconds": results.seconds}
    (out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
    return summary


def copy_splits(case: Path, size: Size, scratch: Path) -> list[qm.Snapshots]:
    """The paper's three splits and the later times, copied once for the many fits that follow."""
    end, copies = size.snapshots, []
    for steps in (f"0:{end}:2", f"1:{end}:4", f"3:{end}:4", f"{end}:"):
        copies.append(str(scratch / f"split-{len(copies)}.zarr"))
        if cli.main(["ingest", str(case), "--variable", "U", "--steps", steps, "-o", copies[-1]]):
            raise SystemExit(1)
    return [qm.open_snapshots(copy) for copy in copies]


def best_gammas(train: qm.Snapshots, validation: qm.Snapshots, r: int) -> dict[str, float]:
    """Each method's γ, as the paper chooses it. The test snapshots have no say."""
    spectrum = qm.decompose(train, validation=validation, **PLAIN_NORM)
    table = spectrum.errors(r, method=["leading", "greedy"], gamma=GAMMAS)
    best = table.loc[table.groupby("method").validation_error.idxmin()]
    gammas = dict(zip(best.method, best.gamma, strict=True))
    return {**gammas, "alternating": gammas["leading"]}


def compare(experiment: Experiment, spectra: dict, shares: dict) -> dict:
    """Each method's error on the snapshots that rode along with each spectrum."""
    r = experiment.r[-1]
    columns = r + r * (r + 1) // 2
    fits = {"POD": (r, "pod"), "leading modes": (r, "leading"), "greedy": (r, "greedy")}
    fits[f"POD with {columns} columns"] = columns, "pod"
    errors = {label: {} for label in fits}
    for label, (dimension, method) in fits.items():
        for name, spectrum in spectra.items():
            table = spectrum.errors(dimension, **experiment.options(method))
            errors[label][name] = table.validation_error.item() / shares[name]
    return errors


def share(snapshots: qm.Snapshots, mean: np.ndarray) -> float:
    """The norm of the fluctuations, as a share of that of the whole snapshots."""
    return norm_ratio((values - centre, values) for centre, values in slabs(mean, snapshots))


def cubic_error(train: qm.Snapshots, test: qm.Snapshots, mean: np.ndarray) -> float:
    """The error of test snapshots that a cubic through the four nearest training ones gives.

    Test snapshot i lies between the training snapshots 2i + 1 and 2i + 2. The last has none after.
    """

    def error_and_fluctuations(centre, known, truth):
        near, far = known[:, 1:-2:2] + known[:, 2:-1:2], known[:, :-3:2] + known[:, 3::2]
        return (9 * near - far) / 16 - truth, truth - centre

    return norm_ratio(starmap(error_and_fluctuations, slabs(mean, train, test[:, :-1])))


def slabs(mean: np.ndarray, *sets: qm.Snapshots, height: int = 2**16):
    """Some rows of the mean and of each set at a time, so that memory stays small."""
    matrices = [one.to_dask() for one in sets]
    for start in range(0, len(mean), height):
        rows = slice(start, start + height)
        yield mean[rows, None], *(matrix[rows].compute() for matrix in matrices)


def norm_ratio(pairs) -> float:
    above, below = np.sum([[np.linalg.norm(one) ** 2 for one in pair] for pair in pairs], axis=0)
    return float(np.sqrt(above / below))


def wall_distances(cells: int) -> np.ndarray:
    """The centres of the cells from a wall to the middle, whose heights grow by equal factors."""
    heights = np.geomspace(1, GRADING, cells)
    return (np.cumsum(heights) - heights / 2) / heights.sum()


def wall_profile(mean: np.ndarray, size: Size) -> tuple[float, np.ndarray, np.ndarray]:
    """The friction Reynolds number, and y⁺ and u⁺, from the (n,) mean over time."""
    nx, ny, nz = size.cells
    # The mesh has a block for each half, and numbers a block's cells with x fastest and z slowest.
    lower, upper = mean.reshape(2, nz, ny // 2, nx, 3)[..., 0].mean(axis=(1, 3))
    u, y = (lower + upper[::-1]) / 2, wall_distances(ny // 2)
    friction = np.sqrt(VISCOSITY * u[0] / y[0])  # the first cell lies in the viscous sublayer
    return float(friction / VISCOSITY), y * friction / VISCOSITY, u / friction


def draw_profile(reynolds: float, y: np.ndarray, u: np.ndarray) -> Figure:
    figure = Figure(figsize=(5.6, 3.9), layout="constrained")
    ax = figure.subplots()
    ax.semilogx(y, u, "o", ms=4, color="#0072B2", label=f"the mean, at Re_τ = {reynolds:.0f}")
    inner, outer = np.geomspace(y[0], 12), np.geomspace(10, y[-1])
    ax.plot(inner, inner, "k:", label="u⁺ = y⁺")
    ax.plot(outer, np.log(outer) / 0.41 + 5.2, "k--", label="u⁺ = ln(y⁺)/0.41 + 5.2")
    ax.set(xlabel="distance from the wall, y⁺", ylabel="velocity along the flow, u⁺")
    ax.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="small")
    parser.add_argument("--out", type=Path, default=Path("channel395"), help="as in simulate.py")
    arguments = parser.parse_args()
    name, results = arguments.size, arguments.out / f"{arguments.size}-results"
    results.mkdir(exist_ok=True)
    summary = analyse(arguments.out / name, SIZES[name], EXPERIMENTS[name], results)
    print(json.dumps(summary, indent=2))


if __name__ == "__main__":
    main()
