"""A quadratic manifold as a basis for the opinf package."""

from typing import Any, Self

from qmdask.base.arrays import Array
from qmdask.core.model.evaluation import evaluating
from qmdask.errors import InputError, ResourceError
from qmdask.fitting import fit
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.snapshots import open_snapshots

try:
    from opinf.basis import BasisTemplate
except ImportError as error:
    raise ResourceError(
        "qmdask.opinf needs opinf: pip install opinf, or the extra 'opinf'."
    ) from error

__all__ = ["QuadraticManifoldBasis"]


class QuadraticManifoldBasis(BasisTemplate):
    """Compress with z = Vᵀs, and decompress with V z + W h(z).

    Like opinf's own bases, it does not centre unless told to: opinf compresses time derivatives
    with the same call as states, and a mean subtracted from those would be wrong. Centre with
    ``opinf.pre.ShiftTransformer``.

    Args:
        name: opinf's label for the variable.
        options: those of `qmdask.fit`, such as ``r=10``.

    Attributes:
        model: the `qmdask.QuadraticManifold`, once fitted.
    """

    def __init__(self, *, name: str | None = None, **options: Any) -> None:
        super().__init__(name=name)
        self._options = {"center": False, **options}
        self.model: QuadraticManifold | None = None

    @classmethod
    def from_model(cls, model: QuadraticManifold, *, name: str | None = None) -> Self:
        """Wrap a fitted model. Give opinf's ROM ``fit_basis=False``, to keep it.

        If the model is centred, let a ``ddt_estimator`` make the derivatives from the compressed
        states, and do not pass them as ``lhs``.
        """
        return cls(name=name, r=model.r)._holding(model)

    def fit(self, states: Any) -> Self:
        """Fit to (n, k) states."""
        return self._holding(fit(open_snapshots(states, time_axis=1), **self._options))

    def compress(self, states: Any) -> Array:
        """(n, k) or (n,) states to (r, k) or (r,) coordinates."""
        # Not `encode`, which would warn that time derivatives lie outside the training data.
        parts, scratch = parts_of(self._fitted()), self._options.get("scratch")
        with evaluating(parts, states, scratch, progress=False) as evaluation:
            z = evaluation.encode("linear").z
        return z[:, 0] if evaluation.single else z

    def decompress(self, states_compressed: Any, locs: Any = None) -> Array:
        """Coordinates to states, or to their rows ``locs``, which alone are read."""
        return self._fitted().decode(states_compressed, rows=locs, lazy=False)

    def _holding(self, model: QuadraticManifold) -> Self:
        self.model = model
        self.full_state_dimension, self.reduced_state_dimension = model.basis.shape
        return self

    def _fitted(self) -> QuadraticManifold:
        if self.model is None:
            raise InputError("The basis has no manifold yet. Call fit, or use from_model.")
        return self.model
