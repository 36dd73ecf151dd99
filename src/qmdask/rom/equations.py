"""A reduced model from the user's equations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.blas import one_blas_thread
from qmdask.base.checks import Positive, checked
from qmdask.base.progress import showing
from qmdask.base.record import Record
from qmdask.core.solve.guard import Guarded
from qmdask.errors import InputError
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.rom.base import Functions, KnownSnapshots, ReducedModel, rising_times, small_part
from qmdask.rom.projecting import Projector, with_checked_output
from qmdask.rom.stepping import BLOWN_UP
from qmdask.rom.tangent import Integrator, Projected, evenly_spaced, integrated


@checked
def galerkin(
    model: QuadraticManifold,
    *,
    operator: Any = None,
    forcing: Any = None,
    rhs: Callable[[float, Array], Any] | None = None,
    sample_rows: Any = None,
    stencil: Any = None,
    mass: Any = None,
    progress: bool | None = None,
) -> "Galerkin":
    """Project M·ṡ = A·s + b(t), or M·ṡ = f(t, s), on the manifold's tangent space.

    With J the decoder's Jacobian and D the model's inner product, ż solves JᵀD(M·J·ż − f) = 0.
    D is left out if M holds its volumes already, as that of finite elements does.
    States have the model's rows, in physical units. Masked points have no equation.

    Args:
        operator: A, a sparse matrix or a LinearOperator. No step then depends on n.
        forcing: b, as n values, or as a pair of (n, m) shapes and a function from t to their m
            amplitudes. A function from t to n values works too, but every step then depends on n.
        rhs: in place of ``operator``, a function f(t, s). s is NaN at masked points.
        sample_rows: the only rows that ``rhs`` returns, in this order.
        stencil: the rows that those depend on. ``rhs`` gets only these, in this order.
        mass: M, a sparse matrix or a LinearOperator.

    Returns:
        A reduced model, whose ``predict`` integrates the projected equations.

    Raises:
        InputError: a term has another size than the model, or values that are not finite.
        ResourceError: the rows that a function needs do not fit in memory.

    References:
        The manifold Galerkin projection of Lee and Carlberg, arXiv 1812.08373.

    Examples:
        >>> import numpy as np, qmdask as qm
        >>> from scipy import sparse
        >>> rates, t = np.linspace(1, 3, 200), np.linspace(0, 1, 50)
        >>> decay = np.exp(-np.outer(rates, t))
        >>> model = qm.fit(decay, r=3)
        >>> reduced = qm.rom.galerkin(model, operator=sparse.diags_array(-rates))
        >>> z = reduced.predict(model.encode(decay[:, 0]), t)
        >>> np.allclose(model.decode(z, lazy=False), decay, atol=1e-4)
        True
    """
    info = small_part(model)
    if (operator is None) == (rhs is None):
        raise InputError("Give exactly one of operator=, a matrix, and rhs=, a function f(t, s).")
    projector, functions = Projector(parts_of(model).info, parts_of(model).rows), {}
    if mass is not None:
        projector = projector.beside(mass := projector.matrix("mass", mass))
    if rhs is None:
        if sample_rows is not None or stencil is not None:
            raise InputError("sample_rows= and stencil= are for rhs=. An operator needs neither.")
        with showing(progress):
            projected = projector.linear(operator, forcing, mass)
        if projected.inputs is not None:
            functions["forcing"] = forcing if callable(forcing) else forcing[1]
    else:
        if not callable(rhs) or forcing is not None:
            raise InputError("rhs= takes a function f(t, s), which includes any forcing.")
        projected, functions["rhs"] = projector.nonlinear(sample_rows, stencil, mass), rhs
    z, times, none = info.history.training_z, info.history.training_times, np.zeros((0, 0))
    z = none if z is None else z
    times = np.arange(z.shape[1]) if times is None else times
    return Galerkin(info, KnownSnapshots(z, times, none, np.arange(0)), projected, functions)


@dataclass(eq=False, repr=False)
class Galerkin(ReducedModel):
    """Equations on a manifold. `galerkin` makes one."""

    method = "galerkin"
    _projected: Projected
    _functions: Functions

    @checked
    def predict(
        self,
        z0: Any,
        times: Any,
        *,
        method: Integrator = "auto",
        rtol: Positive = 1e-8,
        atol: Positive | None = None,
        max_step: Positive | None = None,
    ) -> Array:
        """The (r, len(times)) coordinates of the solution that is z0 at ``times[0]``.

        A warning tells if the coordinates leave the training data.

        Args:
            method: one of SciPy's: the explicit "DOP853", "RK45" and "RK23", or for stiff equations
                "Radau", "BDF" and "LSODA". "auto" is "DOP853", or "LSODA" if they prove stiff.
            rtol: the relative tolerance of a step.
            atol: the absolute one; by default ``rtol`` times each coordinate's usual size.
            max_step: the longest step of the integrator. If the equations have a function of t, as
                ``forcing=`` or ``rhs=``, it is by default the spacing of ``times``. Give a shorter
                one if that function changes between two of them, as in a brief pulse.

        Raises:
            PredictionError: the coordinates blow up, or the integrator stalls.
        """
        start, times = self._start(z0), rising_times(times).astype(float)
        self._require_room(len(times), "Ask for fewer times.")
        info, features, projected = self._info, self._info.settings.features, self._damped_at(start)
        sizes = info.singular_values / np.sqrt(info.provenance.snapshots)
        usual = sizes[self.r - 1 if info.indices is None else info.indices]
        limit = BLOWN_UP * max(float(np.linalg.norm(sizes)), float(np.linalg.norm(start)))
        rate = projected.rate(features, self.r, self._function())
        integrate = partial(integrated, rate, limit=limit, rtol=rtol, atol=atol or rtol * usual)
        spans = [(times, max_step or np.inf)]
        if self._functions and max_step is None:  # from rest, it would step over a pulse
            spans = evenly_spaced(times)
        states = [start[:, None]]
        with one_blas_thread():
            self._check_start(projected.tangent(features, start), rate, start, times[0])
            for own, longest in spans:
                states.append(integrate(states[-1][:, -1], own, method, max_step=longest)[:, 1:])
        z = np.hstack(states)
        self._warn_if_it_leaves(z, times)
        return z

    def _function(self) -> Callable[..., Array] | None:
        for name, function in self._functions.items():
            assert self._projected.inputs is not None
            return with_checked_output(function, f"{name}=", self._projected.inputs)
        return None

    def _damped_at(self, start: Array) -> Projected:
        """The equations on the manifold whose h(z) is damped everywhere as the guard does at z0.

        The guard itself would put kinks into the rate, on which every integrator stalls.
        """
        features = self._info.features
        if not isinstance(features, Guarded):
            return self._projected
        if (damping := features.guard.matrix_at(features.bare.values(start[:, None]))) is None:
            return self._projected
        return self._projected.with_weights(self.r, lambda weights: weights @ damping)

    def _check_start(
        self, tangent: Array, rate: Callable[[float, Array], Array], start: Array, t: float
    ) -> None:
        if np.linalg.matrix_rank(tangent) < self.r:
            raise InputError(
                f"The sample rows cannot fix {self.r} coordinates at z0. Add rows where the "
                "solution changes."
            )
        try:
            first = rate(t, start)
        except np.linalg.LinAlgError as error:
            raise InputError("mass= is singular on the manifold. Give a regular one.") from error
        if not np.isfinite(first).all():
            raise InputError(
                "The equations give NaN or infinity at z0. Check them there. Masked points are "
                "NaN in the state that rhs= gets."
            )

    def _record(self) -> Record:
        arrays = Record.of(**vars(self._projected)).prefixed("tangent_")
        arrays |= Record.of(seen_errors=np.zeros((0, 0)))  # format 2 has them for every kind
        return Record({"function": next(iter(self._functions), None)}) | arrays

    @staticmethod
    def _own_fields(record: Record, functions: Functions) -> tuple[Any, ...]:
        return Projected(**record.under("tangent_")), functions

    def _table(self) -> tuple[str, dict[str, object]]:
        projected = self._projected
        right = "f(t, s)" if "rhs" in self._functions else "A s + b" + "(t)" * len(self._functions)
        each = "no rows"
        if projected.inputs is not None:
            each = f"{projected.inputs.shape[1]:,} values of your function"
        if projected.decoder is not None:
            each += f", and {len(projected.decoder):,} decoded rows"
        return "Galerkin reduced model", {
            "equations": f"{'M ' * (projected.mass is not None)}ds/dt = {right}",
            "each step takes": each,
            "model": self._model_summary(),
        }
