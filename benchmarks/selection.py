"""The greedy selection against the literal Algorithm 1, and gamma="auto" against one selection.

All of it runs on the small coordinates and on one core, and is measured in CPU seconds.
"""

import argparse
import time
from functools import partial

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

import qmdask as qm
from qmdask.core.solve.greedy import greedy_steps
from qmdask.core.solve.named_maps import feature_map
from qmdask.core.solve.settings import make_settings
from qmdask.core.solve.solve import solve

QUADRATIC = feature_map("quadratic")

# Name, data, r, γ, and how many of each step's 10·r candidates the literal algorithm is timed on.
CASES = {
    "quick": [
        ("advecting wave", partial(qm.datasets.advecting_wave, points=1024), 12, 1e-8, 10),
        ("Burgers", partial(qm.datasets.burgers, points=1000, snapshots=100), 15, 1e-3, 10),
    ],
    "full": [
        ("advecting wave", qm.datasets.advecting_wave, 20, 1e-12, 200),
        ("Burgers", qm.datasets.burgers, 40, 1e-3, 3),
    ],
}


def by_lstsq(matrix, targets):
    return np.linalg.lstsq(matrix, targets, rcond=np.finfo(float).eps)[0]


def by_qr(matrix, targets):
    q, triangle = linalg.qr(matrix, mode="economic", check_finite=False)
    return linalg.solve_triangular(triangle, q.T @ targets, check_finite=False)


def literal_objective(values, modes, gamma, solver):
    """The paper's J′: solve for the weights of these modes, then evaluate."""
    z = values[modes]
    first, second = np.triu_indices(len(z))
    matrix = np.vstack([(z[first] * z[second]).T, np.sqrt(gamma) * np.eye(len(first))])
    targets = np.pad(np.delete(values, modes, axis=0).T, ((0, len(first)), (0, 0)))
    return np.sum((matrix @ solver(matrix, targets) - targets) ** 2)


def literal(values, chosen, gamma, sample, solver):
    """Redo each step with one solve per candidate, for ``sample`` candidates and the chosen one.

    Returns the seconds scaled to all candidates, and the number of steps with the same choice.
    """
    seconds, same = 0.0, 0
    for step, mode in enumerate(chosen):
        candidates = np.delete(np.arange(len(values)), chosen[:step])[: 10 * len(chosen)]
        tried = np.union1d(candidates[:: -(-len(candidates) // sample)], mode)
        start = time.process_time()
        scores = [literal_objective(values, [*chosen[:step], j], gamma, solver) for j in tried]
        seconds += (time.process_time() - start) * len(candidates) / len(tried)
        same += tried[np.argmin(scores)] == mode
    return seconds, same


def timed(job):
    """The CPU seconds of ``job`` and its result. A short job gets the median of three runs."""
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 10:
        start = time.process_time()
        result = job()
        seconds.append(time.process_time() - start)
    return float(np.median(seconds)), result


def coordinates(data):
    modes = qm.decompose(data.train, validation=data.validation)._decomposition.modes
    return modes.training, modes.validation


def select(values, r, gamma):
    return [mode for mode, _ in greedy_steps(values, r, QUADRATIC, gamma, 10 * r)]


def measure(name, make, r, gamma, sample):
    training, validation = coordinates(make())
    values = training.values
    with threadpool_limits(1):
        ours, chosen = timed(partial(select, values, r, gamma))
        cells = [f"{name}, {len(values)} × {values.shape[1]}", r, 10 * r, f"{ours:.2f} s"]
        for solver in (by_lstsq, by_qr):
            seconds, same = literal(values, chosen, gamma, sample, solver)
            cells.append(f"{seconds:.0f} s, {seconds / ours:.0f}×")
        cells.append(f"{same} of {r}")
        cells.append("all" if sample >= 10 * r else f"{sample} a step and the chosen one")
        for held in (validation, None):
            seconds, _ = timed(partial(solve, training, held, make_settings(r=r)))
            cells.append(f"{seconds / ours:.1f}×")
    return cells


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=CASES, default="quick")
    size = parser.parse_args().size
    header = ["coordinates", "r", "m", "selection", "literal, lstsq", "literal, QR"]
    header += ["same choice", "candidates timed", "auto γ", "auto γ without validation"]
    print_row(*header)
    print_row(*["---"] * len(header))
    for case in CASES[size]:
        print_row(*measure(*case))


if __name__ == "__main__":
    main()
