"""The last step of a job: lifting into memory or into a store."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from qmdask.base.arrays import TINY, Array
from qmdask.base.engine import current_client
from qmdask.base.location import Location
from qmdask.base.progress import log
from qmdask.base.record import Record
from qmdask.core.job.plan import require_memory_for_model
from qmdask.core.job.solving import SmallModel
from qmdask.core.model.info import ModelInfo
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.halving import subtrees
from qmdask.core.passes.lift import Arrays, Factors, Lifted, lift
from qmdask.core.passes.mapping import BlockMap
from qmdask.core.passes.modes import Modes
from qmdask.errors import InputError, warn
from qmdask.storage.arrays import Spec, StoredArray, appending
from qmdask.storage.checkpoints import Checkpoints
from qmdask.storage.groups import create_tall

_ROUND_OFF = 1e-12  # of the largest variable. A smaller one has no error to speak of
_Tall = Mapping[str, StoredArray]


def lift_to_memory(matrix: CentredBlocks, factors: Factors) -> tuple[dict[str, Array], Arrays]:
    """The model's tall arrays, and the sums over its blocks."""
    specs = _specs(matrix, factors)
    require_memory_for_model(sum(spec.nbytes for spec in specs.values()), factors.r)
    tall = {name: np.empty(spec.shape, spec.dtype) for name, spec in specs.items()}

    def keep(block: Lifted) -> Arrays:
        for name, rows in block.rows.items():
            tall[name][block.span] = rows
        return block.sums

    blocks, spans = lift(matrix, factors), matrix.blocking.spans
    if current_client():
        return tall, _add(list(map(keep, blocks.run(spans))))
    return tall, _add(blocks.run(spans, lambda: nullcontext(keep)))  # threads write them in place


def lift_to_store(
    matrix: CentredBlocks, factors: Factors, group: Location, done: Checkpoints
) -> tuple[dict[str, StoredArray], Arrays]:
    """The stored tall arrays, and the sums over the blocks. Blocks that are intact are kept."""
    specs = _specs(matrix, factors)
    tall = create_tall(group, specs)
    spans = matrix.blocking.spans
    marked, verify = done.names(), partial(_sums_if_intact, tall, done)
    old = [span for span in spans if _mark(span) in marked]
    found = BlockMap("verify", verify, [], matrix.blocking.batch).run(old) if old else []
    sums = {span.start: block for span, block in zip(old, found, strict=True) if block}
    together = matrix.blocking.blocks_a_shard  # they share files, and are written as one
    size = together * matrix.blocking.band
    runs = subtrees(spans, size, size)
    todo = [span for own in runs if not {one.start for one in own} <= sums.keys() for span in own]
    if len(todo) < len(spans):
        log.info("lift: resuming with %d of %d blocks", len(spans) - len(todo), len(spans))
    row_bytes = sum(spec.nbytes for spec in specs.values()) / matrix.blocking.n
    group.require_space(row_bytes * sum(span.stop - span.start for span in todo), "the model")

    sink = partial(_writing, tall, done, matrix.blocking.band_rows)
    fresh = lift(matrix, factors).run(todo, sink, together)
    sums |= {span.start: block for span, block in zip(todo, fresh, strict=True)}
    return tall, _add([sums[span.start] for span in spans])


def check_lift(
    matrix: CentredBlocks, modes: Modes, solved: SmallModel, samples: Array, sums: Arrays
) -> None:
    """Refuse a model lifted from other data than was decomposed, and warn of lost accuracy.

    A lifted mode is off by about u·σ₁/σⱼ, which shows where the basis leans on modes near
    round-off. The sampled snapshots then have a larger error than the solve found.
    """
    training, history = modes.training, solved.history
    drift = np.linalg.norm(sums["probe"] - matrix.to_columns(modes.probe))
    if drift > 1e-12 * np.sqrt(training.energy.sum()):  # more than the sums' round-off explains
        raise InputError(
            "The data is not what was decomposed: it changed between the passes, or is other "
            "data. Fit again from data that nothing writes to, and that is the same on every read."
        )

    def error(z: Array) -> float:
        squared = np.sum(solved.decoder.residual(training.values[:, samples], z) ** 2)
        squared += training.outside[samples].sum()
        return math.sqrt(squared / (len(samples) * training.energy.mean()))

    z = solved.z[:, samples]
    exact, lifted = error(z), error(solved.encoder.as_lifted(z, sums["gram"], sums["sample"]))
    # A search for γ has allowed for this loss, in the held-out error that it reports.
    known = history.verdict[0] if history.verdict and history.gamma_grid is not None else 0
    if lifted > max(3 * exact, known, 1e-12):  # a smaller loss is not worth a warning
        warn(
            f"The basis uses modes so close to round-off that encoding loses accuracy: sampled "
            f"training snapshots have an error of {lifted:.1e} instead of {exact:.1e}. Raise "
            "gamma=, or lower candidates= or r."
        )


def with_sums(info: ModelInfo, modes: Modes, sums: Arrays) -> ModelInfo:
    """The model with what its lift has measured: VᵀV, and how its error is shared out."""
    history = info.history
    if "variables" in sums:
        missed, size = sums["variables"].T
        whole = history.training_error[-1] ** 2 * modes.training.energy.sum()
        size = np.where(size > _ROUND_OFF**2 * size.max(), size, np.nan)
        errors = np.sqrt(whole * missed / max(missed.sum(), TINY) / size)
        history = replace(history, training_error_by_variable=errors)
    return replace(info, gram=sums["gram"], history=history)


@contextmanager
def _writing(
    tall: _Tall, done: Checkpoints, band_rows: int
) -> Iterator[Callable[[Lifted], Arrays]]:
    def write(block: Lifted) -> Arrays:
        append(block.span, block.rows)
        done.save(_mark(block.span), Record.of(**block.sums), durable=False)
        return block.sums

    with appending(tall, band_rows) as append:
        yield write


def _sums_if_intact(tall: _Tall, done: Checkpoints, span: slice) -> Arrays | None:
    mark = done.get(_mark(span))
    return mark.arrays if mark and all(array.is_intact(span) for array in tall.values()) else None


def _mark(span: slice) -> str:
    return f"rows-{span.start}-{span.stop}"


def _add(blocks: Sequence[Arrays]) -> Arrays:
    return {name: np.sum([block[name] for block in blocks], axis=0) for name in blocks[0]}


def _specs(matrix: CentredBlocks, factors: Factors) -> dict[str, Spec]:
    """The form of each tall array, as a lift of no rows shows it."""
    dtype = np.result_type(matrix.train.dtype, np.float64)
    none = factors.rows(np.zeros((0, len(factors.first)), dtype)) | {"mean": np.zeros(0, dtype)}
    if matrix.centring.metric(slice(0, 1)).weights is not None:
        none["metric"] = np.zeros(0)
    return {
        name: matrix.blocking.model_spec(one.dtype, *one.shape[1:]) for name, one in none.items()
    }
