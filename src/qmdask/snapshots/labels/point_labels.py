"""Labels of points, and whether two sources have the same points."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.text import as_text
from qmdask.errors import InputError


@dataclass(frozen=True, eq=False)
class PointLabels:
    """A coordinate in xarray's sense, such as x. ``values`` may be lazy; ``array`` reads them."""

    name: str
    dims: tuple[str, ...]
    values: Any
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def array(self) -> Array:
        """The labels in memory, as numbers, dates or text."""
        values = np.asarray(self.values)
        if values.dtype.kind in "iufMmU":
            return values
        words = (as_text(x) if isinstance(x, bytes) else x for x in values.flat)
        return np.reshape([*map(str, words)], values.shape)

    def moved(self, other: "PointLabels", what: str) -> float:
        """The points' mean squared shift. Another grid is refused, as is another order of them."""
        if sorted(self.dims) != sorted(other.dims):
            return 0.0
        ours = self.array
        theirs = other.array.transpose([other.dims.index(d) for d in self.dims])
        undecoded = (ours.dtype.kind in "Mm") != (theirs.dtype.kind in "Mm")  # dates as numbers
        if ours.shape != theirs.shape or undecoded or _close(ours, theirs):
            return 0.0
        if _close(np.sort(ours, axis=None), np.sort(theirs, axis=None)):
            how = "in another order" + ", reversed" * _close(ours, np.flip(theirs))
            raise InputError(
                f"Coordinate {self.name!r} of {what} is {how}. Give all snapshots their points in "
                "one order, with xarray's reindex or sortby, or in a function given as reader=."
            )
        if self.dims == (self.name,):
            i = next(i for i in range(len(ours)) if not _close(ours[i], theirs[i], ours))
            raise InputError(
                f"Coordinate {self.name!r} of {what} differs: entry {i} is {theirs[i]}, not "
                f"{ours[i]}. Interpolate to the same grid, or drop the coordinate if it is one."
            )
        if not {ours.dtype.kind, theirs.dtype.kind} <= set("iuf"):
            return np.inf
        return float(np.nanmean(np.subtract(ours, theirs, dtype=float) ** 2))


def _close(ours: Array, theirs: Array, whole: Array | None = None) -> bool:
    """Whether labels are equal but for single precision, whose relative spacing is 1.2e-7."""
    if np.array_equal(ours, theirs):
        return True
    if ours.dtype.kind in "Mm":
        return np.array_equal(ours, theirs, equal_nan=True)
    if not {ours.dtype.kind, theirs.dtype.kind} <= set("iuf"):
        return np.array_equal(ours.astype(str), theirs.astype(str))
    whole = ours if whole is None else whole
    rounded = "f" in (ours.dtype.kind, theirs.dtype.kind)
    tolerance = 2e-7 * float(np.abs(np.nan_to_num(whole)).max()) if rounded else 0.0
    return np.allclose(ours, theirs, rtol=0, atol=tolerance, equal_nan=True)
