"""Which axes of an array count snapshots."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qmdask.errors import InputError, doubt, warn
from qmdask.snapshots.formats.catalog import Catalog, Entry
from qmdask.snapshots.formats.vocabulary import is_clock, is_space, is_time
from qmdask.snapshots.labels.layout import Layout, plain_dims, show_shape
from qmdask.snapshots.labels.request import STEP_PER_FILE, Request

_BATCH = ("batch", "trajectory", "trajectories")
_WIDE = 8  # an array with so many more columns than rows is more likely transposed than not
_SECONDS = ("s", "sec", "second", "seconds", "ms", "min", "minutes", "h", "hours", "days")


def time_axes(catalog: Catalog, name: str, entry: Entry, request: Request) -> tuple[int, ...]:
    """The axes that count snapshots: none, (time,) or (batch, time)."""
    if request.like and entry.parts:  # no part has the shape of the whole field
        whole = request.like.field_named(name) or request.like.fields[0]
        if sum(math.prod(part.shape) for part in entry.parts) == math.prod(whole.shape):
            return ()
        last = len(entry.shape) - 1
        axis = None if entry.dims else last * (whole.time_position == len(whole.shape))
        request = replace(request, like=None, time_axis=axis)
    if request.like and (axes := _axes_like(catalog, name, entry, request.like)) is not None:
        return axes
    if request.time_axis == STEP_PER_FILE and STEP_PER_FILE not in (entry.dims or ()):
        time = None
    elif request.time_axis is not None:
        time = _axis(entry, request.time_axis, "time_axis=")
    elif (time := named_time(catalog, entry)) is None:
        time = _unnamed_time(catalog, entry, request)
    elif request.batch_axis is None:
        _require_one_clock(entry, time)
    batch: int | None
    if request.batch_axis is not None:
        batch = _axis(entry, request.batch_axis, "batch_axis=")
        if batch == time:
            raise InputError(f"time_axis= and batch_axis= are both axis {time} of {entry}.")
    else:
        named = (i for i, dim in enumerate(entry.dims or ()) if dim.lower() in _BATCH)
        batch = next((axis for axis in named if axis != time), None)
    return tuple(axis for axis in (batch, time) if axis is not None)


def _require_one_clock(entry: Entry, time: int) -> None:
    """Refuse a second axis that is named like time, as a forecast's starts and steps both are."""
    dims = entry.dims or ()
    for axis, dim in enumerate(dims):
        if axis != time and entry.shape[axis] > 1 and is_clock(dim) and dims[time] != "time":
            doubt(
                f"{dims[time]!r} of {entry} seems to be time, but so does {dim!r}. Name "
                "the right one in time_axis=, and the other in batch_axis= if it counts runs."
            )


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


def named_time(catalog: Catalog, entry: Entry) -> int | None:
    """The axis that its name, its coordinate or the format marks as time, by the surest sign."""
    dims = entry.dims or ()
    along: dict[str, list[tuple[str, Entry]]] = {dim: [] for dim in dims}
    for key, one in catalog.entries.items():
        if one.dims and len(one.dims) == 1 and one.dims[0] in along and one is not entry:
            along[one.dims[0]].append((leaf(key), one))
    tests = (
        lambda dim: dim.lower() == "time",
        lambda dim: dim.lower() in ("t", "step", "snapshot"),
        lambda dim: any(name == dim and _holds_times(one) for name, one in along[dim]),
        is_time,
        lambda dim: dim in catalog.time_dims,
        lambda dim: not is_space(dim) and any(name.lower() == "time" for name, _ in along[dim]),
    )
    return next((i for test in tests for i, dim in enumerate(dims) if test(dim)), None)


def leaf(key: str) -> str:
    return key.rpartition("/")[2]


def _holds_times(entry: Entry) -> bool:
    attrs = {name: str(entry.attrs.get(name)) for name in ("axis", "standard_name", "units")}
    marked = attrs["axis"] == "T" or attrs["standard_name"] == "time" or attrs["units"] in _SECONDS
    if entry.stored_dtype.kind == "O" and 0 not in entry.shape:  # cftime's dates, or periods
        first = np.asarray(entry).flat[0]
        return hasattr(first, "calendar") or hasattr(first, "year")
    return marked or " since " in attrs["units"] or entry.stored_dtype.kind in "Mm"


def time_by_vectors(catalog: Catalog, entry: Entry) -> int | None:
    """The only axis that a vector of times fits. In a wide matrix, the one that x does not fit."""
    shape = entry.shape
    if entry.dims or len(shape) < 2:
        return None
    times, grid = _lengths(catalog, entry, is_clock), _lengths(catalog, entry, "x".__eq__)
    fitting = [axis for axis, size in enumerate(shape) if size in times]
    if not times and len(shape) == 2 and shape[0] < shape[1]:
        fitting = [axis for axis, size in enumerate(shape) if size not in grid]
    return fitting[0] if len(fitting) == 1 else None


def _lengths(catalog: Catalog, entry: Entry, is_named: Callable[[str], bool]) -> set[int]:
    """The lengths of the vectors beside an array whose names pass ``is_named``."""
    return {
        max(one.shape)
        for key, one in catalog.entries.items()
        if is_named(leaf(key)) and one is not entry
        if math.prod(one.shape) == max(one.shape, default=0) > 1
    }


def _hints_at_rows(catalog: Catalog, entry: Entry) -> bool:
    """Whether the vectors beside a matrix suggest that its rows are the snapshots."""
    rows, columns = entry.shape
    times = _lengths(catalog, entry, lambda name: name == "T" or is_clock(name))
    grid = _lengths(catalog, entry, "x".__eq__)
    return rows not in grid and (rows in times or columns in grid)


def _unnamed_time(catalog: Catalog, entry: Entry, request: Request) -> int | None:
    shape = entry.shape
    if len(shape) <= 1 or catalog.is_step:
        return None
    if entry.dims and request.in_series:
        dated = any(not one.shape and is_time(leaf(key)) for key, one in catalog.entries.items())
        axes = zip(entry.dims, shape, strict=True)
        unknown = [dim for dim, size in axes if size > 1 and not is_space(dim)]
        if unknown and not dated:
            doubt(
                f"Each source seems to be one snapshot, with {unknown[0]!r} as an axis in space. "
                f"Pass time_axis={STEP_PER_FILE!r} to confirm that, or time_axis={unknown[0]!r}."
            )
        return None
    if (axis := time_by_vectors(catalog, entry)) is not None:
        if axis == 1 < len(shape) - 1 and shape[0] > 1 and request.batch_axis is None:
            doubt(
                f"Axis 1 of {entry} seems to be time, and axis 0 one in space. Pass batch_axis=0 "
                "if that counts trajectories, or time_axis=1 to confirm."
            )
        return axis
    if len(shape) == 2 and not entry.dims and request.batch_axis is None:
        is_tall = shape[0] > shape[1]
        if is_tall and not _hints_at_rows(catalog, entry):
            return 1
        if shape[0] >= shape[1] or not catalog.is_file:
            sign = "has vectors beside it that fit its transpose"
            is_as_documented = not (catalog.is_file or is_tall) and shape[1] <= _WIDE * shape[0]
            (warn if is_as_documented else doubt)(
                f"{entry.container} {sign if is_tall else 'is no taller than wide'}. Its columns "
                f"count as {shape[1]} snapshots of {shape[0]} values. Give open_snapshots "
                "time_axis=1 to confirm that, or time_axis=0 if its rows are the snapshots."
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
    time = named_time(catalog, entry)
    if entry.dims:
        ours, theirs = plain_dims(target.dims, target.shape), plain_dims(entry.dims, shape)
        extra = [axis for axis, dim in enumerate(theirs) if dim not in ours]
        if len(extra) == ndim - len(ours) <= 2:
            return tuple(sorted(extra, key=lambda axis: axis == time))
        if time is not None:
            return None
    if shape in (target.shape, (like.size,)):
        return ()
    if shape == (like.size, like.size) and len(target.shape) == 1 and target.time_position == 0:
        if not catalog.is_file:  # it may come from decode, whose columns are snapshots
            doubt(
                "The array is square. Its columns would be taken for the snapshots, although the "
                "training data had them as rows. Open it with time_axis=0 or time_axis=1."
            )
        return (0,) if catalog.is_file else (1,)
    if ndim == 2 and shape[0] == like.size:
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
