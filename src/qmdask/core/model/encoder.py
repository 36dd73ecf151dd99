"""How a model finds the coordinates of snapshots."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmdask.base.arrays import Array, squares
from qmdask.base.record import Record
from qmdask.core.passes.comparison import Comparison
from qmdask.core.passes.metric import Metric
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.gauss_newton import EncoderName, gauss_newton
from qmdask.core.solve.novelty import remainders
from qmdask.core.solve.problem import Decoder, Distances


@dataclass(frozen=True)
class Encoded:
    """(r, k) coordinates, those of the linear encoder, and the (k,) squared norms outside V."""

    z: Array
    linear: Array
    remainders: Array


class Encoder:
    """The paper's encoders, which project whole snapshots. Another kind overrides all of this.

    Attributes:
        advice: what a user can do when coordinates lie far outside the training data.
    """

    advice = (
        "Add snapshots like these to the training data, or fit again and let such snapshots judge "
        "γ: by validation=, with holdout='tail' for later times, or with holdout='runs' for other "
        "runs."
    )

    def encode(
        self, data: Comparison, gram: Array, features: FeatureMap, method: EncoderName, **stop: Any
    ) -> Encoded:
        """The coordinates of the data, in one pass. ``stop`` is for `gauss_newton`."""
        if method == "linear":
            # VᵀV is the identity up to u·σ₁/σⱼ, which shows where V holds very weak modes.
            products, energy = data.inner_products()
            z = np.linalg.solve(gram, products)
            return Encoded(z, z, remainders(energy, z))
        linear, small = distances_to(data, gram, features)
        z = gauss_newton(small.decoder, small.targets, linear, **stop)
        return Encoded(z, linear, remainders(squares(small.targets.T) + small.outside, linear))

    def as_lifted(self, z: Array, gram: Array, products: Array) -> Array:
        """Training coordinates z as the lifted model finds them, given VᵀV and Vᵀ(S − mean)."""
        return np.linalg.solve(gram, products)

    def rows_of_matrix(self, span: slice, model: Mapping[str, Array], gram: Array) -> Array:
        """Some rows of the (n, r) E with z = Re(Eᵀ(s − mean)), from those of V and the metric."""
        return Metric.of(model).apply(model["basis"].conj() @ np.linalg.inv(gram).T)

    def exported(self) -> dict[str, Array]:
        """What an export holds of this encoder beside E."""
        return {}

    def to_record(self) -> Record:
        return Record()


def distances_to(data: Comparison, gram: Array, features: FeatureMap) -> tuple[Array, Distances]:
    """In one pass, the data's (r, k) linear coordinates and the means to judge any others."""
    triangle, centred, raw = data.triangle()
    basis, columns, targets = np.split(triangle, [len(gram), -len(raw)], axis=1)
    decoder = Decoder(basis, data.weights.expanded(columns), features)
    small = Distances(decoder, targets, remainders(centred, targets), raw)
    return np.linalg.solve(gram, basis.T @ targets), small
