"""A model's arrays with n rows, wherever they are kept."""

import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import dask.array as da
import numpy as np

from qmdask.base import engine
from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.base.memory import require_memory
from qmdask.base.raw_files import for_data_of
from qmdask.base.threads import overlapped
from qmdask.core.passes.blocking import Blocking, block_bytes
from qmdask.errors import InputError
from qmdask.snapshots import Tile
from qmdask.storage.arrays import StoredArray


class RowSource(Protocol):
    """A NumPy array, or a stored one that is cheap to send to a worker."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    def __getitem__(self, rows: slice | Array, /) -> Array: ...


@dataclass(frozen=True)
class ModelRows:
    """Some rows of "basis", "mean", W's arrays and perhaps "metric". Nothing is read until asked.

    Attributes:
        chosen: the rows of the sources that these are.
        chunk_rows: rows that are stored together.
    """

    sources: Mapping[str, RowSource]
    chosen: range | Array
    chunk_rows: int = 1

    @classmethod
    def of(cls, sources: Mapping[str, RowSource], chunk_rows: int = 1) -> "ModelRows":
        return cls(sources, range(next(iter(sources.values())).shape[0]), chunk_rows)

    def __len__(self) -> int:
        return len(self.chosen)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.sources["basis"].dtype

    @property
    def width(self) -> int:
        """The number of columns of V and of W's stored columns together."""
        return sum(source.shape[1] for source in self.sources.values() if len(source.shape) == 2)

    @property
    def nbytes(self) -> int:
        return len(self) * sum(s.dtype.itemsize * _width(s) for s in self.sources.values())

    @property
    def row_bytes(self) -> int:
        """What a row takes in double precision."""
        sources = self.sources.values()
        return sum(np.result_type(s.dtype, float).itemsize * _width(s) for s in sources)

    @property
    def decoder(self) -> "ModelRows":
        """The arrays that decoding needs."""
        return self.only(*(name for name in self.sources if name != "metric"))

    @property
    def in_memory(self) -> bool:
        return all(isinstance(source, np.ndarray) for source in self.sources.values())

    @property
    def store(self) -> Location | None:
        """The model's store, if it is in one."""
        source = next(iter(self.sources.values()))
        return source.location.parent.parent if isinstance(source, StoredArray) else None

    def require_present(self) -> None:
        """Raise unless this process sees the stored arrays."""
        for source in self.sources.values():
            if isinstance(source, StoredArray):
                source.location.require_present()

    def only(self, *names: str) -> "ModelRows":
        sources = {name: source for name, source in self.sources.items() if name in names}
        return ModelRows(sources, self.chosen, self.chunk_rows)

    def take(self, index: slice | Array) -> "ModelRows":
        """A subset, which carries no more than its own rows when it is sent to a worker."""
        chosen = self.chosen
        if isinstance(index, slice):
            chosen = chosen[index]
        elif isinstance(chosen, range):
            chosen = chosen.start + chosen.step * index
        else:
            chosen = chosen[index]
        subset = ModelRows(self.sources, chosen, self.chunk_rows)
        return ModelRows.of(subset.load()) if self.in_memory else subset

    def blocks(self, spans: Sequence[slice]) -> list[Tile]:
        """The `load` of each range of rows, to hand to a task."""
        here, parts = self.in_memory, map(self.take, spans)
        return [Tile(ModelRows.load, [engine.share(one) if here else one], here) for one in parts]

    def read(self, name: str) -> Array:
        chosen = self.chosen
        if isinstance(chosen, range) and chosen.step > 0:
            return self.sources[name][slice(chosen.start, chosen.stop, chosen.step)]
        return self.sources[name][np.asarray(chosen, dtype=np.intp)]

    def load(self) -> dict[str, Array]:
        with for_data_of(sum(s.dtype.itemsize * math.prod(s.shape) for s in self.sources.values())):
            return {name: self.read(name) for name in self.sources}

    def load_within_memory(self) -> dict[str, Array]:
        needed = 0 if self.in_memory else self.nbytes
        advice = "Ask for fewer with rows=, or leave lazy=True."
        require_memory(2 * needed, "Decoding these rows at once", advice)
        return self.load()

    @contextmanager
    def loading(self, spans: Sequence[slice]) -> Iterator[Iterator[dict[str, Array]]]:
        """The `load` of each range of rows in turn. The next is read while one is in use."""
        parts = map(self.take, spans)
        if self.in_memory or len(spans) < 2:
            yield map(ModelRows.load, parts)
        else:
            with overlapped(ModelRows.load, parts) as loaded:
                yield loaded

    def blocking(self, extra_row_bytes: int = 0, limit: int | None = None) -> Blocking:
        row_bytes, limit = self.row_bytes + extra_row_bytes, limit or block_bytes()
        return Blocking.choose(max(len(self), 1), row_bytes, limit, self.chunk_rows)

    def lazy(self, name: str, block_rows: int) -> da.Array:
        """One of the arrays, for Dask."""
        source, read = self.sources[name], partial(_columns_of, name)
        chunks = (block_rows, -1)[: len(source.shape)]
        return self.only(name).mapped(f"read-{name}", read, source.shape[1:], source.dtype, chunks)

    def mapped(
        self,
        name: str,
        function: Callable[..., Array],
        width: tuple[int, ...],
        dtype: np.dtype[Any],
        chunks: tuple[int, ...],
    ) -> da.Array:
        """The Dask array that a function makes of some of these rows and any slice of columns."""
        mapped = _Mapped(self, function, (len(self), *width), dtype)
        meta, name = np.empty((0,) * mapped.ndim, dtype), f"{name}-{uuid.uuid4().hex}"
        return da.from_array(mapped, chunks=chunks, name=name, meta=meta, fancy=False)


@dataclass(frozen=True, eq=False)
class _Mapped:
    """What `ModelRows.mapped` makes, sliced as Dask expects."""

    rows: ModelRows
    function: Callable[..., Array]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        key = key if isinstance(key, tuple) else (key,)
        rows, *columns = (one if isinstance(one, slice) else slice(one, one + 1) for one in key)
        values = self.function(self.rows.take(rows), *columns)
        return values[tuple(slice(None) if isinstance(one, slice) else 0 for one in key)]


def _columns_of(name: str, rows: ModelRows, *columns: slice) -> Array:
    return rows.read(name)[:, *columns]


def _width(source: RowSource) -> int:
    return math.prod(source.shape[1:])


def row_index(rows: Any, n: int, option: str = "rows=") -> slice | Array:
    """A user's choice of rows, as a slice or as indices from 0."""
    if isinstance(rows, slice):
        return rows
    index = np.atleast_1d(np.asarray(rows))
    if index.dtype == bool and index.shape == (n,):
        return np.flatnonzero(index)
    if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
        raise InputError(
            f"{option} takes a slice, a list of whole numbers or a mask of length {n}, not an "
            f"array of {index.dtype} with shape {index.shape}."
        )
    index = index.astype(np.intp)
    if (outside := index[(index < -n) | (index >= n)]).size:
        raise InputError(f"{option} asks for row {outside[0]}, and there are rows 0 to {n - 1}.")
    return index % n
