"""``features="full-quadratic"``: the paper's products, less their constant and linear trends.

What a basis of modes misses is uncorrelated with 1 and z, but the products zᵢzⱼ are not, and the
paper's W has to carry those parts along. With h(z) = z⊗z − a − B·z, for a and B from least squares,
the fit is that of a complete quadratic polynomial, at the same p.

Data that is not centred gets a = 0. Its manifold then passes through the user's own origin.
"""

from dataclasses import dataclass

import numpy as np

from qmdask.base.arrays import EPS, Array, is_centred, least_squares
from qmdask.base.record import FORMAT, FULL_QUADRATIC_FORMAT, Record
from qmdask.core.solve.features import QUADRATIC, FeatureMap
from qmdask.core.solve.regressors import Regressors


@dataclass(frozen=True, eq=False)
class FullQuadratic(FeatureMap):
    """h(z) = z⊗z − trend·[1; z].

    Attributes:
        trend: (p, 1 + r) [a, B]. None until the map is `fitted_to` coordinates, and counts as zero.
    """

    trend: Array | None = None
    name = "full-quadratic"
    is_quadratic = detrends = True

    def size(self, r: int) -> int:
        return QUADRATIC.size(r)

    def values(self, z: Array) -> Array:
        h = QUADRATIC.values(z)
        if self.trend is not None:
            h -= self.trend[:, 1:] @ z + self.trend[:, :1]
        return h

    def jacobian(self, z: Array) -> Array:
        slopes = QUADRATIC.jacobian(z)
        return slopes if self.trend is None else slopes - self.trend[:, 1:]

    def pullback(self, z: Array, cotangent: Array) -> Array:
        gradient = QUADRATIC.pullback(z, cotangent)
        return gradient if self.trend is None else gradient - self.trend[:, 1:].T @ cotangent

    def fitted_to(self, values: Array, z: Array, gamma: float = 0.0) -> "FullQuadratic":
        terms = np.vstack([np.full(z.shape[1], float(is_centred(values))), z])
        return FullQuadratic(least_squares(QUADRATIC.values(z), terms))

    def regressors(self, values: Array) -> Regressors:
        return _Polynomial(float(np.abs(values[0]).max()), is_centred(values))

    def exported(self, r: int) -> dict[str, Array]:
        return {**QUADRATIC.exported(r), **self.to_record(r).arrays}

    def to_record(self, r: int) -> Record:
        own = Record({FORMAT: FULL_QUADRATIC_FORMAT}) | Record.of(feature_trend=self.trend)
        return super().to_record(r) | own


@dataclass(frozen=True)
class _Polynomial(Regressors):
    """1, z and z⊗z. The first two are 1/ε times as large as the products, so no γ penalises them.

    Attributes:
        unit: the size of the largest coordinate.
        constant: whether 1 is among the terms.
    """

    unit: float
    constant: bool

    def size(self, r: int) -> int:
        return self.constant + r + QUADRATIC.size(r)

    def values(self, z: Array) -> Array:
        affine = np.vstack([np.full((int(self.constant), z.shape[1]), self.unit), z])
        return np.vstack([affine * (self.unit / EPS), QUADRATIC.values(z)])

    def added(self, chosen: Array) -> tuple[Array, Array]:
        powers, cofactors = QUADRATIC.added(chosen)
        linear = np.full(chosen.shape[1], self.unit / EPS)
        return np.append(1, powers), np.vstack([linear, cofactors])


FULL_QUADRATIC = FullQuadratic()
