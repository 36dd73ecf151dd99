"""The pass that places sensors: each block nominates rows, and the tree chooses among those.

Row a stands for a sensor that reads a·x + e, where x and e have unit variance. Each step takes the
row whose reading is the least known from those before it, which is the D-optimal choice. Where
the rows are far larger than the noise, these are the pivots of a QR factorisation of the transpose.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qmdask.base.arrays import Array
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import CentredBlock
from qmdask.core.passes.modes import Modes
from qmdask.core.passes.tree import Summary, reduce_rows
from qmdask.snapshots import Layout

_EXACT = 1e-10  # the noise of an exact sensor, as a share of a usual value
_SLACK = 0.5  # blocks only nominate rows, so they may take one with half the best variance
_SHORTLIST = 512  # rows that a step looks at, so that few steps have to update all of them


@dataclass(frozen=True)
class SensorRows:
    """Some rows: their (m,) numbers, origin and `CentredBlock.discarded`, and centred values."""

    rows: Array
    mean: Array
    lost: Array
    values: Array

    @classmethod
    def of(cls, table: Array) -> "SensorRows":
        return cls(table[:, 0].real.astype(int), table[:, 1], table[:, 2].real, table[:, 3:])


@dataclass(frozen=True)
class Criterion:
    """Two rankings of rows: by a pivoted QR of the leading modes, and D-optimal for the noise.

    Attributes:
        count: the sensors to place.
        to_modes: from a block's training columns to its rows of the leading modes.
        spreads: the root mean square of each mode's coordinate.
        floor: for each variable, the tiny noise of an exact sensor, in the units of a mode.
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
        centring = matrix.centring
        to_modes = matrix.to_columns(modes.right @ modes.scaling[:, : 2 * count])
        spreads = modes.singular_values[: 2 * count] / np.sqrt(len(modes.right))
        weights = centring.inner_product
        usual = (matrix.blocking.n if weights is None else np.nansum(weights)) ** -0.5
        floor = _EXACT * usual * centring.divisors
        return cls(count, to_modes, spreads, centring.layout, floor, noise)

    def best_rows(self, rows: Array, values: Array, slack: float = 1.0) -> list[Array]:
        """Places among ``rows``: the pivots of a QR factorisation, and the D-optimal ones."""
        modes = values[:, : len(self.to_modes)] @ self.to_modes
        variable = self.layout.variable_numbers(rows)[:, None]
        leading = modes[:, : self.count] / self.floor[variable]
        modes *= self.spreads
        modes /= np.maximum(self.noise, self.floor * self.spreads[0])[variable]
        return [pivots(one, self.count, slack) for one in (leading, modes)]


def place(
    matrix: CentredBlocks, allowed: Array, criterion: Criterion | None, prefix: str
) -> list[SensorRows]:
    """One or two sets of sensors, among the rows that are allowed and not masked.

    Without a criterion, the one set is all those rows. Blocks without an allowed row are not read.
    """
    spans = [span for span in matrix.blocking.spans if allowed[span].any()]
    leaf = partial(_leaf, allowed, criterion, _SLACK if len(spans) > 1 else 1.0)
    leaves, merge = matrix.map("place", leaf), partial(_merge, criterion)
    table = reduce_rows("place", spans, leaves, merge, matrix.checkpoints, prefix).factor
    found = SensorRows.of(table)
    if criterion is None:
        return [found]
    sets = {tuple(np.sort(one)): None for one in criterion.best_rows(found.rows, found.values)}
    return [SensorRows.of(table[list(one)]) for one in sets]


def _leaf(
    allowed: Array, criterion: Criterion | None, slack: float, block: CentredBlock
) -> Summary:
    places = np.flatnonzero(allowed[block.span] & ~block.masked)
    if criterion:
        values = block.values if len(places) == len(block.values) else block.values[places]
        places = places[np.union1d(*criterion.best_rows(block.span.start + places, values, slack))]
    lost = block.discarded()[places]
    columns = block.span.start + places, block.mean[places], lost, block.values[places]
    return Summary(np.column_stack(columns), {})


def _merge(criterion: Criterion | None, first: Summary, second: Summary) -> Summary:
    table = np.vstack([first.factor, second.factor])
    if criterion:
        both = SensorRows.of(table)
        table = table[np.union1d(*criterion.best_rows(both.rows, both.values))]
    return Summary(table, {})


def pivots(rows: Array, count: int, slack: float = 1.0) -> Array:
    """The indices of ``count`` rows, or of all if there are fewer. ``rows`` is overwritten.

    Steps look at a shortlist, and all rows are brought up to date only once it has run dry.

    Args:
        slack: a listed row is taken while its variance is at least this share of the largest
            outside the list. 1 gives the exact greedy choice.
    """
    chosen: list[int] = []
    while len(chosen) < min(count, len(rows)):
        gains = _variances(rows)
        gains[chosen] = -1
        listed = _best_of_each_stretch(gains)
        gains[listed] = -1
        found, directions, weights = _steps(rows[listed], count - len(chosen), slack * gains.max())
        chosen += listed[found].tolist()
        if len(chosen) < count:
            rows -= (rows @ weights) @ directions
    return np.array(chosen, int)


def _variances(rows: Array) -> Array:
    return np.vecdot(rows, rows).real


def _best_of_each_stretch(gains: Array) -> Array:
    """The best row of each stretch. The best overall are neighbours, which one step uses up."""
    length = -(-len(gains) // _SHORTLIST)
    stretches = np.append(gains, np.full(-len(gains) % length, -1)).reshape(-1, length)
    best = stretches.argmax(axis=1) + length * np.arange(len(stretches))
    return best[gains[best] >= 0]


def _steps(rows: Array, most: int, least: float) -> tuple[list[int], Array, Array]:
    """The rows chosen, and D and L such that the steps take any row a to a − a·L·D."""
    found: list[int] = []
    directions, weights = rows[:0], rows[:0].T
    for _ in range(min(most, len(rows))):
        gains = _variances(rows)
        gains[found] = -1
        best = int(np.argmax(gains))
        if found and gains[best] < least:
            break
        root, direction = np.sqrt(1 + gains[best]), rows[best].copy()
        weight = direction.conj() / (root * (1 + root))
        rows -= np.outer(rows @ weight, direction)
        weights = np.column_stack([weights, weight - weights @ (directions @ weight)])
        directions = np.vstack([directions, direction])
        found.append(best)
    return found, directions, weights
