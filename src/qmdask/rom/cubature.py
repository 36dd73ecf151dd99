"""Positive cubature: a few columns, whose sum with positive weights stands for that of all.

Such rules compose. So each block of columns is reduced by itself, and a tree merges the results.
"""

import numpy as np
from scipy import linalg

from qmdask.base.arrays import Array, squares
from qmdask.core.passes.tree import Summary

_ENOUGH = 1e-5  # the relative error at which a rule takes no further columns
_GROWTH = 8  # a batch adds one column for so many that the rule has
_RIDGE = 1e-13  # for unit columns, of which some may be alike
_MOST_BATCHES = 120


def rule_for(columns: Array, target: Array, most: int) -> tuple[Array, Array]:
    """At most so many of (e, m) columns, and the positive weights that bring them near a target.

    It adds columns in batches by their correlation with what is left, and drops those whose
    weights turn negative.
    """
    sizes = np.sqrt(squares(columns.T)).clip(1e-300)
    units, goal = np.ascontiguousarray((columns / sizes).T), _ENOUGH * np.linalg.norm(target)
    chosen, weights, gram = np.arange(0), np.zeros(0), np.zeros((0, 0))
    along, left = units @ target, target
    for _ in range(_MOST_BATCHES):
        if len(chosen) >= most or np.linalg.norm(left) <= goal:
            break
        gains = units @ left
        gains[chosen] = 0
        count = min(1 + len(chosen) // _GROWTH, most - len(chosen), np.sum(gains > 0))
        if not count:
            break
        new = _unlike(units, gains, count)
        chosen = np.append(chosen, new)
        beside = (own := units[chosen]) @ units[new].T
        gram = np.block([[gram, beside[: len(gram)]], [beside.T]])
        kept, weights = _positive(gram, along[chosen])
        left = target - np.bincount(kept, weights, len(own)) @ own
        chosen, gram = chosen[kept], gram[np.ix_(kept, kept)]
    return chosen, weights / sizes[chosen]


def _unlike(units: Array, gains: Array, count: int) -> Array:
    """Columns with large gains. Neighbours have the same, so a pivoted Cholesky thins them out."""
    best = np.argsort(-gains, kind="stable")[: min(4 * count, np.sum(gains > 0))]
    weighed = units[best] * gains[best, None]
    _, order, rank, _ = linalg.lapack.dpstrf(weighed @ weighed.T)
    return best[order[: min(count, rank)] - 1]


def _positive(gram: Array, along: Array) -> tuple[Array, Array]:
    """The columns whose least-squares weights are positive, after those that are not have gone."""
    kept = np.arange(len(gram))
    while True:
        own = gram[np.ix_(kept, kept)] + _RIDGE * np.eye(len(kept))
        weights = linalg.cho_solve(linalg.cho_factor(own, check_finite=False), along[kept])
        if (weights > 0).all():
            return kept, weights
        kept = kept[weights > 0]


def reduced(numbers: Array, columns: Array, target: Array, most: int) -> Summary:
    """The Summary of columns with these numbers, which it keeps in a last row of its factor."""
    kept = rule_for(columns, target, most)[0] if len(numbers) > most else slice(None)
    return Summary(np.vstack([columns[:, kept], numbers[kept]]), {"target": target})


def merged(most: int, first: Summary, second: Summary) -> Summary:
    both, target = np.hstack([first.factor, second.factor]), first.sums["target"]
    return reduced(both[-1], both[:-1], target + second.sums["target"], most)


def final_rule(summary: Summary, most: int) -> tuple[Array, Array]:
    """The numbers of at most so many of all columns, in order, and their weights."""
    chosen, weights = rule_for(summary.factor[:-1], summary.sums["target"], most)
    order = np.argsort(numbers := summary.factor[-1, chosen].astype(int))
    return numbers[order], weights[order]
