"""NumPy's .npy and .npz files, and memory maps."""

import functools
import math
import mmap
import os
import struct
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from qmdask.arrays import Array
from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.snapshots.catalog import PAGE_BYTES, REQUEST_BYTES, Catalog, Entry, page
from qmdask.snapshots.files import File, open_binary
from qmdask.snapshots.unfolding import Box, extent

_BUFFER_BYTES = 2**23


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
        out = np.empty(extent(box), self.dtype)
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
        if self.file.readinto(out.reshape(-1).view(np.uint8).data) != out.nbytes:
            raise EOFError("the file ends before its data does")


def scan_npy(location: Location) -> Catalog:
    with open_binary(location) as file:
        raw = _header(file)
        size = file.seek(0, os.SEEK_END)
    if raw.dtype.kind != "O" and size < raw.end:
        raise InputError(
            f"{location} is truncated: an array of shape {raw.shape} needs {raw.end:,} bytes, "
            f"and the file has {size:,}. Write or copy it again."
        )
    return _catalog(location, {"": raw})


def scan_npz(location: Location) -> Catalog:
    raws, compressed = {}, False
    with open_binary(location) as file, zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    raw = _header(stream)
                # The data follows a 30-byte header that ends with the lengths of two more fields.
                file.seek(member.header_offset + 26)
                start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
                raws[member.filename.removesuffix(".npy")] = replace(raw, offset=start + raw.offset)
                compressed |= member.compress_type != zipfile.ZIP_STORED
    if not compressed:
        return _catalog(location, raws)
    container = File(location, _open_compressed, parsed=True)
    entries = {key: Entry(container, key, r.shape, r.dtype, r.shape) for key, r in raws.items()}
    return Catalog(str(location), entries)


def scan_memmap(array: Any) -> Catalog | None:
    """A memory map as the file behind it, unless the file cannot stand in for it."""
    root = array
    while isinstance(root.base, np.memmap):
        root = root.base
    order = "C" if array.flags.c_contiguous else "F" if array.flags.f_contiguous else None
    on_disk = isinstance(root.base, mmap.mmap) and os.path.isfile(root.filename or "")
    if not (order and on_disk) or root.mode == "c":
        return None
    root.flush()
    offset = root.offset + array.ctypes.data - root.ctypes.data
    raw = _Raw(offset, array.shape, array.dtype, order)
    return replace(_catalog(Location.of(root.filename), {"": raw}, repr(raw)), is_file=False)


def _catalog(location: Location, raws: Mapping[str, _Raw], version: str = "") -> Catalog:
    container = File(location, functools.partial(_open_raw, raws), version=version)
    entries = {}
    for key, raw in raws.items():
        chunks = page(raw.shape, raw.dtype, raw.order, location.is_local)
        entries[key] = Entry(container, key, raw.shape, raw.dtype, chunks, contiguous=True)
    return Catalog(str(location), entries)


def _header(file: IO[bytes]) -> _Raw:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return _Raw(file.tell(), shape, dtype, "F" if fortran else "C")


@contextmanager
def _open_raw(raws: Mapping[str, _Raw], location: Location) -> Iterator[dict[str, _Raw]]:
    page_bytes = PAGE_BYTES if location.is_local else REQUEST_BYTES
    with open_binary(location) as file:
        yield {key: replace(raw, file=file, page_bytes=page_bytes) for key, raw in raws.items()}


class _Members(dict[str, Array]):
    """Inflates a member of an archive on first use."""

    def __init__(self, archive: Any) -> None:
        self.archive = archive

    def __missing__(self, key: str) -> Array:
        self.clear()  # variables are read one after another
        return self.setdefault(key, self.archive[key])


@contextmanager
def _open_compressed(location: Location) -> Iterator[_Members]:
    with open_binary(location) as file, np.load(file, allow_pickle=False) as archive:
        yield _Members(archive)
