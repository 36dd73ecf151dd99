"""What ``svd="auto"`` leaves out of a decomposition, and how it checks that a model loses nothing.

A model whose V lies in the modes that are kept can gain from the discarded part T only through the
p columns of W. That gain is at most ‖T‖², and at most p times the square of T's largest singular
value. So a flat tail of noise is harmless among very many snapshots, however much energy it holds.
"""

import numpy as np

from qmdask.base.arrays import Array
from qmdask.core.passes.modes import Modes
from qmdask.core.solve.settings import Settings

_HARMLESS = 0.01  # of a model's squared error, which is half a percent of the error
_ROUND_OFF = 1e-13  # a relative error that no route improves on
_SKETCH_FROM = 1400  # snapshots, from which a further pass costs less than the exact one saves
_TAIL_FROM = 1000  # modes, below which all their SVDs take under a second


def is_worth_a_sketch(width: int, most_modes: int) -> bool:
    return most_modes >= max(2 * width, _SKETCH_FROM)


def modes_before_tail(settings: Settings, most_modes: int) -> int | None:
    """How many modes a solve needs apart, if it saves time to leave the others as a tail."""
    needed = settings.modes_needed
    is_worthwhile = most_modes >= max(2 * needed, _TAIL_FROM)
    return needed if is_worthwhile and settings.method != "alternating" else None  # it mixes all


def is_promising(settings: Settings, rank: int, k: int, singular_values: Array) -> bool:
    """Whether a sketch may pass its check, as far as the singular values of its row sums tell.

    A wrong answer costs only time. A manifold is taken to be no worse than POD with 2r modes.
    """
    size, r = singular_values**2, settings.largest_r

    def beyond(count: int) -> float:
        """Each of the sums has a like share of what lies beyond the first few modes."""
        return len(size) * size[count:].mean() if count < len(size) else 0.0

    tolerance = settings.tol or settings.centered_tol
    expected = tolerance**2 * size.sum() if tolerance else beyond(2 * r)
    return beyond(rank) * min(1, settings.most_features(r, k) / k) <= _HARMLESS * expected


def may_reach(modes: Modes, settings: Settings) -> bool:
    """Whether a truncation is harmless beside a tolerance, so that it cannot fail the search."""
    training, r = modes.training, settings.largest_r
    p, centred = settings.most_features(r, len(training.energy)), np.sum(modes.singular_values**2)
    if settings.centered_tol:
        share = np.sqrt(centred / training.energy.sum())
        return is_harmless(modes, p, share * settings.centered_tol)
    return settings.tol is None or is_harmless(modes, p, settings.tol)


def is_harmless(modes: Modes, p: int, error: float) -> bool:
    """Whether all that the modes lack could hardly improve a model with this relative error."""
    training, last = modes.training, modes.singular_values[-1] ** 2
    gain = training.outside.sum()
    if gain <= 2 * len(training.energy) * last:  # or T has modes stronger than the last one kept
        gain = min(gain, p * last)
    return bool(gain <= _HARMLESS * max(error, _ROUND_OFF) ** 2 * training.energy.sum())
