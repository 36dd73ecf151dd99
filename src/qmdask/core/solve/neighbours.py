"""The plainest rival of a manifold between its own snapshots: a straight line in time."""

import numpy as np

from qmdask.base.arrays import TINY, Array, batches, squares
from qmdask.base.timeline import Timeline
from qmdask.core.solve.holdout import Holdout
from qmdask.core.solve.problem import Coordinates

# Each (3, m): held-out snapshots and the training ones before and after, as columns and as times.
_Triples = tuple[Array, Array]


def neighbour_error(training: Coordinates, holdout: Holdout) -> Array | None:
    """(1,) the relative error of interpolating held-out snapshots between their two neighbours.

    It is None unless most of them lie between two training snapshots of one run.
    """
    if holdout.kind not in ("interleaved", "validation"):
        return None
    if holdout.is_validation:
        held = holdout.folds[0].held
        columns, times = _of_validation(training, held)
    else:
        held, (columns, times) = training, _of_interleaved(training, holdout)
    between = (times[1] < times[0]) & (times[0] < times[2])
    if 2 * between.sum() < sum(len(fold.held.energy) for fold in holdout.folds):
        return None
    (own, before, after), (now, start, end) = columns[:, between], times[:, between]
    squared, share = held.outside[own].sum(), (now - start) / (end - start)
    for part in batches(len(own), len(training.values)):
        first, second = training.values[:, before[part]], training.values[:, after[part]]
        squared += squares(held.values[:, own[part]] - first - share[part] * (second - first)).sum()
    return np.sqrt([squared / max(held.energy[own].sum(), TINY)])


def _of_interleaved(training: Coordinates, holdout: Holdout) -> _Triples:
    """Snapshots without times count as evenly spaced."""
    assert holdout.runs
    columns = np.hstack([[run[1:-1], run[:-2], run[2:]] for run in holdout.runs.members])
    columns = columns[:, np.isin(columns[0], np.asarray(holdout.notes.held_out_snapshots))]
    times = training.timeline.elapsed() if training.timeline else None
    return columns, columns if times is None else times[columns]


def _of_validation(training: Coordinates, held: Coordinates) -> _Triples:
    """Only times can place validation snapshots, and only among those of a single run."""
    k, times = len(training.energy), None
    if training.timeline and held.timeline:
        times = Timeline.joining([training.timeline, held.timeline]).elapsed()
    if times is None or not (np.diff(times[:k]) > 0).all():
        return np.zeros((3, 0), int), np.zeros((3, 0))
    after = np.searchsorted(times[:k], times[k:]).clip(1, k - 1)
    columns = np.array([np.arange(len(after)), after - 1, after])
    return columns, np.array([times[k:], times[after - 1], times[after]])
