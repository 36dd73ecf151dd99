"""What goes into a solve, and what comes out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from qmdask.arrays import Array
from qmdask.timeline import Timeline

if TYPE_CHECKING:
    from qmdask.reduced.kernel import KernelMap


@dataclass(frozen=True)
class Coordinates:
    """Centred snapshots, written in the ρ left singular vectors U of the training data.

    Attributes:
        values: (ρ, k). For the training data the rows are orthogonal, with norms σ₁ ≥ σ₂ ≥ ….
        outside: (k,) squared norm of each snapshot's part outside the span of U.
        energy: (k,) squared norm of each snapshot before centring. A relative error is the
            root of a squared error over the sum of these.
        timeline: what their source says of their order, if that is known.
    """

    values: Array
    outside: Array
    energy: Array
    timeline: Timeline | None = None

    def take(self, columns: Array) -> "Coordinates":
        return Coordinates(self.values[:, columns], self.outside[columns], self.energy[columns])


@dataclass(frozen=True)
class Solution:
    """A manifold in the coordinates of U: V = U·basis and W = U·weights.

    Attributes:
        basis: (ρ, r) with orthonormal columns.
        weights: (ρ, p), orthogonal to ``basis``. POD has p = 0.
        gamma: the ridge parameter; infinite where W = 0.
        indices: (r,) the chosen modes in order, or None if the basis mixes modes.
        history: named numeric arrays that tell how the solve went. They are stored with the model.
        held_out_error: the relative one, if a search has measured it along the way.
        kernel: the feature map, if the solve has made one.
        sensor_z: the (r, k) training coordinates, if sensors give them. Nothing is orthogonal then.
    """

    basis: Array
    weights: Array
    gamma: float
    indices: Array | None = None
    history: Mapping[str, Array] = field(default_factory=dict)
    held_out_error: float | None = None
    kernel: "KernelMap | None" = None
    sensor_z: Array | None = None

    def noting(self, history: Mapping[str, Array], error: float | None = None) -> "Solution":
        """With more history, and perhaps its held-out error."""
        error = self.held_out_error if error is None else error
        return replace(self, history={**self.history, **history}, held_out_error=error)


def _map_here(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


def _stay_quiet(stage: str, done: int, total: int) -> None:
    """Report nothing."""


@dataclass(frozen=True)
class Runner:
    """How a solve spreads independent work and reports progress, without knowing of Dask.

    Attributes:
        map: applies a picklable function to each item, perhaps on other machines.
        report: called with a stage's name, the steps done and the most that it may take.
    """

    map: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]] = _map_here
    report: Callable[[str, int, int], None] = _stay_quiet
