"""How the rows are cut into blocks."""

import math
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
from dask.utils import parse_bytes

from qmdask.base.workers import Capacity
from qmdask.snapshots import Snapshots
from qmdask.storage.arrays import Spec

# A task holds the block as read, its decoding buffers, the centred copy, and a result.
COPIES = 4
_IN_FLIGHT = 2  # more in a batch of blocks: the next as it is read, and the last as it is written
_LARGEST_BATCH = 8  # the read that nothing hides is then an eighth of all reads
_TASKS_A_THREAD = 3  # or more, so that threads end at about the same time

_CHUNK_BYTES = 4 * 2**20  # a few rows are then cheap to read, and a model's files not too many
_MOST_FILES = 9000  # of one of a model's arrays with n rows, of which there are up to five
_SMALLEST_BLOCK = 4 * 2**20  # below this, a task's overhead outweighs its work


def block_bytes() -> int:
    """The preferred size of a block in float64: Dask's setting ``qmdask.block-size``."""
    return parse_bytes(dask.config.get("qmdask.block-size", "128MiB"))


@dataclass(frozen=True)
class Blocking:
    """``n`` rows in blocks of ``rows``; the last may be shorter. A task may take ``batch``."""

    n: int
    rows: int
    batch: int = 1

    @classmethod
    def choose(cls, n: int, row_bytes: int, limit: int, align: int = 1) -> "Blocking":
        """Blocks of about ``limit`` bytes, made of whole storage chunks of ``align`` rows."""
        rows = max(1, limit // row_bytes)
        if 1 < align <= 2 * rows:
            rows = max(1, rows // align) * align
        else:
            # A multiple of a power of two has divisors to serve as the model's chunks.
            step = 2 ** max(0, rows.bit_length() - 4)
            rows -= rows % step
        return cls(n, min(rows, n))

    def __len__(self) -> int:
        return math.ceil(self.n / self.rows)

    @property
    def spans(self) -> list[slice]:
        return [slice(i, min(i + self.rows, self.n)) for i in range(0, self.n, self.rows)]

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
    snapshots: Snapshots, row_bytes: int, capacity: Capacity, extra: int = 0, growth: float = 1
) -> tuple[Blocking, int]:
    """The preferred blocks, halved until a task fits, and the memory that a task then needs.

    The number of workers decides only the batches, so it cannot change the round-off of a result.
    """
    limit = int(growth * block_bytes())
    while True:
        blocking = Blocking.choose(snapshots.shape[0], row_bytes, limit, snapshots.chunk_rows)
        task_bytes = COPIES * blocking.rows * row_bytes + extra
        if capacity.holds(task_bytes) or limit <= _SMALLEST_BLOCK:
            break
        limit //= 2
    batch = len(blocking) // (_TASKS_A_THREAD * capacity.all_threads)
    if batch > 1 and capacity.holds(more := task_bytes + _IN_FLIGHT * blocking.rows * row_bytes):
        batch = 2 ** int(math.log2(batch))  # as the subtrees of a reduction have
        return replace(blocking, batch=min(batch, _LARGEST_BATCH)), more
    return blocking, task_bytes
