"""Moves bytes between arrays and local files, past the page cache where that cannot help.

Filling the cache takes about as much of a core as a pass's arithmetic does. Direct I/O takes none,
but only whole pages at aligned addresses, and not on every file system.
"""

import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import IO, Any

import numpy as np

from qmdask.base import buffers
from qmdask.base.arrays import Array
from qmdask.base.buffers import PAGE
from qmdask.base.memory import memory_limit

_SMALLEST_READ, _SMALLEST_WRITE = 2**15, 2**20  # below these, waiting for the disk costs more
_PIECE = 2**23  # what is not aligned passes through a buffer of this size
_ALWAYS_CACHED = 2**30

_past_cache = ContextVar("past_cache", default=False)


@contextmanager
def for_data_of(nbytes: int) -> Iterator[None]:
    """Access parts of data of this size. Above an eighth of the memory, that bypasses the cache."""
    token = _past_cache.set(nbytes > _ALWAYS_CACHED and nbytes > memory_limit() / 8)
    try:
        yield
    finally:
        _past_cache.reset(token)


def read_into(out: Array, file: IO[bytes]) -> None:
    """Fill a C-contiguous array with a file's next bytes.

    Raises:
        EOFError: the file is too short.
    """
    rest = out.reshape(-1).view(np.uint8)
    if _past_cache.get() and len(rest) >= _SMALLEST_READ and isinstance(file, io.BufferedReader):
        with suppress(OSError), _direct(file):
            while len(rest) and (count := _read_pages(rest, file.fileno(), file.tell())):
                rest = rest[count:]
                file.seek(count, os.SEEK_CUR)
    if len(rest) and file.readinto(rest.data) != len(rest):  # type: ignore[attr-defined]
        raise EOFError("the file ends before its data does")


def read_from(path: str, offset: int, out: Array) -> os.stat_result:
    """Open a file, `read_into` from an offset, and return the file's status.

    A block may take a few pages from each of thousands of files. A file object's system calls then
    cost more than the read, so the first attempt goes without one.
    """
    data = out.view(np.uint8)
    if hasattr(os, "O_DIRECT"):
        direct = _past_cache.get() and len(data) >= _SMALLEST_READ
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY | direct * os.O_DIRECT)
            try:
                if direct:
                    count = _read_pages(data, descriptor, offset)
                else:
                    count = os.preadv(descriptor, [data.data], offset)
                if count == len(data):
                    return os.fstat(descriptor)
                data, offset = data[count:], offset + count
            finally:
                os.close(descriptor)
    with open(path, "rb") as file:
        file.seek(offset)
        read_into(data, file)
        return os.fstat(file.fileno())


def write_through(file: IO[bytes], pieces: Iterable[Any], read_soon: bool = False) -> None:
    """Write a new file, which still has to be synced. The cache keeps only what is of use there."""
    if read_soon and not _past_cache.get():
        return file.writelines(pieces)
    for piece in pieces:
        rest = np.frombuffer(piece, np.uint8)
        if len(rest) >= _SMALLEST_WRITE:
            rest = rest[file.write(rest[: -file.tell() % PAGE].data) :]  # up to where a page begins
            file.flush()
            with suppress(OSError), _direct(file):  # a true fault shows again in the write below
                while len(rest) >= PAGE:
                    rest = rest[(count := _write_pages(rest, file.fileno(), file.tell())) :]
                    file.seek(count, os.SEEK_CUR)
        file.write(rest.data)


class WritingThrough:
    """An open file whose writes are `write_through`, for a library that takes a file object."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, data: Any) -> int:
        write_through(self._file, [data])
        return memoryview(data).nbytes


@contextmanager
def _direct(file: IO[bytes]) -> Iterator[None]:
    if not hasattr(os, "O_DIRECT"):
        raise OSError("this system has no direct I/O")
    import fcntl

    flags = fcntl.fcntl(file, fcntl.F_GETFL)
    fcntl.fcntl(file, fcntl.F_SETFL, flags | os.O_DIRECT)
    try:
        yield
    finally:
        fcntl.fcntl(file, fcntl.F_SETFL, flags)


def _read_pages(out: Array, descriptor: int, offset: int) -> int:
    """Fill the start of ``out`` by one read of whole pages, and return how many bytes that was."""
    skipped = offset % PAGE
    if skipped == 0 and (len(out) % PAGE == 0 or len(out) > _PIECE) and out.ctypes.data % PAGE == 0:
        return os.preadv(descriptor, [out[: len(out) // PAGE * PAGE].data], offset)
    pages = buffers.empty([min(_PIECE, -(-(skipped + len(out)) // PAGE) * PAGE)], np.uint8)
    found = pages[skipped : os.preadv(descriptor, [pages.data], offset - skipped)][: len(out)]
    out[: len(found)] = found
    return len(found)


def _write_pages(data: Array, descriptor: int, offset: int) -> int:
    pages = data[: len(data) // PAGE * PAGE]
    if pages.ctypes.data % PAGE:
        pages = buffers.empty([min(_PIECE, len(pages))], np.uint8)
        pages[:] = data[: len(pages)]
    return os.pwrite(descriptor, pages.data, offset)
