"""The pass that measures each variable for ``scale="std"``."""

from dataclasses import replace
from functools import partial

import numpy as np

from qmdask.base.arrays import EPS, Array, squares
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import CentredBlock, Centring
from qmdask.core.passes.tree import Summary, add
from qmdask.errors import warn

_ROUND_OFF = {32: 1e-6, 64: 1e-12}  # of a solver with so many bits, beside its largest variable
_SAMPLE, _FEWEST = 64, 8  # rows and columns that are tested for white noise


def variable_scales(matrix: CentredBlocks) -> Array:
    """The root mean square of each variable's fluctuations about its mean over time.

    A variable that is constant up to round-off gets its own size instead, or 1 if that is zero,
    so that its noise is not blown up and its units still drop out. One that is zero up to
    round-off is white noise, far below the largest variable, and gets the size of that one.
    """
    centring = Centring(matrix.centring.layout)
    plain = replace(matrix, validation=None, centring=centring)
    leaf = partial(_leaf, centring=centring, k=len(matrix.train.timeline))
    sums = plain.reduce("scale", "measure", leaf, add, prefix="scale").sums
    points = np.maximum(sums["points"], 1)
    spread, level = np.sqrt(sums["spread"] / points), np.sqrt(sums["level"] / points)
    varies = spread > 64 * EPS * level
    scales = np.where(varies, spread, np.where(level > 0, level, 1.0))
    size, is_white = np.hypot(spread, level), sums["white"] > sums["tried"] / 2
    is_noise = is_white & (size < _ROUND_OFF[matrix.bits] * size.max())
    for name in (centring.layout.fields[i].name for i in np.flatnonzero(is_noise)):
        warn(f"Variable {name!r} holds only round-off so far, which scale='std' does not magnify.")
    return np.where(is_noise, size.max(), scales)


def _leaf(block: CentredBlock, centring: Centring, k: int) -> Summary:
    values, variable = block.values, centring.variable_of(block.span)
    spread = squares(values.real)
    if np.iscomplexobj(values):
        spread += squares(values.imag)
    spread = (spread + block.discarded()) / k
    rows = {"points": 1.0 * ~block.masked, "spread": spread, "level": np.abs(block.mean) ** 2}
    count = len(centring.layout.fields)
    sums = {name: np.bincount(variable, rows[name], count) for name in rows}
    found = np.array([_is_white(values[own]) for own in centring.layout.within(block.span)], float)
    return Summary.of_sums(**sums, white=np.nan_to_num(found), tried=1.0 * ~np.isnan(found))


def _is_white(values: Array) -> bool | None:
    """Whether some neighbouring rows are as unlike as random ones. None if they are too few."""
    first = np.argmax(values.any(axis=1)) if len(values) else 0
    sample = values[first : first + _SAMPLE, -_SAMPLE:].real
    sample = sample[np.ix_(sample.any(axis=1), sample.any(axis=0))]
    if min(m := len(sample), k := sample.shape[1]) < _FEWEST:
        return None
    sample = sample / np.abs(sample).max(axis=1, keepdims=True)
    gram = sample.T @ sample
    return bool(gram.trace() ** 2 / np.sum(gram**2) > m * k / (m + k) / 2)  # its effective rank
