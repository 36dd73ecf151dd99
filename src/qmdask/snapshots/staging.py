"""Copies data that is stored by time step into row blocks, reading each chunk about once."""

import functools
import itertools
import math
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import zarr
from zarr.codecs import Crc32cCodec

from qmdask.display import format_size
from qmdask.engine import compute, task
from qmdask.errors import InputError, StoreError
from qmdask.location import Location, PathLike
from qmdask.progress import log
from qmdask.snapshots.copies import FORMAT, matrix_in, read_record, write_record
from qmdask.snapshots.files import is_folder
from qmdask.snapshots.formats.memory import Computed, Held
from qmdask.snapshots.matrix import Matrix
from qmdask.snapshots.opening import open_snapshots
from qmdask.snapshots.snapshots import Snapshots
from qmdask.snapshots.tasks import Tile, tiles
from qmdask.snapshots.unfolding import Box, extent

_SHARD_BYTES = 2**27  # of one file of the copy, at most
_BAND_BYTES = 2**28  # of Dask chunks that may wait in memory for the blocks that need them
_MANY_FILES = 32


@dataclass(frozen=True)
class _Plan:
    """Sizes as (snapshots, rows). A task reads a tile and writes the files that make it up."""

    block_rows: int
    file: tuple[int, int]
    tile: tuple[int, int]


def needs_staging(snapshots: Snapshots, block_rows: int) -> bool:
    """Whether reading by blocks of ``block_rows`` would go over the same data again and again."""
    matrix = snapshots.matrix
    n, k = matrix.shape
    if n <= 2 * block_rows:  # so few tasks repeat little, but would parse every file by themselves
        return sum(container.parsed for container in matrix.containers) > _MANY_FILES
    for part in matrix.parts:
        container, band = part.entry.container, part.chunk_rows
        if isinstance(container, Computed):
            # A Dask chunk is computed once. But a block needs all of those beside it at once.
            wide = band * k * matrix.dtype.itemsize > _BAND_BYTES and matrix.chunk_columns < k
            if wide and band > 2 * block_rows:
                return True
        elif container.parsed or (band > 2 * block_rows and not isinstance(container, Held)):
            return True
    return _is_scattered(matrix)


def _is_scattered(matrix: Matrix) -> bool:
    """Whether a block would open a long series of files, for a step or two from each."""
    files = sum(not isinstance(run[0].entry.container, Computed | Held) for run in matrix.runs)
    return files > _MANY_FILES and matrix.shape[1] < 8 * files


def stage(snapshots: Snapshots, location: Location, block_rows: int) -> Snapshots:
    """The same snapshots, read from a copy at ``location``. A half-made copy is completed."""
    fingerprint = snapshots.fingerprint()
    record = read_record(location)
    if record is None or record["source"] != fingerprint:
        if record is not None:
            location.remove()
        # Blocks are sized to the workers' memory, and a file takes as much to write as a block.
        file_bytes = min(max(8 * block_rows * snapshots.shape[1], _SHARD_BYTES // 8), _SHARD_BYTES)
        record = _start(snapshots, location, fingerprint, _plan(snapshots, block_rows, file_bytes))
        write_record(location, record)
    log.info(
        "Staging %s (%s) in row blocks at %s, so that each stored chunk is read once",
        *(snapshots.description, format_size(snapshots.nbytes), location),
    )
    folder = location / record["folder"]
    _copy(snapshots, folder, _Plan(**record["plan"]), "stage")
    matrix = matrix_in(folder, location)
    return replace(snapshots, matrix=matrix, known_fingerprint=fingerprint)


def ingest(
    snapshots: Any,
    path: PathLike,
    *,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Snapshots:
    """Copy snapshots to a row-blocked Zarr store that needs no staging, and open it.

    ``open_snapshots(path)`` opens the copy later, with its variables and coordinates. An
    interrupted copy continues where it stopped. With ``overwrite=True`` an earlier copy is
    replaced once the new one is whole; nothing else is ever replaced.
    """
    snapshots = open_snapshots(snapshots, storage_options=storage_options)
    location = Location.of(path, storage_options)
    old = read_record(location)
    if old is None and location.exists() and (location.names() or not is_folder(location)):
        raise StoreError(f"{location} exists and is no copy of snapshots. Choose another path.")
    if old and old["complete"] and not overwrite:
        raise StoreError(f"{location} exists. Pass overwrite=True to replace it.")

    fingerprint = snapshots.fingerprint()
    record = old.pop("next", None) if old and old["complete"] else old
    if record is None or record["source"] != fingerprint:
        # Blocks of half the usual size suit later fits of all the snapshots or of some.
        block_rows = 2 ** int(math.log2(max(1, _SHARD_BYTES // (16 * snapshots.shape[1]))))
        plan = _plan(snapshots, block_rows, _SHARD_BYTES)
        record = _start(snapshots, location, fingerprint, plan)
    write_record(location, {**old, "next": record} if old and old["complete"] else record)

    folder = location / record["folder"]
    log.info(
        "Copying %s (%s) to %s", snapshots.description, format_size(snapshots.nbytes), location
    )
    _copy(snapshots, folder, _Plan(**record["plan"]), "ingest")
    meta, arrays = snapshots.layout.encode()
    timeline = snapshots.timeline.to_arrays()
    arrays |= {f"timeline_{name}": values for name, values in timeline.items()}
    with location.writing():
        for name, values in arrays.items():
            _create(folder / name, values.shape, values.dtype)[...] = values
    if snapshots.fingerprint() != fingerprint:
        raise InputError(f"{snapshots.description} changed while it was copied. Ingest it again.")
    write_record(location, {**record, "layout": meta, "timeline": list(timeline), "complete": True})
    for name in location.names():
        if name.startswith("copy-") and name != record["folder"]:
            (location / name).remove()
    return open_snapshots(location)


def _start(
    snapshots: Snapshots, location: Location, fingerprint: str, plan: _Plan
) -> dict[str, Any]:
    """The record of a new copy. Its files get a folder that no other copy has used."""
    location.require_space(snapshots.nbytes, f"a row-blocked copy of {snapshots.description}")
    return {
        "format": FORMAT,
        "complete": False,
        "source": fingerprint,
        "folder": f"copy-{uuid.uuid4().hex[:12]}",
        "plan": vars(plan),
    }


def _plan(snapshots: Snapshots, block_rows: int, file_bytes: int) -> _Plan:
    """Tiles of whole source chunks, and as many snapshots as fit: a block reads a file for each."""
    (n, k), matrix = snapshots.shape, snapshots.matrix
    room = file_bytes // snapshots.dtype.itemsize
    block_rows, band, together = min(block_rows, n), matrix.chunk_rows, matrix.chunk_columns
    parsed = any(container.parsed for container in matrix.containers)

    # Where tiles cannot end with the chunks, four bands to a tile keep the shared ones few.
    rows = band if band % block_rows == 0 else 4 * band
    rows = max(rows, room // (_MANY_FILES if _is_scattered(matrix) else k))
    rows = min(n, rows, max(band, room // together))
    height, rows = _divide(-(-rows // block_rows), room // block_rows)
    height, rows = height * block_rows, rows * block_rows

    width = max(1, min(k, room // height))
    if width < together:
        # One chunk has to fit in memory whatever we do, so a tile may be that large, or two files.
        chunk = max(math.prod(part.entry.chunks) for part in matrix.parts)
        columns = together if parsed else min(together, max(chunk, 2 * room) // min(rows, n))
        width, columns = _divide(max(1, columns), width)
    else:
        width = width if width == k else width - width % together
        if parsed:  # parsing is slow, so it is shared out
            width = min(width, together * max(16, k // together // 64))
        columns = width
    return _Plan(block_rows, (width, height), (columns, rows))


def _divide(total: int, most: int) -> tuple[int, int]:
    """The size of the fewest equal pieces of up to ``most`` that cover ``total``, and their sum."""
    count = -(-total // max(1, most))
    size = -(-total // count)
    return size, count * size


def _copy(snapshots: Snapshots, folder: Location, plan: _Plan, label: str) -> None:
    """Write the files that are not there yet. Each appears whole, and has one writer."""
    shape = snapshots.shape[::-1]  # time first, as it comes, so that nothing is transposed
    target, (width, height) = folder / "snapshots", plan.file
    with target.writing():
        if not (target / "zarr.json").exists():
            zarr.create_group(folder.store(), overwrite=True)
            options = {"chunks": (width, plan.block_rows), "shards": (width, height)}
            _create(target, shape, snapshots.dtype, dimension_names=("snapshot", "row"), **options)
    written = set(target.names())

    def is_written(box: Box) -> bool:
        return f"c.{box[0].start // width}.{box[1].start // height}" in written

    everything = tuple(slice(0, size) for size in shape)
    todo = [
        t for t in _grid(everything, plan.tile) if not all(map(is_written, _grid(t, plan.file)))
    ]
    nbytes = sum(math.prod(extent(tile)) for tile in todo) * snapshots.dtype.itemsize
    target.require_space(nbytes, f"a copy of {snapshots.description}")
    reads = tiles(snapshots.matrix, [(rows, columns) for columns, rows in todo])
    writes = [
        task(label, functools.partial(_write, target, tile), read)
        for tile, read in zip(todo, reads, strict=True)
    ]
    compute(writes, label)
    for name in written:
        if name.endswith(".partial"):  # left by a writer that was killed
            (target / name).remove()


def _grid(box: Box, sides: tuple[int, ...]) -> Iterator[Box]:
    """Cut a box into boxes of the given size."""
    axes = [
        [slice(i, min(i + side, span.stop)) for i in range(span.start, span.stop, side)]
        for span, side in zip(box, sides, strict=True)
    ]
    return itertools.product(*axes)


def _create(location: Location, shape: tuple[int, ...], dtype: Any, **options: Any) -> Any:
    return zarr.create_array(
        location.store(),
        shape=shape,
        dtype=dtype,
        compressors=Crc32cCodec(),
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
        overwrite=True,
        **options,
    )


def _write(target: Location, tile: Box, source: Tile) -> None:
    data = source.read()
    with target.writing():
        array: Any = zarr.open_array(target.store(), mode="r+", zarr_format=3)
        array = array.with_config({"write_empty_chunks": True})
        inside = tuple(slice(0, size) for size in extent(tile))
        for file, piece in zip(_grid(tile, array.shards), _grid(inside, array.shards), strict=True):
            array[file] = data.T[piece]
