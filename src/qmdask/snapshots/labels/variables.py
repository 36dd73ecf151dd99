"""Which arrays of a source are the fields."""

import math
from contextlib import suppress

from qmdask.errors import InputError, warn
from qmdask.snapshots.formats.catalog import Catalog, Entry
from qmdask.snapshots.formats.vocabulary import is_clock, without_units
from qmdask.snapshots.labels.axes import leaf, named_time
from qmdask.snapshots.labels.layout import UNNAMED, label_of, show_shape
from qmdask.snapshots.labels.request import STEP_PER_FILE, Request

GRID = frozenset({"x", "y", "z", "xyz", "coords", "coordinates", "points", "grid"})


def as_matrix_if_meant(catalog: Catalog, request: Request) -> Catalog:
    """A table with named columns as one matrix, where that is asked for or nothing else fits."""
    if not catalog.as_matrix or request.names or len(_plausible(catalog, request)) < 2:
        return catalog
    if request.like:
        fields = request.like.fields
        named = all(keys_named(catalog, one.name) for one in fields)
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
        one_matrix = len(keys) == 1 and len(names) > 1 and like.size in _shape(catalog, keys[0])
        if all(keys_named(catalog, name) for name in names) or not (
            names == [UNNAMED] or one_matrix
        ):
            return {name: _find(catalog, name) for name in names}
    if catalog.faults and not (catalog.is_step and keys):  # what is broken may be what is meant
        fault = next(iter(catalog.faults.values()))
        if len(keys) != 1:
            raise InputError(f"{fault} Or choose with variables=.")
        warn(f"{fault} {keys[0]!r} is read instead; confirm that with variables=.")
    if len(keys) == 1 or (keys and catalog.is_chosen):
        return {key: catalog.entries[key] for key in keys}
    other = ", or with time_axis=1 that its columns are snapshots" if catalog.as_matrix else ""
    raise InputError(
        f"Say with variables= which fields of {catalog.name} to use{other}. {_listing(catalog)}"
    )


def _shape(catalog: Catalog, key: str) -> tuple[int, ...]:
    return catalog.entries[key].shape


def _plausible(catalog: Catalog, request: Request) -> list[str]:
    """The entries that could be fields: not grids, times, settings or text."""
    entries = {
        key: entry
        for key, entry in catalog.entries.items()
        if entry.is_numeric and key not in catalog.coordinates and math.prod(entry.shape) > 1
    }
    timed = [
        key
        for key, entry in entries.items()
        if entry.dims
        and len(entry.dims) > 1
        and (request.time_axis in entry.dims or named_time(catalog, entry) is not None)
    ]
    if timed or catalog.is_chosen:
        return timed or list(entries)
    fields = [key for key in entries if not _is_grid_or_time(leaf(key).lower())]
    if catalog.is_step or (request.in_series and request.time_axis in (None, STEP_PER_FILE)):
        return fields or list(entries)
    # In MATLAB's habits X is the snapshot matrix, so a grid's name only decides a tie.
    matrices = [key for key in entries if sum(size > 1 for size in _shape(catalog, key)) > 1]
    rivals = [key for key in matrices if key in fields or len(leaf(key)) == 1]
    return rivals or matrices or fields


def _is_grid_or_time(name: str) -> bool:
    return name in GRID or name in ("nt", "num_time_steps") or is_clock(name)


def keys_named(catalog: Catalog, name: str) -> list[str]:
    shadowed = [key for key in (f"point/{name}", f"cell/{name}") if key in catalog.entries]
    if name.strip("/") in catalog.entries and not shadowed:  # as x is by a field named x
        return [name.strip("/")]
    return [
        key
        for key in catalog.entries
        if key.endswith(f"/{name}") or key == label_of(name) or without_units(key)[0] == name
    ]


def _find(catalog: Catalog, name: str) -> Entry:
    """An entry by its path, or by an ending of its path that no other has."""
    for key, fault in catalog.faults.items():
        if name.strip("/") == key or name.strip("/").startswith(f"{key}/") or leaf(key) == name:
            raise InputError(fault)
    keys = keys_named(catalog, name)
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
        return f"It is one array without a name, of shape {_shape(catalog, '')}."
    entries = sorted(catalog.entries.items(), key=lambda item: -math.prod(item[1].shape))
    shown = [f"{key} {show_shape(entry.dims, entry.shape)}" for key, entry in entries[:most]]
    more = f", and {len(entries) - most} more" if len(entries) > most else ""
    return f"It has: {', '.join(shown)}{more}." if shown else "It has no arrays."
