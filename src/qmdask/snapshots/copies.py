"""The Zarr group that holds a row-blocked copy of snapshots."""

import json
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import zarr
from dask.array.core import normalize_chunks
from numcodecs import CRC32C

from qmdask.arrays import Array
from qmdask.errors import StoreError
from qmdask.location import Location
from qmdask.snapshots.catalog import Entry
from qmdask.snapshots.files import is_folder
from qmdask.snapshots.formats.zarrs import ZarrArray
from qmdask.snapshots.layout import Layout
from qmdask.snapshots.matrix import Matrix, Part
from qmdask.snapshots.snapshots import Snapshots
from qmdask.snapshots.unfolding import Box, cuts, extent
from qmdask.timeline import Timeline

KEY = "qmdask_snapshots"  # the group's attribute
FORMAT = 1


def read_record(location: Location) -> dict[str, Any] | None:
    """What a copy says of itself, or None if there is no copy here."""
    if not (is_folder(location) and (location / "zarr.json").exists()):
        return None
    return json.loads((location / "zarr.json").read()).get("attributes", {}).get(KEY)


def write_record(location: Location, record: dict[str, Any]) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": {KEY: record}}
    (location / "zarr.json").write(json.dumps(group, indent=2, allow_nan=False).encode())


def open_copy(location: Location) -> Snapshots | None:
    """The snapshots in a copy, or None if there is no copy here."""
    record = read_record(location)
    if record is None:
        return None
    if record["format"] > FORMAT:
        raise StoreError(f"{location} was written by a newer qmdask. Upgrade to read it.")
    if not record["complete"]:
        raise StoreError(
            f"{location} is an unfinished copy. Run the same ingest again to complete it."
        )
    folder = location / record["folder"]
    names = [one["array"] for one in record["layout"]["coordinates"] if "array" in one]
    arrays = {name: _entry(folder / name, location) for name in names}
    labels = {
        name: np.asarray(_entry(folder / f"timeline_{name}", location))
        for name in record.get("timeline", ())
    }
    matrix = matrix_in(folder, location)
    timeline = Timeline.from_arrays(labels) or Timeline.of(matrix.shape[1])
    return Snapshots(matrix, Layout.decode(record["layout"], arrays), str(location), timeline)


def matrix_in(folder: Location, name: Location) -> Matrix:
    kind = _Shards if folder.is_local else ZarrArray
    return Matrix.of([Part.of(_entry(folder / "snapshots", name, kind), time=(0,))])


def _entry(location: Location, name: Location, kind: type[ZarrArray] = ZarrArray) -> Entry:
    array = zarr.open_array(location.store(read_only=True), mode="r", zarr_format=3)
    container = kind(array, str(name), may_lack_chunks=False)
    return Entry(container, "", array.shape, np.dtype(array.dtype), array.chunks)


class _Shards(ZarrArray):
    """A copy's matrix on a disk, read without Zarr.

    A block takes one chunk from each of up to k shards, and Zarr's millisecond for each would
    rival the arithmetic. A shard is one chunk wide, and ends with an index: the offset and length
    of each chunk. Chunks and index are each followed by a checksum.
    """

    @contextmanager
    def open(self) -> Iterator[Any]:
        yield {"": self}

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, box: Box) -> Array:
        array, check = self.array, CRC32C().decode
        stored = array.dtype.newbyteorder("<")
        count = array.shards[1] // array.chunks[1]
        out = np.empty(extent(box), array.dtype)
        for (i, j), source, target in cuts(normalize_chunks(array.chunks, array.shape), box):
            with open(f"{array.store.root}/c.{i}.{j // count}", "rb") as shard:
                shard.seek(-16 * count - 4, os.SEEK_END)
                offset, length = struct.unpack_from("<QQ", check(shard.read()), 16 * (j % count))
                shard.seek(offset)
                chunk = check(shard.read(length))
            out[target] = np.frombuffer(chunk, stored).reshape(array.chunks)[source]
        return out
