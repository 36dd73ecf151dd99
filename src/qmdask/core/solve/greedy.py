"""The greedy selection of Schwerdtner and Peherstorfer (Algorithm 1), by updating a factorisation.

The objective of a set of modes is the squared residual of a least-squares problem with the matrix
[Hᵀ; √γ·I]. A candidate keeps the columns of the chosen modes and adds a few. So one
`Factorisation` serves all candidates, a `Screen` rules out those that cannot win, and explicit
residuals tell the rest apart. The choices are those of one least-squares solve per candidate, up
to ties at round-off.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import Array, batches, squares
from qmdask.core.solve.factorisation import Factorisation, objective_of
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.regressors import Regressors, multiply_out
from qmdask.core.solve.ridge import factorise
from qmdask.core.solve.screening import make_screen


def greedy_steps(
    values: Array,
    r: int,
    features: FeatureMap,
    gamma: float,
    candidates: int,
    terms: Regressors | None = None,
) -> Iterator[tuple[int, float]]:
    """Yield r modes in the order chosen, each with the objective once it is added.

    Each step tries the first ``candidates`` modes that are not yet chosen.

    Args:
        terms: the map's regressors for all snapshots, if ``values`` is a sample of them.
    """
    if gamma == np.inf or features.size(r) == 0:
        size = squares(values)
        yield from ((mode, float(size[mode + 1 :].sum())) for mode in range(r))
    elif terms := terms or features.regressors(values):
        yield from _updating_steps(values, r, terms, gamma, candidates)
    else:
        chosen: list[int] = []
        for _ in range(r):
            modes = _open(values, chosen, candidates)
            sets = (np.array([*chosen, mode]) for mode in modes)
            exact = cores.each(lambda own: objective_of(values, own, features, gamma), sets)
            chosen.append(int(modes[np.argmin(exact)]))
            yield chosen[-1], min(exact)


def objectives_of(
    values: Array, modes: Sequence[int], features: Regressors, gamma: float
) -> list[float]:
    """The objective after each of these modes. One QR serves them all."""
    q = factorise(features.in_mode_order(values[list(modes)]), gamma)[0]
    fitted, k = cores.matmul(values, q[: values.shape[1]]), values.shape[1]
    left = squares(fitted @ q[k:].T)
    parts = batches(k, len(values), 2**19)
    left += sum(cores.each(lambda part: squares(values[:, part] - fitted @ q[part].T), parts))
    # A shorter fit leaves what the whole one does, and what the later features took.
    rows = (left + squares(fitted[:, features.size(i + 1) :]) for i in range(len(modes)))
    return [float(np.delete(one, modes[: i + 1]).sum()) for i, one in enumerate(rows)]


def _open(values: Array, chosen: list[int], candidates: int) -> Array:
    return np.delete(np.arange(len(values)), chosen)[:candidates]


def _objective_with(
    values: Array, state: Factorisation, added: tuple[Array, Array], mode: int
) -> float:
    return state.objective_with(mode, multiply_out(values[[mode]], *added)[0])


def _updating_steps(
    values: Array, r: int, features: Regressors, gamma: float, candidates: int
) -> Iterator[tuple[int, float]]:
    p, pool = features.size(r), min(candidates + r - 1, len(values))
    state = Factorisation(values, gamma, p)
    if features.size(0):  # a constant
        state.add_features(features.values(values[:0]))
    screen = make_screen(values, state, pool, p - features.size(r - 1))
    change = state.basis[:0], values[:, :0]  # none yet
    for _ in range(r):
        added = features.added(values[state.chosen])
        screen.update(added, *change)
        modes = screen.contenders(_open(values, state.chosen, candidates))
        if len(modes) > 1:
            exact = cores.each(partial(_objective_with, values, state, added), modes)
            modes = modes[[np.argmin(exact)]]
        change = state.add(int(modes[0]), multiply_out(values[modes], *added)[0])
        yield state.chosen[-1], float(state.left.sum())
