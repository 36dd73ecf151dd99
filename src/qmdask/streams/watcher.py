"""Adding the files that a stream has not seen, once or as a solver writes them."""

import os
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from typing import Any

import psutil

from qmdask.base.arrays import digest
from qmdask.base.display import format_count
from qmdask.base.location import Location
from qmdask.base.progress import log
from qmdask.base.remote import call_at
from qmdask.errors import InputError, warn
from qmdask.snapshots.finding import Access, find_sources, is_on_workers
from qmdask.snapshots.formats import su2, tables
from qmdask.snapshots.formats.steps import Step
from qmdask.snapshots.opening import Opening
from qmdask.streams.adding import Batch, refuse_half_written
from qmdask.streams.stream import Stream, add_to, state_of

_MOST_FILES = 256  # in one batch


@dataclass(frozen=True)
class _Source:
    """A file, or a step of a case. Its ``mark`` changes when it does, and its ``label`` does not.

    Attributes:
        may_be_cut: it is a text that stops within a line, unlike the others of its series.
    """

    item: Location | Step
    files: Sequence[Location]
    mark: int
    label: int
    may_be_cut: bool = False

    @classmethod
    def of(cls, item: Location | Step, run: str | None) -> "_Source":
        if isinstance(item, Location):
            name: object = str(item)
            return cls(item, [item], _hashed(name, item.versions()), _hashed("name", name, run))
        case, index = item.collection, item.index
        files = case.files(index)
        # What a step shares with its neighbour changes with every later step.
        shared = case.files(index - 1 if index else 1) if len(case.times) > 1 else []
        versions = [file.versions() for file in files if file not in shared]
        name = str(case.location), index if item.time is None else float(item.time)
        if item.time is not None and case.repeats[index]:  # as where times are rounded
            name = name, case.repeats[index]
        return cls(item, files, _hashed(name, versions or run), _hashed("name", name, run))


@dataclass
class Watcher:
    """Feeds a stream, which this process holds, from the files that ``source`` names."""

    stream: Stream
    source: Any
    opening: Opening
    run: str | None
    _since: dict[int, float] = field(default_factory=dict)

    def unseen(self) -> list[_Source]:
        state = state_of(self.stream)
        request, seen = replace(self.opening.request, like=state.layout), set(state.files)
        access = replace(self.opening.access.wanting(request), joins_parts=False)
        found = self._at_files(_sources, self.source, access, self.run, state.location, seen)
        never_ended = state.setup.attributes.get("line_end") is False
        return [replace(one, may_be_cut=False) for one in found] if never_ended else found

    def add(self, sources: Sequence[_Source]) -> None:
        """Add files in order, several at a time. A bad one raises once those before it are in."""
        size = _MOST_FILES
        while sources:
            least = 1 if state_of(self.stream).layout else 2  # two show which axes are time
            group = [*takewhile(lambda one: not one.may_be_cut, sources[: max(size, least)])]
            if len(group) < min(least, len(sources)):
                refuse_half_written(sources[len(group)].item)
            try:
                self._add(group)
            except InputError:
                if len(group) <= least:
                    raise
                size = len(group) // 2
            else:
                sources = sources[len(group) :]

    def watch(self, settle: float) -> None:
        """Add new files until interrupted. One that cannot be read yet holds back later ones."""
        log.info("watching; Ctrl-C stops")
        trouble = ""
        while True:
            try:
                self.add(self._finished(self.unseen(), settle))
                trouble = ""
            except (InputError, OSError) as error:
                if str(error) != trouble:
                    warn(f"Waiting, in case the solver is still writing. {error}")
                trouble = str(error)
            time.sleep(min(max(settle / 4, 0.05), 5))

    def _finished(self, sources: Sequence[_Source], settle: float) -> list[_Source]:
        """The first sources, as far as they have been left alone for ``settle`` seconds."""
        now, before = time.monotonic(), self._since
        self._since = {one.mark: before.get(one.mark, now) for one in sources}
        quiet = list(takewhile(lambda one: now - self._since[one.mark] >= settle, sources))
        quiet = quiet[: self._at_files(_count_closed, quiet)] if quiet else []
        if quiet and quiet[-1] is sources[-1] and _stops_within_a_line(quiet[-1]):
            quiet.pop()
        # The first of several files sets the rows for good, so it must agree with a second.
        options, items = self.opening.access.storage_options, [one.item for one in quiet]
        alone = isinstance(self.source, str) and items == [Location.of(self.source, options)]
        return quiet if len(quiet) > 1 or alone or state_of(self.stream).layout else []

    def _add(self, group: Sequence[_Source]) -> None:
        confirm = partial(self._at_files, _require_unchanged, group, self.run)
        items, known = [one.item for one in group], set(state_of(self.stream).files)
        marks = [mark for one in group for mark in (one.mark, one.label) if mark not in known]
        seen = [str(one.item) for one in group if one.label in known]
        snapshots = self.opening.open_next(items, state_of(self.stream).layout)
        batch = Batch.of(snapshots, None, self.run)
        later = (one for one in items if isinstance(one, Step) and one.index)
        rounded = any(one.time == one.collection.times[one.index - 1] is not None for one in later)
        batch = replace(batch, files=marks, seen=seen, rounded=rounded, confirm=confirm)
        count = add_to(self.stream, batch)
        log.info("added %s, up to %s", format_count(count, "snapshot"), group[-1].item)

    def _at_files(self, function: Callable[..., Any], *args: Any) -> Any:
        return call_at(is_on_workers(self.source), partial(function, *args))


def _hashed(*things: object) -> int:
    return int(digest(*things), 16)


def _sources(
    source: Any, access: Access, run: str | None, stream: Location, seen: Collection[int]
) -> list[_Source]:
    """The files or steps of a source whose marks are not among those ``seen``."""
    found = []
    for item in find_sources(source, access):
        if not f"{item}/".startswith(f"{stream}/"):
            with suppress(FileNotFoundError):  # the user may delete what has been added
                found.append(_Source.of(item, run))
    unseen = [one for one in found if one.mark not in seen]
    if not any(cut := [_stops_within_a_line(one) for one in unseen]):
        return unseen
    # Some programs never end their last line. It takes two files, and none that does, to show it.
    if len(found) > 1 and all(map(_stops_within_a_line, found)):
        return unseen
    return [replace(one, may_be_cut=own) for one, own in zip(unseen, cut, strict=True)]


def _require_unchanged(sources: Sequence[_Source], run: str | None) -> None:
    for one in sources:
        if _Source.of(one.item, run).mark != one.mark:
            raise InputError(f"{one.item} changed while it was read. Add it again later.")


def _count_closed(sources: Sequence[_Source]) -> int:
    """How many of the first sources no process is known to be writing."""
    busy = _open_for_writing()
    return len(list(takewhile(lambda one: not _is_among(one, busy), sources)))


def _open_for_writing() -> set[str]:
    """The files that this machine's processes are writing, as far as this user may know."""
    paths = set()
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            paths |= {one.path for one in process.open_files() if getattr(one, "mode", "r") != "r"}
    return paths


def _is_among(source: _Source, paths: Collection[str]) -> bool:
    own = [os.path.realpath(file.url) for file in source.files if file.is_local]
    return any(f"{path}/".startswith(f"{one}/") for one in own for path in paths)


def _stops_within_a_line(source: _Source) -> bool:
    file = source.item
    if isinstance(file, Step) or file.suffix not in tables.SUFFIXES or not file.size():
        return False
    with file.open() as start, file.open_part(-2) as end:
        is_binary = start.read(4).startswith(su2.SIGNATURES)
        return not (is_binary or end.read(2).strip(b"\0").endswith((b"\n", b"\r")))
