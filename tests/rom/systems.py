"""Small systems whose solutions are known."""

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import qmdask as qm
from qmdask.cli import main

N = 120
X, TIMES = np.linspace(0, 2 * np.pi, N, endpoint=False), np.linspace(0, 3, 91)
FORWARD = sparse.csr_array(np.roll(np.eye(N), 1, axis=1))
SLOPE = (FORWARD - FORWARD.T) / (2 * X[1])
CURVATURE = (FORWARD + FORWARD.T - 2 * sparse.eye_array(N)) / X[1] ** 2
ADVECTION = 0.02 * CURVATURE - SLOPE
BUMP = np.exp(3 * np.cos(X)) / 10

KINDS = {
    "pod": {"r": 12, "method": "pod"},
    "quadratic": {"r": 6, "gamma": 1e-8},
    "kernel": {"r": 4, "features": "kernel", "gamma": 1e-8, "kernel": {"width": 1}},
    "compact": {"r": 6, "gamma": 1e-4, "compact": True},
}


def solved(rate, start=BUMP, times=TIMES):
    span = times[0], times[-1]
    return solve_ivp(rate, span, start, "DOP853", times, rtol=1e-11, atol=1e-13).y


ADVECTED = solved(lambda t, s: ADVECTION @ s)


def fit(kind, data=ADVECTED, **options):
    return qm.fit(data, **KINDS[kind], **options)


def error(model, z, truth):
    return np.linalg.norm(model.decode(z, lazy=False) - truth) / np.linalg.norm(truth)


def predict(line):
    """The exit status of ``qmdask predict`` with these arguments."""
    return main(["predict", *line.split()])
