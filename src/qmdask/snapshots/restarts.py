"""Where time steps back within a run: a restart's steps supersede those that it repeats."""

import numpy as np

from qmdask.base.arrays import batches
from qmdask.base.display import format_count, format_time
from qmdask.errors import doubt, warn
from qmdask.snapshots.snapshots import Snapshots


def without_superseded(snapshots: Snapshots, listed: bool) -> Snapshots:
    """Leave out what restarts have written again. An overlap that may be another run is doubtful.

    A restart goes back by at most half of its run so far, and then beyond where that had stopped.
    A source that the user has ``listed`` is a run of its own, unless its values show a restart.
    """
    timeline, what = snapshots.timeline, snapshots.description
    if (t := timeline.elapsed()) is None or (times := timeline.times) is None:
        return snapshots
    steps, new_piece = np.diff(t), np.diff(timeline.pieces) != 0
    if np.sum(steps > 0) <= 2 * np.sum(steps < 0):  # the snapshots are in no order
        return snapshots
    # A run surely begins within one step of the earliest time, give or take rounding.
    one_step = 1.01 * np.maximum(np.median(steps[steps > 0]), np.append(steps[1:], 0))
    starts = 1 + np.flatnonzero(timeline.changes_batch() | ((steps < 0) & (t[1:] <= one_step)))
    is_seam = (steps == 0) & timeline.changes_file() & ~np.any((steps == 0) & ~new_piece)
    kept, may_be_run = np.ones(len(t), bool), listed & timeline.changes_file() & (steps < 0)
    for run in np.split(np.arange(len(t)), starts):
        first = run[0]
        for i in run[1:][((steps < 0) | is_seam)[run[:-1]]]:
            before = np.arange(first, i)
            last_piece = before[timeline.pieces[before] == timeline.pieces[i - 1]]
            overlaps = new_piece[i - 1] and t[i] >= t[last_piece].min()
            goes_on = 2 * t[i] >= t[first] + t[i - 1] and t[i : run[-1] + 1].max() > t[i - 1]
            twin = before[np.argmin(np.abs(t[before] - t[i]))]
            if may_be_run[i - 1] and not (overlaps and goes_on and _are_alike(snapshots, twin, i)):
                first = i
            elif not (overlaps or t[i] == t[twin]):
                continue  # other times, which merely come late
            elif goes_on:
                kept[before[t[before] >= t[i]]] = False
            else:
                doubt(
                    f"Time steps back in {what}, from {format_time(times[i - 1])} to "
                    f"{format_time(times[i])} at snapshot {i}: a restart, or another run. List the "
                    "runs, or pass keep_order=True to take all snapshots and pick those that hold."
                )
    if kept.all():
        return snapshots
    warn(
        f"A restart in {what} supersedes {format_count(int(np.sum(~kept)), 'snapshot')}, from time "
        f"{format_time(times[kept.argmin()])} on. Pass keep_order=True to keep them."
    )
    return snapshots[:, kept]


def _are_alike(snapshots: Snapshots, earlier: int, later: int) -> bool:
    """Whether two snapshots differ by less than the later one changes in two steps."""
    matrix = snapshots[:, [earlier, later, later + 1]].matrix
    parts = (matrix.read(rows, slice(0, 3)) for rows in batches(*matrix.shape))
    apart, step = np.sum([np.nansum(np.abs(np.diff(one)) ** 2, axis=0) for one in parts], axis=0)
    return bool(apart <= 2**2 * step)
