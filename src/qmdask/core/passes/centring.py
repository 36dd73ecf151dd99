"""From a block as it was read to the centred, weighted, real block that the method works on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np

from qmdask.base import buffers
from qmdask.base.arrays import EPS, Array, summed_products
from qmdask.core.passes.metric import Metric
from qmdask.core.passes.probes import random_weights
from qmdask.errors import InputError
from qmdask.snapshots import Layout, Snapshots


@dataclass(frozen=True)
class CentredBlock:
    """One block of m rows, checked and centred.

    Attributes:
        span: its rows in the whole matrix.
        values: (m, k) in physical units and double precision. Masked rows are zero.
        mean: (m,) what was subtracted; zero in masked rows.
        masked: (m,) rows that are NaN in every snapshot.
        constant: (m,) rows that are the same in every snapshot.
        blank: (variables, k) whether each training snapshot was zero in all these rows.
    """

    span: slice
    values: Array
    mean: Array
    masked: Array
    constant: Array
    blank: Array
    metric: Metric

    def part(self, rows: slice) -> Self:
        """Some of the m rows as a block of their own, which shares their memory."""
        first, last, _ = rows.indices(len(self.values))
        span = slice(self.span.start + first, self.span.start + last)
        by_row = (one for one in vars(self).items() if one[0] not in ("span", "blank"))
        return replace(
            self, span=span, **{key: one[rows] for key, one in by_row if one is not None}
        )

    def probe(self, weights: Callable[[slice], Array] = random_weights) -> Array:
        """(k,) a fixed functional of each column, to tell whether two passes saw the same data."""
        sums = summed_products(self.metric.root(weights(self.span)), self.values)
        return sums.real + 0.7 * sums.imag

    def discarded(self) -> Array:
        """(m,) the squared norm of what ``values`` lacks of each row. Plain data lacks nothing."""
        return np.zeros(len(self.values))

    def tally(self) -> dict[str, Array]:
        """What a decomposition must know of the block beside its factor. It adds up over blocks."""
        dual = self.metric.apply(self.mean.conj())
        origin = np.dot(dual, self.mean).real
        return {
            "probe": self.probe(),
            "masked": np.sum(self.masked),
            "filled": 1 - self.blank,
            "origin": origin,
            # Added to the squared norm of a centred snapshot, this gives that of the raw one.
            "offset": 2 * summed_products(dual, self.values).real + origin,
            "level": self.level(),
        }

    def level(self) -> Array:
        """The squared norm that centring took from a snapshot, whose rounding is relative to it."""
        return np.sum(self.metric.plain(self.mean * ~self.constant) ** 2)


def rescaled(sums: Mapping[str, Array], scale: float) -> dict[str, Array]:
    """The tallies of some rows, and any further squared norms, once the rows are divided."""
    powers = {"masked": 0, "filled": 0, "probe": 1}
    return {name: one / scale ** powers.get(name, 2) for name, one in sums.items()}


@dataclass(frozen=True)
class Centring:
    """The origin and the inner product of the snapshots' space.

    Attributes:
        layout: names the variables and points.
        center: True for the mean over time, False for none, or an (n,) reference state.
        inner_product: (n,) positive weights, or None.
        scales: what each variable is divided by, or None.
        start: the row at which ``center`` and ``inner_product`` begin.
    """

    layout: Layout
    center: bool | Array = True
    inner_product: Array | None = None
    scales: Array | None = None
    start: int = 0

    def within(self, span: slice) -> "Centring":
        """All that a task needs to centre these rows."""
        arrays = {"center": self.center, "inner_product": self.inner_product}
        own: Any = {name: one[span] for name, one in arrays.items() if isinstance(one, np.ndarray)}
        return replace(self, start=span.start, **own) if own else self

    @property
    def divisors(self) -> Array:
        """The scale of each variable, which is 1 without ``scale=``."""
        return np.ones(len(self.layout.fields)) if self.scales is None else self.scales

    def metric(self, span: slice) -> Metric:
        if self.inner_product is None and self.scales is None:
            return Metric()
        metric = np.ones(span.stop - span.start)
        if self.inner_product is not None:
            # Weights may be NaN where the data is masked. `centre` refuses them elsewhere.
            metric *= np.nan_to_num(self._rows_of(self.inner_product, span))
        if self.scales is not None:
            metric /= self.scales[self.variable_of(span)] ** 2
        return Metric(metric)

    def variable_of(self, span: slice) -> Array:
        """The number of the variable that each row belongs to."""
        return self.layout.variable_numbers(np.arange(span.start, span.stop))

    def centre(self, span: slice, train: Array, validation: Array | None = None) -> CentredBlock:
        """Check and centre a block. Validation columns follow the training columns.

        A writeable ``train`` may be overwritten.
        """
        k = train.shape[1]
        dtype = np.result_type(train.dtype, np.float64)
        values = train
        if not (is_spare(train, dtype) and validation is None):
            width = k if validation is None else k + validation.shape[1]
            values = buffers.empty_like(train, dtype, width)
            values[:, :k] = train
        with np.errstate(invalid="ignore", over="ignore"):
            average = np.einsum("ij->i", values[:, :k]) / k  # faster than `mean`
        masked = self._masked_rows(span, train, average)
        constant = _constant_rows(train, average)
        variables = self.layout.within(span)
        blank = np.array([_blank_columns(train[rows], masked[rows]) for rows in variables])
        mean = self.origin(span, np.where(constant, train[:, 0], average), masked)

        values[:, :k] -= mean[:, None]
        if validation is not None:
            self.require_same_mask(span, validation, masked)
            np.subtract(validation, mean[:, None], out=values[:, k:])
        values[masked] = 0
        return CentredBlock(span, values, mean, masked, constant, blank, self.metric(span))

    def origin(self, span: slice, average: Array, masked: Array) -> Array:
        """What to subtract from rows with this mean over time, which may be overwritten."""
        origin = average
        if self.center is not True:
            reference = 0 if self.center is False else self._rows_of(self.center, span)
            origin = np.zeros_like(average) + reference
            self._require_known("center", span, origin, masked)
        if self.inner_product is not None:
            weights = self._rows_of(self.inner_product, span)
            self._require_known("inner_product", span, weights, masked)
        origin[masked] = 0
        return origin

    def _rows_of(self, array: Array, span: slice) -> Array:
        return array[span.start - self.start : span.stop - self.start]

    def _masked_rows(self, span: slice, train: Array, average: Array) -> Array:
        masked = ~np.isfinite(average)
        if masked.any():
            empty = np.isnan(train[masked]).all(axis=1)
            if not empty.all():
                masked[masked] = empty
                bad = ~np.isfinite(train) & ~masked[:, None]
                if not bad.any():
                    raise InputError("The values are too large to add up. Rescale the data.")
                refuse(self.layout, span, train, bad)
        return masked

    def require_same_mask(self, span: slice, validation: Array, masked: Array) -> None:
        bad = ~np.isfinite(validation)
        bad[masked] = ~np.isnan(validation[masked])
        if bad.any():
            refuse(self.layout, span, validation, bad, "validation snapshot")

    def _require_known(self, option: str, span: slice, values: Array, masked: Array) -> None:
        unknown = np.flatnonzero(~np.isfinite(values) & ~masked)
        if unknown.size:
            place = self.layout.locate(span.start + int(unknown[0]))
            raise InputError(
                f"{option}= is {values[unknown[0]]} at {place}, where the data has values. "
                "Give it a finite value there."
            )


def is_spare(block: Array, dtype: np.dtype[Any]) -> bool:
    """Whether a block as read can be centred in place. New memory costs more than the sums do."""
    return block.flags.writeable and block.dtype == dtype and block.itemsize in block.strides


def refuse(
    layout: Layout, span: slice, block: Array, bad: Array, kind: str = "snapshot"
) -> NoReturn:
    """Name the first of the ``bad`` entries of a block."""
    row, column = divmod(int(np.argmax(bad)), bad.shape[1])
    value = block[row, column]
    if np.isfinite(value):
        found = "a value that the training snapshots mask"
    else:
        found = "NaN" if np.isnan(value) else "infinity"
    raise InputError(
        f"Found {found} in {kind} {column} at {layout.locate(span.start + row)}. A point is left "
        "out only if it is NaN in every snapshot. Mend that snapshot or leave it out, or open "
        "data with gaps by gaps='mask' or gaps='interpolate'. A file's fill values read as NaN "
        "too, such as NetCDF's 65535 where a variable has no _FillValue."
    )


def require_same_kind(snapshots: Snapshots, dtype: np.dtype[Any], what: str) -> None:
    if snapshots.dtype.kind == "c" and dtype.kind != "c":
        raise InputError(
            f"The {what} data is complex, and the training data real. Pass its real part, or "
            "train on complex data."
        )


def _constant_rows(train: Array, average: Array) -> Array:
    """The rows that never change. Round-off in their computed mean would pass for a mode."""
    first = train[:, 0]
    with np.errstate(invalid="ignore"):
        constant = np.abs(average - first) <= train.shape[1] * EPS * np.abs(average)
    constant[constant] = (train[constant] == first[constant, None]).all(axis=1)
    return constant


def _blank_columns(values: Array, masked: Array) -> Array:
    """The columns that are zero in every row that is not masked. A few rows clear most of them."""
    blank = np.ones(values.shape[1], bool)
    for rows in (slice(None, None, 1 + len(values) // 16), slice(None)):
        blank[blank] = ~values[rows][:, blank][~masked[rows]].any(axis=0)
    return blank
