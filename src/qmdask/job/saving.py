"""Writing a finished model or spectrum to a store of its own."""

import uuid
from collections.abc import Mapping

from qmdask import engine
from qmdask.blockwise.rows import Rows
from qmdask.job.lifting import tall_spec
from qmdask.job.workers import check_shared
from qmdask.location import Location
from qmdask.storage.arrays import StoredArray
from qmdask.storage.draft import Draft
from qmdask.storage.record import Record, create_tall, write_record


def save(
    location: Location, kind: str, record: Record, rows: Rows | None, overwrite: bool
) -> dict[str, StoredArray]:
    """Write a whole copy and make it current. A failure leaves the store as it was."""
    draft = Draft.inspect(location, kind, overwrite=overwrite, job=uuid.uuid4().hex)
    nbytes = sum(array.nbytes for array in record.arrays.values())
    location.require_space(nbytes + (len(rows) * rows.row_bytes if rows else 0), f"the {kind}")
    name = draft.group(uuid.uuid4().hex)
    draft.begin()
    try:
        tall = _copy(rows, location / name) if rows else {}
        write_record(location / name, record, tall)
        draft.commit(name, tall.values())
    except BaseException:
        draft.abandon(name)
        raise
    return tall


def _copy(rows: Rows, group: Location) -> dict[str, StoredArray]:
    blocking = rows.blocking()
    specs = {name: tall_spec(s.shape, s.dtype, blocking) for name, s in rows.sources.items()}
    tall = create_tall(group, specs)
    if rows.in_memory:  # the arrays are here, so workers would only add a detour
        for span in blocking.spans:
            _write(tall, span, rows.take(span))
        return tall
    check_shared(group, "the path")
    shared = engine.share(tall)
    writes = [
        engine.task("copy", _write, shared, span, rows.for_task(span)) for span in blocking.spans
    ]
    engine.compute(writes, "save")
    return tall


def _write(tall: Mapping[str, StoredArray], span: slice, rows: Rows) -> None:
    for name, array in tall.items():
        array[span] = rows.read(name)
