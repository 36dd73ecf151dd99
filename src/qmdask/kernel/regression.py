"""Ridge regression between small vectors, and the choice of its terms by leave-one-out errors."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import get_args

import numpy as np

from qmdask.base.arrays import Array, batches, evenly, squares
from qmdask.base.record import Record
from qmdask.core.solve.features import QUADRATIC
from qmdask.core.solve.holdout import plainest
from qmdask.core.solve.problem import Distances, Runner
from qmdask.core.solve.ridge import RidgePath
from qmdask.kernel.features import Function, Kernel, KernelMap, Scaling

# The penalty for each sample, beside terms of size 1. Infinity gives the zero map.
GAMMAS = np.append(np.inf, 10.0 ** np.arange(-1, -16, -1))

SPARED = 100.0  # linear terms are multiplied by this beside others, so the ridge shrinks them less
_WIDTHS = [2.0**power for power in range(3, -5, -1)]  # in median distances, smoothest first
_MOST_SAMPLES = 2000  # that the search looks at


@dataclass(frozen=True)
class Form:
    """Which terms a regression has. None of them has units.

    Attributes:
        degree: the degree of the polynomial terms, up to 2. With 0 there are none.
    """

    degree: int
    kernel: Kernel | None = None

    def __str__(self) -> str:
        if self.kernel is None:
            return "linear" if self.degree == 1 else "quadratic"
        return f"kernel: {self.kernel.describe()}" + ", and linear terms" * self.degree

    def terms(self, x: Array) -> "Terms":
        shift, spread = x.mean(axis=1), x.std(axis=1)
        kernel = self.kernel.fitted(x - shift[:, None]) if self.kernel else None
        return Terms(self, shift, np.where(spread > 0, spread, 1.0), kernel)


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a regression on samples with this (d,) mean and spread."""

    form: Form
    shift: Array
    spread: Array
    kernel: KernelMap | None

    def values(self, x: Array) -> Array:
        x = x - self.shift[:, None]
        scaled, degree = x / self.spread[:, None], self.form.degree
        parts = [self.kernel.values(x)] if self.kernel else []
        if degree == 2:
            parts.append(QUADRATIC.values(scaled))
        if degree:
            parts.append(np.vstack([np.ones(x.shape[1]), scaled]) * (SPARED if parts else 1))
        return np.vstack(parts)

    def times(self, units: Array) -> "Terms":
        """The terms that give the same values for inputs multiplied by (d,) ``units``."""
        if kernel := self.kernel:
            kernel = replace(kernel, centres=kernel.centres * units, lengths=kernel.lengths * units)
        return Terms(self.form, self.shift * units, self.spread * units, kernel)

    def to_record(self) -> Record:
        arrays = Record.of(shift=self.shift, spread=self.spread).arrays
        kernel = self.kernel.to_record().arrays if self.kernel else {}
        form = asdict(Form(self.form.degree, self.form.kernel))
        return Record({"form": form}, {**arrays, **kernel}).prefixed("map_")

    @classmethod
    def from_record(cls, record: Record) -> "Terms":
        meta, own = record.attributes["form"], Record({}, record.under("map_"))
        form = Form(meta["degree"], meta["kernel"] and Kernel(**meta["kernel"]))
        kernel = KernelMap.from_record(own, form.kernel) if form.kernel else None
        return cls(form, own["shift"], own["spread"], kernel)


@dataclass(frozen=True, eq=False)
class Regression:
    """The map x ↦ coefficients·terms(x)."""

    terms: Terms
    coefficients: Array
    gamma: float

    def __call__(self, x: Array) -> Array:
        parts = batches(x.shape[1], self.coefficients.shape[1])
        return np.hstack([self.coefficients @ self.terms.values(x[:, part]) for part in parts])

    def __str__(self) -> str:
        if self.gamma == np.inf:
            return "zero, since no other did better on held-out snapshots"
        return f"{self.terms.form}, with ridge parameter {self.gamma:.0e}"

    def to_record(self) -> Record:
        own = Record.of(map_coefficients=self.coefficients, map_gamma=np.array([self.gamma]))
        return self.terms.to_record() | own

    @classmethod
    def from_record(cls, record: Record, terms: Terms) -> "Regression":
        return cls(terms, record["map_coefficients"], float(record["map_gamma"][0]))


class RegressionPath:
    """The regressions of y (r, k) on the terms of x (d, k) at every γ, which counts per sample."""

    def __init__(self, terms: Terms, x: Array, y: Array) -> None:
        self.terms, self._y = terms, y
        self._path = RidgePath.of(self.terms.values(x), y)

    def at(self, gamma: float) -> Regression:
        return Regression(self.terms, self._path.weights(gamma * self._y.shape[1]), gamma)

    def left_out(self, gamma: float) -> Array:
        """(r, k) each sample as the regression on all the others gives it."""
        right, fitted = self._path.right, self._path.fitted
        lost = 1 / (1 + self._path.singular**2 / (gamma * len(right)))
        residual, freedom = (fitted * lost) @ right.T, right**2 @ lost
        if right.shape[1] < len(right):  # otherwise these differences are round-off
            residual += self._y - fitted @ right.T
            freedom += np.maximum(1 - squares(right), 0)
        return self._y - residual / freedom


def interpolating_forms(scaling: Scaling) -> list[Form]:
    """The linear form, and then that with each kernel, smoothest first."""
    kernels = [Kernel(f, width, scaling, False) for f in get_args(Function) for width in _WIDTHS]
    return [Form(1), *(Form(1, kernel) for kernel in kernels)]


def best_interpolation(
    x: Array, z: Array, distances: Distances, runner: Runner
) -> tuple[Regression, Array]:
    """The map from (d, k) inputs to (r, k) coordinates, and its leave-one-out predictions.

    Candidates are judged by their decoded error, since a weak coordinate may matter the most.
    """
    forms = interpolating_forms("std")
    price = partial(_left_out_errors, x, z, distances, evenly(x.shape[1], _MOST_SAMPLES)[0])
    errors = np.sqrt(runner.map(price, forms))
    form = plainest(errors.min(axis=1))
    gamma = float(GAMMAS[plainest(errors[form], best=errors.min())])
    path = RegressionPath(forms[form].terms(x), x, z)
    return path.at(gamma), path.left_out(gamma)


def _left_out_errors(
    x: Array, z: Array, distances: Distances, columns: Array, form: Form
) -> list[float]:
    path = RegressionPath(form.terms(x[:, columns]), x[:, columns], z[:, columns])
    return [distances.squared(path.left_out(gamma), columns) for gamma in GAMMAS]
