"""``features="kernel"``: a feature map made from the training coordinates.

The features are h(z) = L⁻¹·κ(centres, z), where L·Lᵀ = κ(centres, centres). So ‖W‖ is the norm
of the correction in the kernel's own space, and the usual ridge problem is kernel ridge regression.
A pivoted Cholesky factorisation finds the centres and L together, and needs no k × k matrix.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Literal

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist, pdist

from qmdask.base.arrays import Array, evenly, squares
from qmdask.base.checks import Count, UpTo
from qmdask.base.record import EXTENDED_FORMAT, FORMAT, Record
from qmdask.core.solve.features import NO_FEATURES, QUADRATIC, FeatureMap

MOST_CENTRES = 1000  # each is a column of W, and their triangle costs the cube
Function = Literal["matern", "gaussian"]
Scaling = Literal["none", "std"]
# Takes squared distances to the kernel's values, and to their derivatives in those squares.
_Profile = Callable[[Array], tuple[Array, Array]]

_CANDIDATES = 4  # snapshots that are looked at for each centre
_ROUND_OFF = 1e-14  # of κ(z, z) = 1: a smaller pivot is noise
_QUADRATIC_WEIGHT = 100.0  # so that the ridge shrinks the quadratic features less than the kernel's


def _gaussian(squared: Array) -> tuple[Array, Array]:
    value = np.exp(-np.minimum(squared, 1000) / 2)  # subnormal numbers are slow
    return value, -value / 2


def matern(squared: Array) -> tuple[Array, Array]:
    t = np.minimum(np.sqrt(5 * squared), 500)
    decay = np.exp(-t)
    return (1 + t + t**2 / 3) * decay, -5 / 6 * (1 + t) * decay


_FUNCTIONS: dict[str, _Profile] = {"matern": matern, "gaussian": _gaussian}


@dataclass(frozen=True)
class Kernel:
    """The choices behind a `KernelMap`, none of which has units. None leaves one to the search.

    Attributes:
        function: a key of `_FUNCTIONS`.
        width: a multiple of the median distance between training snapshots.
        scaling: "std" divides each coordinate by its root mean square.
        quadratic: whether the quadratic features follow those of the centres.
        centres: the most that there may be.
    """

    function: Function | None = None
    width: Annotated[float, UpTo(1e6)] | None = None
    scaling: Scaling | None = None
    quadratic: bool | None = None
    centres: Count = MOST_CENTRES

    def describe(self, centres: str = "") -> str:
        text = f"{self.function}, width {self.width:.3g}{centres}"
        text += ", scaled coordinates" * (self.scaling == "std")
        return text + ", and the quadratic ones" * bool(self.quadratic)

    def fitted(self, z: Array, gamma: float = 0.0) -> "KernelMap":
        """The map for training coordinates (r, k), without the centres that γ would silence."""
        assert self.function is not None
        assert self.width is not None
        k = z.shape[1]
        columns, share = evenly(k, _CANDIDATES * max(self.centres, MOST_CENTRES))
        lengths = np.sqrt(squares(z) / k) if self.scaling == "std" else np.ones(len(z))
        lengths[lengths == 0] = 1
        lengths *= self.width * (_median_distance(z.T / lengths) or 1.0)
        points = z.T[columns] / lengths
        function, enough = _FUNCTIONS[self.function], gamma * share / 10
        pivots, triangle, slack = _pivoted_cholesky(points, function, self.centres, enough)
        centres = z.T[columns[pivots]]
        radius = float(np.sqrt(squares(z.T).max()))
        return KernelMap(self, centres, lengths, triangle, radius, slack)


@dataclass(frozen=True, eq=False)
class KernelMap(FeatureMap):
    """A `FeatureMap` for one model's coordinates.

    Attributes:
        centres: (m, r).
        lengths: (r,) what each coordinate is divided by before distances are taken.
        triangle: L, (m, m).
        radius: the largest norm of the training coordinates.
        slack: what the features may leave of κ(z, z) at a snapshot that is nothing new.
    """

    choice: Kernel
    centres: Array
    lengths: Array
    triangle: Array
    radius: float
    slack: float
    name = "kernel"

    def to_record(self, r: int = 0) -> Record:
        arrays = Record.of(centres=self.centres, lengths=self.lengths, triangle=self.triangle)
        arrays |= Record.of(limits=np.array([self.radius, self.slack]))
        settings = {"features": self.name, "kernel": asdict(self.settled)}
        return Record({FORMAT: EXTENDED_FORMAT, "settings": settings}) | arrays.prefixed("kernel_")

    @classmethod
    def from_record(cls, record: Record, choice: Kernel | None = None) -> "KernelMap":
        """The stored map. Pass its ``choice`` if the record's settings do not hold that."""
        arrays = record.under("kernel_")
        radius, slack = arrays.pop("limits").tolist()
        choice = choice or Kernel(**record.attributes["settings"]["kernel"])
        return cls(choice, radius=radius, slack=slack, **arrays)

    def exported(self, r: int) -> dict[str, Array]:
        return (QUADRATIC if self.choice.quadratic else NO_FEATURES).exported(r) | {
            "product_scale": np.array(_QUADRATIC_WEIGHT / self.radius**2),
            "kernel_function": np.array(self.choice.function),
            "kernel_centres": self.centres,
            "kernel_lengths": self.lengths,
            "kernel_triangle": self.triangle,
        }

    def describe(self) -> str:
        return f"kernel: {self.choice.describe(f', {len(self.centres)} centres')}"

    def fitted_to(self, values: Array, z: Array, gamma: float = 0.0) -> "KernelMap":
        other = self.settled.fitted(z, gamma)
        return replace(other, slack=max(other.slack, self.slack))

    @property
    def settled(self) -> Kernel:
        """The choices that give this map again."""
        return replace(self.choice, centres=len(self.centres))

    def size(self, r: int) -> int:
        return len(self.centres) + bool(self.choice.quadratic) * QUADRATIC.size(r)

    def values(self, z: Array) -> Array:
        h = self._whitened(self._function(z)[0])
        if not self.choice.quadratic:
            return h
        return np.vstack([h, _QUADRATIC_WEIGHT * QUADRATIC.values(z / self.radius)])

    def jacobian(self, z: Array) -> Array:
        offsets = (z.T - self.centres[:, None]) / self.lengths  # (m, k, r)
        slopes = self._function(z)[1][..., None] * offsets * (2 / self.lengths)
        slopes = self._whitened(slopes.reshape(len(slopes), -1)).reshape(slopes.shape)
        slopes = slopes.transpose(1, 0, 2)
        if not self.choice.quadratic:
            return slopes
        rest = QUADRATIC.jacobian(z / self.radius) * (_QUADRATIC_WEIGHT / self.radius)
        return np.concatenate([slopes, rest], axis=1)

    def unexplained(self, h: Array) -> Array:
        """(k,) what features (p, k) leave of κ(z, z) = 1. Far from the centres, that is all."""
        return np.maximum(1 - squares(h[: len(self.centres)].T), 0)

    def novelty(self, z: Array, h: Array, leverage: Array, gamma: float) -> Array:
        """The leverage of h, which vanishes far from the centres, made whole.

        What is unexplained belongs to features that no training snapshot has, so its leverage is
        that over γ. Where γ is large, the distance from the origin tells instead.
        """
        leverage = leverage + self.unexplained(h) / max(gamma, self.slack)
        return np.maximum(leverage, squares(z.T / self.radius))

    def _function(self, z: Array) -> tuple[Array, Array]:
        squared = cdist(self.centres / self.lengths, z.T / self.lengths, "sqeuclidean")
        return _FUNCTIONS[str(self.choice.function)](squared)

    def _whitened(self, columns: Array) -> Array:
        return linalg.solve_triangular(self.triangle, columns, lower=True, check_finite=False)


def _median_distance(points: Array) -> float:
    """The median distance between distinct points (k, r), from a sample of them."""
    distances = pdist(points[evenly(len(points), 500)[0]])
    distances = distances[distances > 1e-12 * np.abs(points).max()]  # repeats differ by round-off
    return float(np.median(distances) if distances.size else np.abs(points).max())


def _pivoted_cholesky(
    points: Array, function: _Profile, most: int, enough: float
) -> tuple[list[int], Array, float]:
    """Take the point that the others explain least, until all that is left sums to ``enough``.

    Returns the pivots, their triangle, and the most that is left at any point.
    """
    rows, left = np.empty((min(most, len(points)), len(points))), np.ones(len(points))
    pivots: list[int] = []
    for j, row in enumerate(rows):
        i = int(np.argmax(left))
        if j and (left[i] <= _ROUND_OFF or left.sum() <= enough):
            break
        row[:] = function(squares(points - points[i]))[0] - rows[:j, i] @ rows[:j]
        row /= np.sqrt(left[i])
        row[i] = np.sqrt(left[i])
        left -= row**2
        left[i] = 0
        pivots.append(i)
    return pivots, np.tril(rows[: len(pivots), pivots].T), max(float(left.max()), _ROUND_OFF)
