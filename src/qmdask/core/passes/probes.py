"""Weights for the rows, whose sum over a snapshot tells whether two passes saw the same data."""

import numpy as np

from qmdask.base.arrays import Array


def random_weights(span: slice) -> Array:
    """Weights without a pattern, so that no smooth or periodic change of the data sums to zero."""
    return random_bits(np.arange(span.start + 1, span.stop + 1)).view(np.int64) * 2.0**-63


def random_bits(numbers: Array) -> Array:
    """A 64-bit hash of each whole number, by the steps of SplitMix64. No row needs another's."""
    bits = numbers.astype(np.uint64) * 0x9E3779B97F4A7C15
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9
    return (bits ^ bits >> 27) * 0x94D049BB133111EB


def periodic_weights(span: slice) -> Array:
    """The weights whose sums a spectrum of format 1 holds. They miss smooth changes."""
    return np.cos(np.pi * (3 - np.sqrt(5)) * np.arange(span.start, span.stop))
