"""qmdask as a scikit-learn transformer. Here, as everywhere in scikit-learn, rows are samples."""

from typing import Any, Self

import dask.array as da
import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.checks import check
from qmdask.core.job.inputs import SvdName
from qmdask.core.solve.gauss_newton import EncoderName
from qmdask.core.solve.settings import HoldoutName, MethodName
from qmdask.errors import InputError, ResourceError
from qmdask.fitting import fit
from qmdask.snapshots import Snapshots, open_snapshots

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ResourceError(
        "qmdask.estimator needs scikit-learn: pip install scikit-learn, or the extra 'ml'."
    ) from error

__all__ = ["QuadraticManifoldTransformer"]


class QuadraticManifoldTransformer(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator
):
    """Reduce samples to ``n_components`` coordinates on a quadratic manifold.

    A Dask array is processed out of core, and gives Dask arrays back. ``n_components`` is the r
    of `qmdask.fit`, ``encoder`` the method of `QuadraticManifold.encode`, and the other
    parameters are those of `qmdask.fit`. Leave ``store`` unset where the estimator is cloned, as
    in a grid search: the clones would compete for it.

    Attributes:
        model_: the fitted `qmdask.QuadraticManifold`.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        method: MethodName = "greedy",
        gamma: Any = "auto",
        candidates: int | None = None,
        features: Any = "quadratic",
        kernel: Any = None,
        holdout: HoldoutName = "auto",
        guard: bool = True,
        encoder: EncoderName = "linear",
        svd: SvdName = "auto",
        rank: int | None = None,
        compact: bool = False,
        store: Any = None,
        overwrite: bool = False,
        scratch: Any = None,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.gamma = gamma
        self.candidates = candidates
        self.features = features
        self.kernel = kernel
        self.holdout = holdout
        self.guard = guard
        self.encoder = encoder
        self.svd = svd
        self.rank = rank
        self.compact = compact
        self.store = store
        self.overwrite = overwrite
        self.scratch = scratch

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to (n_samples, n_features) data."""
        options = self.get_params(deep=False)
        check("encoder=", options.pop("encoder"), EncoderName)
        r = options.pop("n_components")
        self.model_ = fit(self._snapshots(X, fitting=True), r=r, progress=False, **options)
        self._n_features_out = self.model_.r
        return self

    def transform(self, X: Any) -> Array | da.Array:
        """The (n_samples, n_components) coordinates, computed at once in one pass."""
        check_is_fitted(self)
        options: Any = {"method": self.encoder, "scratch": self.scratch, "progress": False}
        z = self.model_.encode(self._snapshots(X), **options).T
        return da.from_array(z, chunks=(X.chunks[0], -1)) if isinstance(X, da.Array) else z

    def inverse_transform(self, X: Any) -> Array | da.Array:
        """The (n_samples, n_features) points on the manifold; lazy for Dask coordinates."""
        check_is_fitted(self)
        z = check_array(np.asarray(X))
        if z.shape[1] != self.model_.r:
            raise InputError(f"X has {z.shape[1]} columns, and n_components is {self.model_.r}.")
        return self.model_.decode(z.T, lazy=isinstance(X, da.Array)).T

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the relative reconstruction error, so that higher is better."""
        check_is_fitted(self)
        options: Any = {"encoder": self.encoder, "scratch": self.scratch, "progress": False}
        return -self.model_.relative_error(self._snapshots(X), **options)

    def _snapshots(self, X: Any, fitting: bool = False) -> Snapshots:
        if not isinstance(X, da.Array):
            X = validate_data(self, X, reset=fitting, ensure_min_samples=1 + fitting)
        elif X.ndim == 2:  # its values are checked block by block, as they are read
            validate_data(self, X, reset=fitting, skip_check_array=True)
        else:
            raise InputError(f"X must have shape (n_samples, n_features), not {X.shape}.")
        return open_snapshots(X, time_axis=0)
