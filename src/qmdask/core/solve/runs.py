"""What the values of snapshots say of their runs: where they jump, and which ones repeat."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from qmdask.base.arrays import Array, batches, least_squares, squares
from qmdask.base.timeline import Timeline
from qmdask.core.solve.problem import Coordinates

SAME = 0.02  # of the median step: a restart from a rounded checkpoint is no exact copy
_SEARCHED_MODES = 8  # distances in these are lower bounds, and few enough for a tree
_WINDOW = 3  # steps on each side that a jump is compared with, and the length of a shortest run
_JUMP = 3.0  # times the steps beside it
_JUMP_AT_SEAM = 1.5  # will do between two files or objects
_JUMP_BACK = 1.1  # will do where the data goes back to where the last run began
_ONWARD = 0.7  # the cosine with the steps beside it that marks a long step as a gap in one run
_IN_ORDER = 0.5  # the most of their variance that a linear step leaves of snapshots in time
_SAMPLES = 16  # snapshots that stand for a run


def with_runs_found(timeline: Timeline, values: Array) -> Timeline:
    """The timeline, with a run from each jump in (ρ, k) coordinates unless it marks its own."""
    if timeline.marks_runs:
        return timeline
    starts = jumps(values, timeline)
    if starts.size:  # a restart repeats a run up to where it stopped, and then goes on
        starts = starts[~_are_restarts(starts, originals_of(values))]
    return timeline.in_runs(starts)


@dataclass(frozen=True)
class DistinctRuns:
    """The runs of a timeline without the snapshots that repeat others, as a split needs them.

    Attributes:
        originals: (k,) the first snapshot that each one is a duplicate of, or itself.
        members: for each run, its snapshots in order, without the duplicates.
    """

    originals: Array
    members: list[Array]

    @classmethod
    def of(cls, data: Coordinates, joined: bool = True) -> "DistinctRuns":
        """The data's runs. Untimed files that go on from each other count as one, if ``joined``."""
        values, k = data.values, len(data.energy)
        timeline = data.timeline or with_runs_found(Timeline.of(k), values)
        starts, originals = timeline.run_starts[1:], originals_of(values)
        if joined and starts.size and timeline.times is None and not timeline.batched.any():
            go_on = _are_restarts(starts, originals) | [_is_onward(values, i) for i in starts]
            starts = starts[~go_on]
        distinct = np.flatnonzero(originals == np.arange(k))
        runs = np.split(distinct, np.searchsorted(distinct, starts))
        return cls(originals, [run for run in runs if len(run)])

    def with_duplicates(self, snapshots: Array) -> Array:
        return np.flatnonzero(np.isin(self.originals, snapshots))

    def are_in_time(self, data: Coordinates) -> bool:
        """Whether each snapshot follows the one before: by its time, or else by its values."""
        if min(map(len, self.members)) < _WINDOW:
            return False
        if data.timeline and (times := data.timeline.elapsed()) is not None:
            return all((np.diff(times[run]) > 0).all() for run in self.members)
        leading = data.values[: np.clip(len(self.originals) // 8, 1, _SEARCHED_MODES)]
        leading = leading - leading.mean(axis=1, keepdims=True)
        before, after = leading[:, :-1], leading[:, 1:]
        missed = after - least_squares(after, before) @ before
        return bool(squares(missed).sum() < _IN_ORDER * squares(after).sum())

    def from_the_middle(self, values: Array) -> list[Array]:
        """The runs by their distance from the average run, so that the extremes come last."""
        picks = [run[np.linspace(0, len(run) - 1, _SAMPLES).astype(int)] for run in self.members]
        samples = np.array([values[:, pick].ravel() for pick in picks])
        distances = squares(samples - samples.mean(axis=0))
        # Rounded, so that round-off does not order runs that mirror each other.
        order = np.argsort(np.round(distances / (distances.max() or 1), 9), kind="stable")
        return [self.members[i] for i in order]


def _steps(values: Array) -> tuple[Array, float]:
    """The distance from each snapshot to the next, and the median of those that are no repeats."""
    parts = (values[:, part.start : part.stop + 1] for part in batches(*values.shape[::-1]))
    steps = np.concatenate([np.sqrt(squares(np.diff(part).T)) for part in parts])
    moving = steps[steps > 1e-6 * steps.max(initial=0)]  # repeats differ by float32's rounding
    return steps, float(np.median(moving)) if moving.size else 0.0


def originals_of(values: Array) -> Array:
    """(k,) for each of (ρ, k) snapshots the first one that it is a duplicate of, or itself."""
    points, originals = values[:_SEARCHED_MODES].T, np.arange(values.shape[1])
    tolerance = SAME * _steps(values)[1]
    tree = KDTree(points)
    nearest = tree.query(points, k=[2], distance_upper_bound=tolerance)[0][:, 0]
    for i in np.flatnonzero(np.isfinite(nearest)):
        if originals[i] == i:
            near = np.array(tree.query_ball_point(points[i], tolerance))
            near = near[(near > i) & (originals[near] == near)]
            originals[near[squares(values[:, near].T - values[:, i]) <= tolerance**2]] = i
    return originals


def jumps(values: Array, timeline: Timeline) -> Array:
    """Where a snapshot lies far from the one before it, as their neighbours' steps measure it."""
    steps, typical = _steps(values)
    if len(steps) < 2 * _WINDOW - 1:
        return np.arange(0)
    before, after = _largest_beside(steps)
    usual = np.sqrt(before) * np.sqrt(after)  # a run may well begin faster than the last one ended
    seam = timeline.changes_file(_WINDOW)
    alone = (steps > _JUMP_BACK * np.maximum(before, after)) & (steps > typical)
    if (t := timeline.elapsed()) is not None:
        waits = np.maximum(np.diff(t), 0)
        pace = np.maximum(*_largest_beside(waits))
        alone &= steps * pace >= _JUMP_BACK * usual * waits  # or a gap in time explains it
    seam &= steps > _JUMP_AT_SEAM * usual
    # One stray snapshot makes two long steps, and is no run.
    far = (steps > _JUMP * usual) & (steps > 1.25 * np.maximum(before, after))
    suspects = seam | alone
    suspects[: _WINDOW - 1] = suspects[1 - _WINDOW :] = False

    starts = [0]
    for i in np.flatnonzero(suspects).tolist():
        # Samples in no order have steps of all lengths.
        smooth = min(steps[i - 2 : i]) > before[i] / 2 and min(steps[i + 1 : i + 3]) > after[i] / 2
        back = smooth and np.linalg.norm(values[:, i + 1] - values[:, starts[-1]]) < steps[i] / 2
        if (seam[i] or back or far[i]) and not _is_onward(values, i + 1):
            starts.append(i + 1)
    return np.array(starts[1:], dtype=int)


def _largest_beside(values: Array) -> tuple[Array, Array]:
    """For each value, the largest of the few before it and of the few after it."""
    largest = sliding_window_view(np.pad(values, _WINDOW), _WINDOW).max(axis=1)
    return largest[: len(values)], largest[_WINDOW + 1 :]


def _is_onward(values: Array, i: int) -> bool:
    """Whether the step to snapshot i goes the way of the steps before and after it."""
    previous, step, following = np.diff(values[:, i - 2 : i + 2]).T
    beside = np.array([previous, following])
    return bool((beside @ step > _ONWARD * np.sqrt(squares(beside) * (step @ step))).all())


def _are_restarts(starts: Array, originals: Array) -> Array:
    """Whether the snapshots from each start repeat those before it, up to the last of them."""
    distinct = np.append(np.flatnonzero(originals == np.arange(len(originals))), len(originals))
    ends = distinct[np.searchsorted(distinct, starts)]
    pairs = zip(starts, ends, strict=True)
    return np.array([originals[start - 1] in originals[start:end] for start, end in pairs])
