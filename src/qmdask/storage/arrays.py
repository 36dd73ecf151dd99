"""qmdask's own Zarr arrays, which never pass off a missing or damaged chunk as numbers.

A chunk is its values in C order, little-endian and padded to full size, followed by their CRC32C.
A shard holds several chunks along one axis, and ends with an index that has a checksum too. Zarr
writes the metadata. The chunks go without it, since its copies cost as much as the arithmetic.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Any

import numpy as np
import zarr
from fastcrc import crc32
from zarr.codecs import Crc32cCodec

from qmdask.base import buffers, disk
from qmdask.base.arrays import Array
from qmdask.base.boxes import Box, cuts, even_edges, extent, whole
from qmdask.base.display import without_credentials
from qmdask.base.location import Location
from qmdask.base.raw_files import read_into, write_through
from qmdask.base.remote import PREFIX, this_machine, where_seen
from qmdask.base.threads import is_worker
from qmdask.errors import StoreError
from qmdask.storage.outputs import replacing_file, require_arrived

_ABSENT = 2**64 - 1  # in the index of a shard
_ALIGNED_FROM = 2**20  # bytes of a chunk


@dataclass(frozen=True)
class Spec:
    """The form of an array. ``shard`` is the box of a file, if that has an index of chunks."""

    shape: tuple[int, ...]
    dtype: str
    chunk: tuple[int, ...]
    shard: tuple[int, ...] | None = None

    @classmethod
    def by_rows(
        cls, shape: tuple[int, ...], dtype: str, rows: int, shard_rows: int | None = None
    ) -> "Spec":
        width = [max(size, 1) for size in shape[1:]]
        return cls(shape, dtype, (rows, *width), (shard_rows, *width) if shard_rows else None)

    @staticmethod
    @where_seen
    def stored_at(location: Location) -> "Spec":
        array = zarr.open_array(location.store(read_only=True), mode="r", zarr_format=3)
        return Spec(array.shape, array.dtype.name, array.chunks, array.shards)

    @property
    def file(self) -> tuple[int, ...]:
        """The box that one file holds."""
        return self.shard or self.chunk

    @property
    def chunks_a_file(self) -> tuple[int, ...]:
        return tuple(side // own for side, own in zip(self.file, self.chunk, strict=True))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def metadata(self, dims: tuple[str, ...] | None) -> bytes:
        files: dict[str, Any] = {}
        # Singular vectors hardly compress, and decompressing them would halve the read rate.
        zarr.create_array(
            files,
            shape=self.shape,
            dtype=self.dtype,
            chunks=self.chunk,
            shards=self.shard,
            compressors=Crc32cCodec(),
            chunk_key_encoding={"name": "default", "separator": "."},
            fill_value=np.nan if np.dtype(self.dtype).kind in "fc" else 0,
            dimension_names=dims,
        )
        return files["zarr.json"].to_bytes()


@dataclass(frozen=True)
class StoredArray:
    """Reads and writes boxes or rows of one array. It travels to workers as its address."""

    location: Location
    spec: Spec

    @property
    def shape(self) -> tuple[int, ...]:
        return self.spec.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.spec.dtype).newbyteorder("<")

    @property
    def on_workers(self) -> bool:
        return self.location.on_workers

    def __getstate__(self) -> Mapping[str, object]:
        return {"location": self.location, "spec": self.spec}

    @where_seen
    def __getitem__(self, key: Box | slice | Array) -> Array:
        if isinstance(key, np.ndarray):
            return self._take(key)
        box = self._box(key)
        out = buffers.empty(extent(box), self.dtype)
        if out.size:
            with self._reading():
                if self._stored_spec != self.spec:
                    raise ValueError(f"its metadata says {self._stored_spec}, not {self.spec}")
                pieces = cuts(even_edges(self.shape, self.spec.chunk), box)
                self.location.each(lambda cut: self._read(cut[0], cut[1], out[cut[2]]), pieces)
        return out

    def __setitem__(self, key: Box | slice, values: Array) -> None:
        self.write(key, values)

    @where_seen
    def write(self, key: Box | slice, values: Array, durable: bool = True) -> None:
        """Write a box that begins and ends where files do."""
        self.location.require_present()
        self.location.write_files(self.files(key, values), durable)

    def files(self, key: Box | slice, values: Array) -> Iterator[tuple[str, list[Any]]]:
        """The name and the buffers of each file of such a box, made one at a time."""
        for index, _, place in self._files_in(self._box(key)):
            inside = values[place]
            count = np.ceil(np.divide(inside.shape, self.spec.chunk)).prod().astype(int)
            yield _name(index), [*self._chunks(inside), *self._index(count)]

    @contextmanager
    def appending(self, band_rows: int = 1) -> Iterator[Callable[[slice, Array], None]]:
        """Yields a `write` for ranges of rows that follow one another, and together fill files.

        A shard that several ranges share is thus never in memory. It appears with the last of them.

        Args:
            band_rows: on a disk, the files of so many rows are synced together, and appear then.
        """
        height, pending = self.spec.file[0], ExitStack()
        files: list[IO[bytes]] = []
        writers: list[Callable[..., None]] = []

        def add_files(rows: slice, values: Array) -> None:
            if not writers:
                self.location.require_present()
                writers.append(pending.enter_context(disk.batch()))
            for name, contents in self.files(rows, values):
                writers[0]((self.location / name).url, contents)
            if rows.stop % band_rows == 0:
                writers.pop()
                pending.close()

        def append(rows: slice, values: Array) -> None:
            begins, ends = rows.start % height == 0, rows.stop % height == 0
            ends |= rows.stop == self.shape[0]
            if begins and ends:
                is_here = self.location.is_local and (is_worker() or not self.on_workers)
                return (add_files if is_here else self.write)(rows, values)
            if begins:
                self.location.require_present()
                name = _name((rows.start // height, *[0] * (values.ndim - 1)))
                draft = pending.enter_context(replacing_file(self.location / name))
                files.append(pending.enter_context(open(draft.url, "wb")))  # noqa: SIM115
            write_through(files[0], self._chunks(values))
            if ends:
                count = math.ceil(((rows.stop - 1) % height + 1) / self.spec.chunk[0])
                write_through(files.pop(), self._index(count))
                pending.close()

        with self.location.writing(), pending:
            yield append
            assert not files, "the rows end within a file"

    @where_seen
    def missing(self) -> list[Box]:
        """The boxes whose files are not there, from one listing."""
        present, files = set(self.location.names()), self._files_in(whole(self.shape))
        return [place for index, _, place in files if _name(index) not in present]

    def is_intact(self, key: Box | slice) -> bool:
        """Whether a box can be read, with all of its checksums."""
        try:
            self[key]
        except StoreError:
            return False
        return True

    def require_written(self) -> None:
        """Refuse to publish an array that lacks some of what the workers wrote."""
        require_arrived(len(self.missing()), self.location)

    def require_whole(self) -> None:
        with self._reading():
            if missing := self.missing():
                raise ValueError(
                    f"{len(missing)} chunks are missing, from row {missing[0][0].start}"
                )
            if not (self.location / "zarr.json").exists():
                raise ValueError("zarr.json is missing")

    @cached_property
    def _stored_spec(self) -> Spec:
        return Spec.stored_at(self.location)

    def _box(self, key: Box | slice) -> Box:
        if isinstance(key, tuple):
            return key
        return slice(*key.indices(self.shape[0])), *whole(self.shape[1:])

    def _files_in(self, box: Box) -> Iterator[tuple[tuple[int, ...], Box, Box]]:
        return cuts(even_edges(self.shape, self.spec.file), box)

    def _take(self, rows: Array) -> Array:
        height = self.spec.chunk[0]
        out, order = np.empty((len(rows), *self.shape[1:]), self.dtype), np.argsort(rows)
        for places in np.split(order, 1 + np.flatnonzero(np.diff(rows[order] // height))):
            if places.size:
                top = int(rows[places[0]]) // height * height
                out[places] = self[top : top + height][rows[places] - top]
        return out

    def _read(self, index: tuple[int, ...], source: Box, target: Array) -> None:
        direct = target.shape == self.spec.chunk and target.flags.c_contiguous
        chunk, start = target if direct else np.empty(self.spec.chunk, self.dtype), 0
        number, place = zip(*map(divmod, index, self.spec.chunks_a_file), strict=True)
        file = self.location / _name(number)
        if self.spec.shard:
            table = np.empty((*self.spec.chunks_a_file, 2), "<u8")
            _fill(table, file.open_part(-table.nbytes - 4))
            if (start := int(table[place][0])) == _ABSENT:
                raise ValueError(f"a chunk of {file} is missing")
        _fill(chunk, file.open_part(start, start + chunk.nbytes + 4))
        if not direct:
            target[...] = chunk[source]

    @property
    def _chunk_bytes(self) -> tuple[int, int]:
        """The size of a chunk with its checksum, and that of the gap after it in a shard."""
        size = math.prod(self.spec.chunk) * self.dtype.itemsize + 4
        # Direct I/O takes only what begins where a page does.
        return size, -size % buffers.PAGE if self.spec.shard and size > _ALIGNED_FROM else 0

    def _chunks(self, values: Array) -> Iterator[Any]:
        """The buffers that stand for some whole chunks in their file."""
        for _, _, box in cuts(even_edges(values.shape, self.spec.chunk), whole(values.shape)):
            chunk = self._padded(values[box])
            yield _bytes(chunk).data
            yield _checksum(chunk) + bytes(self._chunk_bytes[1])

    def _index(self, count: int) -> list[Any]:
        """The buffers that end a file of so many chunks."""
        if not self.spec.shard:
            return []
        table = np.full((math.prod(self.spec.chunks_a_file), 2), _ABSENT, "<u8")
        size, gap = self._chunk_bytes
        table[:count] = [(i * (size + gap), size) for i in range(count)]
        return [_bytes(table).data, _checksum(table)]

    def _padded(self, values: Array) -> Array:
        is_whole = values.shape == self.spec.chunk
        if is_whole and values.dtype == self.dtype and values.flags.c_contiguous:
            return values
        chunk = buffers.empty(self.spec.chunk, self.dtype)
        if not is_whole:
            chunk.fill(0)
        chunk[whole(values.shape)] = values
        return chunk

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, ValueError, TypeError, KeyError) as error:
            if is_worker() and not self.location.parent.exists():
                raise StoreError(
                    f"{self.location.parent} is not there on {this_machine()}. A store must lie on "
                    "storage that every worker sees: save a copy there, to a path such as "
                    f"{PREFIX}/scratch/model.zarr, and load that. If the store was overwritten, "
                    "open it again."
                ) from error
            cause = without_credentials(str(error))
            if isinstance(error, FileNotFoundError):
                cause = f"a file is missing ({cause})"
            raise StoreError(
                f"{self.location} is damaged or was replaced: {cause}. Open the store again if it "
                "was overwritten; otherwise restore it from a copy, or make it again."
            ) from error


@contextmanager
def appending(
    arrays: Mapping[str, StoredArray], band_rows: int = 1
) -> Iterator[Callable[..., None]]:
    """`StoredArray.appending` for several arrays. It takes the rows of each by its name."""
    with ExitStack() as stack:
        appends = {
            name: stack.enter_context(one.appending(band_rows)) for name, one in arrays.items()
        }

        def append(rows: slice, values: Mapping[str, Array]) -> None:
            for name, own in appends.items():
                own(rows, values[name])

        yield append


def _name(index: tuple[int, ...]) -> str:
    return ".".join(map(str, ("c", *index)))


def _fill(chunk: Array, file: IO[bytes]) -> None:
    with file:
        read_into(chunk, file)
        if file.read(4) != _checksum(chunk):
            raise ValueError("a chunk does not match its checksum")


def _bytes(chunk: Array) -> Array:
    return chunk.reshape(-1).view(np.uint8)


def _checksum(chunk: Array) -> bytes:
    """A chunk's CRC32C, which fastcrc calls iscsi. Unlike Zarr's library, it frees the GIL."""
    return crc32.iscsi(_bytes(chunk).data).to_bytes(4, "little")
