"""The second step of a job: the solve on the small coordinates."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qmdask.base import cores, engine, threads
from qmdask.base.arrays import Array, digest
from qmdask.base.progress import Bars, timed
from qmdask.base.record import Record
from qmdask.base.workers import Capacity
from qmdask.core.job.decomposition import Decomposition
from qmdask.core.job.plan import Plan
from qmdask.core.job.shortcuts import is_harmless
from qmdask.core.model.encoder import Encoder
from qmdask.core.passes.modes import Modes
from qmdask.core.passes.tree import kept, recalled
from qmdask.core.solve.diagnostics import history_of
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.history import History
from qmdask.core.solve.named_maps import stored_map
from qmdask.core.solve.novelty import Novelty
from qmdask.core.solve.problem import HERE, Decoder, Runner
from qmdask.core.solve.scoring import squared_error
from qmdask.core.solve.settings import Settings, working_bytes
from qmdask.core.solve.solve import solve_and_judge
from qmdask.errors import warn
from qmdask.storage.checkpoints import Checkpoints


@dataclass(frozen=True)
class SmallModel:
    """A model in the coordinates of the modes, ready to be lifted.

    Attributes:
        z: (r, k) what the encoder makes of the training snapshots.
        holdout: the kind of `Holdout` that judged the model.
        leaked: the squared relative training error that a `Leak` adds by moving z.
    """

    decoder: Decoder
    encoder: Encoder
    z: Array
    gamma: float
    history: History
    novelty: Novelty
    holdout: str
    indices: Array | None = None
    leaked: float = 0.0

    def to_record(self) -> Record:
        decoder, numbers = self.decoder, np.array([self.gamma, self.leaked])
        record = Record({"holdout": self.holdout}) | decoder.features.to_record(decoder.r)
        record |= Record.of(basis=decoder.basis, weights=decoder.weights, numbers=numbers)
        record |= Record.of(z=self.z, indices=self.indices) | self.encoder.to_record()
        return record | self.history.to_record() | self.novelty.to_record()

    @classmethod
    def from_record(cls, record: Record, features: FeatureMap, encoder: Encoder) -> "SmallModel":
        decoder = Decoder(record["basis"], record["weights"], features)
        history, novelty = History.from_record(record), Novelty.from_record(record)
        holdout, indices = record.attributes["holdout"], record.arrays.get("indices")
        gamma, leaked = record["numbers"].tolist()
        return cls(decoder, encoder, record["z"], gamma, history, novelty, holdout, indices, leaked)


def run_solve(
    decomposition: Decomposition, settings: Settings, checkpoints: Checkpoints | None
) -> SmallModel:
    """Select the basis, fit the weights and judge both, unless ``checkpoints`` holds the result."""
    modes = decomposition.modes_for(settings)
    training, validation, search = modes.training, modes.validation, settings.feature_search
    name = f"selection-{digest(settings_digest(settings), training.values, training.leading)}"
    if record := recalled(checkpoints, name):
        features = search.restored(record) if search else stored_map(record, settings.features)
        return SmallModel.from_record(record, features, Encoder())

    with timed("solve"), runner_for(modes, settings) as runner:
        solution, holdout = solve_and_judge(training, validation, settings, runner)
        history, leaked = history_of(solution, training, validation, runner), 0.0
        if training.leak:
            plain = squared_error(solution, replace(training, leak=None)) / training.energy.sum()
            leaked = max(history.training_error[-1] ** 2 - plain, 0)
        z, novelty = solution.basis.T @ training.values, Novelty.of(training, solution)
    gamma, indices = solution.gamma, solution.indices
    solved = SmallModel(solution, Encoder(), z, gamma, history, novelty, holdout, indices, leaked)
    kept(checkpoints, name, solved.to_record())
    return solved


def settings_digest(settings: Settings) -> str:
    """A hash of the settings, which also tells one user's feature map from another."""
    record = settings.to_record()
    return digest(record.attributes, repr(settings.feature_search), *record.arrays.values())


def runner_for(modes: Modes, settings: Settings) -> AbstractContextManager[Runner]:
    return small_runner(working_bytes(settings, *modes.training.values.shape))


@contextmanager
def small_runner(needed: int = 2**28) -> Iterator[Runner]:
    """All cores for solves of ``needed`` bytes each, which run in turn if memory is short.

    They go to a cluster's workers only if that gives them as many cores as this process has.
    """
    capacity, here = Capacity.current(), Capacity.here()
    has_workers = (engine.lent_client.get() or engine.current_client()) and capacity.holds(needed)

    def spread(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        count = min(capacity.threads, max(1, capacity.all_threads // max(len(items), 1)))
        own = here.threads if here.holds(needed) else 1
        if has_workers and min(capacity.all_threads, count * len(items)) >= own:
            return engine.spread(partial(_on_cores, count, function), items)
        return (cores.each if here.holds(needed) else HERE.map)(function, items)

    with closing(Bars()) as bars, threads.on_cores():
        yield Runner(spread, bars)


def _on_cores(count: int, function: Callable[[Any], Any], item: Any) -> Any:
    with threads.on_cores(count):
        return function(item)


def suffices(decomposition: Decomposition, solved: SmallModel) -> bool:
    """Whether an exact decomposition would give the model about the same errors."""
    history, p = solved.history, solved.decoder.weights.shape[1]
    errors = (
        one[-1] for one in (history.training_error, history.held_out_error) if one is not None
    )
    return is_harmless(decomposition.modes, max(p, solved.decoder.r), min(errors))


def warn_if_rank_limits(plan: Plan, decomposition: Decomposition, solved: SmallModel) -> None:
    """Say so if a model suffers from what a truncated decomposition threw away.

    That is half of the squared error where a user asked for it, and else any that `suffices` finds.
    """
    training, error = decomposition.modes.training, solved.history.training_error[-1]
    discarded = math.sqrt(training.outside.sum() / training.energy.sum() + solved.leaked)
    limits = discarded > 0.7 * error
    if plan.dearer:
        limits = not suffices(decomposition, solved)
    if decomposition.provenance.svd != "tsqr" and limits and discarded > 1e-12:
        cause, fix = plan.inputs.truncation(len(training.values))
        warn(
            f"{cause} limits this model: what it discarded makes a relative error of "
            f"{discarded:.2e}, and the training error is {error:.2e}. {fix}"
        )
