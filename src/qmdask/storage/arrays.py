"""Zarr arrays that never pass off a missing or damaged chunk as numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import Crc32cCodec

from qmdask.arrays import Array
from qmdask.errors import StoreError
from qmdask.location import Location, NoGaps
from qmdask.storage.chunks import chunk_name, read_rows, write_rows
from qmdask.text import without_credentials


@dataclass(frozen=True)
class Spec:
    """The shape and type of an array that is chunked along its first axis alone."""

    shape: tuple[int, ...]
    dtype: str
    chunk_rows: int

    @property
    def chunks(self) -> int:
        """How many chunks are stored."""
        return math.ceil(self.shape[0] / self.chunk_rows) if all(self.shape) else 0

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def create(self, store: Store, name: str, dims: tuple[str, ...]) -> zarr.Array[Any]:
        # Singular vectors hardly compress, and decompressing them would halve the read rate.
        return zarr.create_array(
            store,
            name=name,
            shape=self.shape,
            dtype=self.dtype,
            chunks=(self.chunk_rows, *(max(size, 1) for size in self.shape[1:])),
            compressors=Crc32cCodec(),
            chunk_key_encoding={"name": "default", "separator": "."},
            fill_value=np.nan if np.dtype(self.dtype).kind in "fc" else 0,
            dimension_names=dims,
            config={"write_empty_chunks": True},
        )


@dataclass(frozen=True)
class StoredArray:
    """Reads and writes rows of one array. It travels to workers as its address."""

    location: Location
    spec: Spec

    @property
    def shape(self) -> tuple[int, ...]:
        return self.spec.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.spec.dtype)

    def __getitem__(self, rows: slice | Array) -> Array:
        chosen = range(self.shape[0])[rows] if isinstance(rows, slice) else rows
        shape = (len(chosen), *self.shape[1:])
        if not all(shape):
            return np.empty(shape, self.dtype)
        try:
            array = self._array  # opening it checks the metadata
            if self.location.is_local and isinstance(chosen, range) and chosen.step == 1:
                out = np.empty(shape, self.dtype.newbyteorder("<"))
                return read_rows(self.location.url, self.spec.chunk_rows, chosen.start, out)
            return np.asarray(array.oindex[rows])
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise self._damaged(without_credentials(str(error))) from error

    def __setitem__(self, rows: slice, values: Array) -> None:
        """Write rows that begin and end where chunks do."""
        if not self.spec.chunks:
            return
        with self.location.writing():
            if self.location.is_local:
                values = values.astype(self.dtype, copy=False)
                write_rows(self.location.url, self.spec.chunk_rows, rows.start, values)
            else:
                array = zarr.open_array(self.location.store(), mode="r+", zarr_format=3)
                array.with_config({"write_empty_chunks": True})[rows] = values

    def __getstate__(self) -> Mapping[str, object]:
        return {"location": self.location, "spec": self.spec}

    def missing_chunks(self) -> list[int]:
        """The numbers of the chunks that are not there, from one listing."""
        present, ndim = set(self.location.names()), len(self.shape)
        return [i for i in range(self.spec.chunks) if chunk_name(i, ndim) not in present]

    def require_whole(self) -> None:
        if missing := self.missing_chunks():
            raise self._damaged(f"{len(missing)} chunks are missing, from number {missing[0]}")
        if not (self.location / "zarr.json").exists():
            raise self._damaged("zarr.json is missing")

    def remove_partial_chunks(self) -> None:
        """Those that a killed writer left."""
        for name in self.location.names():
            if name.endswith(".partial"):
                (self.location / name).remove()

    @cached_property
    def _array(self) -> zarr.Array[Any]:
        store = NoGaps(self.location.store(read_only=True))
        array = zarr.open_array(store, mode="r", zarr_format=3)
        found = Spec(array.shape, array.dtype.name, array.chunks[0])
        if found != self.spec:
            raise ValueError(f"its metadata says {found}, not {self.spec}")
        return array

    def _damaged(self, cause: str) -> StoreError:
        return StoreError(
            f"{self.location} is damaged or was replaced: {cause}. Load the store again if it "
            "was overwritten; otherwise restore it from a copy, or fit again."
        )
