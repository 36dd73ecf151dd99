"""Whole runs at a new parameter or under a new input, beside opinf and PyDMD.

Every error is relative to the fluctuations about the training mean. A peer has POD modes: as many
as the manifold has coordinates, and then as many as it stores columns.
"""

import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import opinf
from pydmd import DMDc
from scipy import linalg, stats

import qmdask as qm

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.accuracy import print_header
from benchmarks.families import scattered, study
from benchmarks.public_files import script_arguments
from benchmarks.selection import print_row

RIDGES = 10.0 ** np.arange(-8, 1)  # as shares of the data's norm
MOST_QUADRATIC = 30  # modes, beyond which opinf's quadratic operator has too many unknowns


def fluctuation_error(found, truth, mean):
    return np.nan_to_num(np.linalg.norm(found - truth) / np.linalg.norm(truth - mean), nan=np.inf)


def columns(model):
    return model.r + model.weights.shape[1]


def opinf_run(kind, ridge, states, mus, mu, start):
    """The run at ``mu`` of a discrete opinf model, whose operators are interpolated or affine."""
    form, operators = kind
    solver = opinf.lstsq.L2Solver(ridge * np.linalg.norm(np.hstack(states)))
    if form == "interpolated":
        order = np.argsort(mus)
        mus, states = mus[order], [states[i] for i in order]
        model = opinf.models.InterpDiscreteModel(operators, solver=solver)
    else:

        def terms(mu):
            return np.append(1, (mu - mus.mean()) / mus.std())

        own = opinf.operators
        varying = [own.AffineConstantOperator(terms, 2), own.AffineLinearOperator(terms, 2)]
        fixed = [own.QuadraticOperator()] * ("H" in operators)
        model = opinf.models.ParametricDiscreteModel(varying + fixed, solver=solver)
    with np.errstate(all="ignore"):
        return model.fit(mus, states).predict(mu, start, states[0].shape[1])


def opinf_error(runs, mus, truth, mu, r):
    """opinf's error, with the model and the ridge that do best on the held-out middle run."""
    mean = np.hstack(runs).mean(axis=1, keepdims=True)
    basis = linalg.svd(np.hstack(runs) - mean, full_matrices=False)[0][:, :r]
    states = [basis.T @ (run - mean) for run in runs]
    held = np.argsort(mus)[(len(mus) - 1) // 2]
    rest = [one for i, one in enumerate(states) if i != held], np.delete(mus, held)

    def score(choice):
        found = opinf_run(*choice, *rest, mus[held], states[held][:, 0])
        return fluctuation_error(found, states[held], 0)

    kinds = product(("affine", "interpolated"), ("cA", "cAH")[: 1 + (r <= MOST_QUADRATIC)])
    best = min(product(kinds, RIDGES), key=score)
    z = opinf_run(*best, states, mus, mu, basis.T @ (truth - mean)[:, 0])
    return fluctuation_error(mean + basis @ z, truth, mean)


def predictions(model, runs, mus, truth, mu):
    """For `interpolate` and for `learn`: the true error, the reported one, and if either warned."""
    start, times, found = model.encode(truth[:, 0]), np.arange(truth.shape[1]), []
    size = np.linalg.norm(truth) / np.linalg.norm(truth - model.mean[:, None].compute())
    for method in ("interpolate", "learn"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", qm.QmdaskWarning)
            if method == "interpolate":
                reduced = qm.rom.interpolate(model, runs, mus)
                z = reduced.predict(mu)
            else:
                reduced = qm.rom.learn(model, runs, parameters=mus)
                z = reduced.predict(start, times, parameters=mu)
        error = model.relative_error(truth, z=z, centered=True)
        found.append((error, reduced.held_out_error * size, bool(caught)))
    return found


def new_parameter(label, runs, mus, truth, mu, r):
    spectrum = qm.decompose(runs)
    manifold = qm.fit(spectrum, r=r)
    pods = (qm.fit(spectrum, r=size, method="pod") for size in (r, columns(manifold)))
    for model in (manifold, *pods):
        start, times = model.encode(truth[:, 0]), range(truth.shape[1])
        blind = qm.rom.learn(model, runs).predict(start, times)
        errors = [model.relative_error(truth, z=z, centered=True) for z in (None, blind)]
        cells = [f"{e:.2g} ({said:.2g})" for e, said, _ in predictions(model, runs, mus, truth, mu)]
        peer = "" if model is manifold else f"{opinf_error(runs, mus, truth, mu, model.r):.2g}"
        kind = "manifold" if model is manifold else "POD"
        print_row(label, kind, model.r, f"{errors[0]:.2g}", *cells, f"{errors[1]:.2g}", peer)


def rod(heating, points=200, dt=0.02):
    """The exact temperatures of a synthetic rod with cold ends, from rest under a heater."""
    x = np.linspace(0, 1, points + 2)[1:-1]
    conduction = 0.05 * (points + 1) ** 2 * linalg.toeplitz([-2, 1] + [0] * (points - 2))
    step = linalg.expm(dt * conduction)
    gain = linalg.solve(conduction, (step - np.eye(points)) @ np.exp(-(((x - 0.3) / 0.05) ** 2)))
    states = [np.zeros(points)]
    for power in heating[:-1]:
        states.append(step @ states[-1] + gain * power)
    return np.transpose(states)


def new_input(sizes, seed=0):
    """Train on a heater that is switched at random, and predict its response to a chirp."""
    print_header("heated rod, r", "manifold", "POD", "DMDc", "its columns", "DMDc with as many")
    rng, t = np.random.default_rng(seed), np.arange(600)
    switched, chirp = rng.uniform(0, 1, 40).repeat(15), 0.5 + 0.5 * np.sin(t / 40 + t**2 / 5000)
    train, truth = rod(switched), rod(chirp)
    mean = train.mean(axis=1, keepdims=True)

    def dmdc(r):
        """Its error, with the truncation of [states; inputs] that repeats the training run best."""
        peers = [DMDc(svd_rank=r, svd_rank_omega=rank) for rank in (-1, r + 1)]
        for peer in peers:
            peer.fit(train, switched[None, :-1])
        peer = min(peers, key=lambda one: np.linalg.norm(one.reconstructed_data() - train))
        return fluctuation_error(peer.reconstructed_data(chirp[None, :-1]).real, truth, mean)

    for r in sizes:
        models, errors = [qm.fit(train, r=r, method=one) for one in ("greedy", "pod")], []
        for model in models:
            reduced = qm.rom.learn(model, train, inputs=switched)
            z = reduced.predict(model.encode(truth[:, 0]), t, inputs=chirp)
            errors.append(model.relative_error(truth, z=z, centered=True))
        stored = columns(models[0])
        cells = (f"{one:.2e}" for one in (*errors, dmdc(r)))
        print_row(r, *cells, stored, f"{dmdc(min(stored, np.linalg.matrix_rank(train))):.2e}")


def honesty(seeds):
    """How the true error at a new parameter compares with the reported one."""
    found, peers = [], []
    for runs, mus, truth, mu, r in map(study, seeds):
        model = qm.fit(runs, r=r)
        found.append(predictions(model, runs, mus, truth, mu))
        sizes = r, min(columns(model), len(model.singular_values))
        peers.append([opinf_error(runs, mus, truth, mu, size) for size in sizes])
    print_header(
        f"{len(found)} families", "true ≤ 2 × reported", "worst true ÷ reported",
        "the same without a warning", "median error", "beats opinf at the same r",
        "at the same storage",
    )  # fmt: skip
    for name, (true, said, warned) in zip(
        ("interpolate", "learn"), np.transpose(found, (1, 2, 0)), strict=True
    ):
        ratios, wins = true / said, (true[:, None] < peers).sum(axis=0)
        worst = (f"{one.max(initial=0):.2g}" for one in (ratios, ratios[warned == 0]))
        print_row(name, np.sum(ratios <= 2), *worst, f"{np.median(true):.2g}", *wins)
    print_row(
        "opinf", "", "", "", " and ".join(f"{one:.2g}" for one in np.median(peers, 0)), "", ""
    )


def expected_and_true(seed):
    """(2, 3, points): for each method the expected errors, the true ones, and which warned."""
    run, design, points, r = scattered(seed)
    runs, found = [*map(run, design)], []
    model = qm.fit(runs, r=r)
    between = qm.rom.interpolate(model, runs, design)
    step = qm.rom.learn(model, runs, parameters=design)
    for point, reduced in product(points, (between, step)):
        truth, expected = run(point), reduced.expected_error(point)
        start, times = model.encode(truth[:, 0]), range(truth.shape[1])
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                z = (
                    step.predict(start, times, parameters=point)
                    if reduced is step
                    else between.predict(point)
                )
            except qm.QmdaskError:
                found.append((expected, np.inf, True))
                continue
        found.append((expected, model.relative_error(truth, z=z), bool(said)))
    return np.reshape(found, (-1, 2, 3)).transpose(1, 2, 0)


def expectations(seeds):
    """How `expected_error` compares with the true error, on designs with two parameters."""
    print_header(
        f"{len(seeds)} designs", "true ≤ 3 × expected", "median rank correlation",
        "median expected ÷ true", "worst true ÷ expected without a warning", "points that warn",
    )  # fmt: skip
    found = np.transpose([*map(expected_and_true, seeds)], (1, 2, 0, 3))
    for name, (expected, true, warned) in zip(("interpolate", "learn"), found, strict=True):
        ranks = [stats.spearmanr(*pair)[0] for pair in zip(expected, true, strict=True)]
        ratios = true / expected
        figures = np.median(ranks), np.median(1 / ratios), ratios[warned == 0].max(initial=0)
        shares = f"{np.mean(ratios <= 3):.1%}", f"{warned.mean():.0%}"
        print_row(name, shares[0], *(f"{one:.2f}" for one in figures), shares[1])


def main():
    args = script_arguments(__doc__)
    warnings.simplefilter("ignore")
    full = args.size == "full"
    print_header(
        "unseen run", "model", "r", "exact z", "`interpolate` (reported)", "`learn` (reported)",
        "`learn` without parameters", "opinf",
    )  # fmt: skip
    if args.data:
        cylinder = np.load(args.data / "square_cylinder.npz")
        low, middle, truth, high = (run.reshape(len(run), -1).T for run in cylinder["U"])
        reynolds = cylinder["Re"].astype(float)
        problem = [low, middle, high], reynolds[[0, 1, 3]], truth, reynolds[2]
        new_parameter("square cylinder, Re 115", *problem, r=6)
    burgers = qm.datasets.burgers(**({} if full else {"points": 2000, "snapshots": 100}))
    runs, mus = np.split(burgers.train.s.values, 4, axis=1), np.unique(burgers.train.mu)
    halves = np.stack([burgers.validation.s.values, burgers.test.s.values], axis=-1)
    new_parameter("Burgers", runs, mus, halves.reshape(len(halves), -1), 12.5, r=20 if full else 8)
    new_input((2, 4, 6, 8))
    honesty(range(25 if full else 4))
    expectations(range(2000, 2025 if full else 2002))


if __name__ == "__main__":
    main()
