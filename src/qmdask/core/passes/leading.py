"""The leading modes of a large factor, with the others kept as a tail and never told apart.

A full SVD takes about 20·k³ flops on one core. This takes a few products of k²·ℓ, on all cores.
The tail makes the coordinates an exact copy of the data, however well the modes have converged.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import Array, squares
from qmdask.base.reflection import Reflection
from qmdask.core.passes.modes import Modes, noise_floor, projected_modes
from qmdask.core.solve.problem import Coordinates

_ITERATIONS = 3  # of subspace iteration


def leading_modes(
    factor: Array, k: int, count: int, sums: Mapping[str, Array], scales: Array | None
) -> Modes:
    """So many modes of a factor's first k columns, or fewer if the others are round-off."""
    columns = factor[:, :k]
    span = np.random.default_rng(0).standard_normal((len(factor), count))
    for _ in range(_ITERATIONS):
        omega = Reflection.of(cores.matmul(columns.T, span)).basis()
        span = cores.matmul(columns, omega)
    reflection = Reflection.of(span)
    strong, tail = np.split(reflection.coordinates(factor), [count])
    projection = np.hstack([reflection.triangle, strong])
    modes = projected_modes(projection, omega, {**sums, "outside": squares(tail.T)}, count, scales)
    is_round_off = np.linalg.norm(tail[:, :k]) < noise_floor(columns, sums)
    if is_round_off or len(modes.singular_values) < count:
        return modes
    modes = modes.checked_against(tail[:, :k])
    validation = modes.validation and _with_tail(modes.validation, tail[:, k:])
    return replace(modes, training=_with_tail(modes.training, tail[:, :k]), validation=validation)


def _with_tail(strong: Coordinates, tail: Array) -> Coordinates:
    return Coordinates(np.vstack([strong.values, tail]), np.zeros(tail.shape[1]), strong.energy)
