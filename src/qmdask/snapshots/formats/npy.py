"""NumPy's .npy and .npz files, and memory maps."""

import functools
import math
import mmap
import os
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from qmdask.base import buffers
from qmdask.base.arrays import Array
from qmdask.base.boxes import Box, extent
from qmdask.base.location import Location
from qmdask.base.raw_files import read_into
from qmdask.snapshots.formats.catalog import (
    PAGE_BYTES,
    REQUEST_BYTES,
    Catalog,
    Entry,
    File,
    ReadOptions,
    truncated,
)
from qmdask.snapshots.formats.objects import InMemory

_BUFFER_BYTES = 2**23  # bounds the memory of reading through short gaps


@dataclass(frozen=True)
class _Raw:
    """A contiguous array in a file. It is read, not mapped: mapped pages stay resident."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: str
    file: Any = None
    page_bytes: int = PAGE_BYTES

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, box: Box) -> Array:
        if self.order == "F":
            return replace(self, shape=self.shape[::-1], order="C")[box[::-1]].T
        out = buffers.empty(extent(box), self.dtype)
        self._fill(out, self.offset, self.shape, box)
        return out

    def _fill(self, out: Array, offset: int, shape: tuple[int, ...], box: Box) -> None:
        if out.shape == shape:
            return self._read(out, offset)
        side, step = box[0], box[0].step or 1
        stride = math.prod(shape[1:]) * self.dtype.itemsize
        offset += side.start * stride
        if step == 1 and out.shape[1:] == shape[1:]:
            return self._read(out, offset)
        if stride * step > self.page_bytes:
            for i in range(len(out)):
                self._fill(out[i, ...], offset + i * step * stride, shape[1:], box[1:])
            return None
        count = _BUFFER_BYTES // (stride * step)  # the gaps are too short to be worth skipping
        for i in range(0, len(out), count):
            target = out[i : i + count]
            buffer = np.empty(((len(target) - 1) * step + 1, *shape[1:]), self.dtype)
            self._read(buffer, offset + i * step * stride)
            target[...] = buffer[(slice(None, None, step), *box[1:])]
        return None

    def _read(self, out: Array, offset: int) -> None:
        self.file.seek(offset)
        read_into(out, self.file)


def scan_npy(location: Location, options: ReadOptions) -> Catalog:
    with _open_npy(location) as raws:
        raw, size = raws[""], raws[""].file.seek(0, os.SEEK_END)
    if raw.dtype.kind != "O" and size < raw.end:
        raise truncated(location, f"shape {raw.shape} needs {raw.end:,} bytes, and it has {size:,}")
    rescan = functools.partial(scan_npy, options=options)
    return _catalog(File(location, _open_npy, rescan), raws, not options.allow_missing_chunks)


def scan_npz(location: Location, options: ReadOptions) -> Catalog:
    with _open_npz(location) as raws:
        if not any(raw.offset < 0 for raw in raws.values()):
            rescan = functools.partial(scan_npz, options=options)
            return _catalog(File(location, _open_npz, rescan), raws)
    container = File(location, _open_compressed)
    entries = {key: container.entry(key, raw, chunks=raw.shape) for key, raw in raws.items()}
    return Catalog(str(location), entries, read_whole=True)


def scan_memmap(array: Any, options: ReadOptions) -> Catalog | None:
    """A memory map as the file behind it, unless the file cannot stand in for it."""
    if not (isinstance(array, np.memmap) and (found := _mapped(array))):
        return None
    file, raws = found[0], {"": found[1]}
    catalog = _catalog(MappedFile(file, raws), raws, not options.allow_missing_chunks)
    return replace(catalog, is_file=False)


def with_maps_as_files(catalog: Catalog, source: Location) -> Catalog:
    """What a ``reader=`` has returned, with each memory map of its source as the file behind it.

    A map of any other file stays an array: that may be a temporary one, which the next step reuses.
    """

    def as_file(entry: Entry) -> Entry:
        array = entry.container.array if isinstance(entry.container, InMemory) else None
        if not (type(array) is np.ndarray and source.is_local and (found := _mapped(array))):
            return entry
        file, raw = found
        if not Path(file.url).resolve().is_relative_to(Path(source.url).resolve()):
            return entry
        labels = {"dims": entry.dims, "attrs": entry.attrs, "unpacking": entry.unpacking}
        container = MappedFile(file, {entry.key: raw})
        return container.entry(entry.key, raw, None, raw.order, raw.offset, **labels)

    return replace(catalog, entries={key: as_file(one) for key, one in catalog.entries.items()})


def _mapped(array: Array) -> tuple[Location, _Raw] | None:
    """The file that a contiguous array is a view of, and its place there."""
    root: Any = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not isinstance(root, np.memmap):
        return None
    order = "C" if array.flags.c_contiguous else "F" if array.flags.f_contiguous else None
    on_disk = isinstance(root.base, mmap.mmap) and os.path.isfile(root.filename or "")
    if not (order and on_disk) or root.mode == "c":
        return None
    root.flush()
    offset = root.offset + array.ctypes.data - root.ctypes.data
    return Location.of(str(root.filename)), _Raw(offset, array.shape, array.dtype, order)


class MappedFile(File):
    """A file whose arrays lie where memory maps of it had them."""

    def __init__(self, location: Location, raws: Mapping[str, _Raw]) -> None:
        self._raws = raws
        super().__init__(location, functools.partial(_open_raw, self._headers))

    def _headers(self, file: IO[bytes]) -> Mapping[str, _Raw]:
        return self._raws

    def stamp(self) -> object:
        places = {key: (raw.offset, raw.dtype.str, raw.order) for key, raw in self._raws.items()}
        return super().stamp(), places


def _catalog(container: File, raws: Mapping[str, _Raw], preallocated: bool = False) -> Catalog:
    entry = functools.partial(container.entry, preallocated=preallocated)
    entries = {key: entry(key, raw, None, raw.order, raw.offset) for key, raw in raws.items()}
    return Catalog(str(container), entries)


def _header(file: IO[bytes]) -> _Raw:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return _Raw(file.tell(), shape, dtype, "F" if fortran else "C")


def _npy_header(file: IO[bytes]) -> dict[str, _Raw]:
    return {"": _header(file)}


def _npz_headers(file: IO[bytes]) -> dict[str, _Raw]:
    """Where each member of an archive lies. The offset of a compressed one is negative."""
    raws = {}
    with zipfile.ZipFile(file) as archive:
        for member in (one for one in archive.infolist() if one.filename.endswith(".npy")):
            with archive.open(member) as stream:
                raw = _header(stream)
            # The data follows a 30-byte header that ends with the lengths of two more fields.
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            offset = start + raw.offset if member.compress_type == zipfile.ZIP_STORED else -1
            raws[member.filename.removesuffix(".npy")] = replace(raw, offset=offset)
    return raws


@contextmanager
def _open_raw(
    headers: Callable[[IO[bytes]], Mapping[str, _Raw]], location: Location
) -> Iterator[dict[str, _Raw]]:
    size = PAGE_BYTES if location.is_local else REQUEST_BYTES
    with location.open() as file:
        yield {key: replace(raw, file=file, page_bytes=size) for key, raw in headers(file).items()}


_open_npy = functools.partial(_open_raw, _npy_header)
_open_npz = functools.partial(_open_raw, _npz_headers)


class _InflatedMembers(dict[str, Array]):
    """Inflates a member of an archive on first use."""

    def __init__(self, archive: Any) -> None:
        self.archive = archive

    def __missing__(self, key: str) -> Array:
        self.clear()  # variables are read one after another
        return self.setdefault(key, self.archive[key])


@contextmanager
def _open_compressed(location: Location) -> Iterator[_InflatedMembers]:
    with location.open() as file, np.load(file, allow_pickle=False) as archive:
        yield _InflatedMembers(archive)
