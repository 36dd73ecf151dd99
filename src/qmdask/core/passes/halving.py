"""The binary tree over a sequence of blocks. Every task takes one of its subtrees."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

_Item = TypeVar("_Item")


def halved(
    items: Sequence[Any],
    leaf: Callable[..., Any],
    merge: Callable[..., Any],
    most: int = 1,
    band: int = 1,
) -> Any:
    """Halve the items until ``leaf`` can take them, ``most`` at a time, and merge what it gives.

    The first half has a power of two of whole bands, of ``band`` items each. Only a single band is
    cut within.
    """
    if len(items) <= most:
        return leaf(items)
    bands = math.ceil(len(items) / band)
    half = band * 2 ** ((bands - 1).bit_length() - 1) if bands > 1 else (len(items) + 1) // 2
    return merge(*(halved(own, leaf, merge, most, band) for own in (items[:half], items[half:])))


def subtrees(items: Sequence[_Item], most: int, band: int = 1) -> list[Sequence[_Item]]:
    """What `halved` would hand to its ``leaf``, in order."""
    return halved(items, lambda own: [own], operator.add, most, band) if items else []
