"""What a model is worth after its last snapshot, estimated from a fit to the start of each run."""

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import EPS, evenly, is_centred, squares, thin_svd
from qmdask.core.solve.history import Notes
from qmdask.core.solve.holdout import Fold, Holdout, most_alike, relative, tail_length
from qmdask.core.solve.judging import fit_like
from qmdask.core.solve.problem import Chart, Coordinates, Solution
from qmdask.core.solve.ridge import without
from qmdask.core.solve.runs import DistinctRuns
from qmdask.core.solve.scoring import squared_error
from qmdask.core.solve.tuning import trial_snapshots

_SPAN = 2  # times the modes that the solution reaches, within which the start's own are sought


def later_errors(solution: Solution, training: Coordinates, holdout: Holdout) -> Notes:
    """The errors of the solution's like and of POD on the last quarter of each run.

    Both are fitted to the rest. To keep that cheap there is no new selection: the basis is those
    modes of the rest whose courses in time are the most like the solution's own.
    """
    if holdout.kind == "tail":  # the held-out error is this one
        return Notes()
    runs = holdout.runs or DistinctRuns.of(training)
    if not runs.are_in_time(training):
        return Notes()
    r, features = solution.r, solution.features
    fold = _tail_fold(training, runs, trial_snapshots(r, features))
    values, held = fold.training.values, fold.held
    span = _SPAN * (np.flatnonzero(solution.basis.any(axis=1))[-1] + 1 + r)
    modes, sizes, courses = thin_svd(values[:span])
    modes = np.pad(modes, ((0, len(values) - len(modes)), (0, 0)))
    if (rank := np.sum(sizes > 16 * EPS * sizes[0])) < r:
        return Notes()
    basis = modes[:, :r]
    pod = squares(without(basis, held.values)).sum() + held.outside.sum()
    if solution.indices is None or solution.indices.max() >= r:
        basis = modes[:, most_alike(solution.basis.T @ values, courses[:rank])]
    chart = Chart(basis, features.fitted_to(values, basis.T @ values, solution.gamma))
    own = squared_error(fit_like(solution, fold, chart), held)
    return Notes(
        later_error=relative(np.array([own]), [held]),
        later_pod_error=relative(np.array([pod]), [held]),
    )


def _tail_fold(training: Coordinates, runs: DistinctRuns, most: int) -> Fold:
    """At most so many snapshots of the runs' starts and of their ends, in the modes of all."""
    ends = [np.split(run, [len(run) - tail_length(run)]) for run in runs.members]
    first, last = map(np.concatenate, zip(*ends, strict=True))
    (few, share), (fewer, _) = evenly(len(first), most), evenly(len(last), most)
    parts = cores.each(training.take, (first[few], last[fewer]))
    mean = parts[0].values.mean(axis=1, keepdims=True) * is_centred(training.values)
    for part in parts:
        np.subtract(part.values, mean, out=part.values)
    return Fold(parts[0], parts[1], share=share)
