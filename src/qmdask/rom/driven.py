"""The terms of a time step that also depends on inputs u and parameters μ.

To the terms of z they add u, and (1, z, u) times each term of μ. So the linear part of the step
varies with μ, and any other part does not.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.record import FORMAT, STUDY_FORMAT, Record
from qmdask.kernel.regression import SPARED, AnyTerms, TermKinds, Terms

# A viscous term is linear in the reciprocal of a Reynolds number. A parameter that only sets a
# run's start has "none".
Dependence = Literal["linear", "reciprocal", "quadratic", "none"]

_WORDS = {
    "linear": "linear in the parameters",
    "reciprocal": "linear in the parameters' reciprocals",
    "quadratic": "quadratic in the parameters",
    "none": "without the parameters, which made held-out runs worse",
}


@dataclass(frozen=True)
class StepForm:
    """Which terms a step has. Its argument is z, then the ``inputs``, then the ``parameters``."""

    state: TermKinds
    inputs: int = 0
    parameters: int = 0
    dependence: Dependence = "linear"

    def __str__(self) -> str:
        inputs = "; linear in the inputs" * bool(self.inputs)
        return f"{self.state}{inputs}" + f"; {_WORDS[self.dependence]}" * bool(self.parameters)

    def terms(self, x: Array) -> AnyTerms:
        if not self.inputs + self.parameters:
            return self.state.terms(x)
        z, drive = self.split(x)
        spread = np.where(np.ptp(drive, axis=1) > 0, drive.std(axis=1), np.inf)
        return DrivenTerms(self, self.state.terms(z), drive.mean(axis=1), spread)

    def split(self, x: Array) -> tuple[Array, Array]:
        """z, and below each other the inputs and the parameters or their reciprocals."""
        r = len(x) - self.inputs - self.parameters
        z, u, mu = np.split(x, [r, r + self.inputs])
        return z, np.vstack([u, 1 / mu if self.dependence == "reciprocal" else mu])


@dataclass(frozen=True, eq=False)
class DrivenTerms:
    """The terms of a `StepForm`, with the mean and the spread of its inputs and parameters."""

    form: StepForm
    state: Terms
    shift: Array
    spread: Array

    def values(self, x: Array) -> Array:
        form, state, (z, drive) = self.form, self.state, self.form.split(x)
        u, mu = np.split((drive - self.shift[:, None]) / self.spread[:, None], [form.inputs])
        mu = np.vstack([mu, mu**2]) if form.dependence == "quadratic" else mu
        mu = mu[:0] if form.dependence == "none" else mu
        linear = np.vstack(
            [np.ones(x.shape[1]), (z - state.shift[:, None]) / state.spread[:, None], u]
        )
        added = np.vstack([u, (mu[:, None] * linear).reshape(-1, x.shape[1])])
        return np.vstack([state.values(z), added * (1 if form.state == TermKinds(1) else SPARED)])

    def to_record(self) -> Record:
        form = self.form
        drive = {
            "inputs": form.inputs,
            "parameters": form.parameters,
            "dependence": form.dependence,
        }
        arrays = {"drive_shift": self.shift, "drive_spread": self.spread}
        return self.state.to_record() | Record({FORMAT: STUDY_FORMAT, "drive": drive}, arrays)


def stored_terms(record: Record) -> AnyTerms:
    state = Terms.from_record(record)
    if "drive" not in record.attributes:
        return state
    form = StepForm(state.form, **record.attributes["drive"])
    return DrivenTerms(form, state, record["drive_shift"], record["drive_spread"])


def is_linear(terms: AnyTerms) -> bool:
    """Whether a step with these terms is linear in z."""
    return (terms.state if isinstance(terms, DrivenTerms) else terms).form == TermKinds(1)
