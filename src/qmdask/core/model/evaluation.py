"""Encoding snapshots with a model, and measuring how well they come back."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qmdask.base.arrays import Array
from qmdask.base.location import Location, PathLike
from qmdask.base.progress import showing
from qmdask.base.workers import Capacity
from qmdask.core.model.encoder import Encoded, distances_to
from qmdask.core.model.info import ModelInfo, ModelParts
from qmdask.core.passes.blocking import fitting_blocks
from qmdask.core.passes.centring import require_same_kind
from qmdask.core.passes.comparison import Comparison, SquaredErrors
from qmdask.core.solve.gauss_newton import EncoderName
from qmdask.core.solve.problem import Distances
from qmdask.errors import InputError, warn
from qmdask.snapshots import Snapshots, open_like
from qmdask.snapshots.staging import row_blocked

_CLEARLY_WORSE = 1.25  # a correction that raises the error by less is not worth a warning


@dataclass(frozen=True)
class Errors:
    """How well each variable of each snapshot comes back from its coordinates z."""

    snapshots: Snapshots
    z: Array
    squared: SquaredErrors

    def overall(self, centered: bool) -> float:
        norm = self.squared.norm(centered).sum()
        if norm == 0:
            raise InputError(
                f"The snapshots are all {'the mean' if centered else 'zero'}, so an error "
                f"relative to them is not defined. Try centered={not centered}."
            )
        return math.sqrt(self.squared.error.sum() / norm)

    def by_variable(self) -> pd.DataFrame:
        return pd.DataFrame(self._columns(lambda squared: squared.sum(axis=1)), index=self._names)

    def by_snapshot(self) -> pd.DataFrame:
        count, k = self.squared.error.shape
        labels = {"snapshot": np.arange(k).repeat(count)}
        if self.snapshots.times is not None:
            labels["time"] = self.snapshots.times.repeat(count)
        columns = self._columns(lambda squared: squared.T.ravel())
        if (runs := self.snapshots.timeline.run_numbers).any():
            columns["run"] = runs.repeat(count)
        return pd.DataFrame({**labels, "variable": self._names * k, **columns})

    @property
    def _names(self) -> list[str]:
        return [field.name for field in self.snapshots.layout.fields]

    def _columns(self, gather: Callable[[Array], Array]) -> dict[str, Array]:
        """An error relative to nothing is NaN."""
        error, columns = gather(self.squared.error), {}
        for name, centered in (("relative_error", False), ("centered_error", True)):
            norm = gather(self.squared.norm(centered))
            columns[name] = np.sqrt(error / np.where(norm > 0, norm, np.nan))
        return columns


@dataclass(frozen=True)
class Evaluation:
    """Snapshots beside a model.

    Attributes:
        comparison: may read a staged copy of ``source``, which does not last.
        single: whether one snapshot came without a time axis.
    """

    source: Snapshots
    comparison: Comparison
    info: ModelInfo
    single: bool

    def encode(self, method: EncoderName, **stop: Any) -> Encoded:
        info = self.info
        return info.encoder.encode(self.comparison, info.gram, info.features, method, **stop)

    def distances(self) -> tuple[Array, Distances]:
        return distances_to(self.comparison, self.info.gram, self.info.features)

    def errors(self, encoder: EncoderName, weighted: bool) -> Errors:
        """Encode and measure, in two passes. It warns if the model does badly on this data."""
        codes = self.encode(encoder)
        correction = np.vstack([codes.z - codes.linear, self.info.coefficients(codes.z)])
        squared = self.comparison.squared_errors(codes.linear, correction, weighted)
        error, without = squared.error.sum(), squared.uncorrected.sum()
        harm = ""
        # Errors below 1e-12 of the data are round-off, and their ratio means nothing.
        if error > max(_CLEARLY_WORSE**2 * without, 1e-24 * squared.raw.sum()):
            factor = math.sqrt(error / without) if without else math.inf
            harm = f"The correction W h(z) makes the error on these snapshots {factor:.3g} times "
            harm += "what it is without."
        warn_if_outside(self.info, codes.z, codes.remainders, harm)
        return Errors(self.source, codes.z, squared)

    def errors_of(self, z: Array, weighted: bool) -> Errors:
        """Measure the errors of given (r, k) coordinates, in one pass."""
        correction = np.vstack([np.zeros_like(z), self.info.coefficients(z)])
        return Errors(self.source, z, self.comparison.squared_errors(z, correction, weighted))


@contextmanager
def evaluating(
    model: ModelParts, data: Any, scratch: PathLike | None = None, progress: bool | None = None
) -> Iterator[Evaluation]:
    """Open the data against a model, staged if its chunks call for that."""
    info, rows, place = model.info, model.rows, None if scratch is None else Location.of(scratch)
    with showing(progress):
        snapshots, single = open_like(data, info.layout)
        require_same_kind(snapshots, rows.dtype, "given")
        row_bytes = max(rows.dtype.itemsize * snapshots.shape[1], rows.row_bytes)
        blocking, _ = fitting_blocks(snapshots, row_bytes, Capacity.current())
        with row_blocked([snapshots], blocking.band_rows, place, beside=[rows.store]) as sets:
            comparison = Comparison(sets[0], rows, info.weights, blocking)
            yield Evaluation(snapshots, comparison, info, single)


def warn_if_outside(
    info: ModelInfo, z: Array, remainder: Array | None = None, also: str = ""
) -> None:
    """One warning for coordinates (r, k) far from the training data, and for what ``also`` says."""
    outside = ""
    if novelty := info.novelty:
        outside = novelty.alarm(info.novelty_of(z), remainder)
    if outside or also:
        warn(" ".join(filter(None, [outside, also, info.encoder.advice])))
