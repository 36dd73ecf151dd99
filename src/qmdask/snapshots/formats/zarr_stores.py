"""Zarr arrays and groups, in formats 2 and 3."""

import itertools
import os
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import BytesCodec
from zarr.storage import FsspecStore, LocalStore, MemoryStore

from qmdask.base import buffers
from qmdask.base.arrays import Array
from qmdask.base.boxes import Box, extent
from qmdask.base.display import without_credentials
from qmdask.base.location import Location
from qmdask.base.raw_files import read_into
from qmdask.errors import InputError, doubt, warn
from qmdask.snapshots.formats import internals
from qmdask.snapshots.formats.catalog import Catalog, Container, Entry, ReadOptions, check_depth
from qmdask.snapshots.formats.objects import InMemory
from qmdask.snapshots.formats.unpacking import Unpacking


@dataclass(frozen=True, eq=False)
class _ZarrArray(Container):
    """A Zarr array. With an ``unpacking``, every read looks for chunks that were never written.

    Only fields get one, when they are verified. A coordinate of zeros is common, and has no chunk.

    Attributes:
        root: where the store was opened, unless the user gave it open.
    """

    array: Any
    name: str
    root: Location | None = None
    unpacking: Unpacking | None = None
    gives_copies = True

    def __str__(self) -> str:
        return self.name

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def location(self) -> Location | None:
        return self.root

    def files(self) -> list[Location]:
        return [Location.of(path)] if (path := internals.file_behind(self.array)) else []

    @contextmanager
    def open(self) -> Iterator[Any]:
        array = self.array  # a worker that sees no store at all would read fill values
        now = zarr.open_array(array.store_path, mode="r", zarr_format=array.metadata.zarr_format)
        growth = np.subtract(now.shape, array.shape) if _form(now) == _form(array) else None
        if growth is None or np.count_nonzero(growth) > 1 or (growth < 0).any():
            self.refuse("has another shape, type or chunks")
        if growth.any():
            warn(f"{self} has grown since it was opened. Open it again to include the new part.")
        yield defaultdict(lambda: self)

    def __getitem__(self, box: Box) -> Array:
        if (rows := _read_plain_rows(self.array, box)) is not None:
            return rows
        if self.unpacking is None:
            return self.array[box]
        # Zarr reads a gap as the fill value, at any depth of sharding and with any codecs. So a gap
        # is where the result changes with that value. An unlikely one is tried first.
        mark = np.array(-1.2345e4 if self.array.dtype.kind in "fc" else 113, self.array.dtype)[()]
        values = np.asarray(internals.with_fill_value(self.array, mark)[box])
        if not (marked := values == mark).any():
            return values
        values = np.asarray(internals.with_fill_value(self.array, type(mark)(0))[box])
        if (gaps := marked & (values != mark)).any():
            first = np.unravel_index(gaps.argmax(), gaps.shape)
            place = zip(box, first, _file_shape(self.array), strict=True)
            self._report([(side.start + i * (side.step or 1)) // size for side, i, size in place])
            return self.array[box]
        return values

    def verify(self, entry: Entry) -> Entry:
        """Look for gaps where that is cheap: in the listing, and at the array's end."""
        is_xarrays = "_ARRAY_DIMENSIONS" in entry.attrs and self.array.metadata.zarr_format == 2
        if is_xarrays and self.array.fill_value == 0 and "_FillValue" not in entry.attrs:
            warn(
                f"{entry} has the fill value 0, so xarray reads its zeros as missing. Here they "
                "are values. If they mark gaps, pass what xarray.open_zarr gives."
            )
        sides = zip(self.shape, _file_shape(self.array), strict=True)
        grid = (range(-(-size // side)) for size, side in sides)
        if not self.name.startswith("http"):  # a web server has no listing
            present, key = internals.stored_keys(self.array), self.array.metadata.encode_chunk_key
            for index in itertools.product(*grid):
                if key(index) not in present:
                    self._report(index)
                    return entry
        if self.array.shards:
            self[tuple(slice(size - 1, size) for size in self.shape)]
        return replace(entry, container=self) if isinstance(entry.container, _ZarrArray) else entry

    def stamp(self) -> object:
        store = self.array.store
        if files := self.files():
            return self.name, files[0].versions()
        if not isinstance(store, FsspecStore):
            return InMemory(self.array, self.name).stamp()
        options = {k: v for k, v in store.fs.storage_options.items() if k != "asynchronous"}
        folder = Location(_url(self.array), options)
        if folder.is_on_web:
            folder /= "zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray"
        return self.name, folder.versions()

    def _report(self, index: Any) -> None:
        key = self.array.metadata.encode_chunk_key(tuple(map(int, index)))
        file = f"{self.array.path}/{key}".lstrip("/")
        gap = f"{self} has no data for chunk {key} (all or part of {file} is missing)"
        (self.unpacking or Unpacking()).report_gap(gap, self.array.fill_value)


def is_zarr(location: Location) -> bool:
    unlisted = location.is_on_web and location.suffix in ("", ".zarr")
    markers = (location / name for name in ("zarr.json", ".zarray", ".zgroup"))
    return (unlisted or location.is_folder()) and any(one.exists() for one in markers)


def scan_zarr(location: Location, options: ReadOptions) -> Catalog:
    # Consolidated metadata goes stale, but is the only listing that a web server has.
    consolidated = None if location.is_on_web else False
    node = zarr.open(location.store(read_only=True), mode="r", use_consolidated=consolidated)
    return _scan(node, str(location), options, location)


def scan_open(source: Any, options: ReadOptions) -> Catalog | None:
    """List the arrays of an open Zarr array, group or store."""
    node = zarr.open(source, mode="r") if isinstance(source, Store) else source
    if not isinstance(node, zarr.Array | zarr.Group):
        return None
    if isinstance(node.store, LocalStore):
        catalog = scan_zarr(Location.of(node.store.root / node.path), options)
    else:
        in_memory = isinstance(node.store, MemoryStore)
        name = "the Zarr store in memory" if in_memory else without_credentials(_url(node))
        catalog = _scan(node, name, options)
    return replace(catalog, is_file=False)


def require_no_gaps(lazy: Any) -> None:
    """Refuse gaps behind a Dask or xarray object. They are only doubtful, as it may avoid them."""
    for array in internals.zarr_arrays_behind(lazy):
        try:
            _entry(array, "", without_credentials(_url(array)), ReadOptions()).verified()
        except InputError as gap:
            doubt(str(gap))


def _scan(node: Any, name: str, options: ReadOptions, root: Location | None = None) -> Catalog:
    arrays = {"": node} if isinstance(node, zarr.Array) else dict(_arrays(node, "", name))
    entries = {key: _entry(array, key, name, options, root) for key, array in arrays.items()}
    return Catalog.by_cf_rules(name, entries)


def _arrays(group: Any, path: str, source: str) -> Iterator[tuple[str, Any]]:
    check_depth(path, source)
    for name, member in sorted(group.members(), key=lambda pair: pair[0]):
        if isinstance(member, zarr.Array):
            yield path + name, member
        else:
            yield from _arrays(member, f"{path}{name}/", source)


def _entry(
    array: Any, key: str, name: str, options: ReadOptions, root: Location | None = None
) -> Entry:
    attrs, dtype = dict(array.attrs), np.dtype(array.dtype)
    dims = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS")
    # In format 2, xarray keeps _FillValue as the fill value. Zero is also Zarr's own default, and
    # marks gaps for sure only among packed values.
    fill = array.fill_value if dims and array.metadata.zarr_format == 2 else None
    if fill or (fill == 0 and attrs.keys() & {"scale_factor", "add_offset"}):
        attrs["_FillValue"] = fill
    unpacking = Unpacking.of(attrs, dtype)
    strict = dtype.kind in "biufc" and not options.allow_missing_chunks
    verify = _ZarrArray(array, name, root, unpacking).verify if strict else None
    # A MemoryStore would be pickled whole with every task.
    in_memory = isinstance(array.store, MemoryStore)
    container = InMemory(array, name) if in_memory else _ZarrArray(array, name, root)
    dims = tuple(dims) if dims and all(dims) else None
    chunks = tuple(map(min, array.chunks, array.shape))
    return Entry(container, key, array.shape, dtype, chunks, dims, attrs, unpacking, verify=verify)


def _url(node: Any) -> str:
    store = node.store
    if isinstance(store, FsspecStore):
        return store.fs.unstrip_protocol(f"{store.path}/{node.path}".rstrip("/"))
    return str(node.store_path)


def _file_shape(array: Any) -> tuple[int, ...]:
    return array.shards or array.chunks


def _form(array: Any) -> str:
    """The metadata that decides what the chunks mean."""
    storage = {**array.metadata.to_dict(), "attributes": None, "shape": array.ndim}
    return repr((storage, Unpacking.of(array.attrs, np.dtype(array.dtype))))


def holds_plain_rows(array: Any) -> bool:
    """Whether each chunk's file is a run of whole rows, exactly as they lie in memory."""
    metadata = array.metadata
    if not isinstance(array.store, LocalStore) or array.chunks[1:] != array.shape[1:]:
        return False
    if metadata.zarr_format == 2:
        return not (metadata.compressor or metadata.filters) and metadata.order == "C"
    return metadata.codecs == (BytesCodec(endian=sys.byteorder),) and array.dtype.isnative


def _read_plain_rows(array: Any, box: Box) -> Array | None:
    """Read whole rows straight into their place, in a third of the time of Zarr's two copies.

    Anything irregular, such as a missing or short file, gives None and is left to Zarr.
    """
    whole_rows = box and extent(box)[1:] == array.shape[1:] and box[0].step in (None, 1)
    if not (whole_rows and holds_plain_rows(array)):
        return None
    out, rows, height = buffers.empty(extent(box), array.dtype), box[0], array.chunks[0]
    for top in range(rows.start // height * height, rows.stop, height):
        key = array.metadata.encode_chunk_key((top // height, *[0] * (out.ndim - 1)))
        first, path = max(top, rows.start), f"{array.store.root}/{array.path}/{key}"
        if not os.path.isfile(path) or os.path.getsize(path) != height * out.strides[0]:
            return None
        target = out[first - rows.start : top + height - rows.start]
        with open(path, "rb") as file:
            file.seek((first - top) * out.strides[0])
            read_into(target, file)
    return out
