"""``gaps=``: points that are missing in only some snapshots are left out, or filled in time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import Any, Literal

import dask.array as da
import numpy as np

from qmdask.base import engine
from qmdask.base.arrays import Array, digest
from qmdask.base.boxes import Box
from qmdask.base.timeline import elapsed
from qmdask.errors import InputError, warn
from qmdask.snapshots.formats.catalog import Derived, Entry
from qmdask.snapshots.formats.objects import DaskArray, InMemory, entry_of
from qmdask.snapshots.matrix.copying import would_reread
from qmdask.snapshots.matrix.patchwork import ArrayRows, Patchwork
from qmdask.snapshots.snapshots import Snapshots

Gaps = Literal["mask", "interpolate"]


def without_gaps(snapshots: Snapshots, gaps: Gaps) -> Snapshots:
    """The snapshots with NaN only at points that are NaN in all of them. It takes one pass."""
    (n, k), timeline, matrix = snapshots.shape, snapshots.timeline, snapshots.matrix
    edges = np.append(timeline.run_starts, k)
    missing = da.isnan(snapshots.to_dask())
    by_run = da.stack([missing[:, a:b].all(axis=1) for a, b in pairwise(edges)]).any(axis=0)
    counting = engine.task("count gaps", _both, missing.sum(axis=1), by_run)
    [(counts, hopeless)] = engine.compute([counting], "count gaps")
    masked = counts > 0 if gaps == "mask" else hopeless
    if not (counts % k).any():
        return snapshots

    clock = np.arange(k) if timeline.times is None else elapsed(timeline.times)
    steps = (np.diff(clock[a:b]) for a, b in pairwise(edges))
    if gaps == "interpolate" and any((one < 0).any() and (one > 0).any() for one in steps):
        raise InputError(
            f"gaps='interpolate' needs each run of {snapshots.description} in the order of its "
            "times. Sort the snapshots with snapshots[:, columns], and open those with gaps=."
        )
    filling = _Filling(np.packbits(masked), edges, clock if gaps == "interpolate" else None)
    _report(snapshots.description, gaps, counts, masked, k)
    fingerprint = digest(snapshots.fingerprint(), gaps)
    if any(isinstance(one, DaskArray | InMemory) for one in matrix.containers):
        rows = snapshots.to_dask().rechunk({0: "auto", 1: -1}, method="tasks")
        lazy = rows.map_blocks(filling.of_block, dtype=matrix.dtype)
        entry = entry_of(lazy, snapshots.description)
    else:
        filled = _Filled(snapshots, filling, fingerprint)
        chunks = n if filled.read_whole else matrix.chunk_rows, matrix.chunk_columns
        entry = Entry(filled, "", (n, k), matrix.dtype, chunks)
    whole = Patchwork.of([ArrayRows.of(entry, time=(1,))])
    return replace(snapshots, matrix=whole, known_fingerprint=fingerprint)


def _both(*arrays: Array) -> tuple[Array, ...]:
    return arrays


def _report(source: str, gaps: Gaps, counts: Array, masked: Array, k: int) -> None:
    rows, lost = np.count_nonzero(counts < k), np.count_nonzero(masked & (counts < k))
    if masked.all():
        other = "Pass gaps='interpolate', or leave" if gaps == "mask" else "Leave"
        raise InputError(
            f"gaps={gaps!r} would leave no point of {source}. {other} out the snapshots that lack "
            "the most."
        )
    left_out = f"leaves out {lost:,} of the {rows:,} values in each snapshot ({lost / rows:.1%})"
    if gaps == "mask" and lost:
        warn(f"gaps='mask' {left_out}, which are missing in some snapshots of {source}.")
    elif (filled := counts[~masked].sum()) or lost:
        also = f" It {left_out}, which a whole run lacks." * bool(lost)
        warn(
            f"gaps='interpolate' fills {filled:,} of the {rows * k:,} values of {source} "
            f"({filled / (rows * k):.1%}).{also}"
        )


@dataclass(frozen=True, eq=False)
class _Filling:
    """What to do with the gaps.

    Attributes:
        masked: a bit for each row that is left out.
        edges: the first snapshot of each run, and then k.
        clock: (k,) the times to interpolate in, or None if no gap is left after masking.
    """

    masked: Array
    edges: Array
    clock: Array | None

    def of_block(self, block: Array, block_info: Any = None) -> Array:
        rows = slice(*block_info[0]["array-location"][0]) if block_info else slice(0, len(block))
        return self.applied(lambda columns: block[:, columns], rows, slice(0, block.shape[1]))

    def applied(self, read: Callable[[slice], Array], rows: slice, columns: slice) -> Array:
        """A tile without gaps. ``read`` gives these rows of any range of columns."""
        masked = np.unpackbits(self.masked, count=rows.stop)[rows].astype(bool)
        tile = np.array(read(columns))
        for run in starmap(range, pairwise(self.edges)):
            own = range(max(run.start, columns.start), min(run.stop, columns.stop))
            if self.clock is None or not own:
                continue
            part = tile[:, own.start - columns.start :][:, : len(own)]
            gappy = np.flatnonzero(np.isnan(part).any(axis=1) & ~masked)
            known, start = _with_ends(part[gappy], own, run, lambda more, i=gappy: read(more)[i])
            filled = _interpolated(known, self.clock[start:])
            part[gappy] = filled[:, own.start - start :][:, : len(own)]
        tile[masked] = np.nan
        return tile


def _with_ends(
    values: Array, own: range, run: range, read: Callable[..., Array]
) -> tuple[Array, int]:
    """Some columns of a run, with as many beside them as end every gap, and their first."""
    low, high = own.start, own.stop
    while low > run.start and np.isnan(values[:, : own.start - low + 1]).all(axis=1).any():
        low, edge = max(run.start, 2 * low - own.start - 1), low
        values = np.hstack([read(slice(low, edge)), values])
    while high < run.stop and np.isnan(values[:, own.stop - low - 1 :]).all(axis=1).any():
        high, edge = min(run.stop, 2 * high - own.stop + 1), high
        values = np.hstack([values, read(slice(edge, high))])
    return values, low


def _interpolated(values: Array, clock: Array) -> Array:
    """Each NaN on the line between its row's nearest values. At an end, the nearest one holds."""
    gaps, k = np.isnan(values), values.shape[1]
    rows, columns = np.nonzero(gaps)
    before = np.maximum.accumulate(np.where(gaps, -1, np.arange(k)), axis=1)[gaps]
    after = np.minimum.accumulate(np.where(gaps, k, np.arange(k))[:, ::-1], axis=1)[:, ::-1][gaps]
    before, after = np.where(before < 0, after, before), np.where(after == k, before, after)
    wait = clock[after] - clock[before]
    share = np.clip((clock[columns] - clock[before]) / np.where(wait, wait, np.inf), 0, 1)
    values[gaps] = (1 - share) * values[rows, before] + share * values[rows, after]
    return values


class _Filled(Derived):
    """A matrix in files, which each task fills as it reads."""

    def __init__(self, snapshots: Snapshots, filling: _Filling, fingerprint: str) -> None:
        self._matrix, self._filling, self._fingerprint = snapshots.matrix, filling, fingerprint
        super().__init__(snapshots.description, snapshots.shape, self._matrix.containers)
        self.read_whole = would_reread(self._matrix, self.shape[0] // 3 or 1)

    def __getitem__(self, box: Box) -> Array:
        rows, columns = box[0], slice(box[1].start, box[1].stop)
        tile = self._filling.applied(lambda own: self._matrix.read(rows, own), rows, columns)
        return tile[:, :: box[1].step]

    def stamp(self) -> object:
        return self._fingerprint
