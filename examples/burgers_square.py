"""Burgers' equation on a square, solved on a few hundred rows by `qm.rom.lspg`.

    python examples/burgers_square.py burgers-square.png [--cells 250 -r 16]

u_t + (u²/2)_x + (uv/2)_y = 0.02·exp(μ₂x) and v_t + (uv/2)_x + (v²/2)_y = 0 on [0, 100]², from
u = v = 1, by backward differences and the trapezoidal rule. The flux of u into x = 0 is μ₁²/2. This
is the reference case of the repository SADPR/burgers2d-rom-workbench. Its figures are printed too.
"""

import argparse
from itertools import product
from time import perf_counter

import numpy as np

import qmdask as qm

TRAINING, TEST = list(product((4.25, 4.875, 5.5), (0.015, 0.0225, 0.03))), (4.56, 0.019)
DT, STEPS, ROWS, POD_SIZES = 0.05, 500, 400, (48, 96, 144)
PUBLISHED = {
    100: ["| published: quadratic | 17 | 1,654 | 0.794% | 0.841% | |"],
    250: ["| published: quadratic | 16 | all | | 6.563% | |"],
}
PUBLISHED[100].append("| published: POD | 153 | 4,162 | | 0.0405% | |")
PUBLISHED[250].append("| published: POD | 151 | all | | 0.450% | |")


def rates(state, inflow, growth):
    """The time derivative of (2, x, y) velocities."""
    (u, v), dx = state, 100 / state.shape[1]
    along_x, along_y = state * u / 2, state * v / 2
    entering = np.zeros((2, 1, len(u)))
    entering[0] = inflow**2 / 2
    change = np.diff(along_x, axis=1, prepend=entering) + np.diff(along_y, axis=2, prepend=0)
    change /= -dx
    change[0] += 0.02 * np.exp(growth * dx * (np.arange(len(u)) + 0.5))[:, None]
    return change


def simulate(parameters, cells=100, damping=2 / 3):
    """The (2·cells², 501) snapshots of one run. Undamped, the fastest diverge on 250² cells."""
    states = [np.ones((2, cells, cells))]
    for _ in range(STEPS):
        new, known = states[-1], states[-1] + DT / 2 * rates(states[-1], *parameters)
        for _ in range(500):
            new = new + damping * (change := known + DT / 2 * rates(new, *parameters) - new)
            if np.abs(change).max() < 1e-9:
                break
        else:
            raise SystemExit(f"The fixed-point iteration diverges on {cells}² cells. Take fewer.")
        states.append(new)
    return np.reshape(states, (STEPS + 1, -1)).T


def restricted(cells):
    """The equations for `qm.rom.lspg`: a function from any rows to their f and its stencil."""
    dx, size = 100 / cells, cells**2

    def equations(rows):
        is_v, cell = np.divmod(rows, size)
        i, j = np.divmod(cell, cells)
        west, south = cell - cells * (i > 0), cell - (j > 0)
        own = is_v * size
        # A row's own variable and the velocity that carries it: in its cell, and in two upstream.
        needed = [rows, cell, cell + size, west + own, west, south + own, south + size]
        stencil, places = np.unique(needed, return_inverse=True)
        places, x = places.reshape(len(needed), -1), dx * (i + 0.5)
        has_west, has_south, is_u = (np.c_[one] * 1.0 for one in (i > 0, j > 0, is_v == 0))

        def f(t, s, parameters):
            here, u, v, from_west, u_west, from_south, v_south = s[places]
            inflow, growth = parameters
            entering = has_west * from_west * u_west + has_south * from_south * v_south
            source = (1 - has_west) * inflow**2 / (2 * dx) + 0.02 * np.exp(growth * x)[:, None]
            return (entering - here * (u + v)) / (2 * dx) + is_u * source

        return f, stencil

    return equations


def timed(function, *args, **options):
    """A function's result, and the least of three times that it takes."""
    seconds = []
    for _ in range(3):
        start, result = perf_counter(), function(*args, **options)
        seconds.append(perf_counter() - start)
    return result, min(seconds)


def main(picture, cells, r):
    from matplotlib.figure import Figure

    runs, times = [simulate(one, cells) for one in TRAINING], DT * np.arange(STEPS + 1)
    truth, solver = timed(simulate, TEST, cells, damping=1)
    spectrum = qm.decompose(runs, svd="randomized", rank=400)

    def reduce(**options):
        model = qm.fit(spectrum, **options)
        return model, qm.rom.lspg(
            model, runs, restricted(cells), DT, parameters=TRAINING, rows=ROWS
        )

    pods = (reduce(r=size, method="pod") for size in POD_SIZES)
    found = {
        "manifold": reduce(r=r),
        "manifold, full-quadratic": reduce(r=r, features="full-quadratic"),
        "POD at its best size": min(pods, key=lambda pair: pair[1].held_out_error),
    }
    print("| model | r | rows | projection | prediction | time |", "|---" * 6 + "|", sep="\n")
    ax = Figure(figsize=(7, 3.5), layout="constrained").subplots()
    for name, (model, reduced) in found.items():
        z, seconds = timed(reduced.predict, model.encode(truth[:, 0]), times, parameters=TEST)
        errors = " | ".join(f"{model.relative_error(truth, z=one):.3%}" for one in (None, z))
        print(f"| {name} | {model.r} | {len(reduced.rows)} | {errors} | {seconds:.2f} s |")
        ax.semilogy(
            times, model.errors(truth, z=z)["relative_error"], label=f"{name}, r = {model.r}"
        )
    print(*PUBLISHED.get(cells, []), f"| the full solver | | all | | | {solver:.2f} s |", sep="\n")
    ax.set(xlabel="time", ylabel="relative error", title=f"{cells}² cells, at μ = {TEST}")
    ax.legend()
    ax.figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("picture")
    parser.add_argument("--cells", type=int, default=100, help="along each side")
    parser.add_argument("-r", type=int, default=17)
    main(**vars(parser.parse_args()))
