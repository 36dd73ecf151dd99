"""The training data as every pass sees it: centred blocks, to map a kernel over."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, Self

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.blas import one_blas_thread
from qmdask.base.engine import Parcel
from qmdask.core.passes.blocking import Blocking
from qmdask.core.passes.centring import CentredBlock, Centring
from qmdask.core.passes.mapping import BlockMap, Spans
from qmdask.core.passes.modes import Modes
from qmdask.core.passes.scaling import AboutMean, Scaling, merge_parts
from qmdask.core.passes.tree import Merge, Summary, reduce_rows
from qmdask.snapshots import Snapshots, Tile
from qmdask.storage.checkpoints import Checkpoints

_Kernel = Callable[[CentredBlock], Any]


@dataclass(frozen=True)
class CentredBlocks:
    """Training snapshots, with any validation snapshots as further columns.

    Here a block's training columns are the snapshots. Data that keeps only combinations of its
    snapshots overrides the methods from `k` to `snapshot_modes`, and the passes need not know.

    Attributes:
        checkpoints: where a job that can resume keeps the results of its passes.
        scaling: what the next `reduce` must measure and scale, as ``centring`` has no scales yet.
    """

    train: Snapshots
    validation: Snapshots | None
    centring: Centring
    blocking: Blocking
    checkpoints: Checkpoints | None = None
    scaling: Scaling | None = None

    @property
    def k(self) -> int:
        """The number of training columns in a block."""
        return self.train.shape[1]

    @property
    def sums_to_zero(self) -> bool:
        """Whether the training columns add up to zero, as they do about their own mean."""
        return self.centring.center is True

    @property
    def bits(self) -> int:
        """The precision that the snapshots came in."""
        return np.finfo(self.train.dtype).bits

    def centrer(self) -> Callable[..., CentredBlock]:
        """What a task calls on a `Centring`, a span, and its blocks as they were read."""
        return Centring.centre

    def about_mean(self) -> AboutMean:
        return partial(_about_mean, self.k, self.sums_to_zero)

    def to_snapshots(self, rows: Array) -> Array:
        """From rows with an entry for each training column, to one for each snapshot."""
        return rows

    def to_columns(self, weights: Array) -> Array:
        """From weights with a row for each snapshot, to those that combine the columns alike."""
        return weights

    def picker(self, snapshots: Array) -> Callable[[Array], Array]:
        """The function that takes some snapshots out of a block's values."""
        return itemgetter((slice(None), snapshots))  # `take` would copy a Fortran-ordered block

    def snapshot_modes(self, modes: Modes, sums: Mapping[str, Array]) -> Modes:
        """From the modes of the columns, and the blocks' tallies, to the modes of the snapshots."""
        return modes

    def reduce(self, label: str, name: str, kernel: _Kernel, merge: Merge, prefix: str) -> Summary:
        """One pass: merge what the kernel makes of each block. ``prefix`` names its checkpoints."""
        spans, scaling = self.blocking.spans, self.scaling
        if scaling is None:
            return reduce_rows(
                label, spans, self.map(name, kernel), merge, self.checkpoints, prefix
            )
        leaves = self.map(name, partial(scaling.leaf, kernel, self.about_mean()))
        by_part = partial(merge_parts, merge)
        parts = reduce_rows(label, spans, leaves, by_part, self.checkpoints, prefix)
        with one_blas_thread():
            return scaling.merged(merge, parts, len(self.train.timeline), self.bits)

    def scaled_as(self, whole: Summary) -> Self:
        """The blocks for further passes, with the scales that a `reduce` has found."""
        if self.scaling is None:
            return self
        centring = replace(self.centring, scales=whole.sums.get("scales"))
        return replace(self, centring=centring, scaling=None)

    def map(self, name: str, kernel: _Kernel) -> BlockMap:
        """The map that calls the kernel on each centred block."""
        parts = [self.train] if self.validation is None else [self.train, self.validation]
        centred = partial(_centre_and_call, self.centrer(), kernel)
        sources = self._centrings, *(part.blocks for part in parts)
        return BlockMap(name, centred, sources, self.blocking.batch, self.blocking.band)

    def _centrings(self, spans: Spans) -> list[Tile]:
        """Weights and reference states travel with each task, so that no worker has them whole."""
        return [Tile(Parcel(self.centring.within(span))) for span in spans]


def _about_mean(k: int, is_centred: bool, block: CentredBlock) -> tuple[Array, Array]:
    values = block.values[:, :k]
    if is_centred:
        return values, block.mean
    drift = np.where(block.constant, values[:, 0], values.mean(axis=1))
    return values - drift[:, None], block.mean + drift


def _centre_and_call(
    centre: Callable[..., CentredBlock], kernel: _Kernel, span: slice, centring: Any, *blocks: Array
) -> Any:
    return kernel(centre(centring, span, *blocks))
