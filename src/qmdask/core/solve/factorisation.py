"""A QR factorisation of the ridge problem that grows by one mode at a time."""

import numpy as np
from scipy import linalg

from qmdask.base import cores
from qmdask.base.arrays import Array, batches, squares
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.regressors import Regressors
from qmdask.core.solve.ridge import damping

_PANEL = 2**18  # floats of the residual that a core projects at a time


class Factorisation:
    """The ridge problem of the modes chosen so far, transposed so that features are rows.

    A row has k entries for the snapshots, then one for each feature's penalty.
    """

    def __init__(self, values: Array, gamma: float, capacity: int) -> None:
        rank, self.k = values.shape
        self.gamma = gamma
        self.chosen: list[int] = []
        self.left = squares(values)  # (ρ,) each row's share of the objective
        self.size, self.width = 0, self.k + capacity
        self._basis = np.zeros((capacity, self.width))
        self._residual = np.zeros((rank, self.width))
        self._residual[:, : self.k] = values

    @property
    def basis(self) -> Array:
        """(p, k + p) orthonormal rows that span [H, √γ·I]."""
        return self._basis[: self.size, : self.k + self.size]

    @property
    def residual(self) -> Array:
        """(ρ, k + p), whose squared norm is the objective."""
        return self._residual[:, : self.k + self.size]

    def objective_with(self, modes: int | Array, h: Array) -> float:
        """The objective if ``modes`` were added, and with them the features h (a, k)."""
        new = self._directions(h)
        rows = self._residual[:, : new.shape[1]]
        panels = (rows[part] for part in batches(len(rows), new.shape[1], _PANEL))
        left = cores.each(lambda panel: squares(panel - (panel @ new.T) @ new), panels)
        return float(np.delete(np.concatenate(left), modes).sum())

    def add(self, mode: int, h: Array) -> tuple[Array, Array]:
        """Add a mode, and with it the features h (a, k).

        Returns the new rows of the basis (a, k + p), and what they fit of the residual (ρ, a).
        """
        self.chosen.append(mode)
        self.residual[mode] = 0
        return self.add_features(h)

    def add_features(self, h: Array) -> tuple[Array, Array]:
        """`add` without a mode."""
        new = self._directions(h)
        self.size += len(new)
        self.basis[self.size - len(new) :] = new
        residual, fitted = self.residual, np.empty((len(self.left), len(new)))

        def project(part: slice) -> None:
            fitted[part] = residual[part] @ new.T
            residual[part] -= fitted[part] @ new
            self.left[part] = squares(residual[part])

        cores.each(project, batches(len(residual), new.shape[1], _PANEL))
        return new, fitted

    def project_out(self, rows: Array, passes: int) -> None:
        """Take the basis out of (m, a, k + p) rows, which are features padded with zeros."""
        flat = rows.reshape(-1, rows.shape[2])
        for _ in range(passes):
            cores.subtract_product(flat, cores.matmul(flat, self.basis.T), self.basis)

    def _directions(self, h: Array) -> Array:
        """(a, k + p + a) orthonormal rows that h adds to the basis."""
        basis = self.basis
        new = np.hstack([h, np.zeros((len(h), self.size)), np.diag(damping(h, self.gamma))])
        # Twice, since normalising nearly dependent rows magnifies what one projection leaves.
        for _ in range(2 if self.size else 1):
            shared = new[:, : basis.shape[1]]
            cores.subtract_product(shared, cores.matmul(shared, basis.T), basis)
            new = linalg.qr(new.T, mode="economic", overwrite_a=True, check_finite=False)[0].T
        return new


def objective_of(
    values: Array, modes: Array, features: FeatureMap | Regressors, gamma: float
) -> float:
    """The paper's J′ for one set of modes, at its best weights."""
    h = features.values(values[modes])
    return Factorisation(values, gamma, len(h)).objective_with(modes, h)
