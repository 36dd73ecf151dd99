"""Writing a finished model, spectrum or reduced model to a store of its own."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from qmdask.base.arrays import Array
from qmdask.base.blas import one_blas_thread
from qmdask.base.location import Location
from qmdask.base.record import Record
from qmdask.base.workers import all_pass, check_shared, shares
from qmdask.core.model.export import warn_of_suffix
from qmdask.core.model.info import ModelParts
from qmdask.core.passes.blocking import Blocking
from qmdask.core.passes.mapping import BlockMap
from qmdask.core.passes.rows import ModelRows
from qmdask.core.passes.weights import WeightWriter
from qmdask.storage.arrays import Spec, StoredArray, appending
from qmdask.storage.draft import Draft
from qmdask.storage.groups import create_tall, write_record

_Tall = dict[str, StoredArray]


def save(
    location: Location,
    kind: str,
    record: Record,
    overwrite: bool,
    rows: ModelRows | None = None,
    writer: WeightWriter | None = None,
) -> _Tall:
    """Write a whole copy and make it current. A failure leaves the store as it was."""
    draft = Draft.inspect(location, kind, overwrite=overwrite, job=uuid.uuid4().hex)
    warn_of_suffix(location)
    specs = _specs(rows, writer) if rows else {}
    nbytes = sum(part.nbytes for parts in (record.arrays, specs) for part in parts.values())
    location.require_space(nbytes, f"the {kind}")
    name = draft.group(uuid.uuid4().hex)
    draft.begin()
    try:
        tall = _copy(rows, location / name, specs, writer) if rows else {}
        write_record(location / name, record, tall)
        draft.commit(name, tall.values())
    except BaseException:
        draft.abandon(name)
        raise
    return tall


def save_model(
    model: ModelParts, location: Location, overwrite: bool, writer: WeightWriter | None = None
) -> ModelParts:
    """Save a model, and return the copy. A ``writer`` gives a dense W another form on the way."""
    info = replace(model.info, weights=writer.weights) if writer else model.info
    tall = save(location, "model", info.to_record(), overwrite, model.rows, writer)
    return ModelParts.of(info, tall)


def _specs(rows: ModelRows, writer: WeightWriter | None) -> dict[str, Spec]:
    none, spec = _stored(rows.take(slice(0)).load(), writer), rows.blocking().model_spec
    return {name: spec(one.dtype, *one.shape[1:]) for name, one in none.items()}


def _copy(
    rows: ModelRows, group: Location, specs: Mapping[str, Spec], writer: WeightWriter | None
) -> _Tall:
    tall, blocking = create_tall(group, specs), rows.blocking()
    if group.on_workers:
        check_shared(group, "the path")
    sink = partial(_writing, tall, writer)
    if not rows.in_memory and all_pass(rows.require_present) and shares(group):
        blocks = BlockMap("save", lambda *block: block, [rows.blocks])
        blocks.run(blocking.spans, sink, blocking.blocks_a_shard)
        return tall
    # One end of the copy is in this process, or on a disk of its own.
    if group.on_workers:  # a file goes there in one piece
        blocking = Blocking(blocking.n, blocking.rows * blocking.blocks_a_shard)
    with sink() as write:
        for span in blocking.spans:
            write((span, rows.take(span).load()))
    return tall


@contextmanager
def _writing(tall: _Tall, writer: WeightWriter | None) -> Iterator[Callable[[Any], None]]:
    with one_blas_thread(), appending(tall) as append:
        yield lambda block: append(block[0], _stored(block[1], writer))


def _stored(arrays: dict[str, Array], writer: WeightWriter | None) -> dict[str, Array]:
    if writer:
        arrays |= writer.arrays(arrays["basis"], writer.columns(arrays.pop("weights")))
    return arrays
