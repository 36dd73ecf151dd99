"""Where time steps back within a run: a restart's steps supersede those that it repeats."""

import numpy as np

from qmdask.base.display import format_count, format_time
from qmdask.errors import doubt, warn
from qmdask.snapshots.snapshots import Snapshots


def without_superseded(snapshots: Snapshots) -> Snapshots:
    """Leave out what restarts have written again. An overlap that may be another run is doubtful.

    A restart goes back by at most half of its run so far, and then beyond where that had stopped.
    """
    timeline, what = snapshots.timeline, snapshots.description
    if (t := timeline.elapsed()) is None or (times := timeline.times) is None:
        return snapshots
    steps, new_piece = np.diff(t), np.diff(timeline.pieces) != 0
    if np.sum(steps > 0) <= 2 * np.sum(steps < 0):  # the snapshots are in no order
        return snapshots
    # A run also begins within one step of the earliest time, give or take rounding.
    one_step = 1.01 * np.maximum(np.median(steps[steps > 0]), np.append(steps[1:], 0))
    starts = 1 + np.flatnonzero(timeline.changes_batch() | ((steps < 0) & (t[1:] <= one_step)))
    is_seam = (steps == 0) & timeline.changes_file() & ~np.any((steps == 0) & ~new_piece)
    kept = np.ones(len(t), bool)
    for run in np.split(np.arange(len(t)), starts):
        for i in run[1:][((steps < 0) | is_seam)[run[:-1]]]:
            before = np.arange(run[0], i)
            last_piece = before[timeline.pieces[before] == timeline.pieces[i - 1]]
            overlaps = new_piece[i - 1] and t[i] >= t[last_piece].min()
            if not (overlaps or t[i] in t[before]):
                continue  # other times, which merely come late
            if 2 * t[i] >= t[run[0]] + t[i - 1] and t[i : run[-1] + 1].max() > t[i - 1]:
                kept[before[t[before] >= t[i]]] = False
                continue
            doubt(
                f"Time steps back in {what}, from {format_time(times[i - 1])} to "
                f"{format_time(times[i])} at snapshot {i}: a restart, or another run. Pass "
                "keep_order=True to take all snapshots, and then pick those that hold."
            )
    if kept.all():
        return snapshots
    warn(
        f"A restart in {what} supersedes {format_count(int(np.sum(~kept)), 'snapshot')}, from time "
        f"{format_time(times[kept.argmin()])} on. Pass keep_order=True to keep them."
    )
    return snapshots[:, kept]
