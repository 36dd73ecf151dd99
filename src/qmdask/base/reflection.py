"""The orthogonal factor of a tall matrix, in a form that is applied by products on all cores."""

from dataclasses import dataclass

import numpy as np

from qmdask.base import cores, lapack
from qmdask.base.arrays import Array


@dataclass(frozen=True)
class Reflection:
    """The (m, m) orthogonal Q = I − Y·T·Yᵀ that takes an (m, q) matrix to its ``triangle``."""

    y: Array
    t: Array
    triangle: Array

    @classmethod
    def of(cls, matrix: Array) -> "Reflection":
        """By LAPACK's recursive QR, which keeps its speed beyond the cache. m ≥ q."""
        y, q = np.array(matrix, order="F"), matrix.shape[1]
        t = lapack.reflect(y, q)
        triangle, y[:q] = np.triu(y[:q]), np.tril(y[:q], -1) + np.eye(q)
        return cls(y, np.triu(t), triangle)

    def basis(self, columns: slice | None = None) -> Array:
        """Some columns of Q: by default the first q, which span the matrix."""
        columns = columns or slice(len(self.t))
        basis = cores.matmul(self.y, -self.t @ self.y[columns].T)
        basis[columns] += np.eye(basis.shape[1])
        return basis

    def coordinates(self, columns: Array) -> Array:
        """Qᵀ·columns for (m, k) columns. The first q rows are their parts in the matrix's span."""
        along = cores.matmul(self.t.T, cores.matmul(self.y.T, columns))
        by_columns = abs(columns.strides[0]) < abs(columns.strides[1])  # the result follows them
        out = cores.matmul(along.T, self.y.T).T if by_columns else cores.matmul(self.y, along)
        return np.subtract(columns, out, out=out)
