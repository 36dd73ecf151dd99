"""``scale=``: what each variable is divided by, found within the first pass.

A small factor of some rows scales as they do. So the pass keeps the variables' factors apart while
it measures their sizes, and merges them at its end.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import groupby

import numpy as np

from qmdask.base.arrays import EPS, Array, squares
from qmdask.core.passes.centring import CentredBlock, rescaled
from qmdask.core.passes.tree import Merge, Summary
from qmdask.errors import warn
from qmdask.snapshots import Layout
from qmdask.snapshots.labels.likeness import like_variables

_UNLIKE = 100.0  # the ratio of fluctuations from which variables without units are scaled
_OWN_WEIGHTS = 2.0  # the ratio of the variables' mean weights from which those are a user's scales
_ROUND_OFF = {32: 1e-6, 64: 1e-12}  # of a solver with so many bits, beside its largest variable
_SAMPLE, _FEWEST = 64, 8  # rows and columns that are tested for white noise
_MEASURES = "measures"  # the key of those of `_measures`, among a part's sums

# Takes a block to its training columns about their mean over time, and to that mean.
AboutMean = Callable[[CentredBlock], tuple[Array, Array]]


@dataclass(frozen=True)
class Scaling:
    """Variables that are yet to be measured. A part is neighbouring variables of one group.

    Attributes:
        groups: the number of each variable's group, from 0. A group has one scale.
        option: "std" or "auto".
        is_sure: whether they are scaled even if their fluctuations prove to be of like size.
    """

    layout: Layout
    groups: list[int]
    option: str
    is_sure: bool

    @classmethod
    def of(cls, option: str | None, layout: Layout, weights: Array | None) -> "Scaling | None":
        """What ``scale=`` asks for beside these weights, or None if that is surely nothing."""
        if option == "std":
            return cls(layout.bare(), list(range(len(layout.fields))), option, True)
        groups, units_differ = like_variables(layout)
        if option is None or not max(groups) or _are_scales(weights, layout):
            return None
        return cls(layout.bare(), groups, option, units_differ)

    @property
    def parts(self) -> list[tuple[int, slice]]:
        """The group and the rows of each part."""
        pairs = groupby(zip(self.groups, self.layout.fields, strict=True), lambda pair: pair[0])
        members = ((group, [field.rows for _, field in own]) for group, own in pairs)
        return [(group, slice(rows[0].start, rows[-1].stop)) for group, rows in members]

    def leaf(
        self, kernel: Callable[[CentredBlock], Summary], about_mean: AboutMean, block: CentredBlock
    ) -> Summary:
        """What the kernel makes of each part in a block, with that part's measures."""
        found, span = {}, block.span
        for number, (_, rows) in enumerate(self.parts):
            first, last = max(rows.start, span.start), min(rows.stop, span.stop)
            if first < last:
                part = block.part(slice(first - span.start, last - span.start))
                measures = _measures(part, *about_mean(part))  # the kernel may overwrite the rows
                own = kernel(part)
                found[number] = Summary(own.factor, {**own.sums, _MEASURES: measures})
        return _packed(found)

    def merged(self, merge: Merge, parts: Summary, k: int, bits: int) -> Summary:
        """The Summary of the scaled rows. Its sums include any "scales" of the variables.

        Args:
            parts: the result of `leaf` and `merge_parts` on all blocks.
            k, bits: the number of the snapshots, and the precision that they came in.
        """
        found, groups = _unpacked(parts), [group for group, _ in self.parts]
        measures = np.zeros((max(groups) + 1, len(found[0].sums[_MEASURES])))
        np.add.at(measures, groups, [found[i].sums[_MEASURES] for i in range(len(groups))])
        scales = self._scales(measures, k, bits)
        divisors = np.ones(len(groups)) if scales is None else scales[groups]
        each = ((found[i], divisor) for i, divisor in enumerate(divisors))
        whole = reduce(merge, (Summary(one.factor / d, rescaled(one.sums, d)) for one, d in each))
        own = {} if scales is None else {"scales": scales[self.groups]}
        return Summary(whole.factor, {**whole.sums, **own})

    def _scales(self, measures: Array, k: int, bits: int) -> Array | None:
        """The root mean square of each group's fluctuations, or None if none is to be scaled.

        A group that is constant up to round-off gets its own size instead, or 1 if that is zero,
        so that its noise is not blown up and its units still drop out. One that is zero up to
        round-off is white noise, far below the largest group, and gets the size of that one.
        """
        points, spread, level, white, tried = measures.T
        spread, level = np.sqrt([spread / k, level] / np.maximum(points, 1))
        size, is_white = np.hypot(spread, level), white > tried / 2
        varies = spread > np.where(is_white, _ROUND_OFF[bits], 64 * EPS) * level
        is_noise = is_white & (size < _ROUND_OFF[bits] * size.max())
        moving = spread[varies & ~is_noise]
        if not (self.is_sure or moving.max(initial=0) >= _UNLIKE * moving.min(initial=np.inf)):
            return None
        for field, group in zip(self.layout.fields, self.groups, strict=True):
            if is_noise[group] and self.option == "std":
                warn(
                    f"Variable {field.name!r} holds only round-off so far, which scale='std' does "
                    "not magnify."
                )
        scales = np.where(varies, spread, np.where(level > 0, level, 1.0))
        return np.where(is_noise, size.max(), scales)


def merge_parts(merge: Merge, first: Summary, second: Summary) -> Summary:
    """Merge two results of `Scaling.leaf`, part by part."""
    ours, theirs = _unpacked(first), _unpacked(second)
    shared = {number: merge(ours[number], theirs[number]) for number in ours.keys() & theirs.keys()}
    return _packed(ours | theirs | shared)


def _packed(parts: Mapping[int, Summary]) -> Summary:
    """Several Summaries as the sums of one, which the tree can send and save."""
    arrays = ((i, {**one.sums, "factor": one.factor}) for i, one in parts.items())
    return Summary.of_sums(**{f"{i}:{name}": own[name] for i, own in arrays for name in own})


def _unpacked(packed: Summary) -> dict[int, Summary]:
    parts: dict[int, dict[str, Array]] = {}
    for key, array in packed.sums.items():
        number, name = key.split(":")
        parts.setdefault(int(number), {})[name] = array
    return {number: Summary(own.pop("factor"), own) for number, own in parts.items()}


def _are_scales(weights: Array | None, layout: Layout) -> bool:
    """Whether a user's weights set the variables against each other, as an energy's do."""
    if weights is None:
        return False
    known = (own[np.isfinite(own)] for own in (weights[field.rows] for field in layout.fields))
    means = [own.mean() for own in known if own.size]
    return bool(means) and max(means) >= _OWN_WEIGHTS * min(means)


def _measures(block: CentredBlock, values: Array, mean: Array) -> Array:
    """(5,) sums: points, squared fluctuations, squared means, samples of white noise, samples."""
    spread = squares(values.real) + block.discarded()
    if np.iscomplexobj(values):
        spread += squares(values.imag)
    white = _is_white(values[np.argmax(spread > 0) :])
    counts = bool(white), white is not None
    return np.array([np.sum(~block.masked), spread.sum(), np.vdot(mean, mean).real, *counts])


def _is_white(values: Array) -> bool | None:
    """Whether the first rows are as unlike as random ones. None if they are too few."""
    sample = values[:_SAMPLE, -_SAMPLE:].real
    sample = sample[np.ix_(sample.any(axis=1), sample.any(axis=0))]
    if min(m := len(sample), k := sample.shape[1]) < _FEWEST:
        return None
    sample = sample / np.abs(sample).max(axis=1, keepdims=True)
    gram = sample.T @ sample
    return bool(gram.trace() ** 2 / np.sum(gram**2) > m * k / (m + k) / 2)  # its effective rank
