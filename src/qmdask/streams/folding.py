"""Folding buffered snapshots into the combinations that a stream keeps: an incremental SVD."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from qmdask.base.arrays import EPS, TINY, Array, squares, thin_svd
from qmdask.base.blas import one_blas_thread
from qmdask.base.record import Record
from qmdask.base.workers import Capacity
from qmdask.core.passes.blocking import fitting_blocks
from qmdask.core.passes.centring import Centring
from qmdask.core.passes.modes import noise_floor
from qmdask.core.passes.scaling import Scaling
from qmdask.core.passes.tsqr import factor_rows
from qmdask.storage.arrays import StoredArray
from qmdask.storage.groups import create_tall, write_record
from qmdask.streams.blocks import StreamBlock, StreamBlocks, StreamSnapshots
from qmdask.streams.state import Buffered, Group, State
from qmdask.version import __version__

_SKETCH = 8  # columns that tell how far what was discarded lies within later modes


def folded_in(state: State, folder: str, most: int) -> State:
    """The state with its first ``most`` buffered snapshots folded in, by a fit's two passes."""
    train, options, group = state.snapshots(most), state.contents.options, state.location / folder
    w, dtype = train.shape[1], np.result_type(train.dtype, np.float64)
    blocking, _ = fitting_blocks(train, dtype.itemsize * w, Capacity.current(), 64 * w * w)
    centring = Centring(train.layout.bare(), True, train.inner_product)
    scaling = Scaling.of(train.scale, centring.layout, train.inner_product)
    matrix = StreamBlocks(train, None, centring, blocking, scaling=scaling)
    whole = factor_rows(matrix)
    with one_blas_thread():
        _, values, right = thin_svd(whole.factor)
        values[values <= max(noise_floor(whole.factor, whole.sums), 16 * EPS * values[0])] = 0
        lost, right = float(whole.sums["lost"]), right * (values > 0)[:, None]
        q = _columns_to_keep(values, lost, options.rank, options.tol)
        kept, cut = right[:q].T, right[q : np.count_nonzero(values)].T
        small = _small_arrays(state, train, kept, cut * values[q : q + cut.shape[1]], lost)

    specs = {"factor": blocking.spec(dtype, q), "mean": blocking.spec(dtype)}
    specs |= {"lost": blocking.spec(np.dtype(float)), "sketch": blocking.spec(dtype, _SKETCH)}
    seeded = np.random.default_rng(len(train.timeline))
    gaussian = seeded.standard_normal((cut.shape[1], _SKETCH)) / math.sqrt(_SKETCH)
    group.require_space(sum(spec.nbytes for spec in specs.values()), "the stream's next state")
    tall = create_tall(group, specs)
    write = partial(_fold_block, kept=kept, cut=cut, gaussian=gaussian, tall=tall)
    matrix.map("fold", write).run(blocking.spans)
    for array in tall.values():
        array.require_written()
    share = small["discarded"].sum() / max(values @ values + lost, TINY)
    record = Record({"qmdask_version": __version__, "discarded_energy": float(share)}) | small
    write_record(group, record, tall)
    state.groups[folder] = Group(record, tall)
    left = _without_first(state.contents.batches, most)
    return state.changed(state=folder, batches=left, files=[])


def _columns_to_keep(values: Array, lost: float, rank: int, tol: float | None) -> int:
    """How many combinations ``rank`` and ``tol`` allow: at least one, even of constant data."""
    tails = np.cumsum(values[::-1] ** 2)[::-1]
    spare = max((tol or 0) ** 2 * (tails[0] + lost) - lost, 0)
    return int(np.clip(np.count_nonzero(tails > spare), 1, rank))


def _small_arrays(
    state: State, train: StreamSnapshots, kept: Array, cut: Array, lost: float
) -> Record:
    """The arrays of the next state that have an entry for each snapshot, or for each file.

    Args:
        kept, cut: right singular vectors. Those that are cut are times their singular values.
        lost: the squared norm that earlier folds discarded.
    """
    assert state.roster is not None
    mixing, before = train.mixing(about_mean=True), train.discarded
    discarded = squares(mixing @ cut)
    discarded[: len(before)] += before * (lost / (before.sum() or 1))
    own = Record.of(right=mixing @ kept, discarded=discarded, files=np.array(state.files, "u8"))
    return own | state.roster[: len(mixing)].to_record()


def _without_first(batches: Sequence[Buffered], count: int) -> list[Buffered]:
    """The buffer without its first ``count`` snapshots."""
    left = []
    for batch in batches:
        if count < len(batch.columns):
            left.append(Buffered(batch.folder, batch.columns[count:], batch.roster[count:]))
        count = max(count - len(batch.columns), 0)
    return left


def _fold_block(
    block: StreamBlock, kept: Array, cut: Array, gaussian: Array, tall: Mapping[str, StoredArray]
) -> None:
    """Write the block's rows of the next state. ``kept`` and ``cut`` are right singular vectors."""
    rest = block.values @ cut
    tall["factor"][block.span] = block.values @ kept
    tall["lost"][block.span] = block.lost + np.vecdot(rest, rest).real
    tall["sketch"][block.span] = rest @ gaussian + (0 if block.sketch is None else block.sketch)
    tall["mean"][block.span] = np.where(block.masked, np.nan, block.mean)
