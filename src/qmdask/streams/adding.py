"""A batch's way into a stream: copied, checked, perhaps folded in, and committed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from qmdask.base.arrays import Array, digest
from qmdask.base.display import format_time
from qmdask.base.progress import log
from qmdask.base.record import Record
from qmdask.base.timeline import checked_times
from qmdask.base.workers import check_shared, check_workers
from qmdask.core.job.inputs import checked_inner_product, is_auto
from qmdask.core.passes.blocking import Blocking, block_bytes
from qmdask.core.passes.mapping import BlockMap
from qmdask.core.passes.tree import add, reduce_rows
from qmdask.errors import InputError, doubt, tolerant, warn
from qmdask.snapshots import Snapshots
from qmdask.snapshots.matrix import copying
from qmdask.snapshots.whole_files import has_line_end
from qmdask.storage.groups import write_record
from qmdask.streams.folding import folded_in
from qmdask.streams.ledger import Ledger
from qmdask.streams.roster import Roster, inspect_block
from qmdask.streams.state import Buffered, State
from qmdask.version import __version__

_LEAST_WIDTH = 32  # a stream of lower rank still buffers and folds as if it had this one
_MOST_DOUBTS = 20  # that a stream remembers, since each commit repeats them


@dataclass(frozen=True)
class Batch:
    """Snapshots in the stream's rows.

    Attributes:
        run: a hash of the user's name for their run.
        files: hashes of the files that they come from.
        seen: those of the files that were added before, as they were then.
        rounded: whether their source itself gives neighbouring steps one time.
        confirm: raises if those changed while they were read.
    """

    snapshots: Snapshots
    run: str | None = None
    files: Sequence[int] = ()
    seen: Sequence[str] = ()
    rounded: bool = False
    confirm: Callable[[], None] = lambda: None

    @classmethod
    def of(cls, snapshots: Snapshots, times: Any, run: Any) -> "Batch":
        """The batch of these snapshots, with what the user says of their times and their run."""
        timeline, k = snapshots.timeline, snapshots.shape[1]
        if times is not None:
            timeline = replace(
                timeline, times=checked_times(times, k, "snapshot of the batch"), calendar=None
            )
        if run is None:
            return cls(replace(snapshots, timeline=timeline))
        if not isinstance(run, str | Real):
            raise InputError(f"run= takes a name or a number, not {run!r}.")
        return cls(replace(snapshots, timeline=timeline.in_runs()), digest(str(run)))


def add_batch(ledger: Ledger, state: State, batch: Batch, inner_product: Any) -> int:
    """Make the next commit, and return how many snapshots were new. Nothing else is changed."""
    number, snapshots = state.commit.number + 1, batch.snapshots
    check_workers([snapshots.access_check()])
    check_shared(state.location, "the stream")
    if state.layout is None:
        state = _set_up(state, ledger.new_folder("setup", number), snapshots, inner_product)
    elif state.setup.attributes.get("line_end") and has_line_end(snapshots) is False:
        refuse_half_written(snapshots.matrix.containers[0])
    width = max(state.contents.options.rank, _LEAST_WIDTH)
    folds = state.factors is None or 2 * (state.buffered + snapshots.shape[1]) >= width
    folder = ledger.new_folder("batch", number)
    hashes = _copied(state, folder, snapshots, width, durable=not folds)
    batch.confirm()

    with tolerant(snapshots.doubts is not None) as doubts:
        new, fresh = _new_part(state, Roster.of(hashes, snapshots.timeline, batch.run), batch)
    if snapshots.doubts is not None:
        known = [*(state.contents.doubts or ()), *snapshots.doubts, *doubts]
        state = state.changed(doubts=[*dict.fromkeys(known)][:_MOST_DOUBTS])
    state = state.changed(files=[*state.contents.files, *batch.files])
    if new is not None:
        entry = Buffered(folder, fresh.tolist(), new)
        state = state.changed(batches=[*state.contents.batches, entry], run=batch.run)
        while folds and state.buffered:
            before, steps = state.contents.state, math.ceil(state.buffered / width)
            most = math.ceil(state.buffered / steps)
            state = folded_in(state, ledger.new_folder("state", number), most)
            if before and before in ledger.own:  # from an earlier step of this batch
                (state.location / before).remove()
                del state.groups[before]
    if new is not None or batch.files:
        ledger.commit(number, state.contents.to_record().attributes)
    return len(fresh)


def refuse_half_written(file: object) -> NoReturn:
    raise InputError(
        f"{file} stops in the middle of a line, so it may be half written. Add it once it is "
        "whole, and ends with a line end."
    )


def _set_up(state: State, folder: str, first: Snapshots, inner_product: Any) -> State:
    if (started := state.contents.options.inner_product) is not True:
        inner_product = started
    elif is_auto(inner_product):
        raise InputError("This stream was started with inner_product=. Give it again, once.")
    layout = first.layout.loaded()
    layout.require_storable(first.description)
    weights = Record.of(inner_product=checked_inner_product(inner_product, layout))
    row_bytes = 2 * max(state.contents.options.rank, _LEAST_WIDTH) * max(first.dtype.itemsize, 8)
    rows = min(2 ** int(math.log2(max(block_bytes() // row_bytes, 1))), layout.size)
    own = {"qmdask_version": __version__, "block_rows": rows, "bits": np.finfo(first.dtype).bits}
    record = Record(own | {"line_end": has_line_end(first)}) | layout.to_record()
    write_record(state.location / folder, record | weights, {})
    return state.changed(setup=folder)


def _copied(state: State, folder: str, batch: Snapshots, width: int, durable: bool) -> Array:
    """The one read of a batch. Its copy is then checked, and each snapshot is hashed."""
    place, (n, k) = state.location / folder / "snapshots", batch.shape
    rows, itemsize = state.setup.attributes["block_rows"], batch.dtype.itemsize
    tiling = copying.plan_tiles(batch.matrix, rows, rows * width * max(itemsize, 8))
    copying.copy(batch.matrix, place, tiling, "buffer", durable)
    copy = replace(batch, matrix=copying.stored_matrix(place))
    mean = state.factors.tall["mean"] if state.factors else None
    blocking = Blocking.choose(n, 8 * k, block_bytes(), rows)
    leaves = BlockMap("check", partial(inspect_block, batch.layout.bare(), mean), [copy.blocks])
    sums = reduce_rows("check", blocking.spans, leaves, add).sums
    if sums["masked"] == n:
        raise InputError(f"Every value of {batch.description} is NaN. Check the batch.")
    return sums["marks"]


def _new_part(state: State, found: Roster, batch: Batch) -> tuple[Roster | None, Array]:
    """The roster of the snapshots that the stream does not have, and their columns in the batch."""
    known, theirs, run = state.roster, found.timeline, batch.run
    fresh = np.flatnonzero(found.new_beside(known))
    if repeated := len(found.marks) - len(fresh):
        log.info("%d snapshots are in the stream already, and are left out", repeated)
        if theirs.times is None:
            warn(
                "Snapshots that equal earlier ones are taken for a repeat, and left out. If they "
                f"are new, give them times{'' if run else ', or name their run with run='}."
            )
    if not fresh.size:
        return None, fresh
    new, before = found[fresh], [known] if known else []
    if known:
        ours = known.timeline
        if ours.times is not None and Roster.joining([known[-1:], found]).timeline.times is None:
            raise InputError("The stream's snapshots have times. Give this batch times like those.")
        batched = bool(run is None and fresh[0] == 0 and (ours.batched[-1] or theirs.batched[0]))
        new = known.followed_by(new, run != state.contents.run or batched)
    if not (batch.rounded or ((t := theirs.elapsed()) is not None and 0 in np.diff(t))):
        _refuse_rewritten(Roster.joining([*before, new]), len(fresh), batch.seen)
    return new, fresh


def _refuse_rewritten(roster: Roster, count: int, seen: Sequence[str]) -> None:
    """Refuse the last ``count`` snapshots if the stream has other values for their steps."""
    again, times = roster.rewritten(count), roster.timeline.times
    if len(again):
        step = f"Time {format_time(again[0])} is in the stream already, with other values"
    elif seen and (times is None or np.isin(times[-count:], times[:-count]).any()):
        step = f"{seen[0]} was added before, with other values"
    else:
        return
    doubt(
        f"{step}. A stream cannot take a snapshot back, so it would have both. If the first was "
        "wrong, start a new stream. If these are of another run, name it with run=."
    )
