"""A stream as a fit sees it: blocks of the few combinations of snapshots that it has kept."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from qmdask.base.arrays import Array, squares
from qmdask.base.location import StorageOptions
from qmdask.core.job.inputs import DecompositionOptions, Inputs, is_auto
from qmdask.core.passes.blocking import Blocking
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import CentredBlock, Centring, is_spare
from qmdask.core.passes.modes import Modes
from qmdask.core.passes.scaling import AboutMean
from qmdask.core.solve.problem import Coordinates, Leak
from qmdask.errors import InputError
from qmdask.snapshots import Snapshots
from qmdask.storage.arrays import StoredArray
from qmdask.streams.locks import Lock


@dataclass(frozen=True)
class StoredRows:
    """What a task must know to centre the columns [Y, B] of a `StreamSnapshots`.

    Attributes:
        count: the number of snapshots that Y stands for.
        columns: the number of columns of Y.
        mean: (n,) the mean of these snapshots; NaN at masked points. None if there are none.
        lost: (n,) the squared norm of each row of what was discarded of them.
        sketch: (n, s) what was discarded, times a Gaussian matrix of variance 1/s.
    """

    count: int
    columns: int
    mean: StoredArray | None = None
    lost: StoredArray | None = None
    sketch: StoredArray | None = None

    def shrinkage(self, buffered: int) -> float:
        """The s for which [Y, (B − mean)·(I − s·11ᵀ)] is centred on the mean of all snapshots."""
        return (1 - math.sqrt(self.count / (self.count + buffered))) / max(buffered, 1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StreamSnapshots(Snapshots):
    """The matrix [Y, B] of a stream's kept combinations Y and its buffered snapshots B.

    It stands for the snapshots [mean + Y·Ψᵀ, B], and its timeline is theirs.

    Attributes:
        order: (k,) those snapshots, in the order of the timeline.
        bits: the precision of the first batch.
        right: Ψ, (count, columns), whose columns are orthonormal and sum to zero.
        discarded: (count,) the share of each of those snapshots in what was discarded.
        scale, inner_product: the stream's own, which serve a fit that gives none.
        chose_weights: whether ``inner_product="auto"`` made those weights.
        lock: while it lives, no writer removes these arrays.
    """

    stored: StoredRows
    order: Array
    bits: int
    right: Array
    discarded: Array
    scale: str | None
    inner_product: Array | None
    chose_weights: bool
    lock: Lock

    def mixing(self, about_mean: bool) -> Array:
        """Ω, (k, w), such that the centred snapshots are a block's w columns times Ωᵀ."""
        count, k = self.stored.count, len(self.timeline)
        batch = np.eye(k - count) - self.stored.shrinkage(k - count)
        moved = np.full((count, k - count), -1 / math.sqrt(max(count, 1) * k))
        folded = [self.right, moved]
        mixing = np.block([folded, [np.zeros((k - count, self.stored.columns)), batch]])[self.order]
        return mixing if about_mean else np.column_stack([mixing, np.full(k, k**-0.5)])


@dataclass(frozen=True)
class StreamBlock(CentredBlock):
    """A centred block of [Y, B], with its rows of `StoredRows.lost` and `StoredRows.sketch`."""

    lost: Array
    sketch: Array | None

    def discarded(self) -> Array:
        return self.lost

    def tally(self) -> dict[str, Array]:
        sums = super().tally()
        sums["lost"] = self.metric.apply(self.lost).sum()
        if self.sketch is not None:
            sums["leak"] = self.metric.plain(self.values).T @ self.metric.plain(self.sketch)
        return sums


@dataclass(frozen=True)
class StreamBlocks(CentredBlocks):
    """Blocks whose training columns give the snapshots when they are multiplied by ``mixing.T``."""

    train: StreamSnapshots

    @cached_property
    def mixing(self) -> Array:
        return self.train.mixing(about_mean=self.centring.center is True)

    @property
    def k(self) -> int:
        return self.train.shape[1] + (self.centring.center is not True)

    @property
    def sums_to_zero(self) -> bool:
        return False

    @property
    def bits(self) -> int:
        return self.train.bits

    def centrer(self) -> Callable[..., CentredBlock]:
        return partial(_centre, self.train.stored)

    def about_mean(self) -> AboutMean:
        return partial(_about_mean, self.train.shape[1], self.k, len(self.train.timeline))

    def to_snapshots(self, rows: Array) -> Array:
        return rows @ self.mixing.T

    def to_columns(self, weights: Array) -> Array:
        return self.mixing.T @ weights

    def picker(self, snapshots: Array) -> Callable[[Array], Array]:
        return partial(np.dot, b=self.mixing[snapshots].T)

    def snapshot_modes(self, modes: Modes, sums: Mapping[str, Array]) -> Modes:
        """What the stream has discarded counts as lying outside the modes, and as a `Leak`."""
        mixing, discarded = self.mixing, self.train.discarded
        folded = modes.training
        values, outside = folded.values @ mixing.T, mixing**2 @ folded.outside
        leak = None
        if discarded.any() and sums["lost"]:
            shares = np.pad(discarded / discarded.sum(), (0, len(outside) - len(discarded)))
            shares = shares[self.train.order]
            outside += sums["lost"] * shares
            directions = modes.scaling.T @ (modes.right.T @ sums["leak"][: len(modes.right)])
            leak = Leak(directions / np.sqrt(sums["lost"]), np.sqrt(sums["lost"] * shares))
        offset = mixing @ (sums["offset"][: mixing.shape[1]] - sums["origin"]) + sums["origin"]
        energy = np.maximum(squares(values.T) + outside + offset, 0)
        training = Coordinates(values, outside, energy, leak=leak)
        right, probe = mixing @ modes.right, mixing @ modes.probe
        return replace(modes, right=right, training=training, probe=probe)


class StreamInputs(Inputs):
    """The inputs of a job whose training data is a stream."""

    train: StreamSnapshots
    exact_route = "stream"

    @classmethod
    def open(
        cls, train: Any, options: DecompositionOptions, storage_options: StorageOptions
    ) -> Self:
        """For "auto", the stream's own norm serves. For None, only what its user gave it does."""
        if options.svd == "randomized" or options.sketch_options:
            raise InputError(
                "A stream is decomposed exactly, and its rank= was set when it was started. Leave "
                "out the options of the randomized SVD."
            )
        scale, weights = options.scale, options.inner_product
        if scale == "auto" or (scale is None and train.scale != "auto"):
            scale = train.scale
        if is_auto(weights) or (weights is None and not train.chose_weights):
            weights = train.inner_product
        own = replace(options, svd="tsqr", scale=scale, inner_product=weights)
        inputs = super().open(train, own, storage_options)
        if train.chose_weights and is_auto(options.inner_product):  # as the model will name them
            return replace(inputs, options=replace(own, inner_product="auto"))
        return inputs

    def staged(self, block_rows: int) -> list[bool]:
        return [False, *super().staged(block_rows)[1:]]  # a stream is in row blocks already

    def blocks(self, sets: Sequence[Snapshots], blocking: Blocking) -> StreamBlocks:
        validation = sets[1] if self.validation else None
        return StreamBlocks(self.train, validation, self.centring, blocking)

    def truncation(self, rank: int) -> tuple[str, str]:
        fix = "A stream with a higher rank=, a lower tol= or this fit's weights would keep more."
        return "The stream's rank", fix


def _about_mean(width: int, k: int, count: int, block: CentredBlock) -> tuple[Array, Array]:
    """The first columns are about the mean already. Any last one says how far the origin is off."""
    drift = block.values[:, width:k].sum(axis=1) / math.sqrt(count)
    return block.values[:, :width], block.mean + drift


def _centre(
    stored: StoredRows, centring: Centring, span: slice, block: Array, held: Array | None = None
) -> StreamBlock:
    """`Centring.centre` for a block of [Y, B]. An origin other than the mean adds a column."""
    dtype = np.result_type(block.dtype, np.float64)
    values = block if is_spare(block, dtype) else block.astype(dtype)
    batch = values[:, stored.columns :]
    before = stored.mean[span] if stored.mean else batch[:, 0].copy()
    masked, k = np.isnan(before), stored.count + batch.shape[1]
    batch -= before[:, None]
    total = batch.sum(axis=1)
    batch -= stored.shrinkage(batch.shape[1]) * total[:, None]
    mean = before + total / k
    origin, more = centring.origin(span, mean.copy(), masked), []
    if centring.center is not True:
        more.append(math.sqrt(k) * (mean - origin)[:, None])
    if held is not None:
        centring.require_same_mask(span, held, masked)
        more.append(held - origin[:, None])
    width = values.shape[1] + (centring.center is not True)
    values = np.hstack([values, *more]) if more else values
    values[masked] = 0
    constant = values[:, 0] == 0
    constant[constant] = ~values[constant, : block.shape[1]].any(axis=1)
    blank = np.zeros((len(centring.layout.fields), width), bool)
    lost = stored.lost[span] if stored.lost else np.zeros(len(values))
    sketch = stored.sketch[span].astype(dtype) if stored.sketch else None
    metric = centring.metric(span)
    return StreamBlock(span, values, origin, masked, constant, blank, metric, lost, sketch)
