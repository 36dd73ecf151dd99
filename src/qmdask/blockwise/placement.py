"""The pass that places sensors: each block nominates rows, and the tree chooses among those."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.delayed import Delayed

from qmdask.arrays import Array
from qmdask.blockwise.blocks import CentredBlocks
from qmdask.blockwise.centring import Centred
from qmdask.blockwise.modes import Modes
from qmdask.blockwise.tree import Checkpoints, Summary, reduce_rows
from qmdask.reduced.sensing.pivoting import pivots
from qmdask.snapshots import Layout

_EXACT = 1e-10  # the noise of an exact sensor, as a share of a usual value
_SLACK = 0.5  # of the blocks' choices, which only nominate


@dataclass(frozen=True)
class Probes:
    """Some rows of the matrix: their (m,) numbers and origin, and their centred columns."""

    rows: Array
    mean: Array
    values: Array

    @classmethod
    def of(cls, table: Array) -> "Probes":
        return cls(table[:, 0].real.astype(int), table[:, 1], table[:, 2:])


@dataclass(frozen=True)
class Criterion:
    """How rows are compared: by the leading modes alone, and by all that varies beside the noise.

    Attributes:
        count: the sensors to place.
        to_modes: from a block's training columns to its rows of the leading modes.
        spreads: the root mean square of each mode's coordinate.
        floor: for each variable, the noise that an exact sensor has beside a mode's values.
        noise: the declared one of each variable.
    """

    count: int
    to_modes: Array
    spreads: Array
    layout: Layout
    floor: Array
    noise: Array

    @classmethod
    def of(cls, matrix: CentredBlocks, modes: Modes, count: int, noise: Array) -> "Criterion":
        to_modes, fields = (
            modes.right @ modes.scaling[:, : 2 * count],
            matrix.centring.layout.fields,
        )
        spreads = modes.singular_values[: 2 * count] / np.sqrt(len(to_modes))
        if (mixing := matrix.mixing()) is not None:
            to_modes = mixing.T @ to_modes
        scales = np.ones(len(fields)) if matrix.centring.scales is None else matrix.centring.scales
        weights = matrix.centring.inner_product
        usual = (matrix.blocking.n if weights is None else np.nansum(weights)) ** -0.5
        return cls(count, to_modes, spreads, matrix.centring.layout, _EXACT * usual * scales, noise)

    def choices(self, rows: Array, values: Array, slack: float = 1.0) -> list[Array]:
        """Places among ``rows``: the pivots of a QR factorisation, and the D-optimal ones."""
        modes = values[:, : len(self.to_modes)] @ self.to_modes
        variable = self.layout.variable_numbers(rows)[:, None]
        leading = modes[:, : self.count] / self.floor[variable]
        modes *= self.spreads
        modes /= np.maximum(self.noise, self.floor * self.spreads[0])[variable]
        return [pivots(one, self.count, slack) for one in (leading, modes)]


def place(
    matrix: CentredBlocks,
    allowed: Array,
    criterion: Criterion | None,
    checkpoints: Checkpoints | None,
    prefix: str,
) -> list[Probes]:
    """The criterion's sets among the rows that are allowed and not masked, or else all those.

    Blocks without an allowed row are not read.
    """
    spans = [span for span in matrix.blocking.spans if allowed[span].any()]
    constants = allowed, criterion, _SLACK if len(spans) > 1 else 1.0

    def leaves(spans: Sequence[slice]) -> list[Delayed]:
        return matrix.map("place", _leaf, spans, *constants)

    table = reduce_rows(
        "place", spans, leaves, partial(_merge, criterion), checkpoints, prefix
    ).factor
    found = Probes.of(table)
    if criterion is None:
        return [found]
    sets = {tuple(np.sort(one)): None for one in criterion.choices(found.rows, found.values)}
    return [Probes.of(table[list(one)]) for one in sets]


def _leaf(block: Centred, allowed: Array, criterion: Criterion | None, slack: float) -> Summary:
    places = np.flatnonzero(allowed[block.span] & ~block.masked)
    if criterion:
        values = block.values if len(places) == len(block.values) else block.values[places]
        places = places[np.union1d(*criterion.choices(block.span.start + places, values, slack))]
    return Summary(
        np.column_stack([block.span.start + places, block.mean[places], block.values[places]]), {}
    )


def _merge(criterion: Criterion | None, first: Summary, second: Summary) -> Summary:
    table = np.vstack([first.factor, second.factor])
    if criterion:
        both = Probes.of(table)
        table = table[np.union1d(*criterion.choices(both.rows, both.values))]
    return Summary(table, {})
