"""What a model remembers of its solve. ``model.history`` lists the fields that are set."""

from dataclasses import dataclass, fields, replace
from typing import Self

from qmdask.base.arrays import Array
from qmdask.base.record import Record


@dataclass(frozen=True, kw_only=True)
class Notes:
    """What the searches of a solve found along the way. All errors are relative.

    Attributes:
        objective: ‖residual‖² + γ‖W‖² after each greedy step, or each alternating round.
        gamma_grid, gamma_error: the values of γ that were tried, and their held-out errors.
        selection_gamma: (1,) the γ that chose the modes.
        features_error: (2,) the held-out errors of the paper's map and of a kernel, if compared.
        r_grid, r_error: the dimensions that a search for ``tol`` tried, and their held-out errors.
        held_out_error: its last entry is the model's, and any others lead up to it.
        held_out_pod_error, held_out_mean_error: (1,) those of POD and of the mean alone.
        held_out_error_by_r: (r,) that of the first 1, …, r basis vectors, with weights refitted.
        held_out_pod_error_by_r: that of the first 1, 2, … modes, up to all that a fold has.
        held_out_neighbour_error: (1,) that of linear interpolation between training snapshots,
            for the held-out ones that lie between two of them in time.
        held_out_full_quadratic_error: (1,) that of the full quadratic map, as an alternative.
        later_error, later_pod_error: (1,) on the last quarter of each run, the errors of a model
            like this one and of POD, if both are fitted to the rest.
        held_out_snapshots: columns of the training data, unless validation data judged.
        run_starts: the first column of each training run.
    """

    objective: Array | None = None
    gamma_grid: Array | None = None
    gamma_error: Array | None = None
    selection_gamma: Array | None = None
    features_error: Array | None = None
    r_grid: Array | None = None
    r_error: Array | None = None
    held_out_error: Array | None = None
    held_out_pod_error: Array | None = None
    held_out_mean_error: Array | None = None
    held_out_error_by_r: Array | None = None
    held_out_pod_error_by_r: Array | None = None
    held_out_neighbour_error: Array | None = None
    held_out_full_quadratic_error: Array | None = None
    later_error: Array | None = None
    later_pod_error: Array | None = None
    held_out_snapshots: Array | None = None
    run_starts: Array | None = None

    def __or__(self, newer: "Notes") -> Self:
        return replace(self, **Record.of(**vars(newer)).arrays)

    @property
    def verdict(self) -> tuple[float, ...] | None:
        """The held-out errors of the model, of POD and of the mean, if all three are known."""
        errors = self.held_out_error, self.held_out_pod_error, self.held_out_mean_error
        known = tuple(float(one[-1]) for one in errors if one is not None)
        return known if len(known) == len(errors) else None

    @property
    def pod_modes(self) -> int | None:
        """The fewest POD modes that reach the model's held-out error, if that is known."""
        if self.held_out_error is None or (pod := self.held_out_pod_error_by_r) is None:
            return None
        # All modes together hold the manifold, so only round-off or a sample can leave them behind.
        return min(len(pod), 1 + int((pod > self.held_out_error[-1] * (1 + 1e-6)).sum()))


@dataclass(frozen=True, kw_only=True)
class History(Notes):
    """The notes of a solve, and the diagnostics of its result.

    Attributes:
        training_error, validation_error: errors of the first 1, …, r basis vectors, with weights
            refitted at the model's γ. The last entry is that of the model itself.
        pod_error, lower_bound: (r,) POD's training error, and the least of any manifold.
        correlation: of the features with the first min(p, ρ − r) modes outside the basis.
        training_error_by_variable: an estimate for each of several variables, relative to its own
            size about the origin. NaN for one that does not vary.
        training_z: the first six coordinates of each training snapshot.
        training_times: the times of those snapshots, if they are numbers.
    """

    training_error: Array
    pod_error: Array
    training_error_by_variable: Array | None = None
    training_z: Array | None = None
    validation_error: Array | None = None
    lower_bound: Array | None = None
    correlation: Array | None = None
    training_times: Array | None = None

    def to_record(self) -> Record:
        return Record.of(**vars(self)).prefixed("history_")

    @classmethod
    def from_record(cls, record: Record) -> "History":
        arrays = record.under("history_")
        return cls(**{one.name: arrays[one.name] for one in fields(cls) if one.name in arrays})
