"""How the rows are cut into blocks for arithmetic, bands for reading, and batches for tasks."""

import math
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
from dask.utils import parse_bytes

from qmdask.base.workers import Capacity
from qmdask.core.passes.halving import subtrees
from qmdask.snapshots import Snapshots
from qmdask.snapshots.staging import is_in_memory, needs_staging
from qmdask.storage.arrays import Spec

# A task holds the band as read, its decoding buffers, the centred copy, and a result.
COPIES = 4
_IN_FLIGHT = 2  # more in a batch of bands: the next as it is read, and the last as it is written
_MOST_BANDS = 16  # in a task, which is lost with its worker
_TASK_COST = 0.25  # of starting a task and of moving its result, in blocks of arithmetic
_READING = 0.5  # of a block from storage, likewise
_READERS_A_CHUNK = 4  # tasks that may share a storage chunk, although each then reads all of it

_WIDE = 256  # blocks that a matrix should have, to keep a wide cluster busy
_ROWS_A_COLUMN = 8  # in a block, below which the work on its k × k factor outweighs that on rows
_SMALLEST_BLOCK = 1_500_000  # bytes, below which its calls and its files do
_SMALLEST_BAND = 4 * 2**20  # to which a lack of memory may cut a band

_CHUNK_BYTES = 4 * 2**20  # a few rows are then cheap to read, and a model's files not too many
_MOST_FILES = 9000  # of one of a model's arrays with n rows, of which there are up to five


def block_bytes() -> int:
    """The preferred size of a band in float64: Dask's setting ``qmdask.block-size``."""
    return parse_bytes(dask.config.get("qmdask.block-size", "128MiB"))


@dataclass(frozen=True)
class Blocking:
    """``n`` rows in blocks of ``rows``; the last may be shorter.

    Attributes:
        batch: the most blocks that a task takes.
        band: so many blocks are read in one piece, if one task has them all.
    """

    n: int
    rows: int
    batch: int = 1
    band: int = 1

    @classmethod
    def choose(cls, n: int, row_bytes: int, limit: int, align: int = 1) -> "Blocking":
        """Blocks of about ``limit`` bytes, made of whole storage chunks of ``align`` rows."""
        return cls(n, min(_rows_within(limit, row_bytes, align), n))

    def __len__(self) -> int:
        return math.ceil(self.n / self.rows)

    @property
    def spans(self) -> list[slice]:
        return [slice(i, min(i + self.rows, self.n)) for i in range(0, self.n, self.rows)]

    @property
    def band_rows(self) -> int:
        return min(self.band * self.rows, self.n)

    @property
    def tasks(self) -> int:
        size = max(self.batch, self.band)
        runs, rest = divmod(len(self), size)
        each, last = (len(subtrees(range(i), self.batch, self.band)) for i in (size, rest))
        return runs * each + last

    def chunk_rows(self, row_bytes: int) -> int:
        """Rows in a stored chunk: a few MB, and never shared between two blocks' writers."""
        wanted = max(1, _CHUNK_BYTES // max(1, row_bytes))
        if len(self) == 1:
            return min(self.rows, wanted)
        most = max(1, self.rows // wanted)
        return self.rows // next(i for i in range(most, 0, -1) if self.rows % i == 0)

    def spec(self, dtype: np.dtype[Any], *width: int) -> Spec:
        """An array with these rows, whose chunks each lie in one block, and so have one writer."""
        rows = self.chunk_rows(dtype.itemsize * math.prod(width))
        return Spec.by_rows((self.n, *width), dtype.name, rows)

    @property
    def blocks_a_shard(self) -> int:
        return math.ceil(len(self) / _MOST_FILES)

    def model_spec(self, dtype: np.dtype[Any], *width: int) -> Spec:
        """`spec`, in shards of `blocks_a_shard` if the chunks would be too many files."""
        plain = self.spec(dtype, *width)
        if math.ceil(self.n / plain.chunk[0]) <= _MOST_FILES:
            return plain
        return Spec.by_rows(
            plain.shape, plain.dtype, plain.chunk[0], self.blocks_a_shard * self.rows
        )


def fitting_blocks(
    snapshots: Snapshots,
    row_bytes: int,
    capacity: Capacity,
    extra: int = 0,
    growth: float = 1,
    lowest: int | None = None,
) -> tuple[Blocking, int]:
    """Blocks in bands that are halved until a task fits, and the memory that a task then needs.

    The number of workers decides only the batches, so it cannot change the round-off of a result.

    Args:
        extra: the bytes that a task needs beside its bands.
        growth: the factor by which bands are to be larger than usual.
        lowest: the fewest rows that are worth a block, if it makes no k × k factor.
    """
    lowest = max(lowest or _ROWS_A_COLUMN * row_bytes // 8, _SMALLEST_BLOCK // row_bytes, 1)
    n, limit = snapshots.shape[0], int(growth * block_bytes())
    while True:
        blocking = _split(n, limit, row_bytes, snapshots.chunk_rows, lowest)
        band_bytes = (rows := blocking.band_rows) * row_bytes
        if capacity.holds(COPIES * band_bytes + extra) or limit <= _SMALLEST_BAND:
            break
        limit //= 2
    chunk = rows if needs_staging(snapshots, rows) else min(snapshots.chunk_rows, rows)
    overlapping = (COPIES + _IN_FLIGHT) * band_bytes + extra
    most = _MOST_BANDS if capacity.holds(overlapping) else 1
    reading = 0 if is_in_memory(snapshots) else _READING
    blocking = _batched(blocking, capacity.all_threads, chunk / blocking.rows, most, reading)
    return blocking, overlapping if blocking.batch > blocking.band else COPIES * band_bytes + extra


def _rows_within(limit: int, row_bytes: int, align: int) -> int:
    """The rows of about ``limit`` bytes, in whole storage chunks of ``align`` rows."""
    rows = max(1, limit // row_bytes)
    if 1 < align <= 2 * rows:
        return max(1, rows // align) * align
    # A multiple of a power of two has divisors to serve as blocks, and as the model's chunks.
    return rows - rows % 2 ** max(0, rows.bit_length() - 4)


def _split(n: int, limit: int, row_bytes: int, align: int, lowest: int) -> Blocking:
    """Bands of about ``limit`` bytes, in as few blocks as make `_WIDE` in all."""
    wanted = n // _WIDE
    if wanted < lowest:  # small data needs few threads, and a sketch costs much for each block
        wanted = align * round(3 * lowest / align) if align < 3 * lowest else 3 * lowest
    rows = _rows_within(limit, row_bytes, align)
    if rows <= wanted:
        band = 1
    elif align <= wanted:
        rows = _rows_within(wanted * row_bytes, row_bytes, align)
        rows = max(rows, math.ceil(lowest / align) * align)
        band = max(limit // row_bytes // rows, 1)
    else:  # a band is whole chunks, and its blocks are parts of them
        divisors = [1, *(i for i in range(2, rows // lowest + 1) if rows % i == 0)]
        band = next((i for i in divisors if rows <= i * wanted), divisors[-1])
        rows //= band
    return Blocking(n, min(rows, n), band=min(band, math.ceil(n / rows)))


def _batched(blocking: Blocking, threads: int, chunk: float, most: int, reading: float) -> Blocking:
    """The blocking whose batch ends a pass soonest: ``most`` bands, half as many, and so on.

    Args:
        chunk: the blocks in a storage chunk, all of which a task reads if it needs one.
        reading: the time to read a block, as a share of its arithmetic.
    """

    def duration(option: Blocking) -> float:
        """The longest thread's time, as blocks of arithmetic."""
        share = option.tasks / threads  # with several each, the threads do not end together
        in_turn = 1 if share <= 1 else max(math.ceil(share), share + 1 / 2)
        first_read = max(min(option.batch, option.band), chunk)  # nothing hides that one
        return in_turn * (option.batch + reading * first_read + _TASK_COST)

    largest = most * blocking.band
    batches = (math.ceil(largest / 2**i) for i in range(largest.bit_length() + 1))
    sharing = (batch for batch in batches if batch * _READERS_A_CHUNK >= chunk)
    return min((replace(blocking, batch=batch) for batch in sharing), key=duration)
