"""The fitted model."""

import copy
from collections.abc import Mapping
from typing import Any, Literal, overload

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qmdask import wiring
from qmdask.base.arrays import Array
from qmdask.base.checks import Natural, NonNegative, checked
from qmdask.base.display import Tabular
from qmdask.base.location import Location, PathLike, StorageOptions
from qmdask.base.memory import as_array, require_memory
from qmdask.core.model import export
from qmdask.core.model.evaluation import Errors, evaluating, warn_if_outside
from qmdask.core.model.info import ModelParts
from qmdask.core.model.summary import summary
from qmdask.core.passes.rows import row_index
from qmdask.core.passes.weights import combine, combine_lazily
from qmdask.core.solve.gauss_newton import EncoderName
from qmdask.errors import InputError
from qmdask.portable import files as portable
from qmdask.snapshots import open_like
from qmdask.snapshots.labels.geometry import fields_of
from qmdask.storage.arrays import StoredArray


class QuadraticManifold(Tabular):
    """The manifold mean + V z + W h(z), in physical units. `fit` and `load` make one."""

    def __init__(self, parts: ModelParts) -> None:
        self._hold(parts)

    @property
    def r(self) -> int:
        """The dimension of z."""
        return self._info.r

    @property
    def basis(self) -> da.Array:
        """V, (n, r)."""
        return self._rows.lazy("basis", self._rows.blocking().rows)

    @property
    def weights(self) -> da.Array:
        """W, (n, p). A compact model multiplies it out from its factors."""
        return self._info.weights.lazy(self._rows)

    @property
    def mean(self) -> da.Array:
        """(n,) the origin; NaN at masked points."""
        return self._rows.lazy("mean", self._rows.blocking().rows)

    @property
    def metric(self) -> da.Array | None:
        """(n,) each row's weight, from ``inner_product=`` and ``scale=``. None if all are 1."""
        is_weighted = "metric" in self._rows.sources
        return self._rows.lazy("metric", self._rows.blocking().rows) if is_weighted else None

    @property
    def indices(self) -> Array | None:
        """(r,) the modes in V, from 0, in the order chosen. None if V mixes modes."""
        return copy.copy(self._info.indices)

    @property
    def gamma(self) -> float:
        """The ridge parameter that was used; infinite where W = 0."""
        return self._info.gamma

    @property
    def singular_values(self) -> Array:
        """(ρ,) the singular values of the centred training data, down to round-off."""
        return self._info.singular_values.copy()

    @property
    def settings(self) -> dict[str, Any]:
        """The options of the fit, and the version of qmdask that made it."""
        stored = self._info.settings_record().attributes["settings"]
        return stored | {"qmdask_version": self._info.version}

    @property
    def history(self) -> dict[str, Array]:
        """Small arrays that tell how the solve went, such as "training_error" against r."""
        stored = self._info.history.to_record() | self._info.encoder.to_record()
        return {name: array.copy() for name, array in stored.under("history_").items()}

    @checked
    def encode(
        self,
        data: Any,
        *,
        method: EncoderName = "linear",
        iterations: Natural = 20,
        tolerance: NonNegative = 1e-12,
        scratch: PathLike | None = None,
        progress: bool | None = None,
    ) -> Array:
        """Find the coordinates of snapshots, in one pass over them.

        A warning tells if they lie far outside the training data; see `novelty`.

        Args:
            data: whatever `open_snapshots` takes. Variables and dimensions are matched by name.
            method: "linear" is z = VᵀD(s − mean), with the `metric` as D. "gauss-newton" goes on to
                the closest point of the manifold, and is never worse.
            iterations: the most Gauss-Newton steps.
            tolerance: they stop once a snapshot's relative error changes by less than this.
            scratch: a place for the row-blocked copy of time-chunked data.

        Returns:
            (r, k) coordinates, or (r,) for a single snapshot that has no time axis.

        Raises:
            InputError: the data has other rows than the model, or values that are not finite.

        References:
            "gauss-newton" is the nonlinear encoding of arXiv 2403.06732, Section 4.3.
        """
        with evaluating(self._parts, data, scratch, progress) as evaluation:
            codes = evaluation.encode(method, iterations=iterations, tolerance=tolerance)
        warn_if_outside(self._info, codes.z, codes.remainders)
        return codes.z[:, 0] if evaluation.single else codes.z

    @checked
    def relative_error(
        self,
        data: Any,
        *,
        z: Any = None,
        centered: bool = False,
        encoder: EncoderName = "linear",
        weighted: bool = True,
        scratch: PathLike | None = None,
        progress: bool | None = None,
    ) -> float:
        """‖Ŝ − S‖/‖S‖ for Ŝ = decode(encode(S)), in two passes, without the masked points.

        It warns as `encode` does, and also if W h(z) makes the error clearly worse.

        Args:
            z: (r, k) coordinates to score in place of the data's own, such as a prediction. Ŝ is
                then decode(z), and one pass is enough.
            centered: divide by ‖S − mean‖ instead.
            encoder: the ``method`` of `encode`.
            weighted: use the norm that ``scale=`` and ``inner_product=`` gave the fit. If False,
                every value counts alike, in its own units.

        Raises:
            InputError: as in `encode`; z has not a column for each snapshot; or the norm to divide
                by is zero.
        """
        return errors_on(self, data, z, encoder, weighted, scratch, progress).overall(centered)

    @checked
    def errors(
        self,
        data: Any,
        *,
        z: Any = None,
        encoder: EncoderName = "linear",
        weighted: bool = True,
        scratch: PathLike | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """`relative_error` for each variable of each snapshot, in the same passes.

        Returns:
            A table with the columns snapshot, time (if the data has times), variable,
            relative_error, centered_error, and run (if the data has several). An error relative
            to a norm of zero is NaN.
        """
        return errors_on(self, data, z, encoder, weighted, scratch, progress).by_snapshot()

    def novelty(self, z: Any) -> Array | np.float64:
        """How far (r, k) coordinates lie from the training data, as (k,); one number for (r,).

        The novelty is about 1 or less among the training snapshots, and takes no pass. A high value
        means that the model extrapolates, which is not always inaccurate.
        """
        z = checked_coordinates(z, self.r)
        if self._info.novelty is None:
            raise InputError(
                "This model was stored by a release that kept nothing to measure novelty by. "
                "Fit it again."
            )
        leverage = self._info.novelty_of(z.reshape(self.r, -1))
        return leverage[0] if z.ndim == 1 else leverage

    def feature_values(self, z: Any) -> Array:
        """The (p, k) features h(z) of (r, k) coordinates, or (p,) of (r,), after the guard.

        `decode` gives mean + basis @ z + weights @ these. So a linear output C·s, such as a force,
        needs the n rows only once, for C·mean, C·basis and C·weights.

        Examples:
            >>> import numpy as np, qmdask as qm
            >>> wave = np.exp(np.sin(np.linspace(0, 6, 200)[:, None] - np.linspace(0, 3, 50)))
            >>> model, z = qm.fit(wave, r=3), np.array([1.0, 2.0, 3.0])
            >>> s = model.mean + model.basis @ z + model.weights @ model.feature_values(z)
            >>> bool(np.allclose(s, model.decode(z)))
            True
        """
        z = checked_coordinates(z, self.r)
        h = self._features(z.reshape(self.r, -1))
        return h[:, 0] if z.ndim == 1 else h

    @overload
    def decode(self, z: Any, *, rows: Any = ..., lazy: Literal[True] = ...) -> da.Array: ...
    @overload
    def decode(self, z: Any, *, rows: Any = ..., lazy: Literal[False]) -> Array: ...
    @overload
    def decode(self, z: Any, *, rows: Any = ..., lazy: bool) -> da.Array | Array: ...
    @checked
    def decode(self, z: Any, *, rows: Any = None, lazy: bool = True) -> da.Array | Array:
        """The (n, k) snapshots of (r, k) coordinates, or the (n,) one of (r,), as a Dask array.

        Args:
            rows: a slice, indices or a mask. Only these rows of the model are read.
            lazy: if False, return NumPy, without a task graph. The rows stay in memory until
                others are asked for, so a loop over the same rows reads them once.

        Raises:
            InputError: z has another shape or is not finite, or a row does not exist.
            ResourceError: with ``lazy=False``, the rows or the result do not fit in memory.
        """
        z = checked_coordinates(z, self.r)
        out = self._combine(*self._coefficients(z.reshape(self.r, -1)), rows, lazy)
        return out[:, 0] if z.ndim == 1 else out

    @checked
    def jacobian(self, z: Any, *, rows: Any = None, lazy: bool = True) -> da.Array | Array:
        """The (n, r) derivative V + W h′(z) of the decoder at one (r,) point. See `decode`."""
        z = checked_coordinates(z, self.r)
        if z.ndim != 1:
            raise InputError(f"jacobian takes one point of shape ({self.r},), not {z.shape}.")
        slopes = self._info.weights.coefficients(self._info.features.jacobian(z[:, None])[0])
        return self._combine(np.eye(self.r + 1, self.r), slopes, rows, lazy)

    def decode_fields(self, z: Any) -> xr.Dataset:
        """`decode` as a lazy Dataset with the variables, shapes and coordinates of the data."""
        return fields_of(self._info.layout, self.decode(z))

    @checked
    def write_fields(
        self,
        z: Any,
        path: PathLike | Location,
        *,
        times: Any = None,
        original: Any = None,
        overwrite: bool = False,
        scratch: PathLike | None = None,
        storage_options: StorageOptions = None,
    ) -> None:
        """Decode into a file, in bounded memory. It appears only once it is whole.

        Args:
            path: its suffix says the format: .pvd, or .vtu for one snapshot, both for ParaView;
                .nc; .npy for the bare (n, k) matrix; or else Zarr.
            times: one for each column of z. By default those of ``original``, or else 0, 1, ….
            original: snapshots to write beside the decoded ones, with the difference.
            scratch: a place for copies, of ``original`` by rows or of VTK's fields by steps.

        Raises:
            InputError: the format cannot hold these fields, or the arguments differ in length.
            StoreError: the path is in the way, or cannot be written.
        """
        location = Location.of(path, storage_options)
        export.check_path(location, overwrite)
        z, layout = checked_coordinates(z, self.r), self._info.layout
        columns, count = z.reshape(self.r, -1), z.shape[1] if z.ndim == 2 else None
        if original is not None:
            original, _ = open_like(original, layout, storage_options=storage_options)
        decoder, product = self._rows.decoder, self._info.weights.product

        def decoded(steps: slice) -> dict[str, da.Array]:
            coefficients = self._coefficients(columns[:, steps])
            return {"": combine_lazily(product, decoder, *coefficients, whole_rows=True)}

        place = None if scratch is None else Location.of(scratch, storage_options)
        fields = export.Fields(layout, decoded, count, None, original, place, self._rows.store)
        export.write(fields.with_times(times), location, overwrite)
        warn_if_outside(self._info, columns)

    @checked
    def save(
        self,
        path: PathLike,
        *,
        compact: bool = False,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write a Zarr store, which `load` opens. For other programs, see `export`.

        Args:
            compact: as in `fit`; it reads W twice. A model that is compact is copied as it is.
            overwrite: replace a model, once the copy is whole.

        Raises:
            StoreError: the path is in the way, or cannot be written.
        """
        copied = wiring.save(self._parts, Location.of(path, storage_options), overwrite, compact)
        source = self._rows.sources["mean"]
        if isinstance(source, StoredArray) and not source.location.exists():
            self._hold(copied)  # the model was saved over itself

    @checked
    def export(
        self,
        path: PathLike | Location,
        *,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write one file for programs without qmdask. It appears only once it is whole.

        Args:
            path: its suffix says the format. An .npz, .mat or .h5 file holds ``mean``, ``basis``,
                ``weights`` and ``encoder``, with z = encoderᵀ(s − mean) under any weights. An
                .onnx file is the decoder, from ``z`` (batch, r) to ``s`` (batch, n).

        Raises:
            InputError: the format cannot hold so much, or the feature map is your own.
            ResourceError: the format's package is missing, or the disk or the memory is too small.
            StoreError: the path is in the way, or cannot be written.

        Examples:
            >>> import numpy as np, qmdask as qm
            >>> wave = np.sin(np.linspace(0, 6, 200)[:, None] - np.linspace(0, 3, 50))
            >>> qm.fit(wave, r=2).export("wave.npz")
            >>> np.load("wave.npz")["encoder"].shape
            (200, 2)
        """
        portable.export(self._parts, Location.of(path, storage_options), overwrite)

    def _hold(self, parts: ModelParts) -> None:
        self._parts, self._info, self._rows = parts, parts.info, parts.rows
        self._recent: tuple[object, Mapping[str, Array]] = (None, {})

    def _features(self, z: Array) -> Array:
        k, p = z.shape[1], self._info.features.size(self.r)
        require_memory(
            16 * k * p, f"Making the features of {k:,} states", "Decode fewer at a time."
        )
        return self._info.features.values(z)

    def _coefficients(self, z: Array) -> tuple[Array, Array]:
        """The coefficients of [V, mean] and of W's stored columns, for (r, k) coordinates."""
        nonlinear = self._info.weights.coefficients(self._features(z))
        return np.vstack([z, np.ones(z.shape[1])]), nonlinear

    def _combine(self, linear: Array, nonlinear: Array, rows: Any, lazy: bool) -> Any:
        index = row_index(slice(None) if rows is None else rows, len(self._rows))
        decoder, product = self._rows.decoder, self._info.weights.product
        if lazy:
            return combine_lazily(product, decoder.take(index), linear, nonlinear)
        key = index if isinstance(index, slice) else index.tobytes()
        recent = self._recent
        if recent[0] != key:
            recent = self._recent = (key, decoder.take(index).load_within_memory())
        k, advice = linear.shape[1], "Leave lazy=True, or ask for fewer states or rows at a time."
        require_memory(k * recent[1]["mean"].nbytes, f"Decoding {k:,} states at once", advice)
        return combine(product, recent[1], linear, nonlinear)

    def _table(self) -> tuple[str, dict[str, object]]:
        return "QuadraticManifold", summary(self._parts)


def parts_of(model: QuadraticManifold) -> ModelParts:
    """What a user's model is made of, for the packages that build on it."""
    if not isinstance(model, QuadraticManifold):
        raise InputError(
            f"Expected a model from qmdask.fit or qmdask.load, not {type(model).__name__}."
        )
    return model._parts


def errors_on(
    model: QuadraticManifold,
    data: Any,
    z: Any = None,
    encoder: EncoderName = "linear",
    weighted: bool = True,
    scratch: PathLike | None = None,
    progress: bool | None = None,
) -> Errors:
    """The errors on the data of its own coordinates, or of a user's z."""
    if z is not None:
        z = checked_coordinates(z, model.r).reshape(model.r, -1)
        data, _ = open_like(data, parts_of(model).info.layout)
        if z.shape[1] != data.shape[1]:
            raise InputError(
                f"z has {z.shape[1]:,} columns, and the data has {data.shape[1]:,} snapshots. Give "
                "a column for each: predict at the data's times, or cut both to the same ones."
            )
        if encoder != "linear":
            raise InputError("encoder= has no use with z=, which is scored as it is. Leave it out.")
    with evaluating(parts_of(model), data, scratch, progress) as found:
        return found.errors(encoder, weighted) if z is None else found.errors_of(z, weighted)


def checked_coordinates(z: Any, r: int, name: str = "z") -> Array:
    z = as_array(z, name)
    if z.dtype.kind not in "fiu" or z.ndim not in (1, 2) or len(z) != r or not z.size:
        raise InputError(
            f"{name} must be real, with shape ({r},) or ({r}, k): a column for each snapshot. It "
            f"is {z.dtype} with shape {z.shape}."
        )
    if not np.isfinite(z).all():
        place = np.argwhere(~np.isfinite(z))[0].tolist()
        raise InputError(f"{name}{place} is {z[tuple(place)]}. Coordinates must be finite.")
    return z.astype(float)
