"""Which arrays of a source are the fields, and which are steps of one, as u_0007 or step7/u."""

import fnmatch
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

from qmdask.errors import InputError, doubt
from qmdask.snapshots.formats.catalog import Catalog, Entry
from qmdask.snapshots.formats.steps import steps_with
from qmdask.snapshots.formats.vocabulary import is_clock, is_run, is_time, without_units
from qmdask.snapshots.labels.axes import leaf, named_time
from qmdask.snapshots.labels.layout import UNNAMED, label_of, show_shape
from qmdask.snapshots.labels.request import STEP_PER_FILE, Request

GRID = frozenset({"x", "y", "z", "xyz", "coords", "coordinates", "points", "grid"})
_NO_FIELDS = GRID | {"nt", "num_time_steps"}
# DOLFINx writes 0.25 as 0_25.
_NUMBER = r"(?:(?<![^/_=])-)?\d+(?:[._]\d+)?(?:e[-+]?\d+)?"
_FEWEST = 4  # fewer are steps only if variables= names them: u1, u2 and u3 may be components


def as_matrix_if_meant(catalog: Catalog, request: Request) -> Catalog:
    """A table with named columns as one matrix, where that is asked for or nothing else fits."""
    if not catalog.as_matrix or request.names or len(_plausible(catalog, request)) < 2:
        return catalog
    if request.like:
        fields = request.like.fields
        named = all(_keys_named(catalog, one.name) for one in fields)
        is_column = fields[0].name != UNNAMED and len(fields) == 1
        return catalog if named or is_column else catalog.as_matrix()
    if isinstance(request.time_axis, int):
        return catalog.as_matrix()
    with suppress(InputError):
        if "time" in (matrix := catalog.as_matrix()).entries and request.time_axis is None:
            return matrix
    return catalog


def choose(catalog: Catalog, request: Request) -> dict[str, Entry]:
    """The fields to stack, by the names that they will have in the layout."""
    if request.names is not None:
        return {name: _find(catalog, name) for name in request.names}
    if "" in catalog.entries:
        return {UNNAMED: catalog.entries[""]}
    keys = _plausible(catalog, request)
    if like := request.like:
        names = [one.name for one in like.fields]
        one_matrix = len(keys) == 1 < len(names) and like.size in catalog.entries[keys[0]].shape
        by_name = names != [UNNAMED] and not one_matrix
        if by_name or all(_keys_named(catalog, name) for name in names):
            return {name: _find(catalog, name) for name in names}
    keys = [key for key in keys if key not in catalog.faults] or keys
    if (fault := _rival(catalog, request, keys)) and not (catalog.as_matrix and keys):
        if len(keys) != 1:  # what cannot be read may be what is meant
            raise InputError(f"{fault} Or choose with variables=. {_listing(catalog)}")
        doubt(f"{fault} If {keys[0]!r} is meant instead, confirm that with variables=.")
    if len(keys) == 1 or (keys and catalog.all_fields_meant):
        return {key: catalog.entries[key] for key in keys}
    other = ", or with time_axis=1 that its columns are snapshots" if catalog.as_matrix else ""
    raise InputError(
        f"Say with variables= which fields of {catalog.name} to use{other}. {_listing(catalog)}"
    )


def _rival(catalog: Catalog, request: Request, keys: list[str]) -> str | None:
    """Why something other than these entries may be the data, if there is a reason."""
    readable = _plausible(catalog, request)
    for key, fault in catalog.faults.items():
        if key not in keys and (key in readable or key not in catalog.entries):
            return fault
    arrays = (one for one in catalog.entries.values() if one.shape)
    records = (one for one in arrays if one.stored_dtype.kind == "V")
    return next((f"{one} holds records, which are not read." for one in records), None)


def _plausible(catalog: Catalog, request: Request) -> list[str]:
    """The entries that could be fields: not grids, times, settings or text."""
    entries = {
        key: entry
        for key, entry in catalog.entries.items()
        if entry.is_numeric and key not in catalog.coordinates and math.prod(entry.shape) > 1
    }
    named = {key: one for key, one in entries.items() if len(one.dims or ()) > 1}
    timed = [
        key
        for key, one in named.items()
        if request.time_axis in (one.dims or ()) or named_time(catalog, one) is not None
    ]
    if timed or catalog.all_fields_meant:
        return timed or list(entries)
    names = {key: leaf(key).lower() for key in entries}
    fields = [key for key, name in names.items() if not (name in _NO_FIELDS or is_clock(name))]
    if catalog.is_step or (request.in_series and request.time_axis in (None, STEP_PER_FILE)):
        return fields or list(entries)
    # In MATLAB's habits X is the snapshot matrix, so a grid's name only decides a tie.
    matrices = [key for key, one in entries.items() if sum(size > 1 for size in one.shape) > 1]
    rivals = [key for key in matrices if key in fields or len(leaf(key)) == 1]
    return rivals or matrices or fields


def _keys_named(catalog: Catalog, name: str) -> list[str]:
    shadowed = [key for key in (f"point/{name}", f"cell/{name}") if key in catalog.entries]
    if name.strip("/") in catalog.entries and not shadowed:  # as x is by a field named x
        return [name.strip("/")]
    named = [
        key
        for key in catalog.entries
        if key.endswith(f"/{name}") or key == label_of(name) or without_units(key)[0] == name
    ]
    if catalog.as_matrix and not named:  # a spreadsheet may have changed the case of a header
        words = {key: without_units(key)[0].lower() for key in catalog.entries if not is_clock(key)}
        named = [key for key, word in words.items() if word == name.lower()]
    steps = [key for key in catalog.entries if stem_of(key) == name.rstrip("_*")]
    return named or (steps if len(steps) == 1 else [])


def stem_of(key: str) -> str | None:
    """The u in u_0007, where a number follows a name."""
    return found[1] if (found := re.fullmatch(r"(.*[A-Za-z])(?:[-_ ]\d+|\d{3,})", key)) else None


def _find(catalog: Catalog, name: str) -> Entry:
    """An entry by its path, or by an ending of its path that no other has."""
    for key, fault in catalog.faults.items():
        named = name.strip("/") == key or name.strip("/").startswith(f"{key}/") or leaf(key) == name
        if named and key not in catalog.entries:
            raise InputError(fault)
    keys = _keys_named(catalog, name)
    if len(keys) > 1:
        raise InputError(
            f"{catalog.name} has several variables named {name!r}: {', '.join(keys)}. Give the "
            "whole path in variables=."
        )
    if not keys:
        raise InputError(f"{catalog.name} has no variable {name!r}. {_listing(catalog)}")
    return catalog.entries[keys[0]]


def _listing(catalog: Catalog, most: int = 40) -> str:
    if "" in catalog.entries:
        return f"It is one array without a name, of shape {catalog.entries[''].shape}."
    entries = sorted(catalog.entries.items(), key=lambda item: -math.prod(item[1].shape))
    apart = [key for key, _ in entries if key in catalog.coordinates or leaf(key).lower() in GRID]
    fields = [f"{key} {show_shape(x.dims, x.shape)}" for key, x in entries if key not in apart]
    more = f", and {len(fields) - most} more" if len(fields) > most else ""
    listing = f"It has: {', '.join(fields[:most])}{more}." if fields else "It has no fields."
    return listing if fields or not apart else f"It has only positions: {', '.join(apart[:most])}."


def split_steps(catalog: Catalog, request: Request) -> dict[Decimal, Catalog] | None:
    """A catalog for each step's number, in order, if the variables are such families of arrays."""
    asked = request.names or (request.like and tuple(one.name for one in request.like.fields))
    if catalog.read_whole or "" in catalog.entries:
        return None
    if asked and all(len(_keys_named(catalog, name)) == 1 for name in asked):
        return None
    families = _families(catalog)
    if asked and asked != (UNNAMED,):
        chosen = {name: _family(families, name, catalog) for name in asked}
    else:
        stepped = {key for members in families.values() for key in members.values()}
        rest = ((key, one) for key, one in catalog.entries.items() if key not in stepped)
        has_matrix = any(_is_field(key, one) and len(one.shape) > 1 for key, one in rest)
        large = [pattern for pattern, members in families.items() if len(members) >= _FEWEST]
        if len(large) != 1 or has_matrix:
            return None
        chosen = {_name(large[0]) or UNNAMED: large[0]}
    if not all(chosen.values()):
        return None

    [(first, numbers), *others] = ((name, families[pattern]) for name, pattern in chosen.items())
    for name, members in others:
        if members.keys() != numbers.keys():
            raise InputError(
                f"{name!r} and {first!r} of {catalog.name} differ in step "
                f"{min(members.keys() ^ numbers.keys())}. Give every step all variables."
            )
    counter = re.sub(r"[^A-Za-z]+$", "", chosen[first].rpartition("*")[0])
    member, steps = numbers[min(numbers)], {}
    are_runs = is_run(leaf(counter)) or _has_own_times(catalog, member, chosen[first])
    groups = _groups_beside(catalog, chosen[first], numbers.values())
    steps_with("group", [*groups], [*groups.values()], catalog.name, first)
    are_counted = are_runs or is_time(leaf(counter)) or "*" in first
    if request.in_series and not are_counted and _is_one_time(catalog):
        doubt(
            f"Each file has one time, so its arrays {chosen[first]} may be parts of a mesh. List "
            "those in variables=. If they are steps, give that pattern there."
        )
    for number in sorted(numbers):
        entries = {name: catalog.entries[families[one][number]] for name, one in chosen.items()}
        labels = {key: catalog.entries[key] for key in catalog.coordinates}
        if are_runs:
            labels |= {key: one for key, one in catalog.entries.items() if is_clock(key)}
            labels |= _clocks_within(catalog, numbers[number], chosen[first])
        for stem in (numbers[number], numbers[number].rpartition("/")[0]):
            if len(stem) > chosen[first].index("*") and f"{stem}/time" in catalog.entries:
                labels["time"] = catalog.entries[f"{stem}/time"]
        name = f"{numbers[number]} in {catalog.name}"
        step = Catalog(name, labels | entries, frozenset(labels), all_fields_meant=True)
        steps[number] = replace(step, is_step=not are_runs)
    return steps


def _clocks_within(catalog: Catalog, member: str, pattern: str) -> dict[str, Entry]:
    """The arrays of times in a member's group. If that is the member's own, at any depth."""
    group, is_own = member.rpartition("/")[0], "*" in pattern.rpartition("/")[0]
    inside = (key for key in catalog.entries if key.startswith(f"{group}/"))
    near = (key for key in inside if is_own or key.rpartition("/")[0] == group)
    return {leaf(key): catalog.entries[key] for key in near if is_clock(leaf(key))}


def _groups_beside(catalog: Catalog, pattern: str, members: Iterable[str]) -> dict[str, bool]:
    """The groups that are numbered like those of a family's members, and whether each holds one."""
    stem, _, rest = pattern.partition("*")
    group = re.compile(re.escape(stem) + _NUMBER + re.escape(rest.partition("/")[0]) + "(?=/)")
    listed, taken = (
        dict.fromkeys(found[0] for found in map(group.match, keys) if found)
        for keys in (catalog.entries, members)
    )
    ordered = sorted(listed, key=lambda name: (len(name), name)) if "/" in rest else []
    return {name: name in taken for name in ordered}


def _has_own_times(catalog: Catalog, member: str, pattern: str) -> bool:
    """Whether a numbered group holds a vector of times that fits an axis of its array."""
    lengths = {math.prod(one.shape) for one in _clocks_within(catalog, member, pattern).values()}
    shape, in_groups = catalog.entries[member].shape, "*" in pattern.rpartition("/")[0]
    return in_groups and len(shape) > 1 and bool(lengths & {*shape} - {1})


def _is_one_time(catalog: Catalog) -> bool:
    clocks = [one for key, one in catalog.entries.items() if is_clock(leaf(key))]
    return len(clocks) == 1 and math.prod(clocks[0].shape) == 1


def _is_field(key: str, entry: Entry) -> bool:
    names = {part.lower() for part in key.split("/")}
    plain = not (names & {*GRID, "mesh", "geometry", "topology"} or is_time(leaf(key)))
    return entry.is_numeric and math.prod(entry.shape) > 1 and plain


def _families(catalog: Catalog) -> dict[str, dict[Decimal, str]]:
    """The keys that differ in one number, under their pattern."""
    found: dict[str, dict[str, str]] = defaultdict(dict)
    options = {
        key: [(f"{key[: m.start()]}*{key[m.end() :]}", m[0]) for m in re.finditer(_NUMBER, key)]
        for key, entry in catalog.entries.items()
        if _is_field(key, entry) and key not in catalog.coordinates
    }
    for key, patterns in options.items():
        for pattern, number in patterns:
            found[pattern][number] = key
    # In step7/u1 the number that takes the most values counts the steps.
    choices = ([pattern for pattern, _ in one] for one in options.values() if one)
    best = {max(patterns, key=lambda one: len(found[one])) for patterns in choices}
    return {one: _by_value(found[one]) for one in sorted(best) if len(found[one]) > 1}


def _by_value(keys: dict[str, str]) -> dict[Decimal, str]:
    """The keys by their numbers. 0_25 is a quarter, unless 25 counts, as in 0_1, …, 0_10."""
    parts = [re.split("[._]", number) for number in keys]
    values = {Decimal(".".join(one)): key for one, key in zip(parts, keys.values(), strict=True)}
    if len(values) == len(keys):
        return values
    width = max(len(one[-1]) for one in parts)
    padded = (Decimal(".".join([*one[:-1], one[-1].zfill(width)])) for one in parts)
    if len(values := dict(zip(padded, keys.values(), strict=True))) < len(keys):
        twice = min(set(keys.values()) - set(values.values()))
        raise InputError(f"{twice!r} has the number of another step. Pass a list of the arrays.")
    return values


def _name(pattern: str) -> str:
    """The last part of the path that is more than a step's label."""
    parts = (re.sub(r"[-_.= ]*\*", "", part).strip("_") for part in pattern.split("/")[::-1])
    return next((part for part in parts if part and not is_time(part)), "")


def _family(families: dict[str, dict[Decimal, str]], name: str, catalog: Catalog) -> str:
    glob = name.strip("/").replace("*", "[*]")
    found = [one for one in families if name == _name(one) or fnmatch.fnmatchcase(one, glob)]
    if len(found) > 1:
        raise InputError(f"{catalog.name} has {name!r} in {', '.join(found)}. Choose one pattern.")
    return found[0] if found else ""
