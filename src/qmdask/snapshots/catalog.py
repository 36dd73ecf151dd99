"""What a source holds, in the same terms for every format."""

import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qmdask.arrays import Array
from qmdask.errors import InputError, QmdaskError, ResourceError
from qmdask.snapshots.packing import Packing
from qmdask.snapshots.unfolding import Box
from qmdask.text import without_credentials

# A disk, and object storage, deliver this much for about the price of one byte.
PAGE_BYTES = 2**15
REQUEST_BYTES = 2**22


class Container(ABC):
    """Something that holds arrays. It can be pickled, and its ``str`` names it for the user."""

    parsed = False  # whether reading any of it costs as much as reading all of it

    @property
    def fresh(self) -> bool:
        """Whether every read gives a new array, which its reader may overwrite."""
        return False

    @abstractmethod
    def open(self) -> AbstractContextManager[Any]:
        """Yields a mapping from keys to arrays that can be sliced."""

    @abstractmethod
    def stamp(self) -> object:
        """A value whose repr changes when the contents do."""

    def check(self) -> None:
        """Raise unless this process can read it."""
        with self.open():
            pass


@dataclass(frozen=True, eq=False)
class Entry:
    """An array in a container, not read yet."""

    container: Container
    key: str
    shape: tuple[int, ...]
    stored_dtype: np.dtype[Any]
    chunks: tuple[int, ...]  # the box that has to be read to get one value
    dims: tuple[str, ...] | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    packing: Packing = field(default_factory=Packing)
    contiguous: bool = False  # if so, ``chunks`` describes a page and has no fixed borders
    verify: Callable[["Entry"], None] | None = None  # a check worth its cost only if it is chosen

    @property
    def is_numeric(self) -> bool:
        return self.stored_dtype.kind in "biufc"

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.packing.dtype(self.stored_dtype)

    def read(self, opened: Any, box: Box) -> Array:
        """The values in a box, given what ``container.open()`` yields."""
        try:
            array = opened[self.key]
        except (KeyError, IndexError):
            raise InputError(
                f"{self.container} has no variable {self.key!r}. Every step needs it."
            ) from None
        if tuple(array.shape) != self.shape:
            raise InputError(
                f"{self} has shape {tuple(array.shape)} where {self.shape} is expected. Every "
                "step needs the same points; check that the file is complete and of this run."
            )
        data = np.asanyarray(array[box])
        if self.is_numeric and not np.can_cast(self.packing.dtype(data.dtype), self.dtype):
            raise InputError(
                f"{self} holds {data.dtype} where {self.stored_dtype} is expected. Every step "
                "needs the same type."
            )
        return data

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        with reading(self.container), self.container.open() as opened:
            data = self.read(opened, tuple(slice(0, size) for size in self.shape))
        return np.asarray(self.packing.unpack(data), dtype)

    def __str__(self) -> str:
        return f"Variable {self.key!r} of {self.container}" if self.key else str(self.container)


@dataclass(frozen=True)
class Catalog:
    """The arrays of one source, by name. A source that is a single array has the name ""."""

    name: str
    entries: Mapping[str, Entry]
    coordinates: frozenset[str] = frozenset()  # entries that label points or times
    time_dims: frozenset[str] = frozenset()  # dimensions that the format marks as time
    is_file: bool = True
    is_step: bool = False  # the format keeps one snapshot in a file
    is_chosen: bool = False  # the user put it together, so all of its fields are meant
    faults: Mapping[str, str] = field(default_factory=dict)  # why some names cannot be read


def page(
    shape: tuple[int, ...], dtype: np.dtype[Any], order: str = "C", local: bool = True
) -> tuple[int, ...]:
    """The box that one page of a contiguous array covers."""
    if order == "F":
        return page(shape[::-1], dtype, "C", local)[::-1]
    room = (PAGE_BYTES if local else REQUEST_BYTES) // max(dtype.itemsize, 1)
    return tuple(
        max(1, min(size, room // max(1, math.prod(shape[axis + 1 :]))))
        for axis, size in enumerate(shape)
    )


@contextmanager
def reading(source: object) -> Iterator[None]:
    """Turn whatever a format's library raises into an error that names the file."""
    try:
        yield
    except (QmdaskError, MemoryError):
        raise
    except Exception as error:
        cause = without_credentials(f"{type(error).__name__}: {error}").strip().rstrip(".")
        # A traceback would show the URL as the library saw it, credentials included.
        raise InputError(
            f"Cannot read {source} ({cause}). Check that it is complete and readable from here."
        ) from (None if "://" in str(source) else error)


def require(module: str, extra: str, source: object, package: str | None = None) -> Any:
    """Import an optional package."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module
        raise ResourceError(
            f'Reading {source} needs {package}. Install it with `pip install "{package}"`, or '
            f"with qmdask's {extra!r} extra, here and on every worker."
        ) from error
