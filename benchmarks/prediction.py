"""The errors of reduced models on snapshots that nothing was fitted to, each beside POD's."""

import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import LinearOperator

import qmdask as qm

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.accuracy import print_header
from benchmarks.public_files import open_public, script_arguments
from benchmarks.selection import print_row

METHODS = ("pod", "greedy")


def error(model, z, truth, origin=0.0):
    return np.linalg.norm(model.decode(z, lazy=False) - truth) / np.linalg.norm(truth - origin)


def learnt(label, train, start, times, truth, r, centred=False):
    """Predict ``truth`` from the snapshot ``start``, which ``times`` begins with."""
    spectrum = qm.decompose(train)
    for method in METHODS:
        model = qm.fit(spectrum, r=r, method=method)
        reduced, origin = qm.rom.learn(model, train), model.mean[:, None].compute() * centred
        z = reduced.predict(model.encode(start), times)[:, 1:]
        errors = (error(model, one, truth, origin) for one in (model.encode(truth), z))
        step, held = reduced._regression.terms.form, reduced._errors.held_out[centred]
        print_row(label, r, method, step, *(f"{one:.2e}" for one in (held, *errors)))


def burgers_rate(t, s):
    left, right, dx = np.roll(s, 1), np.roll(s, -1), 2 / len(s)
    return 1e-4 * (left + right - 2 * s) / dx**2 - s * (right - left) / (2 * dx)


def projected(train, start, times, truth, r):
    """With a mass matrix I + λ·V·Vᵀ, each ż solves a least-squares problem damped by λ‖ż‖²."""
    print_header("Burgers, `rhs=`", "γ", "damping", "projection error", "prediction error")
    spectrum = qm.decompose(train)
    default = qm.fit(spectrum, r=r)
    cases = [(qm.fit(spectrum, r=r, method="pod"), 0), *((default, d) for d in (0, 1e-3, 1e-2))]
    cases += [(qm.fit(spectrum, r=r, gamma=default.gamma * 10**i), 0) for i in (2, 4, 6)]
    for model, damping in cases:
        basis, shape = model.basis.compute(), (len(start),) * 2
        mass = LinearOperator(shape, lambda s, v=basis, d=damping: s + d * v @ (v.T @ s))
        reduced = qm.rom.galerkin(model, rhs=burgers_rate, mass=mass if damping else None)
        try:
            z = reduced.predict(model.encode(start), times, rtol=1e-6)[:, 1:]
            outcome = f"{error(model, z, truth):.1e}"
        except qm.rom.PredictionError as failure:
            outcome = f"fails at t = {failure.time:.2f}"
        cells = f"{model.gamma:.0e}", damping, f"{model.relative_error(truth):.1e}", outcome
        print_row(model.settings["method"], *cells)


def ezyrb_error(parameters, data, r):
    """POD and thin-plate splines, as in its tutorials. It is optional, since it brings PyTorch."""
    if not find_spec("ezyrb"):
        return "not installed"
    from ezyrb import POD, RBF, Database, ReducedOrderModel

    mean = data[:, ::2].mean(axis=1, keepdims=True)
    database = Database(parameters[::2], (data - mean)[:, ::2].T)
    found = ReducedOrderModel(database, POD("svd", rank=r), RBF()).fit().predict(parameters[1::2])
    found = np.asarray(getattr(found, "snapshots_matrix", found)).T + mean
    return f"{np.linalg.norm(found - data[:, 1::2]) / np.linalg.norm(data[:, 1::2]):.2e}"


def interpolated(folder):
    print_header("transonic, r", "POD", "EZyRB", "quadratic", "its leave-one-out", "kernel")
    data = open_public(folder, "transonic").to_dask().compute()
    parameters = np.load(folder / "transonic/params.npy").reshape(data.shape[1], -1)
    train, test = data[:, ::2], data[:, 1::2]
    for r in range(2, 6):
        cells = []
        for options in ({"method": "pod"}, {}, {"features": "kernel"}):
            model = qm.fit(train, r=r, **options)
            reduced = qm.rom.interpolate(model, train, parameters[::2])
            cells.append(f"{error(model, reduced.predict(parameters[1::2]), test):.2e}")
            cells += [f"{reduced.held_out_error:.2e}"] * (not options)
        print_row(r, cells[0], ezyrb_error(parameters, data, r), *cells[1:])


def main():
    args = script_arguments(__doc__)
    warnings.simplefilter("ignore", qm.QmdaskWarning)
    full = args.size == "full"
    burgers = qm.datasets.burgers(**({} if full else {"points": 2000, "snapshots": 100}))
    start, test = burgers.validation.s[:, 0].values, burgers.test.compute()
    problem = burgers.train.compute(), start, np.append(0, test.time), test.s.values, 20

    errors = "held-out rollout error", "projection error", "prediction error"
    print_header("`learn`", "r", "method", "step", *errors)
    learnt("Burgers, the unseen run", *problem)
    if args.data:
        wake = open_public(args.data, "wake").to_dask().compute()
        later = wake[:, 85], np.arange(85, 101), wake[:, 86:]
        learnt("wake, later times, centred", wake[:, 41:86], *later, 4, centred=True)
        interpolated(args.data)
    projected(*problem)


if __name__ == "__main__":
    main()
