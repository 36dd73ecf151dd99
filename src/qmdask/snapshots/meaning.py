"""Decides which arrays of a source are the fields, and which of their axes is time."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmdask.errors import InputError, warn
from qmdask.snapshots.catalog import Catalog, Entry, reading
from qmdask.snapshots.layout import (
    UNNAMED,
    Coordinate,
    Field,
    Layout,
    label_of,
    plain_dims,
    show_shape,
)
from qmdask.snapshots.matrix import Matrix, Part
from qmdask.snapshots.packing import descriptive
from qmdask.snapshots.snapshots import Snapshots
from qmdask.snapshots.times import timeline_of

STEP_PER_FILE = "files"  # the value of time_axis= which says that no axis is time

_TIME = frozenset(
    {"time", "times", "t", "nt", "step", "steps", "timestep", "timesteps", "time_step"}
    | {"time_steps", "num_time_steps", "snapshot", "snapshots"}
)
_BATCH = frozenset({"batch", "trajectory", "trajectories"})
_GRID = frozenset({"x", "y", "z", "xyz", "coords", "coordinates", "points", "grid"})


@dataclass(frozen=True)
class Request:
    """What the user said about a source, and what is known besides."""

    names: tuple[str, ...] | None = None
    time_axis: int | str | None = None
    batch_axis: int | str | None = None
    like: Layout | None = None  # a model's layout, which settles what the user did not say
    in_series: bool = False  # the source is one of several


def arrange(catalog: Catalog, request: Request) -> Snapshots:
    """The snapshots in one source."""
    fields, parts, time = [], [], "snapshot"
    for name, entry in choose(catalog, request).items():
        if not entry.is_numeric:
            raise InputError(f"{entry} holds {entry.stored_dtype}, not numbers.")
        if 0 in entry.shape or not (entry.shape or entry.key):
            raise InputError(f"{entry} has shape {entry.shape}, so there are no snapshots in it.")
        if entry.verify:
            with reading(entry.container):
                entry.verify(entry)
        part = Part.of(entry, _time_axes(catalog, name, entry, request))
        dims = tuple(f"dim_{i}" for i in range(len(part.space)))
        if entry.dims:
            dims = tuple(entry.dims[axis] for axis in part.space)
            time = entry.dims[part.time[-1]] if part.time else time
        if part.time:
            position = sum(axis < part.time[-1] for axis in part.space)
        else:
            position = 1 if (name, dims) == (UNNAMED, ("dim_0",)) else 0
        is_complex, attrs = entry.dtype.kind == "c", descriptive(entry.attrs)
        fields.append(Field(name, slice(0), part.shape, dims, position, is_complex, attrs))
        parts.append(part)
        if math.prod(part.steps) != math.prod(parts[0].steps):
            raise InputError(
                f"{entry} has {math.prod(part.steps)} snapshots, but {fields[0].name!r} has "
                f"{math.prod(parts[0].steps)}. Check variables= and time_axis=."
            )
    layout = Layout.stacking(fields, time, _coordinates(catalog, parts))
    return Snapshots(Matrix.of(parts), layout, catalog.name, timeline_of(catalog, parts[0]))


def choose(catalog: Catalog, request: Request) -> dict[str, Entry]:
    """The fields to stack, by the names that they will have in the layout."""
    if request.names is not None:
        return {name: _find(catalog, name) for name in request.names}
    if list(catalog.entries) == [""]:
        return {UNNAMED: catalog.entries[""]}
    keys = _plausible(catalog, request)
    if like := request.like:
        names = [one.name for one in like.fields]
        one_matrix = len(keys) == 1 and len(names) > 1 and like.size in _shape(catalog, keys[0])
        if all(_matches(catalog, name) for name in names) or not (names == [UNNAMED] or one_matrix):
            return {name: _find(catalog, name) for name in names}
    if len(keys) == 1 or (keys and catalog.is_chosen):
        return {key: catalog.entries[key] for key in keys}
    raise InputError(
        f"Say with variables= which fields of {catalog.name} to use. {_listing(catalog)}"
    )


def is_unlabelled(catalog: Catalog, entry: Entry) -> bool:
    return entry.dims is None and catalog.is_file and not catalog.is_step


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
        and (request.time_axis in entry.dims or _named_time(catalog, entry) is not None)
    ]
    if timed or catalog.is_chosen:
        return timed or list(entries)
    fields = [key for key in entries if _leaf(key).lower() not in _GRID | _TIME]
    if catalog.is_step or (request.in_series and request.time_axis in (None, STEP_PER_FILE)):
        return fields or list(entries)
    # In MATLAB's habits X is the snapshot matrix, so a grid's name only decides a tie.
    matrices = [key for key in entries if sum(size > 1 for size in _shape(catalog, key)) > 1]
    rivals = [key for key in matrices if key in fields or len(_leaf(key)) == 1]
    return rivals or matrices or fields


def _leaf(key: str) -> str:
    return key.rpartition("/")[2]


def _matches(catalog: Catalog, name: str) -> list[str]:
    if name.strip("/") in catalog.entries:
        return [name.strip("/")]
    return [key for key in catalog.entries if key.endswith(f"/{name}") or key == label_of(name)]


def _find(catalog: Catalog, name: str) -> Entry:
    """An entry by its path, or by an ending of its path that no other has."""
    if name in catalog.faults:
        raise InputError(catalog.faults[name])
    keys = _matches(catalog, name)
    if len(keys) > 1:
        raise InputError(
            f"{catalog.name} has several variables named {name!r}: {', '.join(keys)}. Give the "
            "whole path in variables=."
        )
    if not keys:
        raise InputError(f"{catalog.name} has no variable {name!r}. {_listing(catalog)}")
    return catalog.entries[keys[0]]


def _listing(catalog: Catalog, most: int = 40) -> str:
    if list(catalog.entries) == [""]:
        return f"It is one array without a name, of shape {_shape(catalog, '')}."
    entries = sorted(catalog.entries.items(), key=lambda item: -math.prod(item[1].shape))
    shown = [f"{key} {show_shape(entry.dims, entry.shape)}" for key, entry in entries[:most]]
    more = f", and {len(entries) - most} more" if len(entries) > most else ""
    return f"It has: {', '.join(shown)}{more}." if shown else "It has no arrays."


def _time_axes(catalog: Catalog, name: str, entry: Entry, request: Request) -> tuple[int, ...]:
    """The axes that count snapshots: none, (time,) or (batch, time)."""
    if request.like and (axes := _axes_like(catalog, name, entry, request.like)) is not None:
        return axes
    if request.time_axis == STEP_PER_FILE and STEP_PER_FILE not in (entry.dims or ()):
        time = None
    elif request.time_axis is not None:
        time = _axis(entry, request.time_axis, "time_axis=")
    elif (time := _named_time(catalog, entry)) is None:
        time = _unnamed_time(catalog, entry, request)
    batch: int | None
    if request.batch_axis is not None:
        batch = _axis(entry, request.batch_axis, "batch_axis=")
        if batch == time:
            raise InputError(f"time_axis= and batch_axis= are both axis {time} of {entry}.")
    else:
        named = (i for i, dim in enumerate(entry.dims or ()) if dim.lower() in _BATCH)
        batch = next((axis for axis in named if axis != time), None)
    return tuple(axis for axis in (batch, time) if axis is not None)


def _axis(entry: Entry, value: int | str, option: str) -> int:
    ndim = len(entry.shape)
    if isinstance(value, str) and value in (entry.dims or ()):
        return (entry.dims or ()).index(value)
    if isinstance(value, int | np.integer) and -ndim <= value < ndim:
        return int(value) % ndim
    raise InputError(
        f"{entry} has shape {show_shape(entry.dims, entry.shape)}, with no axis {value!r}. Give "
        f"{option} a number from 0 to {ndim - 1}{' or one of these names' if entry.dims else ''}."
    )


def _named_time(catalog: Catalog, entry: Entry) -> int | None:
    dims = entry.dims or ()
    tests = (
        lambda dim: dim.lower() == "time",
        lambda dim: dim.lower() in _TIME,
        lambda dim: dim in catalog.time_dims,
    )
    return next((i for test in tests for i, dim in enumerate(dims) if test(dim)), None)


def _unnamed_time(catalog: Catalog, entry: Entry, request: Request) -> int | None:
    shape = entry.shape
    if len(shape) <= 1 or catalog.is_step or (entry.dims and request.in_series):
        return None
    if len(shape) == 2 and not entry.dims and request.batch_axis is None:
        if shape[0] >= shape[1]:
            return 1
        if not catalog.is_file:
            warn(
                f"The array is wider than tall, and is read as {shape[1]} snapshots of "
                f"{shape[0]} values. Pass time_axis=1 to confirm that, or time_axis=0 if its "
                "rows are the snapshots."
            )
            return 1
    raise InputError(
        f"{entry} has shape {show_shape(entry.dims, shape)}, and nothing says which axis is time. "
        f"Give its {'name or ' if entry.dims else ''}number in time_axis=, counting from 0."
    )


def _axes_like(catalog: Catalog, name: str, entry: Entry, like: Layout) -> tuple[int, ...] | None:
    """The axes that are left over once those of the layout's field are accounted for."""
    target = next((one for one in like.fields if one.name == name), like.fields[0])
    shape, ndim = entry.shape, len(entry.shape)
    time = _named_time(catalog, entry)
    if entry.dims:
        ours, theirs = plain_dims(target.dims, target.shape), plain_dims(entry.dims, shape)
        extra = [axis for axis, dim in enumerate(theirs) if dim not in ours]
        if len(extra) == ndim - len(ours) <= 2:
            return tuple(sorted(extra, key=lambda axis: axis == time))
        if time is not None:
            return None
    if shape in (target.shape, (like.size,)) and not (ndim == 2 and shape[0] == like.size):
        return ()
    if ndim == 2 and shape[0] == like.size and not (catalog.is_file and shape[0] == shape[1]):
        return (1,)
    if ndim == len(target.shape) + 1 <= 2:
        return (target.time_position,)
    if ndim <= 2:  # nothing fits, and the comparison of the layouts will say so
        return (1,) if ndim == 2 and (len(target.shape) != 2 or len(like.fields) > 1) else ()
    fitting = [
        axes
        for axes in itertools.combinations(range(ndim), max(ndim - len(target.shape), 0))
        if tuple(size for axis, size in enumerate(shape) if axis not in axes) == target.shape
    ]
    # Two spare axes are a batch and time only in the usual places, in front.
    fitting = [axes for axes in fitting if len(axes) == 1 or axes == (0, 1)]
    usual = [axes for axes in fitting if axes == (target.time_position,)] or fitting
    if len(usual) == 1:
        return usual[0]
    raise InputError(
        f"{entry} has shape {show_shape(entry.dims, shape)}, but each snapshot needs "
        f"{show_shape(target.dims, target.shape)}. If it does hold such snapshots, open it with "
        "time_axis= first."
    )


def _coordinates(catalog: Catalog, parts: Sequence[Part]) -> list[Coordinate]:
    """The coordinates in the fields' groups or above, the nearest first."""
    times = {part.entry.dims[axis] for part in parts if part.entry.dims for axis in part.time}
    found = []
    for key in sorted(catalog.coordinates, key=lambda key: (-key.count("/"), key)):
        entry = catalog.entries[key]
        group = entry.key.removesuffix(_leaf(key))
        visible = any(part.entry.key.startswith(group) for part in parts)
        if visible and entry.dims and not times & set(entry.dims):
            name = _leaf(key) if entry.dims == (_leaf(key),) else label_of(key)
            found.append(Coordinate(name, entry.dims, entry, descriptive(entry.attrs)))
    return found
