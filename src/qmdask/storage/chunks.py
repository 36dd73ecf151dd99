"""Chunk files on a local disk, moved without Zarr's intermediate copies.

Those copies cost about as much as the lift's arithmetic. A chunk of ours is its rows in C order,
little-endian and padded to full height, followed by their CRC32C.
"""

import os
import uuid
from collections.abc import Iterator

import google_crc32c
import numpy as np

from qmdask.arrays import Array


def write_rows(folder: str, height: int, start: int, values: Array) -> None:
    """Write whole chunks from row ``start`` on. Each appears complete or not at all."""
    chunk = np.empty((height, *values.shape[1:]), values.dtype.newbyteorder("<"))
    for path, inside, part in _chunks(folder, height, start, values):
        chunk[inside], chunk[inside.stop :] = part, 0
        draft = f"{path}.{uuid.uuid4().hex}.partial"
        try:
            with open(draft, "wb") as file:
                file.writelines([_bytes(chunk).data, _checksum(chunk)])
            os.replace(draft, path)
        finally:
            if os.path.exists(draft):
                os.unlink(draft)


def read_rows(folder: str, height: int, start: int, out: Array) -> Array:
    """Fill a C-ordered, little-endian array with the rows from ``start`` on."""
    for path, inside, part in _chunks(folder, height, start, out):
        chunk = part if len(part) == height else np.empty((height, *out.shape[1:]), out.dtype)
        with open(path, "rb") as file:
            if file.readinto(_bytes(chunk).data) != chunk.nbytes or file.read() != _checksum(chunk):
                raise ValueError(f"the checksum of {os.path.basename(path)} does not match")
        if chunk is not part:
            part[...] = chunk[inside]
    return out


def chunk_name(number: int, ndim: int) -> str:
    return f"c.{number}" + ".0" * (ndim - 1)


def _chunks(
    folder: str, height: int, start: int, rows: Array
) -> Iterator[tuple[str, slice, Array]]:
    """Each file that holds some of the rows, their place in it, and those rows."""
    stop = start + len(rows)
    for top in range(start // height * height, stop, height):
        first, last = max(top, start), min(top + height, stop)
        path = f"{folder}/{chunk_name(top // height, rows.ndim)}"
        yield path, slice(first - top, last - top), rows[first - start : last - start]


def _bytes(chunk: Array) -> Array:
    return chunk.reshape(-1).view(np.uint8)


def _checksum(chunk: Array) -> bytes:
    return google_crc32c.value(_bytes(chunk)).to_bytes(4, "little")
