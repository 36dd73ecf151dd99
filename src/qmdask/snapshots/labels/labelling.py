"""Finds the fields, axes, coordinates and times in the catalog of one source."""

import math
import posixpath
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import xarray as xr

from qmdask.base.arrays import Array, digest
from qmdask.base.memory import require_memory
from qmdask.base.timeline import DAYS, Timeline
from qmdask.errors import InputError
from qmdask.snapshots.formats.catalog import Catalog, Entry, require_distinct
from qmdask.snapshots.formats.unpacking import descriptive
from qmdask.snapshots.formats.vocabulary import TIME_ARRAYS, plain_units
from qmdask.snapshots.labels.axes import leaf, time_axes
from qmdask.snapshots.labels.layout import UNNAMED, Field, Layout, label_of
from qmdask.snapshots.labels.point_labels import PointLabels
from qmdask.snapshots.labels.request import Request
from qmdask.snapshots.labels.variables import GRID, as_matrix_if_meant, choose

_Arrays = Sequence[tuple[Entry, tuple[int, ...]]]  # each field, and its axes that count snapshots
_MOST_SNAPSHOTS = 10**8  # the timeline holds labels for each snapshot in memory
_MOST_POSITIONS = 200_000  # they are read from each file of a series, which must open quickly


def label(catalog: Catalog, request: Request) -> tuple[_Arrays, Layout, Timeline]:
    """Choose a source's fields, and say what their rows and their columns stand for."""
    catalog = as_matrix_if_meant(catalog, request)
    arrays: list[tuple[Entry, tuple[int, ...]]] = []
    fields, time, counts, parts = list[Field](), "snapshot", [], catalog.parts
    for name, chosen in choose(catalog, request).items():
        _require_readable(chosen)
        axes = time_axes(catalog, name, replace(chosen, dims=_distinct(chosen.dims)), request)
        own = []
        for entry in chosen.parts or [chosen]:
            entry = replace(entry.verified(), dims=_distinct(entry.dims))
            counts.append(math.prod(entry.shape[axis] for axis in axes))
            if counts[-1] != counts[0] or counts[0] > _MOST_SNAPSHOTS:
                other = f"{arrays[0][0].key!r} has {counts[0]}" if arrays else "the limit is 10⁸"
                raise InputError(
                    f"{entry} has {counts[-1]} snapshots, but {other}. Check variables= and "
                    "time_axis=."
                )
            own.append(_field(name, entry, axes))
            arrays.append((entry, axes))
        fields.append(_joined(own))
        parts = max(parts, len(own))
        time = entry.dims[axes[-1]] if entry.dims and axes else time

    require_distinct([one.label for one in fields], catalog.name)
    layout = Layout.stacking(fields, time, _coordinates(catalog, arrays))
    position_digests = _position_digests(catalog, request, {entry.key for entry, _ in arrays})
    layout = replace(layout, position_digests=position_digests, mesh=catalog.mesh, parts=parts)
    return arrays, layout, _timeline(catalog, *arrays[0])


def _joined(parts: Sequence[Field]) -> Field:
    """One field of its parts: along their first axis, or flat if their others differ."""
    if len(parts) == 1:
        return parts[0]
    first = replace(parts[0], is_complex=any(one.is_complex for one in parts))
    if all(one.shape and one.shape[1:] == first.shape[1:] for one in parts):
        return replace(first, shape=(sum(one.shape[0] for one in parts), *first.shape[1:]))
    size = sum(math.prod(one.shape) for one in parts)
    return replace(first, shape=(size,), dims=("point",), time_position=min(first.time_position, 1))


def _position_digests(
    catalog: Catalog, request: Request, used: set[str]
) -> dict[str, tuple[str, str]]:
    """Digests of what may be unmarked positions: as they are listed, and once they are sorted."""
    grids = {
        key
        for key, entry in catalog.entries.items()
        if request.in_series and leaf(key).lower() in GRID
        if entry.is_numeric and not entry.parts and 1 < math.prod(entry.shape) <= _MOST_POSITIONS
    }
    keys = (catalog.possible_positions | grids) - catalog.coordinates - used
    arrays = {key: np.asarray(catalog.entries[key]) for key in keys}
    return {key: (digest(one), digest(np.sort(one, axis=None))) for key, one in arrays.items()}


def _require_readable(entry: Entry) -> None:
    if not entry.is_numeric:
        raise InputError(f"{entry} holds {entry.stored_dtype}, not numbers.")
    if 0 in entry.shape or not (entry.shape or entry.key):
        raise InputError(f"{entry} has shape {entry.shape}, so there are no snapshots in it.")
    if entry.container.gives_copies:  # a file does; an array in memory or of Dask does not
        nbytes = math.prod(entry.chunks) * entry.stored_dtype.itemsize
        advice = "Save it without compression, or in smaller chunks."
        require_memory(nbytes, f"{entry} is read in pieces, each of which", advice)


def _distinct(dims: tuple[str, ...] | None) -> tuple[str, ...] | None:
    """Rename a second dimension of one name to "name.1", as pandas would."""
    repeats = [dims[:i].count(dim) for i, dim in enumerate(dims)] if dims else []
    return dims and tuple(f"{dim}.{i}" if i else dim for dim, i in zip(dims, repeats, strict=True))


def _field(name: str, entry: Entry, time: tuple[int, ...]) -> Field:
    space = [axis for axis in range(len(entry.shape)) if axis not in time]
    dims = tuple(entry.dims[axis] if entry.dims else f"dim_{i}" for i, axis in enumerate(space))
    if time:
        position = sum(axis < time[-1] for axis in space)
    else:
        position = 1 if (name, dims) == (UNNAMED, ("dim_0",)) else 0
    shape, is_complex = tuple(entry.shape[axis] for axis in space), entry.dtype.kind == "c"
    return Field(name, slice(0), shape, dims, position, is_complex, descriptive(entry.attrs))


def _coordinates(catalog: Catalog, arrays: _Arrays) -> list[PointLabels]:
    """The coordinates in the fields' groups or above, the nearest first."""
    times = {entry.dims[axis] for entry, axes in arrays if entry.dims for axis in axes}
    found = []
    for key in sorted(catalog.coordinates, key=lambda key: (-key.count("/"), key)):
        entry = catalog.entries[key]
        group = entry.key.removesuffix(leaf(entry.key)) if entry.container.gives_copies else ""
        visible = any(field.key.startswith(group) for field, _ in arrays)
        in_space = not times & set(entry.dims or ())
        if visible and in_space and entry.dims and entry.dims == _distinct(entry.dims):
            name = leaf(key) if entry.dims == (leaf(key),) else label_of(key)
            found.append(PointLabels(name, entry.dims, entry, descriptive(entry.attrs)))
    for name in dict.fromkeys(str(entry.attrs.get("grid_mapping")) for entry, _ in arrays):
        if mapping := catalog.entries.get(name):  # its attributes describe a map's projection
            found.append(PointLabels(name, (), np.zeros((), "i4"), descriptive(mapping.attrs, 4)))
    return found


def _timeline(catalog: Catalog, field: Entry, axes: tuple[int, ...]) -> Timeline:
    *batch, steps = [field.shape[axis] for axis in axes] or [1]
    dims = [field.dims[axis] for axis in axes] if field.dims else []
    entry = _time_entry(catalog, field, dims, steps)
    times, calendar = (None, None) if entry is None else _read_times(entry)
    if entry is not None and times is not None:
        if entry.dims and dims and entry.dims[0] == dims[-1]:
            times = times.T
        times = np.broadcast_to(times.reshape(-1, steps), (math.prod(batch), steps)).ravel()
    timeline = replace(Timeline.of(steps, math.prod(batch), times), calendar=calendar)
    if entry is None or calendar or timeline.numeric_times is None:
        return timeline
    return replace(timeline, units=plain_units(entry.attrs.get("units", "")))


def _time_entry(catalog: Catalog, field: Entry, dims: list[str], steps: int) -> Entry | None:
    """The time dimension's coordinate, or else an array with a time's name and the right size."""
    names = [name.lower() for name in (*dims[-1:], *TIME_ARRAYS)]
    found = []
    for key, entry in catalog.entries.items():
        name = leaf(key).lower()
        is_temperature = leaf(key) == "T" and key not in catalog.coordinates and dims[-1:] != ["T"]
        if dims and entry.dims:
            fits = dims[-1] in entry.dims and set(entry.dims) <= set(dims)
        else:
            fits = math.prod(entry.shape) == max(entry.shape, default=1) == steps
        is_dated = bool(entry.dims) and " since " in str(entry.attrs.get("units"))
        if (name in names or is_dated) and fits and not is_temperature and entry.key != field.key:
            found.append((_groups_apart(entry.key, field.key), [*names, name].index(name), entry))
    return min(found, key=lambda one: one[:2])[2] if found else None


def _groups_apart(key: str, field: str) -> tuple[bool, int]:
    """A key that sorts the field's own group first, then the groups around it, then all others."""
    group, own = (PurePosixPath("/", one).parent for one in (key, field))
    return not own.is_relative_to(group), -len(posixpath.commonpath([group, own]))


def _read_times(entry: Entry) -> tuple[Array | None, str | None]:
    """Times as numbers or dates, and the calendar if they are days in one that NumPy lacks."""
    values = np.asarray(entry)
    if " since " in str(entry.attrs.get("units")):
        attrs = {key: str(entry.attrs[key]) for key in ("units", "calendar") if key in entry.attrs}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it falls back on cftime
            with suppress(ValueError, OverflowError, ImportError):  # months stay numbers
                coded = xr.Dataset({"t": ("step", values.ravel(), attrs)})
                values = xr.decode_cf(coded).t.values.reshape(values.shape)
    if calendar := getattr(values.flat[0], "calendar", None):
        import cftime

        values = np.asarray(cftime.date2num(values, DAYS, calendar), float)
    known = values.dtype.kind in "iufMm" and np.isfinite(values).all()
    return (values, calendar) if known else (None, None)
