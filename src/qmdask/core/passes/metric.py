"""The inner product of a model, on some of its rows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qmdask.base.arrays import Array, batches, real_rows, squares


@dataclass(frozen=True)
class Metric:
    """⟨a, b⟩ = Re(aᴴ·D·b) on m rows. Its methods take arrays of shape (m,) or (m, k).

    Attributes:
        weights: (m,) the diagonal of D, or None if all rows count alike.
    """

    weights: Array | None = None

    @classmethod
    def of(cls, rows: Mapping[str, Array]) -> "Metric":
        """The metric of some rows of a model's arrays."""
        return cls(rows.get("metric"))

    def __getitem__(self, rows: slice) -> "Metric":
        return self if self.weights is None else Metric(self.weights[rows])

    def apply(self, values: Array) -> Array:
        """D·values. Without weights, that is ``values`` itself."""
        return values if self.weights is None else (values.T * self.weights).T

    def root(self, values: Array) -> Array:
        """√D·values. Without weights, that is ``values`` itself."""
        return values if self.weights is None else (values.T * np.sqrt(self.weights)).T

    def plain(self, values: Array, overwrite: bool = False) -> Array:
        """Real values whose plain inner products are those of ``values`` in this metric.

        Imaginary parts become rows of their own. The result may be ``values`` itself.
        """
        if overwrite and self.weights is not None:  # new memory costs more than the product
            return real_rows(np.multiply(values.T, np.sqrt(self.weights), out=values.T).T)
        return real_rows(self.root(values))

    def squares(self, values: Array) -> Array:
        """(k,) the squared norm of each column of (m, k) values."""
        if self.weights is None:
            return squares(real_rows(values).T)
        total = np.zeros(values.shape[1])
        for rows in batches(len(values), values.shape[1], 2**17):  # within the cache
            total += squares(self[rows].plain(values[rows]).T)
        return total
