"""A file that keeps each step in an array or a group of its own, such as u_0007 or step7/u."""

import fnmatch
import math
import re
from collections import defaultdict
from dataclasses import replace
from decimal import Decimal

from qmdask.errors import InputError
from qmdask.snapshots.formats.catalog import Catalog, Entry
from qmdask.snapshots.formats.vocabulary import is_clock, is_run, is_time
from qmdask.snapshots.labels.axes import leaf
from qmdask.snapshots.labels.layout import UNNAMED
from qmdask.snapshots.labels.request import Request
from qmdask.snapshots.labels.variables import GRID, keys_named

# DOLFINx writes 0.25 as 0_25.
_NUMBER = r"(?:(?<![^/_=])-)?\d+(?:[._]\d+)?(?:e[-+]?\d+)?"
_FEWEST = 4  # fewer are steps only if variables= names them: u1, u2 and u3 may be components


def split_steps(catalog: Catalog, request: Request) -> list[Catalog] | None:
    """A catalog for each step, in order, if the variables are such families of arrays."""
    asked = request.names or (request.like and tuple(one.name for one in request.like.fields))
    if catalog.read_whole or "" in catalog.entries:
        return None
    if asked and all(len(keys_named(catalog, name)) == 1 for name in asked):
        return None
    families = _families(catalog)
    if asked and asked != (UNNAMED,):
        chosen = {name: _family(families, name, catalog) for name in asked}
    else:
        stepped = {key for members in families.values() for key in members.values()}
        lone = [
            key
            for key, one in catalog.entries.items()
            if key not in stepped and _is_field(key, one)
        ]
        large = [pattern for pattern, members in families.items() if len(members) >= _FEWEST]
        if len(large) != 1 or any(len(catalog.entries[key].shape) > 1 for key in lone):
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
    are_runs, steps = is_run(leaf(counter)), []
    for number in sorted(numbers):
        entries = {
            name: catalog.entries[families[pattern][number]] for name, pattern in chosen.items()
        }
        labels = {key: catalog.entries[key] for key in catalog.coordinates}
        for group in ("", numbers[number].rpartition("/")[0]) if are_runs else ():
            labels |= {
                leaf(key): one
                for key, one in catalog.entries.items()
                if key.rpartition("/")[0] == group and is_clock(leaf(key))
            }
        for stem in (numbers[number], numbers[number].rpartition("/")[0]):
            if len(stem) > chosen[first].index("*") and f"{stem}/time" in catalog.entries:
                labels["time"] = catalog.entries[f"{stem}/time"]
        name = f"{numbers[number]} in {catalog.name}"
        step = Catalog(name, labels | entries, frozenset(labels), is_chosen=True)
        steps.append(replace(step, is_step=not are_runs))
    return steps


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
    best = {
        max((p for p, _ in one), key=lambda p: len(found[p])) for one in options.values() if one
    }
    return {
        pattern: _by_value(found[pattern]) for pattern in sorted(best) if len(found[pattern]) > 1
    }


def _by_value(keys: dict[str, str]) -> dict[Decimal, str]:
    """0_25 is a quarter, unless what follows the mark counts, as in 0_1, …, 0_10."""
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
    found = [
        pattern
        for pattern in families
        if name == _name(pattern)
        or fnmatch.fnmatchcase(pattern, name.strip("/").replace("*", "[*]"))
    ]
    if len(found) > 1:
        raise InputError(
            f"{catalog.name} has {name!r} in {', '.join(found)}. Give one in variables=."
        )
    return found[0] if found else ""
