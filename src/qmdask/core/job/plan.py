"""How a job will run and what it will cost, worked out before any data is read."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from qmdask.base.display import format_count, format_size
from qmdask.base.engine import current_client
from qmdask.base.memory import memory_limit, require_memory
from qmdask.base.workers import Capacity
from qmdask.core.job.inputs import Inputs, Output
from qmdask.core.job.shortcuts import is_worth_a_sketch, modes_before_tail
from qmdask.core.passes.blocking import Blocking, fitting_blocks
from qmdask.core.passes.randomized import Sketch
from qmdask.core.solve.settings import Settings, working_bytes
from qmdask.errors import InputError, ResourceError, warn

_FACTORS = 8  # small factors alive in a task and its pending merges, or in the SVD of one
_DEFAULT_RANK = 500  # of a randomized SVD where the features do not say how many modes they need
_LARGE_MODEL = 10**9  # bytes from which a user is told how to make a model smaller


@dataclass(frozen=True)
class Plan:
    """The route and the blocks of a job.

    Attributes:
        sketch: the settings of the randomized SVD, or None for TSQR.
        is_exact: the one pass of TSQR is made, if only as the fastest way to a sketch's rank.
        decomposed: the decomposition is there already, so only the lift remains.
        task_bytes: the memory that one running task needs.
        solve_bytes: the memory that the small SVD and the solve need.
        dearer: if it is given, ``sketch`` is only a first try, and this plan follows if that fails.
    """

    inputs: Inputs
    settings: Settings | None
    output: Output
    capacity: Capacity
    blocking: Blocking
    sketch: Sketch | None
    is_exact: bool
    decomposed: bool
    task_bytes: int
    solve_bytes: int
    dearer: "Plan | None" = None

    @property
    def route(self) -> str:
        if self.dearer:
            return "sketch"
        return "randomized" if self.sketch else self.inputs.exact_route

    @property
    def leading_modes(self) -> int | None:
        """How many modes the exact route must tell apart, if the others may stay a tail."""
        if self.settings is None or self.inputs.options.svd != "auto":
            return None
        rows, _ = _real_shape(self.inputs)
        return modes_before_tail(self.settings, min(rows, self.inputs.train.shape[1]))

    def model_bytes(self, r: int) -> int:
        """The size of V, W, the mean and the metric."""
        return self.blocking.n * (_model_row_bytes(self.inputs, self.settings, r) + 16)

    def least_model_bytes(self) -> int:
        """The least that the model will take. Only the solve finds r, or a smaller form of W."""
        r = (self.settings and self.settings.r) or 1
        return self.model_bytes(r) if self.output.whole_weights else self._basis_bytes(r)

    @property
    def idle_threads(self) -> int:
        return max(self.capacity.all_threads - self.blocking.tasks, 0)

    def notes(self) -> list[str]:
        """What a user should know before the job starts."""
        idle = (
            f"{self.idle_threads:,} of the {self.capacity.all_threads:,} threads will be idle in "
            f"each pass, since the data makes only {format_count(self.blocking.tasks, 'task')}. "
            "Fewer workers would be as fast."
        )
        wasteful = self.idle_threads >= self.capacity.threads  # as many as a whole worker has
        return [note for note in (self.size_advice(), idle * wasteful) if note]

    def size_advice(self) -> str:
        """What a user should know before a large model is written, if most of it is W."""
        r = self.settings.largest_r if self.settings else 0
        whole = self.model_bytes(r)
        if r == 0 or whole < max(_LARGE_MODEL, 2 * self._basis_bytes(r)):
            return ""
        return self.output.size_advice.format(size=format_size(whole))

    def _basis_bytes(self, r: int) -> int:
        return self.blocking.n * _model_row_bytes(self.inputs, None, r)

    def summary(self) -> dict[str, Any]:
        """The plan as JSON values, for ``--dry-run``."""
        inputs = self.inputs
        sizes = [np.prod(part.shape).item() * part.dtype.itemsize for part in inputs.sets]
        decomposing = 0 if self.decomposed else 1
        if self.sketch and not self.is_exact:
            decomposing += 1 if self.dearer else self.sketch.power_iterations
        others = int(self.settings is not None)
        staged = sum(compress(sizes, inputs.staged(self.blocking.band_rows)))
        model = self.model_bytes(self.settings.largest_r) if self.settings else 0
        return {
            "shape": [self.blocking.n, len(inputs.train.timeline)],
            "validation_snapshots": inputs.validation.shape[1] if inputs.validation else 0,
            "svd": f"{self.route}, rank {self.sketch.rank}" if self.sketch else self.route,
            "blocks": len(self.blocking),
            "block_rows": self.blocking.rows,
            "passes": decomposing + others + bool(staged),
            "workers": self.capacity.workers,
            "threads_per_worker": self.capacity.threads,
            "idle_threads": self.idle_threads,
            "worker_memory_bytes": self.capacity.worker_bytes(self.task_bytes),
            "client_memory_bytes": self.solve_bytes,
            "staged_bytes": staged,
            "read_bytes": decomposing * sum(sizes) + others * sizes[0] + staged,
            "written_bytes": model + staged,
        }


def make_plan(
    inputs: Inputs, settings: Settings | None, output: Output, rank: int | None = None
) -> Plan:
    """Choose the route and the blocks, or refuse a job that cannot fit.

    Args:
        rank: the rank of a finished decomposition, if there is one.
    """
    if rank or inputs.options.svd == "tsqr":
        return _plan(inputs, settings, output, None, rank)
    given = inputs.options.sketch_options
    sketch = Sketch(**{"rank": _default_rank(settings), **given})
    if inputs.options.svd == "randomized":
        return _plan(inputs, settings, output, sketch)
    rows, columns = _real_shape(inputs)
    if settings is None:
        is_needed = _needs_sketch(sketch, rows, columns)
        return _plan(inputs, settings, output, sketch if is_needed else None)
    needed = sketch.rank if settings.feature_search else given.get("rank", 0)
    first = replace(sketch, rank=max(settings.modes_needed, needed))
    if not is_worth_a_sketch(first.width(rows, columns), min(rows, inputs.train.shape[1])):
        return _plan(inputs, settings, output, None)
    try:
        dearer = _plan(inputs, settings, output, None)
    except ResourceError:
        dearer = _plan(inputs, settings, output, sketch)
    return _plan(inputs, settings, output, first, dearer=dearer)


def _real_shape(inputs: Inputs) -> tuple[int, int]:
    """The rows of the real matrix that is decomposed, and its columns with any validation data."""
    parts = 2 if inputs.train.dtype.kind == "c" else 1
    return parts * inputs.train.shape[0], sum(part.shape[1] for part in inputs.sets)


def _plan(
    inputs: Inputs,
    settings: Settings | None,
    output: Output,
    sketch: Sketch | None,
    rank: int | None = None,
    dearer: Plan | None = None,
) -> Plan:
    capacity, (n, stored), k = Capacity.current(), inputs.train.shape, len(inputs.train.timeline)
    (rows, columns), factor_bytes = _real_shape(inputs), 0
    exact = not sketch or (not dearer and sketch.is_wasteful(n, columns))
    if rank is None:
        height = sketch.width(n, k) if sketch and not exact else min(rows, columns)
        # Until the scales are known, each part of the rows has a factor, and a merge holds two.
        apart = min(rows, (len(inputs.scaling.parts) - 1) * height) if inputs.scaling else 0
        factor_bytes = 8 * (_FACTORS * height + 2 * apart) * columns
    centred = inputs.centring.center is True
    most = rank or min(rows, k - centred, sketch.rank if sketch else stored + (not centred))
    if settings and (settings.r or 1) > most:
        limit = f"rank={most}" if sketch and most == sketch.rank else f"the data's rank, {most}"
        raise InputError(
            f"r={settings.r} is above {limit}{'' if rank else ' at most'}. Choose r ≤ {most}."
        )

    solving = working_bytes(settings, most, columns - stored + k) if settings else 0
    solve_bytes = max(factor_bytes, solving)
    # Blocks stay several times as tall as the k×k factors that they are merged by.
    growth = max(1, (columns / 2048) ** 2) if not sketch and n > 8 * columns else 1
    lowest = 2 * height if dearer else None  # its results are only added up
    row_bytes = _row_bytes(inputs, settings)
    blocking, task_bytes = fitting_blocks(
        inputs.train, row_bytes, capacity, factor_bytes, growth, lowest
    )
    route, memory = (sketch, exact, rank is not None), (task_bytes, solve_bytes)
    plan = Plan(inputs, settings, output, capacity, blocking, *route, *memory, dearer)
    _require_memory(plan, factor_bytes)
    return plan


def require_memory_for_model(nbytes: int, r: int) -> None:
    needed = nbytes * (2 if current_client() else 1)  # a cluster's blocks are joined at the end
    advice = "Pass store= to write it to Zarr instead. With compact=True it may be far smaller."
    require_memory(needed, f"A model with r={r}", advice)


def require_memory_for_solve(needed: int, settings: Settings) -> None:
    if needed > (limit := memory_limit()):
        size = f"p={settings.features.size(settings.largest_r):,} features"
        fewer = "the degree of the features"
        if settings.feature_search:
            size, fewer = settings.feature_search.size_advice()
        raise ResourceError(
            f"The solve needs about {format_size(needed)} for its {size}, and this process may "
            f"use {format_size(limit)}. Give it more, or lower r or {fewer}."
        )


def _default_rank(settings: Settings | None) -> int:
    """The modes that a randomized SVD keeps. Nothing checks it, so it allows for the largest r."""
    if settings is None:
        return _DEFAULT_RANK
    needed = settings.at(settings.largest_r).modes_needed
    return max(needed, _DEFAULT_RANK if settings.feature_search else 0)


def _needs_sketch(sketch: Sketch, n: int, k: int) -> bool:
    """Whether a decomposition alone must be randomized. It has no model's error to check by."""
    height, width = min(n, k), sketch.width(n, k)
    exact_flops = height * (2 * n * k + 20 * height * k)
    sketch_flops = 6 * n * k * width * (sketch.power_iterations + 1)
    exact_bytes = 8 * _FACTORS * height * k
    if 2 * width > height or exact_bytes < 2**28:  # there is little to save
        return False
    if not Capacity.current().holds(exact_bytes) or exact_bytes > memory_limit():
        reason = f"needs {format_size(exact_bytes)} a thread"
    elif exact_flops > max(5 * sketch_flops, 1e13):  # a smaller saving is not worth the error
        reason = f"would take {exact_flops / sketch_flops:.0f} times the arithmetic"
    else:
        return False
    warn(
        f"Using a randomized SVD with rank={sketch.rank}, because the exact one of {k:,} "
        f"snapshots {reason}. Pass svd='randomized' or svd='tsqr' to choose for yourself."
    )
    return True


def _row_bytes(inputs: Inputs, settings: Settings | None) -> int:
    """What a row of the data takes in double precision, or one of the model if that is more."""
    data = np.result_type(inputs.train.dtype, np.float64).itemsize * _real_shape(inputs)[1]
    return max(data, _model_row_bytes(inputs, settings, settings.largest_r) if settings else 0)


def _model_row_bytes(inputs: Inputs, settings: Settings | None, r: int) -> int:
    p = settings.most_features(r, len(inputs.train.timeline)) if settings else 0
    return np.result_type(inputs.train.dtype, np.float64).itemsize * (r + p)


def _require_memory(plan: Plan, factor_bytes: int) -> None:
    capacity = plan.capacity
    smaller = "a lower rank=" if plan.sketch else "svd='randomized'"
    if factor_bytes > memory_limit():
        raise ResourceError(
            f"The SVD of the small factor needs about {format_size(factor_bytes)}, and this "
            f"process may use {format_size(memory_limit())}. Give it more, or use {smaller}."
        )
    if plan.settings:
        require_memory_for_solve(plan.solve_bytes, plan.settings)
    if not capacity.holds(plan.task_bytes):
        other = f", or use {smaller}" if 2 * factor_bytes > plan.task_bytes else ""
        raise ResourceError(
            f"A worker with {capacity.threads} threads needs "
            f"{format_size(capacity.worker_bytes(plan.task_bytes))} for this job, and has "
            f"{format_size(capacity.memory)}. Give each more memory or fewer threads{other}."
        )
