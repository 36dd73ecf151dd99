"""A reaction front in finite elements, solved on a few rows by `qm.rom.lspg`. It needs scikit-fem.

    python examples/reaction_front.py [--points 224]

M·du/dt = −ν·K·u + k·M·u²(1 − u) on the unit square, from a disc in a corner. It shows two ways to
restrict equations to some rows: `from_full` for any f, and `Front.sliced`, which is far faster.
"""

import argparse
from itertools import product
from time import perf_counter

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models.poisson import laplace, mass

import qmdask as qm

TRAINING, TEST = list(product((0.006, 0.008, 0.01), (40, 50, 60))), (0.0072, 54)
DT, TIMES = 0.01, np.linspace(0, 1, 101)


def from_full(f, pattern):
    """The ``equations`` of any f(t, s, parameters) on all n rows.

    ``pattern`` is a sparse matrix, with an entry wherever a row of f depends on one of s. Each call
    still takes all n rows. So use this to start with, and to check a faster restriction.
    """

    def equations(rows):
        stencil = np.union1d(rows, pattern.tocsr()[rows].indices)

        def restricted(t, s, parameters):
            whole = np.zeros((pattern.shape[1], s.shape[1]), s.dtype)
            whole[stencil] = s
            return np.column_stack([f(t, one, parameters)[rows] for one in whole.T])

        return restricted, stencil

    return equations


class Front:
    """Linear elements on a square of so many points along each side."""

    def __init__(self, points):
        line = np.linspace(0, 1, points)
        basis = skfem.Basis(skfem.MeshTri.init_tensor(line, line), skfem.ElementTriP1())
        self.mass, self.stiffness = mass.assemble(basis), laplace.assemble(basis)
        self.start = 0.5 - 0.5 * np.tanh((np.hypot(*basis.doflocs) - 0.25) / 0.04)

    def f(self, t, u, parameters):
        return rate(self.mass, self.stiffness, u, *parameters)

    def sliced(self, rows):
        """The equations of some rows, from those rows of the two matrices."""
        stencil = np.unique(self.mass[rows].indices)
        own = [matrix[rows][:, stencil] for matrix in (self.mass, self.stiffness)]
        return lambda t, u, parameters: rate(*own, u, *parameters), stencil

    def simulate(self, parameters):
        """The trapezoidal rule, with one factorisation and a few iterations for the reaction."""
        matrix = (self.mass + DT / 2 * parameters[0] * self.stiffness).tocsc()
        solve, states = splu(matrix, "MMD_AT_PLUS_A").solve, [self.start]
        for t in TIMES[1:]:
            known = self.mass @ states[-1] + DT / 2 * self.f(t - DT, states[-1], parameters)
            u, change = 2 * states[-1] - states[-2:][0], 1
            while np.abs(change).max() > 1e-6:
                u = u + (change := solve(known + DT / 2 * self.f(t, u, parameters) - self.mass @ u))
            states.append(u)
        return np.transpose(states)


def rate(mass, stiffness, u, diffusivity, speed):
    return mass @ (speed * u * u * (1 - u)) - diffusivity * (stiffness @ u)


def main(points):
    front = Front(points)
    runs, start = [front.simulate(one) for one in TRAINING], perf_counter()
    truth = front.simulate(TEST)
    print(f"the full solver on {len(truth):,} rows: {perf_counter() - start:.2f} s")
    model = qm.fit(runs, r=12, features="full-quadratic")
    print(f"the model alone: {model.relative_error(truth):.2e}")
    for rows in (None, len(truth)):
        options = {"parameters": TRAINING, "mass": front.mass, "rows": rows}
        reduced = qm.rom.lspg(model, runs, front.sliced, DT, **options)
        z0, start = model.encode(front.start), perf_counter()
        z, seconds = reduced.predict(z0, TIMES, parameters=TEST), perf_counter() - start
        print(
            f"{len(reduced.rows):,} rows: {model.relative_error(truth, z=z):.2e}, {seconds:.2f} s"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--points", type=int, default=224, help="along each side")
    main(parser.parse_args().points)
