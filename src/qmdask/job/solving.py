"""The second step of a job: the solve on the small coordinates."""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from qmdask import engine
from qmdask.arrays import Array, digest
from qmdask.blas import one_blas_thread
from qmdask.blockwise.modes import Modes
from qmdask.blockwise.tree import Checkpoints, remembered
from qmdask.errors import warn
from qmdask.job.workers import Capacity
from qmdask.progress import Bars, timed
from qmdask.reduced import diagnostics
from qmdask.reduced.features import signature
from qmdask.reduced.problem import Runner, Solution
from qmdask.reduced.settings import Settings, working_bytes
from qmdask.reduced.solve import solve
from qmdask.storage.record import Record, prefixed


def describe(settings: Settings) -> dict[str, Any]:
    """The settings as JSON values."""
    gamma: Any = settings.gamma
    if gamma != "auto":
        gamma = [g if math.isfinite(g) else "inf" for g in np.atleast_1d(gamma).tolist()]
        gamma = gamma if len(gamma) > 1 else gamma[0]
    return {**vars(settings), "features": settings.features.name, "gamma": gamma}


def settings_digest(settings: Settings) -> str:
    """A hash that also tells one user's feature map from another."""
    custom = settings.features.name == "custom"
    marks = signature(settings.features, settings.largest_r) if custom else None
    return digest(describe(settings), marks)


@contextmanager
def runner_for(modes: Modes, settings: Settings) -> Iterator[Runner]:
    """Independent solves go to the workers if they fit there, and otherwise run here in turn.

    All of it runs on one BLAS thread. That makes the result the same to the bit wherever it runs,
    and the many small products gain nothing from the thread pools of NumPy and SciPy, which
    compete when they alternate.
    """
    needed = working_bytes(settings, *modes.training.values.shape)
    fits = Capacity.current().holds(needed)
    with closing(Bars()) as bars, one_blas_thread():
        yield Runner(engine.spread, bars) if fits else Runner(report=bars)


def run_solve(modes: Modes, settings: Settings, checkpoints: Checkpoints | None) -> Solution:
    """Solve, and add the diagnostics that a model keeps to the solution's history."""

    def compute() -> Mapping[str, Array]:
        with timed("solve"), runner_for(modes, settings) as runner:
            found = solve(modes.training, modes.validation, settings, runner)
            summary = diagnostics.summary(
                found, settings.features, modes.training, modes.validation
            )
        arrays = {"basis": found.basis, "weights": found.weights, "gamma": np.array(found.gamma)}
        if found.indices is not None:
            arrays["indices"] = found.indices
        return arrays | prefixed("history_", {**found.history, **summary})

    name = f"selection-{digest(settings_digest(settings), modes.training.values)}"
    arrays = remembered(checkpoints, name, compute)
    history = Record({}, arrays).under("history_")
    gamma, indices = float(arrays["gamma"]), arrays.get("indices")
    return Solution(arrays["basis"], arrays["weights"], gamma, indices, history)


def warn_if_rank_limits(modes: Modes, solution: Solution) -> None:
    """Say so when much of the error is what a randomized SVD threw away."""
    training = modes.training
    discarded = math.sqrt(training.outside.sum() / training.energy.sum())
    error = solution.history["training_error"][-1]
    if discarded > max(0.7 * error, 1e-12):  # half of the squared error
        warn(
            f"The randomized SVD limits this model: what it discarded is a relative error of "
            f"{discarded:.2e}, and the training error is {error:.2e}. Raise rank= above "
            f"{len(modes.singular_values)}, or raise power_iterations=."
        )
