"""Zarr arrays and groups, in formats 2 and 3."""

import base64
import functools
import itertools
import math
import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from qmdask.errors import InputError, warn
from qmdask.location import Location, NoGaps
from qmdask.snapshots.catalog import Catalog, Container, Entry
from qmdask.snapshots.files import is_on_web, version_of, versions
from qmdask.snapshots.formats.conventions import labelled
from qmdask.snapshots.formats.memory import Held
from qmdask.snapshots.formats.zarr_rows import PlainRows, holds_plain_rows
from qmdask.snapshots.packing import Packing
from qmdask.text import without_credentials

_ABSENT = 2**64 - 1  # in the index of a shard


@dataclass(frozen=True, eq=False)
class ZarrArray(Container):
    array: Any
    name: str
    may_lack_chunks: bool
    fresh = True

    def __str__(self) -> str:
        return self.name

    @contextmanager
    def open(self) -> Iterator[Any]:
        array = self.array
        if self.may_lack_chunks:
            self.check()  # or a worker that sees no store at all would read fill values
        else:
            path = StorePath(NoGaps(array.store), array.path)
            array = zarr.Array(zarr.AsyncArray(array.metadata, path))
        if array.ndim and holds_plain_rows(self.array):
            array = PlainRows(array, f"{self.array.store.root}/{array.path}")
        yield defaultdict(lambda: array)

    def check(self) -> None:
        zarr.open_array(
            self.array.store_path, mode="r", zarr_format=self.array.metadata.zarr_format
        )

    def stamp(self) -> object:
        store, path = self.array.store, self.array.path
        if isinstance(store, LocalStore):
            return self.name, versions(Location(str(store.root / path)))
        if isinstance(store, ZipStore):
            return self.name, versions(Location.of(store.path))
        if not isinstance(store, FsspecStore):
            return Held(self.array, self.name).stamp()
        folder = f"{store.path}/{path}".rstrip("/")
        store.fs.invalidate_cache()
        if is_on_web(Location(self.name)):
            metadata = "zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray"
            return self.name, version_of(sync(store.fs._info(f"{folder}/{metadata}")))
        infos = sync(store.fs._find(folder, detail=True))
        return self.name, [(key, version_of(infos[key])) for key in sorted(infos)]


def scan_zarr(location: Location, allow_missing_chunks: bool) -> Catalog:
    # Consolidated metadata goes stale, but is the only listing that a web server has.
    consolidated = None if is_on_web(location) else False
    node = zarr.open(location.store(read_only=True), mode="r", use_consolidated=consolidated)
    return _scan(node, str(location), allow_missing_chunks)


def scan_node(node: Any, allow_missing_chunks: bool) -> Catalog:
    """An open array or group."""
    store = node.store
    if isinstance(store, LocalStore):
        catalog = scan_zarr(Location.of(store.root / node.path), allow_missing_chunks)
    else:
        where = "the Zarr store in memory" if isinstance(store, MemoryStore) else node.store_path
        if isinstance(store, FsspecStore):
            where = store.fs.unstrip_protocol(f"{store.path}/{node.path}".rstrip("/"))
        catalog = _scan(node, without_credentials(str(where)), allow_missing_chunks)
    return replace(catalog, is_file=False)


def warn_of_gaps(lazy: Any) -> None:
    """Look for Zarr arrays behind a Dask or xarray object, which would read gaps in silence.

    The object may not touch the gaps, so this is no error.
    """
    layers = getattr(lazy.__dask_graph__(), "layers", {})
    roots = [
        one for name in layers if name.startswith("original-") for one in layers[name].values()
    ]
    if isinstance(lazy, xr.Dataset | xr.DataArray):
        variables = lazy.data_vars.values() if isinstance(lazy, xr.Dataset) else [lazy]
        roots += [getattr(one.variable, "_data", None) for one in variables]
    for root in roots:
        while hasattr(root, "array") or hasattr(root, "_array"):  # xarray's wrappers
            root = root.array if hasattr(root, "array") else root._array
        if isinstance(root, zarr.Array):
            entry = _entry(root, "", without_credentials(str(root.store_path)), False)
            try:
                if entry.verify:
                    entry.verify(entry)
            except InputError as gap:
                warn(str(gap))


def _scan(node: Any, name: str, allow_missing_chunks: bool) -> Catalog:
    if isinstance(node, zarr.Array):
        arrays = {"": node}
    else:
        members = sorted(node.members(max_depth=None), key=lambda member: member[0])
        arrays = {key: one for key, one in members if isinstance(one, zarr.Array)}
    entries = {key: _entry(one, key, name, allow_missing_chunks) for key, one in arrays.items()}
    catalog = labelled(name, entries)
    # A coordinate that is all zeros is common, and has no chunk.
    lenient = {key: _entry(arrays[key], key, name, True) for key in catalog.coordinates}
    return replace(catalog, entries=entries | lenient)


def _entry(array: Any, key: str, name: str, allow_missing_chunks: bool) -> Entry:
    attrs = dict(array.attrs)
    dims = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS")
    fill, dtype = array.fill_value, np.dtype(array.dtype)
    if isinstance(attrs.get("_FillValue"), str) and dtype.kind == "f":  # as xarray writes floats
        [attrs["_FillValue"]] = struct.unpack("<d", base64.b64decode(attrs["_FillValue"]))
    elif dims and array.metadata.zarr_format == 2 and fill:  # xarray's place for it in format 2
        attrs["_FillValue"] = fill
    packing = Packing.of(attrs)
    numeric = fill is not None and dtype.kind in "iufc"
    lenient = allow_missing_chunks or (numeric and bool(np.isnan(fill) or fill in packing.missing))
    # A MemoryStore would be pickled whole with every task.
    in_memory = isinstance(array.store, MemoryStore)
    container = Held(array, name) if in_memory else ZarrArray(array, name, lenient)
    # A web server has no listing, but there too a missing chunk fails when it is read.
    unchecked = lenient or is_on_web(Location(name))
    verify = None if unchecked else functools.partial(_require_chunks, array)
    dims = tuple(dims) if dims and all(dims) else None
    chunks = tuple(map(min, array.chunks, array.shape))
    return Entry(container, key, array.shape, dtype, chunks, dims, attrs, packing, verify=verify)


def _require_chunks(array: Any, entry: Entry) -> None:
    prefix = f"{array.path}/".lstrip("/")
    present = set(collect_aiterator(array.store.list_prefix(prefix)))
    grid = [
        -(-size // side)
        for size, side in zip(array.shape, array.shards or array.chunks, strict=True)
    ]
    for index in itertools.product(*map(range, grid)):
        key = array.metadata.encode_chunk_key(index)
        if prefix + key not in present or (array.shards and _has_gap(array, index, prefix + key)):
            raise InputError(
                f"{entry} has no data for {'part of shard' if array.shards else 'chunk'} {key}, "
                f"which would be read as {array.fill_value or 0}. The array may be unfinished or "
                "partly copied. Zarr also leaves out chunks that hold only that value: if this is "
                "the reason, pass allow_missing_chunks=True."
            )


def _has_gap(array: Any, index: tuple[int, ...], key: str) -> bool:
    """Whether a shard's index lacks a chunk that lies inside the array."""
    codec = array.metadata.codecs[0]
    counts = [shard // chunk for shard, chunk in zip(array.shards, array.chunks, strict=True)]
    size = 16 * math.prod(counts)
    total = size + 4 * (len(codec.index_codecs) - 1)  # a checksum may follow
    at_end = codec.to_dict()["configuration"]["index_location"] == "end"
    request = SuffixByteRequest(total) if at_end else RangeByteRequest(0, total)
    data = sync(array.store.get(key, default_buffer_prototype(), request)).to_bytes()
    offsets = np.frombuffer(data[:size], "<u8").reshape(*counts, 2)[..., 0]
    sides = zip(array.shape, index, array.shards, array.chunks, strict=True)
    inside = tuple(slice(-(-(length - i * shard) // chunk)) for length, i, shard, chunk in sides)
    return bool((offsets[inside] == _ABSENT).any())
