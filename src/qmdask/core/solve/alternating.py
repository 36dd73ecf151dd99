"""Alternating minimisation (Geelen, Balzano and Willcox), as in the paper's appendix."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from scipy import linalg

from qmdask.base import cores
from qmdask.base.arrays import Array, batches, squares, thin_svd
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.gauss_newton import gauss_newton
from qmdask.core.solve.history import Notes
from qmdask.core.solve.problem import Chart, Decoder, Runner, Solution
from qmdask.core.solve.ridge import factorise, fit_chart
from qmdask.core.solve.settings import Settings

# Each round starts from the last one's z. Twenty steps gain no more than two, at thrice the cost.
_STEPS_PER_ROUND = 2


def minimise(values: Array, settings: Settings, gamma: float, runner: Runner) -> Solution:
    """Minimise ‖S − V z − V̂ Ξ h(z)‖² + γ‖Ξ‖² over [V, V̂], Ξ and z in turn, from the leading modes.

    The free coordinates z drift away from VᵀS, and with W = V̂ Ξ the linear encoder can then be
    wrong by a thousand times the data's norm. So W is fitted once more at the end, for z = VᵀS.

    Args:
        values: (ρ, k) coordinates of S, by falling singular value.
        settings: its candidates are q̄, the columns of V̂, of which at most ρ − r are used. By
            default it takes 15·r rounds, or stops at a gain below 1e-12 times ‖S‖².
    """
    r = settings.largest_r
    features = settings.features.fitted_to(values, values[:r])
    iterations = settings.iterations or 15 * r
    least_gain = (settings.convergence or 1e-12) * np.sum(values**2)
    columns = min(settings.candidates_for(r), len(values) - r)
    basis = np.eye(len(values), r)
    objectives: list[float] = []
    if math.isinf(gamma) or columns == 0 or features.size(r) == 0:
        objectives.append(np.sum(values[r:] ** 2))  # without a correction POD is optimal
    else:
        for frame, objective in islice(_rounds(values, r, columns, features, gamma), iterations):
            gain = objectives[-1] - objective if objectives else math.inf
            if gain > 0:  # every step descends, so a rise is round-off
                basis = frame[:, :r]
                objectives.append(objective)
                runner.report("alternating", len(objectives), iterations)
            if gain <= least_gain:
                break
    solution = fit_chart(values, Chart(basis, features), gamma)
    return solution.noting(Notes(objective=np.array(objectives)))


def _rounds(
    values: Array, r: int, columns: int, features: FeatureMap, gamma: float
) -> Iterator[tuple[Array, float]]:
    """The frame [V, V̂] (ρ, r + q̄) and the objective after each round of the three steps."""
    z = values[:r]
    lifted = features.values(z)
    fitted = np.vstack([z, _ridge(lifted, values[r : r + columns], gamma) @ lifted])
    while True:
        frame = _procrustes(values, fitted)
        targets = cores.matmul(frame.T, values)
        xi = _ridge(lifted, targets[r:], gamma)
        # Within the frame the decoder is z ↦ [z; Ξ h(z)].
        decoder = Decoder(np.eye(r + columns, r), np.pad(xi, ((r, 0), (0, 0))), features)
        z = gauss_newton(decoder, targets, z, iterations=_STEPS_PER_ROUND)
        lifted = features.values(z)
        fitted = np.vstack([z, xi @ lifted])
        missed = cores.each(
            partial(_missed, values, frame, fitted), batches(values.shape[1], len(values), 2**18)
        )
        yield frame, sum(missed) + gamma * np.sum(xi**2)


def _missed(values: Array, frame: Array, fitted: Array, columns: slice) -> float:
    residual = frame @ fitted[:, columns]
    residual -= values[:, columns]
    return squares(residual).sum()


def _procrustes(values: Array, fitted: Array) -> Array:
    """The X with orthonormal columns that minimises ‖values − X·fitted‖."""
    left, _, right = thin_svd(cores.matmul(values, fitted.T))
    return left @ right


def _ridge(lifted: Array, targets: Array, gamma: float) -> Array:
    """The Ξ that minimises ‖targets − Ξ·lifted‖² + γ‖Ξ‖²."""
    q, triangle = factorise(lifted, gamma)
    return linalg.solve_triangular(triangle, (targets @ q[: targets.shape[1]]).T).T
