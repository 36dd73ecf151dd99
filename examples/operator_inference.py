"""Learn an Operator Inference model in a quadratic manifold's coordinates, beside POD's.

The data is the paper's advecting wave, which leaves its domain, and the same pulse going round a
periodic one. A discrete-time model is learnt from the even snapshots and run from the first odd
one, so its steps land on the validation and test snapshots in turn. The validation snapshots choose
γ, linear or quadratic dynamics, and the penalty of the inference.
"""

import argparse
from itertools import product

import numpy as np
import opinf

import qmdask as qm
from qmdask.opinf import QuadraticManifoldBasis

GAMMAS = (1e-2, 1e2, 1e6)
PENALTIES = (1e-4, 1e-2, 1, 1e2)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def predict(basis, operators, penalty, train, held, test):
    """The validation, test and projection errors of one reduced model."""
    model = opinf.models.DiscreteModel(operators, solver=opinf.lstsq.L2Solver(penalty))
    rom = opinf.ROM(model, basis=basis).fit(train, fit_basis=False)
    with np.errstate(all="ignore"):
        z = rom.model.predict(basis.compress(held[:, 0]), niters=held.shape[1] + test.shape[1])
    if not np.all(np.abs(z) < 1e6):  # the model blew up
        return np.inf, np.inf, np.nan
    states = basis.decompress(z)
    return (
        error(states[:, ::2], held),
        error(states[:, 1::2], test),
        error(basis.project(test), test),
    )


def compare(name, snapshots, r):
    data = snapshots[:, ::2], snapshots[:, 1::4], snapshots[:, 3::4]
    spectrum = qm.decompose(data[0], center=False)
    models = {
        "POD": [qm.fit(spectrum, r=r, method="pod")],
        "leading": [qm.fit(spectrum, r=r, method="leading", gamma=gamma) for gamma in GAMMAS],
        "greedy": [qm.fit(spectrum, r=r, gamma=gamma) for gamma in GAMMAS],
    }
    for basis, choices in models.items():
        _, predicted, projected = min(
            predict(QuadraticManifoldBasis.from_model(model), operators, penalty, *data)
            for model, operators, penalty in product(choices, ("cA", "cAH"), PENALTIES)
        )
        print(f"| {name} | {r} | {basis} | {projected:.1e} | {predicted:.1e} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=("small", "full"), default="full")
    n, k, r = (400, 400, 13) if parser.parse_args().size == "small" else (4096, 2000, 21)
    distance = np.arange(n)[:, None] / n - np.linspace(0.1, 1.1, k, endpoint=False)

    print("| domain | r | basis | projection error | prediction error |\n|---|---|---|---|---|")
    for name, offset in (("open", distance), ("periodic", (distance + 0.5) % 1 - 0.5)):
        compare(name, np.exp(-(offset**2) / 2e-4) / np.sqrt(2e-4 * np.pi), r)


if __name__ == "__main__":
    main()
