"""What the names and attributes in a file of arrays say of its parts and its trajectories."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qmdask.errors import doubt, warn
from qmdask.snapshots.formats.catalog import Catalog, Entry, ReadOptions
from qmdask.snapshots.formats.objects import entry_of
from qmdask.snapshots.formats.vocabulary import PART, is_clock

_NUMBERED = re.compile(rf"(?:^|(?<=/)|[-_.])({PART})s?[-_/ ]?(\d+)(?:/|$|(?=[-_.]))", re.I)


def with_parts_joined(catalog: Catalog, options: ReadOptions) -> Catalog:
    """The catalog with one entry u in place of block0/u, block1/u and so on.

    Names such as "block0/u" or "block*/u" in ``variables=`` ask for the arrays as they are.
    """
    as_they_are = any("*" in one or _NUMBERED.search(one) for one in options.variables or ())
    if as_they_are or catalog.is_step or catalog.read_whole or catalog.all_fields_meant:
        return catalog
    families: dict[str, dict[int, str]] = defaultdict(dict)
    for key in catalog.entries:
        if found := _NUMBERED.search(key):
            inner = "/" * (found[0][0] in "-_." and found[0][-1] == "/")
            name = (key[: found.start()] + inner + key[found.end() :]).strip("/_-.")
            families[name][int(found[2])] = key
    entries, coordinates = dict(catalog.entries), set(catalog.coordinates)
    numbers = {number for members in families.values() for number in members}
    for name, members in families.items():
        parts = [catalog.entries[members[number]] for number in sorted(members)]
        if is_clock(posixpath.basename(name)):
            if not all(np.array_equal(one, parts[0]) for one in parts):
                return catalog  # they follow one another in time
            entries.setdefault(name, parts[0])
        elif name and len(numbers) > 1 and name not in entries:
            if any(f"/{name}".endswith(f"/{one}") for one in options.variables or [name]):
                _report_missing(name, members, numbers, catalog.name)
            entries = {key: one for key, one in entries.items() if key not in members.values()}
            if coordinates.isdisjoint(members.values()):
                entries[name] = Entry.joining(parts)
    return replace(catalog, entries=entries, coordinates=frozenset(coordinates & entries.keys()))


def _report_missing(name: str, members: Iterable[int], numbers: set[int], source: str) -> None:
    if absent := {*range(min(numbers), max(numbers))[: 2 * len(numbers)]} - numbers:
        doubt(f"{source} lacks part {min(absent)}. Restore it, or list the others in variables=.")
    if lacking := sorted(numbers - {*members}):
        warn(f"{name!r} does not lie on part {', '.join(map(str, lacking))} of {source}.")


def with_trajectories(catalog: Catalog) -> Catalog:
    """The catalog with names for the leading axes in the layouts of The Well and of PDEBench."""
    entries = dict(catalog.entries)
    clock, grid, clocks = (entries.get(key) for key in ("t-coordinate", "x-coordinate", "t"))
    for key, entry in catalog.entries.items():
        shape, leading = entry.shape, tuple[str, ...]()
        if np.all(entry.attrs.get("time_varying", False)):
            leading = ("trajectory", "time")[not entry.attrs.get("sample_varying") :]
        elif clock and grid and shape[2:3] == grid.shape and 0 <= clock.shape[0] - shape[1] <= 1:
            leading = "trajectory", "time"  # some sets list a time too many
            entries["time"] = entry_of(np.asarray(clock)[: shape[1]], catalog.name, key="time")
        elif clocks and len(shape) > 3 and shape[:2] == clocks.shape:
            leading = "trajectory", "time"
            entries["t"] = replace(clocks, dims=leading)
        if leading and not entry.dims and len(shape) >= len(leading):
            space = (f"dim_{i}" for i in range(len(shape) - len(leading)))
            entries[key] = replace(entry, dims=(*leading, *space))
    return replace(catalog, entries=entries)
