"""The runs that a time step is learnt from: what drives them, their breaks and their splits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.core.solve.holdout import MOST_RUN_FOLDS, whole_runs
from qmdask.core.solve.problem import Coordinates
from qmdask.core.solve.runs import SAME, Runs, seams
from qmdask.errors import InputError
from qmdask.kernel.regression import TermKinds
from qmdask.rom.driven import Dependence, StepForm
from qmdask.rom.inputs import Inputs
from qmdask.rom.parameters import Parameters, open_runs, open_study
from qmdask.rom.stepping import RolloutSplit
from qmdask.snapshots import Layout, Snapshots
from qmdask.snapshots.finding import is_list

_FEWEST_STEPS = 4  # so that a quarter of them can judge what the rest have taught


@dataclass(frozen=True)
class TrainingRuns:
    """Snapshots, the columns of each of their runs, and what drives those.

    Attributes:
        parameters: a column for each run.
        inputs: a column for each snapshot.
    """

    snapshots: Snapshots
    runs: list[Array]
    parameters: Parameters | None
    inputs: Inputs

    @classmethod
    def open(cls, data: Any, parameters: Any, inputs: Any, layout: Layout) -> "TrainingRuns":
        given = None
        if parameters is None:
            snapshots = open_runs(data, layout, len(inputs) if is_list(inputs) else 0)
        else:
            snapshots, given = open_study(data, parameters, layout)
        runs, k = snapshots.timeline.runs(), snapshots.shape[1]
        if given and given.values.shape[1] == k:  # a row for each snapshot
            starts = np.union1d(
                [run[0] for run in runs], 1 + np.flatnonzero(np.diff(given.settings))
            )
            if 2 * len(starts) > k:
                raise InputError(
                    "The parameters change from one snapshot to the next. Give what varies in time "
                    "as inputs=, and a row of parameters for each run."
                )
            runs = np.split(np.arange(k), starts[1:])
            given = Parameters(given.values[:, starts], given.names)
        found = Inputs.of_runs(inputs, runs)
        found.require_varying(runs)
        return cls(snapshots, runs, given, found)

    @property
    def drive(self) -> Array:
        """The inputs of each snapshot, and below them the parameters that vary between runs."""
        if (given := self.parameters) is None:
            return self.inputs.values
        lengths = [len(run) for run in self.runs]
        return np.vstack([self.inputs.values, given.varying(given.values).repeat(lengths, axis=1)])

    def variants(self) -> list[StepForm]:
        """The linear step with each dependence on the parameters that held-out runs can judge."""
        if (given := self.parameters) is None:
            return [StepForm(TermKinds(1), len(self.inputs))]
        values = given.varying(given.values)
        kinds: list[Dependence] = ["linear"]
        if (values > 0).all():
            kinds.append("reciprocal")
        if given.settings.max() > 2 * len(values):  # a fold has more settings than μ has terms
            kinds.append("quadratic")
        kinds.append("none")  # last, so that it wins only if it is clearly better
        return [StepForm(TermKinds(1), len(self.inputs), len(values), kind) for kind in kinds]

    def broken(self, encoded: Coordinates, gaps: Array) -> tuple[list[Array], list[Array]]:
        """The runs, and the stretches within them in which each snapshot leads to the next.

        A jump in the coordinates ends a stretch, unless an input changes there. In data without
        labels, parameters or inputs it also ends a run.
        """
        every, jumps = np.arange(self.snapshots.shape[1]), seams(encoded)
        changes = np.append(False, np.diff(self.inputs.values).any(axis=0))
        jumps = jumps[~changes[jumps - 1]].astype(int)
        starts = np.array([run[0] for run in self.runs[1:]], int)
        if not (starts.size or self.inputs):
            starts = np.setdiff1d(jumps, gaps)
        stretches = np.split(every, np.union1d(np.union1d(starts, jumps), gaps))
        return np.split(every, starts), [one for one in stretches if len(one) > 1]

    def has_several(self, z: Array, runs: list[Array]) -> bool:
        """Whether there are three different runs or more, so that two can predict another."""
        return bool(self.parameters) or len(_without_repeats(z, runs)) > 2

    def splits(
        self, z: Array, runs: list[Array], stretches: list[Array], holdout: str
    ) -> list[RolloutSplit]:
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
        if self.parameters:
            folds = [held for own in self.parameters.folds() for held in own[:MOST_RUN_FOLDS]]
            groups = [np.concatenate([runs[i] for i in held]) for held in folds]
        elif len(distinct := _without_repeats(z, runs if len(runs) > 1 else stretches)) > 1:
            firsts = Runs(np.arange(z.shape[1]), [own[0] for own in distinct])
            groups = [
                np.concatenate([run for own in distinct if own[0][0] in held for run in own])
                for held in whole_runs(z, firsts)
            ]
        else:
            groups = []
        splits = [RolloutSplit.holding(held, stretches) for held in groups]
        if not (splits := [one for one in splits if one.fitted and one.held]):
            raise InputError(
                "holdout='runs' needs several runs that differ. Give a list of them, or use 'tail'."
            )
        return splits


def _without_repeats(z: Array, runs: list[Array]) -> list[list[Array]]:
    """The runs in groups, each of one run and those that repeat it for as long as both last."""
    groups: list[list[Array]] = []
    for run in runs:
        tolerance = SAME * np.linalg.norm(np.diff(z[:, run])) / np.sqrt(len(run))
        for group in groups:
            n = min(len(run), len(group[0]))
            if np.linalg.norm(z[:, run[:n]] - z[:, group[0][:n]]) <= tolerance * np.sqrt(n):
                group.append(run)
                break
        else:
            groups.append([run])
    return groups
