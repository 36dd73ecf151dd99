"""What a source holds, in the same terms for every format."""

import functools
import importlib
import math
import posixpath
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.boxes import Box, whole
from qmdask.base.display import without_credentials
from qmdask.base.location import Location
from qmdask.base.remote import call_at, where_seen
from qmdask.errors import InputError, QmdaskError, ResourceError, doubt
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.formats.stretches import Stretch
from qmdask.snapshots.formats.unpacking import Unpacking

# A disk, and object storage, deliver this much for about the price of one byte.
PAGE_BYTES, REQUEST_BYTES = 2**15, 2**22
_DEEPEST = 100  # groups within groups. They are walked by recursion, which Python limits.


@dataclass(frozen=True)
class ReadOptions:
    """The options of `open_snapshots` that formats need."""

    reader: Callable[[str], Any] | None = None
    allow_missing_chunks: bool = False
    header_rows: int | None = None
    label_columns: int | None = None
    variables: tuple[str, ...] | None = None  # a format may leave out the others
    with_mesh: bool = True  # if False, a format may leave it out where it cannot have changed


class Container(ABC):
    """Something that holds arrays. It can be pickled, and its ``str`` names it for the user."""

    read_whole = False  # whether reading any of it costs as much as reading all of it
    is_heavy = False  # whether it is too large to travel with every task
    gives_copies = False  # whether every read gives a new array, which its reader may overwrite

    @property
    def location(self) -> Location | None:
        """The file, store or case that was opened, if any."""
        return None

    @property
    def on_workers(self) -> bool:
        return bool(self.location and self.location.on_workers)

    def files(self) -> list[Location]:
        """The files and folders that hold the values, which every worker must have alike."""
        return []

    @abstractmethod
    def open(self) -> AbstractContextManager[Any]:
        """Yields a mapping from keys to arrays that can be sliced."""

    @abstractmethod
    def stamp(self) -> object:
        """A JSON value that changes when the contents do."""

    def confirm(self, entries: Iterable["Entry"]) -> None:  # noqa: B027 (most cannot change)
        """Raise if the container was rewritten, so that these entries no longer describe it."""

    def check(self) -> None:
        """Raise unless this process can read the container."""
        with self.open():
            pass

    def refuse(self, change: str, entry: "Entry | None" = None) -> NoReturn:
        """Raise because the container, or this entry in it, is no longer as it was opened."""
        raise InputError(
            f"{entry or self} has changed since it was opened: it now {change}. Open it again once "
            "it is complete."
        )


@dataclass(frozen=True, eq=False)
class Entry:
    """An array in a container, not read yet.

    Attributes:
        chunks: the box that has to be read to get one value.
        contiguous: ``chunks`` describes a page, and has no fixed borders.
        preallocated: what a stopped solver did not write may be zeros, with nothing to show it.
        verify: checks that are worth their cost only for a chosen field. Gives the entry to read.
        raw: where all values lie in C order, if they are in local files and not compressed.
        parts: if there are any, the entry stands for these arrays, which lie side by side in space.
    """

    container: Container
    key: str
    shape: tuple[int, ...]
    stored_dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    dims: tuple[str, ...] | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    unpacking: Unpacking = field(default_factory=Unpacking)
    contiguous: bool = False
    preallocated: bool = False
    verify: Callable[["Entry"], "Entry"] | None = None
    raw: tuple[Stretch, ...] = ()
    parts: tuple["Entry", ...] = ()

    @staticmethod
    def joining(parts: Sequence["Entry"]) -> "Entry":
        """One entry for a field that lies in these parts. It has the form of the first."""
        return replace(parts[0], parts=tuple(parts)) if len(parts) > 1 else parts[0]

    @property
    def is_numeric(self) -> bool:
        return self.stored_dtype.kind in "biufc"

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.unpacking.dtype(self.stored_dtype)

    @property
    def on_workers(self) -> bool:
        return self.container.on_workers

    def verified(self) -> "Entry":
        with reading(self.container):
            return self.verify(self) if self.verify else self

    def read(self, opened: Any, box: Box) -> Array:
        """The unpacked values in a box, given what ``container.open()`` yields."""
        array = opened[self.key]
        if tuple(array.shape) != self.shape:
            self.container.refuse(f"has shape {tuple(array.shape)} and not {self.shape}", self)
        return self.unpacking(np.asanyarray(array[box]))

    @where_seen
    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        with reading(self.container), self.container.open() as opened:
            return np.asarray(self.read(opened, whole(self.shape)), dtype)

    def __str__(self) -> str:
        return f"Variable {self.key!r} of {self.container}" if self.key else str(self.container)


@dataclass(frozen=True)
class Catalog:
    """The arrays of one source, by name. A source that is a single array has the name "".

    Attributes:
        coordinates: the entries that label points or times.
        time_dims: dimensions that the format marks as time.
        is_step: the format keeps one snapshot in a file.
        all_fields_meant: the user put the source together, so no choice of fields is needed.
        read_whole: the file can only be read whole, and the entries may hold all of it.
        faults: for each name that cannot be read, or that is read only if asked for, the reason.
        parts: the blocks, zones or regions that the entries were joined from.
        as_matrix: reads a table with named columns as one matrix instead.
        possible_positions: entries that, unless they are chosen, may be unmarked positions.
        ends_with_newline: of a text file. If the first step does, a later one that does not is cut.
    """

    name: str
    entries: Mapping[str, Entry]
    coordinates: frozenset[str] = frozenset()
    time_dims: frozenset[str] = frozenset()
    is_file: bool = True
    is_step: bool = False
    all_fields_meant: bool = False
    read_whole: bool = False
    faults: Mapping[str, str] = field(default_factory=dict)
    as_matrix: "Callable[[], Catalog] | None" = None
    possible_positions: frozenset[str] = frozenset()
    ends_with_newline: bool | None = None
    mesh: Mesh | None = None
    parts: int = 1

    @classmethod
    def by_cf_rules(
        cls, name: str, entries: Mapping[str, Entry], unlimited: Iterable[str] = ()
    ) -> "Catalog":
        """A catalog whose coordinates are those that NetCDF, or a format like it, marks."""
        coordinates = set()
        for key, entry in entries.items():
            group, leaf = posixpath.split(key)
            # AMR-Wind keeps the positions of a sampler's points in a variable named "coordinates".
            if entry.dims == (leaf,) or (entry.dims and leaf == "coordinates"):
                coordinates.add(key)
            for attribute in ("coordinates", "bounds"):
                named = str(entry.attrs.get(attribute, "")).split()
                coordinates |= {posixpath.join(group, one) for one in named} & entries.keys()
        return cls(name, entries, frozenset(coordinates), frozenset(unlimited))


class File(Container):
    """A file that can be read in parts.

    Args:
        opener: yields the file's arrays.
        scan: lists them again, should the file change.
        parts: other files that this one points to.
    """

    gives_copies = True

    def __init__(
        self,
        location: Location,
        opener: Callable[[Location], AbstractContextManager[Any]],
        scan: Callable[[Location], Catalog] | None = None,
        parts: Iterable[Location] = (),
    ) -> None:
        self._opener, self._scan, self._parts = opener, scan, (location, *parts)
        self._seen = self.stamp()

    @property
    def location(self) -> Location:
        return self._parts[0]

    def files(self) -> list[Location]:
        return list(self._parts)

    def entry(
        self,
        key: str,
        array: Any,
        chunks: Any = None,
        order: str = "C",
        offset: int | None = None,
        **fields: Any,
    ) -> Entry:
        """The entry of an array that is stored in ``chunks``, or else whole in this ``order``.

        Args:
            offset: the byte where it begins, if it lies there as it would in memory.
        """
        shape, dtype = tuple(map(int, array.shape)), np.dtype(array.dtype)
        paged = page(shape, dtype, order, self.location.is_local)
        box = tuple(map(min, chunks, shape)) if chunks else paged
        in_c_order = order == "C" or math.prod(shape) in shape
        if offset is not None and in_c_order and self.location.is_local:
            fields["raw"] = (Stretch.of(self.location, offset, math.prod(shape), dtype),)
        return Entry(self, key, shape, dtype, box, contiguous=not chunks, **fields)

    def __str__(self) -> str:
        return str(self.location)

    def open(self) -> AbstractContextManager[Any]:
        return self._opener(self.location)

    def stamp(self) -> object:
        return [(str(one), one.exists() and one.versions()) for one in self._parts]

    def confirm(self, entries: Iterable[Entry]) -> None:
        """Raise only if these entries changed, since a solver may go on writing other variables."""
        if self._scan is None or self.stamp() == self._seen:
            return
        now = {entry.key: entry for entry in self._scan(self.location).entries.values()}
        for old in entries:
            new = now.get(old.key)
            if new is None or _form(new) != _form(old):
                self.refuse("has another shape, type or packing", old)
            new.verified()
        if len(now) == 1:
            doubt(
                f"{self} has been written to since it was opened, so a result may mix its old and "
                "new values. Open it again once it is complete."
            )


class Derived(Container):
    """One array that a task works out, when it is sliced, from those in ``inner`` containers."""

    is_heavy = gives_copies = True

    def __init__(self, name: str, shape: tuple[int, ...], inner: Sequence[Container]) -> None:
        self._name, self.shape, self._inner = name, shape, inner

    def __str__(self) -> str:
        return self._name

    @property
    def location(self) -> Location | None:
        return self._inner[0].location

    def files(self) -> list[Location]:
        return [file for one in self._inner for file in one.files()]

    def open(self) -> AbstractContextManager[Any]:
        return nullcontext(defaultdict(lambda: self))

    def stamp(self) -> object:
        return [one.stamp() for one in self._inner]


def examined(containers: Sequence[Container], look: Callable[[Container], Any]) -> list[Any]:
    """What ``look`` finds of each container, in a process that sees its files."""
    found: dict[Container, Any] = {}
    for on_workers in {one.on_workers for one in containers}:
        group = [one for one in containers if one.on_workers == on_workers]
        looks = call_at(on_workers, functools.partial(_examine, group, look))
        found |= zip(group, looks, strict=True)
    return [found[one] for one in containers]


def _examine(containers: Sequence[Container], look: Callable[[Container], Any]) -> list[Any]:
    found = []
    for container in containers:
        with reading(container):
            found.append(look(container))
    return found


def _form(entry: Entry) -> object:
    return entry.shape, entry.stored_dtype, entry.dims, entry.unpacking


def truncated(file: object, sign: str = "it ends before its data does") -> InputError:
    return InputError(f"{file} is truncated or damaged: {sign}. Write or copy it again.")


def require_distinct(names: Iterable[str], source: object, kind: str = "variables") -> None:
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(f"{source} has several {kind} named {max(repeated)!r}. Rename them.")


def check_depth(path: str, source: object) -> None:
    if path.count("/") > _DEEPEST:
        raise InputError(f"{source} has groups nested more than {_DEEPEST} deep. Flatten them.")


def page(
    shape: tuple[int, ...], dtype: np.dtype[Any], order: str = "C", local: bool = True
) -> tuple[int, ...]:
    """The box that one page of a contiguous array covers."""
    if order == "F":
        return page(shape[::-1], dtype, "C", local)[::-1]
    room = (PAGE_BYTES if local else REQUEST_BYTES) // max(dtype.itemsize, 1)
    slabs = (max(1, math.prod(shape[axis + 1 :])) for axis in range(len(shape)))
    return tuple(max(1, min(size, room // slab)) for size, slab in zip(shape, slabs, strict=True))


@contextmanager
def reading(source: object) -> Iterator[None]:
    """Turn whatever a format's library raises into an error that names the file."""
    try:
        yield
    except (QmdaskError, Warning):
        raise
    except MemoryError as error:
        raise ResourceError(
            f"Reading {source} ran out of memory. Split it, or save it as Zarr, HDF5 or .npy."
        ) from error
    except Exception as error:
        cause = without_credentials(f"{type(error).__name__}: {error}").strip().rstrip(".")
        advice = "Check that it is complete and readable from here."
        if isinstance(error, FileNotFoundError) and isinstance(source, Location):
            advice += source.prefix_advice()
        # A traceback would show the URL as the library saw it, credentials included.
        raise InputError(f"Cannot read {source} ({cause}). {advice}") from (
            None if "://" in str(source) else error
        )


def require(
    module: str, extra: str, source: object, package: str | None = None, verb: str = "Reading"
) -> Any:
    """Import an optional package."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module
        raise ResourceError(
            f'{verb} {source} needs {package}. Install it with `pip install "{package}"`, or '
            f"with qmdask's {extra!r} extra, here and on every worker."
        ) from error
