"""Burgers' equation on a square, the reference case of SADPR/burgers2d-rom-workbench.

u_t + (u²/2)_x + (uv/2)_y = 0.02·exp(μ₂x) and v_t + (uv/2)_x + (v²/2)_y = 0 on [0, 100]², from
u = v = 1, by backward differences and the trapezoidal rule. The flux of u into x = 0 is μ₁²/2.
"""

from itertools import product

import numpy as np

TRAINING, TEST = list(product((4.25, 4.875, 5.5), (0.015, 0.0225, 0.03))), (4.56, 0.019)
DT, STEPS = 0.05, 500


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


def simulate(parameters, cells=100):
    """The (2·cells², 501) snapshots of one run."""
    states = [np.ones((2, cells, cells))]
    for _ in range(STEPS):
        new, known = states[-1], states[-1] + DT / 2 * rates(states[-1], *parameters)
        while True:
            old, new = new, known + DT / 2 * rates(new, *parameters)
            if np.abs(new - old).max() < 1e-12:
                break
        states.append(new)
    return np.reshape(states, (STEPS + 1, -1)).T
