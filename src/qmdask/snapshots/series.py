"""The files that a folder, pattern or list stands for, and their order in time."""

import fnmatch
import glob
import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

from qmdask.base.location import Location
from qmdask.base.timeline import Timeline
from qmdask.errors import InputError, doubt, warn
from qmdask.snapshots.formats.amrex import is_step_of_run
from qmdask.snapshots.formats.detection import COLLECTIONS, is_known
from qmdask.snapshots.formats.steps import steps_with
from qmdask.snapshots.formats.unsupported import refuse_if_known
from qmdask.snapshots.formats.vocabulary import PART, RANK, TIME_FOLDER, is_quantity, is_run

# A minus is a sign at the start of a name or after "_" or "=". Elsewhere it is a hyphen.
_DECIMAL = re.compile(r"((?:(?<![^/\\_=])-)?\d+(?:\.\d+)?(?:[eE][-+]\d{1,3})?)")
_INTEGER = re.compile(r"(\d+)")
_DATE = re.compile(r"(?<!\d)(19|2[01])\d\d([01]\d([0-3]\d)?)?(?!\d)")
# The number of a rank's file in BOUT++, in MOM6, in MITgcm and in Dedalus.
_TILE = re.compile(r"\.dmp\.\d+\.|\.nc\.\d+$|\.t\d{3,}\.nc$|(?<=\d)_p\d+\.h5$")
_NOTES = (".txt", ".dat", ".raw")  # more often logs beside the data than the data
_KEEP = "Pass a list with keep_order=True to give the order yourself."


def entries(folder: Location) -> list[Location]:
    return [folder / name for name in folder.names() if not name.startswith(".")]


def is_data(location: Location) -> bool:
    """Whether a name is that of snapshots, and not of the notes and logs that lie beside them."""
    is_source = is_known(location) or location.suffix in COLLECTIONS
    return (is_source and location.suffix not in _NOTES) or is_step_of_run(location)


def members(folder: Location, any_kind: bool) -> list[Location]:
    """The steps in a folder: its files of one known format, or with ``any_kind`` everything."""
    found = entries(folder)
    if not any_kind:
        collections = [one for one in found if one.suffix in COLLECTIONS]
        known = [one for one in found if is_known(one)] or collections
        pieces = {f".{one.suffix[2:]}" for one in known if one.suffix.startswith(".pvt")}
        data = [one for one in known if one.suffix not in (*_NOTES, *pieces)]
        if not data and (plotfiles := [one for one in found if is_step_of_run(one)]):
            return plotfiles
        found = data or known or _in_time_folders(folder, found)
        kinds = sorted({one.suffix for one in found if not one.suffix[1:].isdecimal()})
        if len(kinds) > 1:
            raise InputError(
                f"{folder} holds files of several kinds: {', '.join(kinds)}. Give a pattern "
                f"such as '{folder}/*{kinds[0]}'."
            )
    if not found:
        raise InputError(
            f"{folder} is no Zarr store, and holds no files of a known format. Check the path, "
            "or pass reader= for a format of your own."
        )
    return found


def _in_time_folders(folder: Location, inside: Sequence[Location]) -> list[Location]:
    """The files of a folder for each time, as in which OpenFOAM writes its sampled surfaces."""
    times = [one for one in inside if TIME_FOLDER.fullmatch(one.name)]
    found = [file for one in times for name in one.names() if is_known(file := one / name)]
    if len(names := sorted({one.name for one in found})) > 1:
        raise InputError(
            f"The times in {folder} hold several files: {', '.join(names[:8])}. Give a pattern "
            f"such as '{folder}/*/{names[0]}'."
        )
    for one in () if found else inside:
        refuse_if_known(one)
    if filled := {file.parent.name for file in found}:
        ordered = sorted((one.name for one in times), key=float)
        steps_with("time", ordered, [name in filled for name in ordered], folder, names[0])
    return found


def times_of_folders(files: Sequence[Location]) -> list[float] | None:
    """The times of files that have one name, each in a folder that is named by its time."""
    first = files[0]
    if len(files) == 1:  # the later steps of a stream may come one by one
        names = first.parent.parent.names() if _is_time(first.parent) else ()
        others = (first.parent.beside(name) for name in names if name != first.parent.name)
        if not any(_is_time(one) and (one / first.name).exists() for one in others):
            return None
    alike = all(one.name == first.name and _is_time(one.parent) for one in files)
    return [float(one.parent.name) for one in files] if alike else None


def _is_time(folder: Location) -> bool:
    return bool(TIME_FOLDER.fullmatch(folder.name)) and not re.match(r"0\d", folder.name)


def files_matching(pattern: Location) -> list[Location]:
    """What a pattern matches. A part of it that names something as it stands means just that."""
    fixed, parts = pattern, list[str]()
    while glob.has_magic(str(fixed)):
        parts.insert(0, fixed.name)
        fixed = fixed.parent
    if not parts:
        raise InputError(f"{pattern} does not exist. Check the path.{pattern.prefix_advice()}")
    if not (found := _below(fixed, parts)):
        advice = f"Check the folder and the pattern.{pattern.prefix_advice()}"
        raise InputError(f"No file matches {pattern}. {advice}")
    return found


def _below(folder: Location, parts: Sequence[str]) -> list[Location]:
    if not parts:
        return [folder]
    part, *rest = parts
    if (folder / part).exists():
        return _below(folder / part, rest)
    names = [name for name in folder.names() if part.startswith(".") or not name.startswith(".")]
    if part == "**":
        deeper = [one for name in names for one in _below(folder / name, parts)]
        return (_below(folder, rest) if rest else [folder / name for name in names]) + deeper
    literal = fnmatch.filter(names, part.replace("[", "[[]")) if "[" in part else []
    matching = literal or fnmatch.filter(names, part)
    return [one for name in matching for one in _below(folder / name, rest)]


def are_numbered(locations: Sequence[Location]) -> bool:
    """Whether the names differ in their numbers only."""
    return len({_DECIMAL.sub("#", str(one)) for one in locations}) == 1


def in_numeric_order(locations: Sequence[Location], listed: bool = False) -> list[Location]:
    """Sort step2 before step10, and 0.25 before 0.3 unless what follows a dot is a counter.

    Args:
        listed: the order is the user's, who is told if it changes.
    """
    decimal = sorted(locations, key=lambda one: _split_name(one, _DECIMAL))
    counted = sorted(locations, key=lambda one: _split_name(one, _INTEGER))
    # The order of the alphabet is a shell's or `sorted`'s, and says nothing.
    listed = listed and list(locations) != sorted(locations, key=str)
    if listed and list(locations) in (decimal, counted):
        return list(locations)
    ordered = decimal if decimal == counted or _are_fractions(decimal) else counted
    if listed:
        warn(f"The files are taken in the order of their numbers, from {ordered[0]}. {_KEEP}")
    return ordered


def _split_name(location: Location, number: re.Pattern[str] = _DECIMAL) -> tuple[Any, ...]:
    pieces = number.split(str(location))
    return tuple(Decimal(piece) if i % 2 else piece for i, piece in enumerate(pieces))


def _are_fractions(files: Sequence[Location]) -> bool:
    """Whether a.5 is a half and not step 5 of a, for files in that order where it matters."""
    if len({_split_name(one) for one in files}) < len({str(one) for one in files}):  # a.1 and a.10
        return False
    rows = [_DECIMAL.findall(str(one)) for one in files]
    varying = [column for column in zip(*rows, strict=False) if len(set(column)) > 1]
    if not varying:
        return True
    wholes, _, tails = zip(*(text.partition(".") for text in varying[-1]), strict=True)
    padded = any(re.fullmatch(r"0\d+", tail) for tail in tails)
    signed = any(one.startswith("-") for one in wholes)
    if padded or signed or not all(tail.isdecimal() for tail in tails):
        return True
    if any(re.fullmatch(r"\d+0", tail) for tail in tails):  # a fraction would not end so
        return False
    if len(set(wholes)) > 1 or _is_even([Decimal(text) for text in varying[-1]]):
        return True
    if _is_even(sorted({int(tail) for tail in tails})):
        return False
    message = f"The numbers in names such as {files[-1]} seem to be fractions, not counters."
    (warn if set(wholes) == {"0"} else doubt)(f"{message} {_KEEP}")  # t0.25 is the usual name
    return True


def _is_even(numbers: Sequence[Any]) -> bool:
    return len(numbers) > 2 and len(set(np.diff(numbers))) == 1


def require_steps(files: Sequence[Location]) -> None:
    """Refuse files whose names suggest other variables, or parts of a mesh, and not steps."""
    if re.search(r"\.(e|exo|ex2)\.\d+\.\d+$", files[0].name):
        raise InputError(f"{files[0]} is one rank's part of an Exodus file. Join them with epu.")
    kinds = Counter(_DECIMAL.sub("*", str(one).rpartition("/")[2]) for one in files)
    are_quantities = all(is_quantity(os.path.splitext(name)[0]) for name in kinds)
    advice = "If they are runs, list a pattern for each. If all are steps, pass keep_order=True."
    if len(kinds) > 1 and (max(kinds.values()) > 1 or are_quantities):
        doubt(
            f"Files named {' and '.join([*kinds][:3])} seem to be parts of the same steps, such as "
            f"their variables. Choose one kind, or read each step in a reader=. {advice}"
        )
    elif are_numbered(files) and _count_parts(files):
        doubt(
            f"Names such as {files[-1]} seem to count the parts of a mesh, and nothing says how "
            f"those join. Join them with the solver's own tool, or in a reader=. {advice}"
        )


def _count_parts(files: Sequence[Location]) -> bool:
    """Whether a number in the names counts ranks, or two form a grid that is not one of runs."""
    pieces, varying = [*map(_split_name, files)], _varying(files)
    labels = [re.split(r"[^A-Za-z]+", f"/{pieces[0][i - 1]}".rstrip("_=-."))[-1] for i in varying]
    tiles = {found[0] for one in files if (found := _TILE.search(one.name))}
    if len(tiles) > 1 or any(re.fullmatch(RANK, one, re.I) for one in labels):
        return True
    if len(varying) < 2 or np.prod([len({x[i] for x in pieces}) for i in varying]) != len(files):
        return False
    in_folder = "/" in "".join(pieces[0][varying[0] + 1 :: 2])
    are_runs = in_folder or is_run(labels[0]) or _DATE.search(files[0].name)
    return not are_runs or bool(re.fullmatch(PART, labels[0], re.I))


def _varying(files: Sequence[Location], number: re.Pattern[str] = _DECIMAL) -> list[int]:
    columns = zip(*(_split_name(one, number) for one in files), strict=True)
    return [i for i, column in enumerate(columns) if len(set(column)) > 1]


def groups_of(files: Sequence[Location]) -> list[int]:
    """A number for each file, which it shares with the files that its name puts in the same run."""
    if are_numbered(files):
        last = max(_varying(files), default=0)
        keys = [_split_name(one)[:last] for one in files]
    else:
        keys = []
        for one in files:
            has_number = any(map(str.isdigit, os.path.splitext(one.name)[0]))
            keys.append((str(one.parent), _DECIMAL.sub("#", str(one)) if has_number else ""))
    numbers: dict[Any, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def numbers_in(name: str) -> list[float]:
    return [float(one) for one in _DECIMAL.findall(name)]


def step_numbers(files: Sequence[Location]) -> list[float] | None:
    """The last number that varies in the files' names. A date, as in 20260131, gives its hours."""
    is_rising = all(a < b for a, b in pairwise(map(_split_name, files)))
    number = _DECIMAL if is_rising else _INTEGER  # a.10 after a.9 is a counter
    if len({number.sub("#", str(one)) for one in files}) > 1:
        return None
    if not (varying := _varying(files, number)):
        return None
    texts = [number.split(str(one))[varying[-1]] for one in files]
    if all(_DATE.match(text[:8]) and text.isdecimal() for text in texts):
        form = "%Y%m%d%H%M%S"[: len(texts[0]) - 2]
        with suppress(ValueError):
            dates = [datetime.strptime(text, form) for text in texts]
            return [(one - dates[0]) / timedelta(hours=1) for one in dates]
    return [float(text) for text in texts]


def order_by_times(
    files: Sequence[Location], timelines: Sequence[Timeline], listed: bool
) -> list[int]:
    """Sort each group by its times, unless its files are runs that cover the same ones."""
    order, elapsed = list(range(len(files))), Timeline.joining(timelines).elapsed()
    if listed and not are_numbered(files):
        return order
    if elapsed is None:
        kinds = {_DECIMAL.sub("#", str(one)) for one in files}
        if len(kinds) == len(files) == sum(len(one.pieces) for one in timelines):
            doubt(
                f"Neither names nor times give the order of {files[0]} and the files beside it, "
                f"which may be variables and not steps. {_KEEP}"
            )
        return order
    spans = np.split(elapsed, np.cumsum([len(one.pieces) for one in timelines])[:-1])
    groups = defaultdict(list)
    for i, group in enumerate(groups_of(files)):
        groups[group].append(i)
    for places in groups.values():
        by_time = sorted(places, key=lambda i: spans[i][0])
        if all(spans[b][0] > (spans[a][0] + spans[a][-1]) / 2 for a, b in pairwise(by_time)):
            for place, i in zip(places, by_time, strict=True):
                order[place] = i
    moved = [files[i] for place, i in enumerate(order) if place != i]
    if moved and are_numbered(files):
        warn(f"The files are taken in the order of their times, which moves {moved[0]}. {_KEEP}")
    return order
