"""The terms of a time step that may also depend on inputs u and parameters μ.

To the terms of z they add u, and (1, z, u) times each term of μ. In a step that varies
``throughout``, each term of μ also multiplies the nonlinear terms of z.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.record import FORMAT, STUDY_FORMAT, VARYING_STEP_FORMAT, Record
from qmdask.kernel.regression import SPARED, Form, Regression, Terms

# A viscous term is linear in the reciprocal of a Reynolds number. A parameter that only sets a
# run's start has "none".
Dependence = Literal["linear", "reciprocal", "quadratic", "none"]

_DAMPED = 0.3  # the nonlinear terms that vary with μ are times this, so the ridge shrinks them more
_WORDS = {
    "linear": "linear in the parameters",
    "reciprocal": "linear in the parameters' reciprocals",
    "quadratic": "quadratic in the parameters",
    "none": "without the parameters, which made held-out runs worse",
}


@dataclass(frozen=True)
class StepForm(Form):
    """Which terms a step has. Its argument is z, then the ``inputs``, then the ``parameters``."""

    inputs: int = 0
    parameters: int = 0
    dependence: Dependence = "linear"
    throughout: bool = False

    def __str__(self) -> str:
        parts = [super().__str__()]
        if self.inputs:
            parts.append("linear in the inputs")
        if self.parameters:
            parts.append(_WORDS[self.dependence] + (", in all terms" if self.throughout else ""))
        return "; ".join(parts)

    @property
    def is_linear(self) -> bool:
        """Whether the step is linear in z."""
        return self.degree == 1 and self.kernel is None

    @property
    def ignores_parameters(self) -> bool:
        return self.dependence == "none"

    @property
    def varies(self) -> bool:
        """Whether the step depends on parameters."""
        return bool(self.parameters) and not self.ignores_parameters

    def terms(self, x: Array) -> "StepTerms":
        """The terms for (r + q + d, k) samples.

        All coordinates get one spread. Scaled up, the weak ones would drive the strong ones, and
        the step would blow up.
        """
        (z, drive), kernel = self.split(x), self.kernel
        if kernel and self.throughout:  # each centre then gives several terms
            copies = 1 + len(self.of_parameters(drive[self.inputs :]))
            kernel = replace(kernel, centres=kernel.centres // copies)
        own = Form(self.degree, kernel).terms(z)
        common = np.full(len(z), z.std(axis=1).max() or 1.0)
        spread = np.where(np.ptp(drive, axis=1) > 0, drive.std(axis=1), np.inf)
        return StepTerms(self, own.shift, common, own.kernel, drive.mean(axis=1), spread)

    def split(self, x: Array) -> tuple[Array, Array]:
        """z, and below each other the inputs and the parameters or their reciprocals."""
        r = len(x) - self.inputs - self.parameters
        if self.dependence == "reciprocal":
            return x[:r], np.vstack([x[r : r + self.inputs], 1 / x[r + self.inputs :]])
        return x[:r], x[r:]

    def of_parameters(self, mu: Array) -> Array:
        """The terms of (d, k) parameters that are shifted and scaled."""
        if self.dependence == "quadratic":
            return np.vstack([mu, mu**2])
        return mu[:0] if self.ignores_parameters else mu


@dataclass(frozen=True, eq=False)
class StepTerms(Terms):
    """The terms of a `StepForm`, with the mean and the spread of its inputs and parameters."""

    form: StepForm
    drive_shift: Array
    drive_spread: Array

    def values(self, x: Array) -> Array:
        form, (z, drive) = self.form, self.form.split(x)
        own = super().values(z)
        if not len(drive):
            return own
        drive = (drive - self.drive_shift[:, None]) / self.drive_spread[:, None]
        u, mu = drive[: form.inputs], form.of_parameters(drive[form.inputs :])[:, None]
        scaled = (z - self.shift[:, None]) / self.spread[:, None]
        added = np.vstack([u, *(mu * np.vstack([np.ones(x.shape[1]), scaled, u]))])
        nonlinear = own[: len(own) - (1 + len(z)) * (form.degree > 0)]
        varying = _DAMPED * (mu if form.throughout else mu[:0]) * nonlinear
        return np.vstack([own, added if form.is_linear else SPARED * added, *varying])

    def to_record(self) -> Record:
        form, record = self.form, super().to_record()
        if not len(self.drive_shift):
            return record
        drive = {name: getattr(form, name) for name in ("inputs", "parameters", "dependence")}
        arrays = {"drive_shift": self.drive_shift, "drive_spread": self.drive_spread}
        record |= Record({FORMAT: STUDY_FORMAT, "drive": drive}, arrays)
        if form.throughout:
            record |= Record({FORMAT: VARYING_STEP_FORMAT, "drive": {"throughout": True}})
        return record

    @classmethod
    def from_record(cls, record: Record) -> "StepTerms":
        state, drive = Terms.from_record(record), record.attributes.get("drive", {})
        form = StepForm(state.form.degree, state.form.kernel, **drive)
        moments = (record.arrays.get(f"drive_{one}", np.zeros(0)) for one in ("shift", "spread"))
        return cls(form, state.shift, state.spread, state.kernel, *moments)


def form_of(step: Regression) -> StepForm:
    assert isinstance(step.terms, StepTerms)
    return step.terms.form
