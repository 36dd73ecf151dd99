"""Encoding snapshots with a model, and measuring how well they come back."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmdask.arrays import Array
from qmdask.blockwise.encoding import Pairing
from qmdask.blockwise.rows import Rows
from qmdask.errors import InputError
from qmdask.job.inputs import require_same_kind
from qmdask.job.plan import fitting_blocks
from qmdask.job.scratch import row_blocked
from qmdask.job.workers import Capacity
from qmdask.location import Location, PathLike
from qmdask.reduced.encoders import gauss_newton
from qmdask.reduced.features import FeatureMap
from qmdask.snapshots import open_like
from qmdask.storage.model import ModelInfo


@dataclass(frozen=True)
class Evaluation:
    """Snapshots beside a model. ``single`` says that one came without a time axis."""

    pairing: Pairing
    gram: Array
    features: FeatureMap
    single: bool

    def encode(self, method: str, iterations: int = 20, tolerance: float = 1e-12) -> Array:
        if method == "linear":
            # VᵀV is the identity up to u·σ₁/σⱼ, which shows where V holds very weak modes.
            return np.linalg.solve(self.gram, self.pairing.inner_products())
        r = len(self.gram)
        parts = np.split(self.pairing.triangle(), [r, r + self.features.size(r)], axis=1)
        basis, weights, targets = parts
        start = np.linalg.solve(self.gram, basis.T @ targets)
        return gauss_newton(
            basis,
            weights,
            self.features,
            targets,
            start,
            iterations=iterations,
            tolerance=tolerance,
        )

    def relative_error(self, z: Array, centered: bool, weighted: bool) -> float:
        coefficients = np.vstack([z, self.features.values(z)])
        error, norm = self.pairing.squared_error(coefficients, centered, weighted)
        if norm == 0:
            raise InputError(
                f"The snapshots are all {'the mean' if centered else 'zero'}, so an error "
                f"relative to them is not defined. Try centered={not centered}."
            )
        return math.sqrt(error / norm)


@contextmanager
def evaluating(
    data: Any, info: ModelInfo, rows: Rows, features: FeatureMap, scratch: PathLike | None
) -> Iterator[Evaluation]:
    """Open the data against a model, staged if its chunks call for that."""
    snapshots, single = open_like(data, info.layout)
    require_same_kind(snapshots, rows.dtype, "given")
    row_bytes = max(rows.dtype.itemsize * snapshots.shape[1], rows.row_bytes)
    blocking, _ = fitting_blocks(snapshots, row_bytes, Capacity.current())
    place = None if scratch is None else Location.of(scratch)
    with row_blocked([snapshots], blocking.rows, place) as (readable,):
        yield Evaluation(Pairing(readable, rows, blocking), info.gram, features, single)
