"""The snapshots that judge a fit, and how their errors decide between candidates."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from qmdask.base import cores
from qmdask.base.arrays import EPS, TINY, Array, batches, evenly, is_centred, squares, thin_svd
from qmdask.base.reflection import Reflection
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.history import Notes
from qmdask.core.solve.problem import Chart, Coordinates, Leak
from qmdask.core.solve.ridge import without
from qmdask.core.solve.runs import DistinctRuns
from qmdask.errors import InputError

_STRIDE = 5  # a fold holds out every fifth snapshot or run
_ENOUGH_SNAPSHOTS = 40  # folds are added until this many have been held out
_ENOUGH_RUNS, MOST_RUN_FOLDS = 8, 3  # likewise for runs; each fold costs a whole fit
_STRETCHES = 4  # neighbours' errors are alike, so noise is measured between whole stretches
_ROUND_OFF = 2e-6  # a share of the squared error that must not decide
_INDEPENDENT = 1e-2  # unit rows whose Gram matrix has no smaller eigenvalue are safe for Cholesky
# A larger model must cut the held-out error below this share of a plainer one's. Its search tries
# more candidates, so a smaller gain may well be the noise of the held-out snapshots.
_WORTHWHILE = 0.97


@dataclass(frozen=True)
class Fold:
    """Snapshots to fit to and snapshots to judge by, both in the modes of the former.

    Attributes:
        columns: where the held-out snapshots stand in the training data, if they are part of it.
        emphasis: how much each of them counts in a choice.
        share: what thinning has left of the snapshots to fit to, and so the factor for γ.
        centred: whether both parts were centred anew, on the mean of the former.
    """

    training: Coordinates
    held: Coordinates
    columns: Array | None = None
    emphasis: Array | float = 1.0
    share: float = 1.0
    centred: bool = False

    def thinned(self, most: int, stay_centred: bool = False) -> "Fold":
        """The same fold with at most ``most`` snapshots to fit to, and as many to judge by.

        Args:
            stay_centred: if the origin is the snapshots' mean, move it to that of the sample.
        """
        sizes = len(self.training.energy), len(self.held.energy)
        if max(sizes) <= most:
            return self
        (fitted, share), (held, _) = (evenly(k, most) for k in sizes)
        emphasis = np.broadcast_to(self.emphasis, sizes[1])[held]
        first, second = self.training.take(fitted), self.held.take(held)
        if stay_centred and is_centred(self.training.values):
            mean = first.values.mean(axis=1, keepdims=True)
            first, second = (replace(one, values=one.values - mean) for one in (first, second))
        return Fold(first, second, None, emphasis, share)

    def like(self, values: Array, modes: Sequence[int]) -> Array:
        """This fold's modes that stand for some modes of all training snapshots (ρ, k)."""
        if self.columns is None or max(modes) == len(modes) - 1:  # or they are the leading ones
            return np.array(modes)
        courses = np.delete(values[list(modes)], self.columns, axis=1)
        return most_alike(courses, self.training.values)


@dataclass(frozen=True)
class Holdout:
    """Folds of one kind: "validation", "interleaved", "runs" or "tail". There may be none.

    Errors that its methods take are squared, and have an entry for each held-out snapshot of each
    fold in turn.
    """

    kind: str
    folds: Sequence[Fold]
    runs: DistinctRuns | None = None

    @classmethod
    def of(
        cls, training: Coordinates, validation: Coordinates | None, kind: str | None
    ) -> "Holdout":
        """The validation data, or else splits of the training data as ``holdout=`` says."""
        if validation is not None:
            return cls("validation", [Fold(training, validation)])
        runs = DistinctRuns.of(training, joined=kind != "runs")
        if kind is None or kind == "auto":
            kind = "runs" if len(runs.members) > 1 else "interleaved"
        if kind == "tail":
            return cls(kind, _tails(training, runs), runs)
        if kind == "runs":
            held = whole_runs(training.values, runs)
        else:
            held = every_fifth(np.concatenate(runs.members))
        folds = cores.each(partial(_split, training), map(runs.with_duplicates, held))
        return cls(kind, folds, runs)

    @property
    def is_validation(self) -> bool:
        """Whether the one fold trains on all snapshots, so that nothing needs a refit."""
        return self.kind == "validation"

    def with_rank(self, r: int) -> "Holdout":
        """The hold-out with only the folds that leave enough to fit r dimensions to."""
        return replace(self, folds=[fold for fold in self.folds if len(fold.training.values) >= r])

    def thinned(self, most: int, stay_centred: bool = False) -> "Holdout":
        return replace(self, folds=[fold.thinned(most, stay_centred) for fold in self.folds])

    def charts(self, modes: Sequence[Array | Sequence[int]], features: FeatureMap) -> list[Chart]:
        """The chart of each fold, given its modes."""
        pairs = zip(self.folds, modes, strict=True)
        return [Chart.of_modes(fold.training.values, own, features) for fold, own in pairs]

    @property
    def notes(self) -> Notes:
        """Which training snapshots were held out."""
        if not self.runs:
            return Notes()
        held = np.concatenate([fold.columns for fold in self.folds if fold.columns is not None])
        return Notes(held_out_snapshots=np.sort(held))

    def score(self, errors: Array) -> float:
        """The sum of the errors, as each counts in a choice."""
        return float(np.nan_to_num(errors @ self._emphasis, nan=np.inf))

    @property
    def _emphasis(self) -> Array:
        parts = (np.broadcast_to(fold.emphasis, fold.held.energy.shape) for fold in self.folds)
        return np.hstack([[], *parts])

    def relative(self, errors: Array | float) -> Array:
        return relative(np.atleast_1d(errors).sum(axis=-1), [fold.held for fold in self.folds])

    def choose(self, errors: Sequence[Array] | Array) -> int:
        """The first candidate that only noise sets apart from the best, so list the plainest first.

        Noise is the standard error of their difference. Where one stretch dominates, that would
        excuse any loss, so it counts for no more than the standard error of the best itself.
        """
        if not self.folds:
            return 0
        with np.errstate(over="ignore", invalid="ignore"):
            weighted = np.array(errors) * self._emphasis
            parts = np.array_split(weighted, min(_STRETCHES, weighted.shape[1]), axis=1)
            sums = np.stack([part.sum(axis=1) for part in parts], axis=1)
            best = sums[np.argmin(np.nan_to_num(sums.sum(axis=1), nan=np.inf))]
            sums, best = sums / (best.sum() or 1), best / (best.sum() or 1)
            noise = np.minimum(_standard_error(sums - best), _standard_error(best))
            # Later times lie further out than the tail does, and call for more caution.
            allowed = noise * (2 if self.kind == "tail" else 1) + _ROUND_OFF
            return int(np.argmax((sums - best).sum(axis=1) <= allowed))


def plainest(errors: Sequence[float] | Array, best: float | None = None) -> int:
    """The place of the first model that is about as good as the best, so list the plainest first.

    Args:
        errors: the relative held-out error of each model, or any multiple of it. Not its square.
        best: the error to measure them by, if it is not the least of these.
    """
    best = np.min(errors) if best is None else best
    return int(np.argmax(_WORTHWHILE * np.asarray(errors) <= best))


def relative(squared: Array | float, data: Sequence[Coordinates]) -> Array:
    """A squared error, summed over ``data``, as a relative error."""
    return np.sqrt(squared / max(sum(part.energy.sum() for part in data), TINY))


def most_alike(courses: Array, rows: Array) -> Array:
    """For each of r time courses (r, k), another one of the ``rows`` (ρ, k) that matches it."""
    sizes = np.maximum(np.outer(squares(courses), squares(rows)), TINY)
    return optimize.linear_sum_assignment((courses @ rows.T) ** 2 / sizes, maximize=True)[1]


def _standard_error(parts: Array) -> Array:
    """The standard error of the sum along the last axis."""
    count = parts.shape[-1]
    return parts.std(axis=-1) * count / np.sqrt(max(count - 1, 1))


def every_fifth(snapshots: Array) -> list[Array]:
    """Folds of every fifth snapshot. The first and last stay in: they would test extrapolation."""
    folds: list[Array] = []
    for first in (2, 4, 1, 3, 5):
        if len(held := snapshots[first:-1:_STRIDE]) and sum(map(len, folds)) < _ENOUGH_SNAPSHOTS:
            folds.append(held)
    return folds


def whole_runs(values: Array, runs: DistinctRuns) -> list[Array]:
    """Folds of whole runs. The two extreme runs stay in, unless there are no others."""
    if len(runs.members) < 2:
        raise InputError(
            "holdout='runs' needs several runs, and these snapshots look like one. Give the runs "
            "along batch_axis= or with times that start again, or use holdout='tail'."
        )
    ordered = runs.from_the_middle(values)
    inner = ordered[:-2] or ordered
    groups = [inner[i::_STRIDE] for i in range(min(len(inner), MOST_RUN_FOLDS))]
    return [np.concatenate(group) for group in groups[: -(-_ENOUGH_RUNS // len(groups[0]))]]


def tail_length(run: Array) -> int:
    return (len(run) + 2) // 4


def _tails(training: Coordinates, runs: DistinctRuns) -> list[Fold]:
    """The last quarter of each run. Its end is the most like later times, and counts the most."""
    emphasis = np.zeros(len(runs.originals))
    for run in runs.members:
        if count := tail_length(run):
            emphasis[run[-count:]] = (np.arange(1, count + 1) / count) ** 2
    emphasis = emphasis[runs.originals]
    held = np.flatnonzero(emphasis)
    return [replace(_split(training, held), emphasis=emphasis[held])] if len(held) else []


def _triangle(values: Array) -> Array:
    """A lower triangle L with L·Lᵀ = values·valuesᵀ, to the round-off of each row."""
    rank, k = values.shape
    if k >= 8 * rank:  # most of many snapshots leave the rows of coordinates almost orthogonal
        gram = values @ values.T
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(gram - np.diag(_INDEPENDENT * gram.diagonal()))
            return np.linalg.cholesky(gram)
    triangle: Any = np.zeros((0, rank))
    for part in batches(k, rank, max(2**21, 4 * rank**2)):
        triangle = np.linalg.qr(np.vstack([triangle, values[:, part].T]), mode="r")
    return triangle.T


def _split(data: Coordinates, held: Array) -> Fold:
    """The fold that holds out some columns. Modes that had seen them would flatter the fit."""
    rest = np.delete(np.arange(data.values.shape[1]), held)
    values = data.values.take(rest, axis=1)
    largest = np.linalg.norm(data.values[0])
    # Data that was left uncentred, or centred on a reference state, keeps its origin.
    centred = is_centred(data.values)
    mean = values.mean(axis=1, keepdims=True) * centred
    values -= mean

    others = data.values[:, held] - mean
    floor, outside = 16 * EPS * largest, data.outside[held]
    turn, leading = _to_leading_modes(values, data.leading, floor), data.leading
    if turn is None:
        modes, singular, _ = thin_svd(_triangle(values))
        modes, leading = modes[:, singular > floor], None
        turn, outside = partial(cores.matmul, modes.T), outside + squares(without(modes, others).T)
    leak = data.leak and Leak(turn(data.leak.directions), data.leak.sizes[held])
    return Fold(
        Coordinates(turn(values), data.outside[rest], data.energy[rest], leading=leading),
        Coordinates(turn(others), outside, data.energy[held], leak=leak),
        held,
        centred=centred,
    )


def _to_leading_modes(
    values: Array, leading: int | None, floor: float
) -> Callable[[Array], Array] | None:
    """The rotation that makes the first rows of a fold's values its modes, and keeps the tail.

    The fold's modes lie almost within the leading ones of all snapshots. One step of subspace
    iteration from there brings them into the span of its own snapshots. None if it has too few.
    """
    if leading is None:
        return None
    modes, singular, _ = thin_svd(_triangle(values[:leading]))
    if np.count_nonzero(singular > floor) < leading:
        return None
    courses = cores.matmul((modes / singular).T, values[:leading])
    beyond = cores.matmul(values[leading:], courses.T) / singular
    return Reflection.of(np.vstack([modes, beyond])).coordinates
