"""What the paper's four experiments share: generate, decompose once, compare, confirm.

The test snapshots ride along with the decomposition as ``validation=``. No choice depends on
them, because γ is fixed beforehand, so the tables' held-out errors are test errors.
"""

import argparse
import json
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import figures
import numpy as np
import pandas as pd

import qmdask as qm
from qmdask import plotting
from qmdask.datasets import Splits

PLAIN_NORM = {"scale": None, "inner_product": None}  # the paper's: all values count alike


@dataclass(frozen=True)
class Experiment:
    """One data set, and what to try on it.

    Attributes:
        data: what `run` generates. None for snapshots that are given to `study`.
        r: the dimensions of the error curves. The last is that of the stored models.
        gamma: γ for "leading", "greedy" and "alternating". Where the paper gives one, its square.
        alternating_r: the dimensions at which alternating minimisation runs. The last is also that
            of its convergence plot, and where the Gauss-Newton encoder's curve ends.
        rounds: its budget. None is the paper's 15·r.
        sweep_r: the largest dimension of the sweeps over γ and m.
        gammas: the values of γ in the sweep.
        candidates: the values of m in the sweep.
        pictured: the methods whose pointwise errors are drawn.
    """

    data: Splits | None
    r: Sequence[int]
    gamma: Mapping[str, float]
    alternating_r: Sequence[int]
    rounds: int | None
    sweep_r: int
    gammas: Sequence[float]
    candidates: Sequence[int]
    pictured: Sequence[str] = ("leading", "greedy")

    def options(self, method: str) -> dict:
        """The paper takes both m and q̄ to be ten times the largest r."""
        options = {"method": method}
        if method != "pod":
            options["gamma"] = self.gamma[method]
        if method in ("greedy", "alternating"):
            options["candidates"] = 10 * self.r[-1]
        if method == "alternating":
            options["iterations"] = self.rounds
        return options


@dataclass(frozen=True)
class Results:
    """The folder that an experiment writes to, and the numbers that go into summary.json."""

    folder: Path
    seconds: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = round(time.perf_counter() - start, 2)
        print(f"{name}: {self.seconds[name]} s", flush=True)

    def table(self, name: str, *parts: pd.DataFrame) -> pd.DataFrame:
        table = pd.concat(parts, ignore_index=True)
        named = table.rename(columns={"validation_error": "test_error"})
        named.to_csv(self.folder / f"{name}.csv", index=False, float_format="%.6g")
        return table

    def figure(self, name: str, figure: figures.Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=90)


def main(description: str, *, full: Experiment, small: Experiment) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", choices=["small", "full"], default="small")
    parser.add_argument("--out", type=Path, default=Path("results", full.data.name))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    # Beside the results, since the system's temporary folder is often too small.
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=arguments.out) as scratch:
        run(full if arguments.size == "full" else small, Results(arguments.out), Path(scratch))


def run(experiment: Experiment, results: Results, scratch: Path) -> None:
    with results.stage("generate"):
        experiment.data.write(scratch / "data.zarr", splits=["train", "test"])
    variables = list(experiment.data.train)
    train = qm.open_snapshots(scratch / "data.zarr/train", variables=variables)
    test = qm.open_snapshots(scratch / "data.zarr/test", variables=variables)
    study(experiment, train, test, results, scratch)

    summary = {
        "data": experiment.data.name,
        "training_shape": train.shape,
        "r": experiment.r[-1],
        "test_errors": results.errors,
        "seconds": results.seconds,
    }
    (results.folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    for name, error in results.errors.items():
        print(f"test error at r = {experiment.r[-1]}, {name}: {error:.2e}")


def study(
    experiment: Experiment, train: qm.Snapshots, test: qm.Snapshots, results: Results, scratch: Path
) -> qm.Spectrum:
    """Write the paper's tables and pictures, and return the decomposition that they come from."""
    with results.stage("decompose"):
        spectrum = qm.decompose(train, validation=test, svd="tsqr", **PLAIN_NORM)
    compare_methods(experiment, spectrum, results)
    with results.stage("sensitivity"):
        vary_gamma_and_m(experiment, spectrum, results)
    store_models(experiment, spectrum, test, results, scratch)
    return spectrum


def compare_methods(experiment: Experiment, spectrum: qm.Spectrum, results: Results) -> None:
    options = experiment.options
    with results.stage("POD, leading and greedy"):
        parts = [spectrum.errors(experiment.r, **options(m)) for m in ("pod", "leading", "greedy")]
    results.errors.update({p.method.iloc[-1]: p.validation_error.iloc[-1] for p in parts})
    with results.stage("greedy with Gauss-Newton"):
        r = [r for r in experiment.r if r <= experiment.alternating_r[-1]]
        parts.append(spectrum.errors(r, encoder="gauss-newton", **options("greedy")))
    with results.stage("alternating"):
        r = experiment.alternating_r
        parts.append(spectrum.errors(r, encoder="gauss-newton", **options("alternating")))
    with results.stage("alternating's convergence"):
        objective = spectrum.objective(r[-1], **options("alternating"))

    table = results.table("errors", *parts)
    bound = {r: spectrum.lower_bound(r) for r in experiment.r}
    results.table("lower_bound", pd.DataFrame(bound.items(), columns=["r", "lower_bound"]))
    results.figure("errors", figures.errors(table, bound))
    results.figure("seconds", figures.seconds(table, results.seconds["decompose"]))
    share = objective / np.sum(spectrum.singular_values**2)
    rounds = pd.DataFrame({"r": r[-1], "round": np.arange(len(share)) + 1, "objective": share})
    results.figure("convergence", figures.convergence(results.table("convergence", rounds)))


def vary_gamma_and_m(experiment: Experiment, spectrum: qm.Spectrum, results: Results) -> None:
    greedy, top = experiment.options("greedy"), experiment.sweep_r
    varied = {"method": ["leading", "greedy"], "gamma": experiment.gammas}
    by_gamma = results.table("gamma", spectrum.errors(top, **greedy | varied))
    r, varied = [r for r in experiment.r if r <= top], {"candidates": experiment.candidates}
    by_m = results.table("candidates", spectrum.errors(r, **greedy | varied))
    results.figure("sensitivity", figures.sensitivity(by_gamma, by_m))


def store_models(
    experiment: Experiment,
    spectrum: qm.Spectrum,
    test: qm.Snapshots,
    results: Results,
    scratch: Path,
) -> None:
    """Lift each pictured method to a store, and measure the greedy one on the full test data."""
    r, middle = experiment.r[-1], test.shape[1] // 2
    pointwise, rows = figures.labelled_rows(experiment.pictured, r)
    correlation, panels = figures.row(2)
    correlated = dict(zip(("leading", "greedy"), panels, strict=True))
    for method, axes in zip(experiment.pictured, rows, strict=True):
        with results.stage(f"solve and lift {method}"):
            model = qm.fit(spectrum, r=r, store=scratch / method, **experiment.options(method))
        plotting.reconstruction(model, test, snapshot=middle, ax=axes)
        if method in correlated:
            plotting.correlation(model, ax=correlated[method]).set_title(f"{method}, r = {r}")
            path = results.folder / f"correlation_{method}.csv"
            np.savetxt(path, model.history["correlation"], fmt="%.2g", delimiter=",")
        if method == "greedy":
            with results.stage("measure the stored model"):
                results.errors["stored greedy"] = qm.load(scratch / method).relative_error(test)
            sigma = model.singular_values
            chosen = np.isin(np.arange(len(sigma)), model.indices)
            results.table("spectrum", pd.DataFrame({"singular_value": sigma, "chosen": chosen}))
            figure, ax = figures.row(1)
            plotting.singular_values(model, ax=ax)
            results.figure("spectrum", figure)
        shutil.rmtree(scratch / method)
    results.figure("pointwise", pointwise)
    results.figure("correlation", correlation)
