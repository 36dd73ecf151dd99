"""The contract of all formats with steps: values on a mesh, and every step accounted for.

A `Collection` lists its steps from the file's own metadata, and reads each by its index. What is
listed and not read is named by `report_left_out`. `catalog_of` checks what comes back.
"""

import itertools
import threading
import uuid
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.errors import InputError, warn
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions
from qmdask.snapshots.formats.mesh import AXES, Mesh
from qmdask.snapshots.formats.objects import entry_of

_IDLE_SECONDS = 3.0  # outlasts the pause between two tasks, yet frees the file soon after a pass
_SHOWN = 12  # labels in a warning

_Item = TypeVar("_Item")


class Collection(ABC):
    """A file or folder that stands for many steps. It is small, and travels to workers.

    Attributes:
        times: one for each step. None if the file has no times.
        needs_disk: whether the format's library cannot read a URL.
    """

    times: Sequence[float | None]
    needs_disk = True

    def __init__(self, location: Location) -> None:
        if self.needs_disk:
            require_disk(location)
        self.location, self._token = location, uuid.uuid4().hex

    @abstractmethod
    def read(self, index: int, options: ReadOptions) -> Catalog:
        """Read one step, with at least the variables that the options name."""

    def files(self, index: int) -> list[Location]:
        """The files that change when the step does."""
        return [self.location]

    @cached_property
    def repeats(self) -> list[int]:
        """For each step, how many earlier ones have its time."""
        counters: dict[float | None, Iterator[int]] = defaultdict(itertools.count)
        return [next(counters[time]) for time in self.times]

    def steps(self) -> list["Step"]:
        if not self.times:
            raise InputError(f"{self.location} has no steps. Check that the run has written some.")
        return [Step(self, index) for index in range(len(self.times))]

    def name(self, index: int) -> str:
        time = self.times[index]
        return str(self.location) + ("" if time is None else f" at step {index} (time {time:g})")

    @contextmanager
    def kept(self, make: Callable[[], Any]) -> Iterator[Any]:
        """A reader that this process keeps from step to step, so that it reads the mesh once."""
        with _CACHE.lock:
            if _CACHE.token != self._token:
                _CACHE.token, _CACHE.value = "", None
                _CACHE.value, _CACHE.token = make(), self._token
            try:
                yield _CACHE.value
            except BaseException:
                _CACHE.token = ""  # it may be left in any state
                raise
            finally:
                _CACHE.expire_soon()


@dataclass(frozen=True, eq=False)
class Step:
    collection: Collection
    index: int

    def __str__(self) -> str:
        return self.collection.name(self.index)

    @property
    def time(self) -> float | None:
        return self.collection.times[self.index]


class _ReaderCache:
    """One reader for each process. It is dropped when idle, which frees its mesh and its file."""

    def __init__(self) -> None:
        self.lock, self.token = threading.RLock(), ""
        self.value: Any = None
        self._used = threading.Event()
        self._keeper: threading.Thread | None = None

    def expire_soon(self) -> None:
        self._used.set()
        if not (self._keeper and self._keeper.is_alive()):
            self._keeper = threading.Thread(target=self._expire, name="qmdask-reader", daemon=True)
            self._keeper.start()

    def _expire(self) -> None:
        while self._used.wait():
            self._used.clear()
            if not self._used.wait(_IDLE_SECONDS):
                with self.lock:
                    self.token, self.value = "", None


_CACHE = _ReaderCache()


def require_disk(location: Location) -> None:
    if not location.is_local:
        raise InputError(f"{location} cannot be read by URL. Copy its case to a disk.")


def wanted_names(variables: Sequence[str] | None) -> list[str]:
    """The variables as a file names them."""
    return [name.removeprefix("point/").removeprefix("cell/") for name in variables or ()]


def report_left_out(kind: str, labels: Sequence[object], source: object, lacking: str) -> None:
    """Warn of times, steps or parts that a source lists and that lack a variable."""
    if len(labels) == 1:
        warn(f"{kind.title()} {labels[0]} of {source} lacks {lacking!r}, and is left out.")
    elif labels:
        more = f" and {len(labels) - _SHOWN} more, up to {labels[-1]}," * (len(labels) > _SHOWN)
        shown = ", ".join(map(str, labels[:_SHOWN])) + more
        warn(f"{kind.title()}s {shown} of {source} lack {lacking!r}, and are left out.")


def into_steps(
    pieces: Iterable[tuple[float | None, Hashable, _Item]],
) -> list[tuple[float | None, list[_Item]]]:
    """Gather the pieces that a file lists, each with its time and the name of its part.

    A part that comes again at one time begins a further step, as where times are rounded or absent.
    Steps are sorted by their times, unless one repeats.
    """
    steps: dict[tuple[Any, int], list[_Item]] = {}
    seen: Counter[Hashable] = Counter()
    for time, part, item in pieces:
        steps.setdefault((time, seen[time, part]), []).append(item)
        seen[time, part] += 1
    is_sortable = all(time is not None and not again for time, again in steps)
    return [(key[0], steps[key]) for key in (sorted(steps) if is_sortable else steps)]


def parts_with(
    parts: Sequence[tuple[str, _Item]],
    names_in: Callable[[_Item], Iterable[str]],
    source: str,
    variables: Sequence[str] | None,
) -> tuple[list[_Item], dict[str, str]]:
    """The parts of a step that have the variables, and a fault for each that only some have."""
    if not parts:
        raise InputError(f"Cannot read {source} (it has no points). Check that it is complete.")
    names, wanted = [{*names_in(part)} for _, part in parts], wanted_names(variables)
    kept = [i for i, own in enumerate(names) if own >= {*wanted}] or range(len(parts))
    others = [i for i in range(len(parts)) if i not in kept]
    lacking = next((one for one in wanted for i in others if one not in names[i]), "")
    report_left_out("part", [parts[i][0] for i in others], source, lacking)
    partly = set.union(*(names[i] for i in kept)) - set.intersection(*(names[i] for i in kept))
    fault = "lies on only some parts of {}. Read it apart from variables that lie on others."
    return [parts[i][1] for i in kept], {one: f"{one!r} {fault.format(source)}" for one in partly}


def catalog_of(
    name: str,
    mesh: Mesh | None,
    data: Mapping[str, Mapping[str, Array]],
    time: float | None = None,
    **fields: Any,
) -> Catalog:
    """The catalog of one step, with any further ``fields`` of Catalog.

    Args:
        data: the arrays on each "point" and "cell", with a row for each.
    """
    labels: dict[str, Any] = mesh.positions() if mesh else {}
    if time is not None:
        labels["TimeValue"] = (), time
    variables = {}
    for place, arrays in data.items():
        for key, values in arrays.items():
            sizes = mesh.sizes(place) if mesh else {place: len(values)}
            if mesh and len(values) != mesh.count(place):
                raise InputError(
                    f"{name} has {len(values):,} values of {key!r} for {mesh.count(place):,} "
                    f"{place}s. It may be truncated; write or copy it again."
                )
            values = values.reshape(len(values), -1)
            components = {"component": values.shape[1]} if values.shape[1] > 1 else {}
            twice = key in (*AXES, *labels) or sum(key in others for others in data.values()) > 1
            shaped = values.reshape(*sizes.values(), *components.values())
            variables[f"{place}/{key}" if twice else key] = (*sizes, *components), shaped
    entries = {
        key: entry_of(np.asarray(values), name, key=key, dims=dims)
        for key, (dims, values) in (labels | variables).items()
    }
    coordinates = frozenset(labels.keys() - variables.keys())
    return Catalog(name, entries, coordinates, is_step=True, read_whole=True, mesh=mesh, **fields)
