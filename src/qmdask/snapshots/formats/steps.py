"""The contract of all formats with steps: values on a mesh, and every step accounted for.

A `Collection` lists its steps from the file's own metadata, and reads each by its index. What is
listed and not read is named by `steps_with` or `parts_with`. `catalog_of` checks what comes back.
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
from qmdask.errors import InputError, doubt, warn
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, truncated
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


def steps_with(
    kind: str, labels: Sequence[object], has_it: Sequence[bool], source: object, name: str
) -> list[int]:
    """The places of the steps that have a variable. A warning names the others.

    A solver may write it less often, or from a later time. Otherwise most steps must have it.
    """
    kept = [i for i, has in enumerate(has_it) if has]
    strides = {*np.diff(kept[1:])} or {1}
    is_regular = bool(kept) and len(strides) == 1 and kept[-1] + max(strides) + 1 >= len(labels)
    if lacking := [label for label, has in zip(labels, has_it, strict=True) if not has]:
        problem = _lacking(kind, lacking, source, name)
        if is_regular or len(kept) >= len(lacking):
            warn(f"{problem}, and will be left out.")
        else:
            doubt(f"{problem}, which is most of them. Restore them, or move them away.")
    return kept


def steps_with_all(
    times: Sequence[float | None], has: Callable[[int, str], bool], names: Iterable[str], of: object
) -> list[int]:
    """`steps_with` for each variable. One that no step has is left for the first read to name."""
    kept, kind = list(range(len(times))), "step" if None in times else "time"
    for name in names:
        if any(has_it := [has(i, name) for i in kept]):
            labels = [i if times[i] is None else f"{times[i]:.12g}" for i in kept]
            kept = [kept[i] for i in steps_with(kind, labels, has_it, of, name)]
    return kept


def _lacking(kind: str, labels: Sequence[object], source: object, name: str) -> str:
    more = f" and {len(labels) - _SHOWN} more, up to {labels[-1]}," * (len(labels) > _SHOWN)
    shown = ", ".join(map(str, labels[:_SHOWN]))
    noun, verb = ("s", "") if labels[1:] else ("", "s")
    return f"{kind.title()}{noun} {shown}{more} of {source} lack{verb} {name!r}"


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
    if labels := [parts[i][0] for i in others]:
        warn(f"{_lacking('part', labels, source, lacking)}, and will be left out.")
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
                room = f"{mesh.count(place):,} {place}s"
                raise truncated(name, f"it has {len(values):,} values of {key!r} for {room}")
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
