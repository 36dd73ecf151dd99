"""A lazy snapshot matrix that knows what its rows mean."""

import copy
import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from qmdask.arrays import Array, digest
from qmdask.display import Tabular, format_size
from qmdask.errors import InputError
from qmdask.snapshots.catalog import Container, reading
from qmdask.snapshots.formats.memory import Computed, Held
from qmdask.snapshots.layout import Layout, show_shape
from qmdask.snapshots.matrix import Matrix
from qmdask.snapshots.tasks import Tile, as_dask, tiles
from qmdask.timeline import Timeline

_CHUNK_BYTES = 2**25


@dataclass(frozen=True, eq=False, repr=False)
class Snapshots(Tabular):
    """An (n, k) matrix whose columns are snapshots. ``open_snapshots`` makes one.

    Nothing is read until a result is computed. ``snapshots[:, columns]`` picks snapshots by a
    slice, a list of indices or a boolean mask.
    """

    matrix: Matrix
    layout: Layout
    description: str
    timeline: Timeline
    known_fingerprint: str | None = field(default=None, kw_only=True)  # a staged copy's original

    @property
    def shape(self) -> tuple[int, int]:
        """(n, k): points of all variables, and snapshots."""
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """float32, float64, complex64 or complex128. Integers count as the float that fits."""
        return self.matrix.dtype

    @property
    def times(self) -> Array | None:
        """(k,) the time of each snapshot, or None if the source does not give them all."""
        return copy.copy(self.timeline.times)

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    @property
    def chunk_rows(self) -> int:
        """Rows in one storage chunk, or 1 if any range of rows is as cheap as another."""
        return self.matrix.chunk_rows

    def split(self) -> tuple["Snapshots", "Snapshots", "Snapshots"]:
        """Training, validation and test snapshots: columns 0, 2, 4, …; 1, 5, …; and 3, 7, …."""
        if self.shape[1] < 4:
            raise InputError(
                f"Splitting needs 4 snapshots or more, and {self.description} has {self.shape[1]}."
            )
        return self[:, ::2], self[:, 1::4], self[:, 3::4]

    def __getitem__(self, key: Any) -> "Snapshots":
        rows, columns = key if isinstance(key, tuple) and len(key) == 2 else (None, None)
        if not isinstance(rows, slice) or rows != slice(None):
            raise InputError(
                "Snapshots can be picked by column only, as in snapshots[:, :100]. For some of "
                "the rows, slice to_dask() or to_xarray()."
            )
        try:
            chosen = np.arange(self.shape[1])[columns]
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"Cannot pick from {self.shape[1]} snapshots: {error}.") from None
        if chosen.size == 0 or chosen.ndim > 1:
            raise InputError(f"Pick one or more of the {self.shape[1]} snapshots, not {columns}.")
        chosen = chosen.ravel()
        matrix = self.matrix.select(chosen)
        return Snapshots(matrix, self.layout, self.description, self.timeline[chosen])

    def blocks(self, spans: Sequence[slice]) -> list[Tile]:
        """The (rows, k) block of each range of rows, to hand to a task."""
        ranges = (range(self.shape[0])[span] for span in spans)
        everything = slice(None)
        return tiles(self.matrix, [(slice(r.start, r.start + len(r)), everything) for r in ranges])

    def to_dask(self) -> da.Array:
        """The (n, k) matrix, in chunks that follow those of the source."""
        room = _CHUNK_BYTES // self.dtype.itemsize
        band, width = self.chunk_rows, self.matrix.chunk_columns
        height = min(self.shape[0], band * max(1, room // (band * width)))
        if height * width < room // 32:  # too little work for a task
            width *= room // 32 // (height * width)
        return as_dask(self.matrix, height, width)

    def to_xarray(self) -> xr.Dataset:
        """The snapshots as lazy fields, with their dimensions, coordinates and units."""
        return self.layout.to_dataset(self.to_dask())

    def fingerprint(self) -> str:
        """A digest that changes with the input, or with the choice of variables and columns."""
        if self.known_fingerprint:
            return self.known_fingerprint
        state = hashlib.sha256(np.asarray(self.matrix.columns, "<i8").tobytes())
        state.update(digest(*self.timeline.to_arrays().values()).encode())
        fields = [(one.name, one.shape, one.dims) for one in self.layout.fields]
        state.update(ascii((fields, self.dtype.name)).encode())
        stamps = {}
        for container in self.matrix.containers:
            with reading(container):
                stamps[container] = hashlib.sha256(ascii(container.stamp()).encode()).digest()
        for part in self.matrix.parts:
            entry = part.entry
            view = entry.key, entry.shape, entry.packing, part.space, part.time, part.rows
            state.update(stamps[entry.container] + ascii(view).encode())
        return state.hexdigest()

    def access_check(self) -> Callable[[], None]:
        """A small function that raises on a worker which cannot read the input."""
        stored = [one for one in self.matrix.containers if not isinstance(one, Held | Computed)]
        sample = np.unique(np.linspace(0, len(stored) - 1, min(len(stored), 8)).astype(int))
        return functools.partial(_check, [stored[i] for i in sample])

    def with_layout(self, layout: Layout, matrix: Matrix | None = None) -> "Snapshots":
        return replace(self, layout=layout, matrix=matrix or self.matrix, known_fingerprint=None)

    def _table(self) -> tuple[str, dict[str, object]]:
        n, k = self.shape
        rows: dict[str, object] = {
            "source": self.description,
            "matrix": f"{n:,} rows × {k:,} snapshots, {self.dtype}, {format_size(self.nbytes)}",
        }
        for one in () if self.layout.is_plain else self.layout.fields:
            units = f" in {one.attrs['units']}" if "units" in one.attrs else ""
            rows[f"variable {one.name}"] = show_shape(one.dims, one.shape) + units
        return "Snapshots", rows


def _check(containers: Sequence[Container]) -> None:
    for container in containers:
        with reading(container):
            container.check()
