"""The runs that a time step is learnt from: what drives them, their stretches and their splits."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmdask.base.arrays import Array, squares
from qmdask.core.solve.holdout import MOST_RUN_FOLDS, whole_runs
from qmdask.core.solve.problem import Distances
from qmdask.core.solve.runs import SAME, DistinctRuns, jumps, originals_of, with_runs_found
from qmdask.errors import InputError
from qmdask.rom.clock import EVEN, clock_of, common_step
from qmdask.rom.parameters import Parameters, open_parametric_runs, open_runs
from qmdask.rom.resampling import Encoded
from qmdask.rom.signals import Signals, held_means
from qmdask.rom.step_terms import Dependence, StepForm
from qmdask.rom.stepping import RolloutSplit
from qmdask.snapshots import Layout, Snapshots
from qmdask.snapshots.finding import is_list

_FEWEST_STEPS = 4  # so that a quarter of them can judge what the rest have taught


@dataclass(frozen=True)
class GivenRuns:
    """A user's snapshots, with the parameters of each run and the inputs of each snapshot.

    Attributes:
        is_step: (k,) whether a snapshot follows the one before by one step of ``dt``.
        is_even: (k,) whether its run keeps to such steps, and so needs no resampling.
    """

    snapshots: Snapshots
    parameters: Parameters | None
    inputs: Signals
    dt: float
    is_step: Array
    is_even: Array

    @classmethod
    def open(
        cls, data: Any, dt: float | None, parameters: Any, inputs: Any, layout: Layout
    ) -> "GivenRuns":
        if parameters is None and is_list(inputs):
            data = open_runs(data, layout, len(inputs))
        snapshots, given = open_parametric_runs(data, parameters, layout)
        timeline = snapshots.timeline
        dt, is_step, is_even = common_step(timeline, dt)
        signals = Signals.of_runs(inputs, timeline, dt)
        signals.require_varying(timeline.runs)
        return cls(snapshots, given, signals, dt, is_step, is_even)

    def evenly_spaced(self, z: Array, distances: Distances) -> "TrainingRuns":
        """The runs at steps of dt, given their (r, k) coordinates.

        A jump in those ends a stretch, unless an input changes there. In data without labels or
        inputs it also begins a run.
        """
        timeline, inputs = self.snapshots.timeline, self.inputs.values
        clock = clock_of(timeline, self.dt).astype(float)
        changes = np.append(False, np.diff(inputs).any(axis=0))
        ends = jumps(distances.targets, timeline)
        gaps = np.flatnonzero(np.where(self.is_even, ~self.is_step, np.diff(clock, prepend=0) < 0))
        if not (self.inputs or np.isin(ends, gaps).any()):
            timeline = with_runs_found(timeline, distances.targets)
        starts = np.unique(np.concatenate([timeline.run_starts, ends[~changes[ends - 1]], gaps]))
        pieces = np.split(np.arange(len(clock)), starts[1:])
        times = [clock[one] if self.is_even[one[0]] else self._grid(clock[one]) for one in pieces]
        name_of = replace(self.snapshots, timeline=timeline).name_of_run
        encoded, moved = Encoded(z, clock, distances).at(pieces, times, name_of)
        pairs = zip(pieces, times, strict=True)
        held = np.hstack([held_means(clock[one], inputs[:, one], own) for one, own in pairs])

        lengths, owners = np.array([*map(len, times)]), timeline.run_numbers[starts]
        if idle := np.setdiff1d(owners, owners[lengths > 1]).tolist():
            raise InputError(
                f"No snapshot of {name_of(timeline.run_starts[idle[0]])} follows another by a step "
                f"of {self.dt:g}, so nothing can be learnt from it. Leave it out, or check its "
                "times."
            )
        stretches = np.split(np.arange(lengths.sum()), lengths.cumsum()[:-1])
        resampled = len(np.unique(owners[moved | ~self.is_even[starts]]))
        return TrainingRuns(
            encoded,
            owners.repeat(lengths),
            [one for one in stretches if len(one) > 1],
            self.parameters,
            replace(self.inputs, values=held),
            resampled,
        )

    def _grid(self, times: Array) -> Array:
        return times[0] + self.dt * np.arange(int((times[-1] - times[0]) / self.dt + 1 + EVEN))


@dataclass(frozen=True)
class TrainingRuns:
    """Snapshots at even steps.

    Attributes:
        run_numbers: (k,) the run of each.
        stretches: the columns within runs in which each snapshot leads to the next.
        resampled: how many runs had other times.
    """

    encoded: Encoded
    run_numbers: Array
    stretches: list[Array]
    parameters: Parameters | None
    inputs: Signals
    resampled: int

    @property
    def runs(self) -> list[Array]:
        return np.split(
            np.arange(len(self.run_numbers)), np.bincount(self.run_numbers).cumsum()[:-1]
        )

    @property
    def drive(self) -> Array:
        """The inputs of each snapshot, and below them the parameters that vary between runs."""
        if (given := self.parameters) is None:
            return self.inputs.values
        return np.vstack([self.inputs.values, given.varying(given.values)[:, self.run_numbers]])

    @property
    def shared_start(self) -> bool:
        """Whether all runs begin with the same state."""
        z = self.encoded.z
        firsts = z[:, [run[0] for run in self.runs]]
        return bool(np.abs(firsts - z[:, :1]).max() <= SAME * z.std(axis=1).max())

    def variants(self) -> list[StepForm]:
        """The linear step with each dependence on the parameters that held-out runs can judge."""
        plain = StepForm(1, inputs=len(self.inputs))
        if (given := self.parameters) is None:
            return [plain]
        values = given.varying(given.values)
        kinds: list[Dependence] = ["linear"]
        if (values > 0).all():
            kinds.append("reciprocal")
        if given.settings.max() > 2 * len(values):  # a fold has more settings than μ has terms
            kinds.append("quadratic")
        kinds.append("none")  # last, so that it wins only if it is clearly better
        return [replace(plain, parameters=len(values), dependence=kind) for kind in kinds]

    def has_several(self) -> bool:
        """Whether there are three different runs or more, so that two can predict another."""
        return bool(self.parameters) or len(_without_repeats(self.encoded.z, self.runs)) > 2

    def splits(self, holdout: str) -> list[RolloutSplit]:
        z, runs, stretches = self.encoded.z, self.runs, self.stretches
        steps = sum(len(one) - 1 for one in stretches)
        if steps < _FEWEST_STEPS or (holdout == "tail" and max(map(len, stretches)) < 3):
            raise InputError(
                f"The data has {steps} steps from one snapshot of a run to the next, which is too "
                "few to learn from and to judge by. Give longer runs, each in order of time."
            )
        if not np.ptp(z, axis=1).all():
            raise InputError("A coordinate never changes in these snapshots. Give the model's own.")
        if holdout == "tail":
            return [RolloutSplit.by_tails(stretches)]
        groups = []
        if self.parameters:
            folds = [held for own in self.parameters.folds() for held in own[:MOST_RUN_FOLDS]]
            groups = [np.concatenate([runs[i] for i in held]) for held in folds]
        elif len(distinct := _without_repeats(z, runs if runs[1:] else stretches)) > 1:
            firsts = DistinctRuns(np.arange(z.shape[1]), [own[0] for own in distinct])
            for held in (set(one.tolist()) for one in whole_runs(z, firsts)):
                groups.append(
                    np.concatenate([x for own in distinct if own[0][0] in held for x in own])
                )
        splits = [RolloutSplit.holding(held, stretches) for held in groups]
        if not (splits := [one for one in splits if one.fitted and one.held]):
            raise InputError(
                "holdout='runs' needs several runs that differ. Give a list of them, or use 'tail'."
            )
        return splits


def _without_repeats(z: Array, runs: list[Array]) -> list[list[Array]]:
    """The runs in groups, each of one run and those that repeat it for as long as both last."""
    originals, shortest = originals_of(z), min(map(len, runs))
    alike = defaultdict[bytes, list[list[Array]]](list)  # only runs that begin alike are compared
    for run in runs:
        groups = alike[originals[run[:shortest]].tobytes()]
        if (group := next((one for one in groups if _repeats(z, run, one[0])), None)) is None:
            groups.append(group := [])
        group.append(run)
    return sorted((one for groups in alike.values() for one in groups), key=lambda one: one[0][0])


def _repeats(z: Array, run: Array, other: Array) -> bool:
    n, step = min(len(run), len(other)), squares(np.diff(z[:, run])).sum() / len(run)
    return bool(squares(z[:, run[:n]] - z[:, other[:n]]).sum() <= SAME**2 * step * n)
