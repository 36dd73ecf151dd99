"""Turns whatever the user has into Snapshots."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np

from qmdask.errors import InputError, warn
from qmdask.location import Location
from qmdask.snapshots import files
from qmdask.snapshots.catalog import Catalog, reading
from qmdask.snapshots.copies import open_copy
from qmdask.snapshots.formats.detection import is_zarr, members, scan_object, scan_path
from qmdask.snapshots.formats.parsed import Reader, scan_with
from qmdask.snapshots.layout import Layout
from qmdask.snapshots.matching import conform, name_rows, pick
from qmdask.snapshots.matrix import Matrix
from qmdask.snapshots.meaning import STEP_PER_FILE, Request, arrange, choose, is_unlabelled
from qmdask.snapshots.snapshots import Snapshots
from qmdask.timeline import Timeline


@dataclass(frozen=True)
class _Access:
    """How to get at files."""

    reader: Reader | None = None
    storage_options: Mapping[str, Any] | None = None
    allow_missing_chunks: bool = False


def open_snapshots(
    source: Any,
    *,
    variables: str | Sequence[str] | Mapping[str, Any] | None = None,
    time_axis: int | str | None = None,
    batch_axis: int | str | None = None,
    reader: Reader | None = None,
    storage_options: Mapping[str, Any] | None = None,
    allow_missing_chunks: bool = False,
) -> Snapshots:
    """Open simulation output as a lazy (n, k) matrix whose columns are snapshots.

    Args:
        source: a path, folder, pattern or URL; a NumPy, Dask, Zarr, h5py or xarray object; or a
            list of these, which is joined in time. Numbered files are taken in numeric order.
        variables: the field or fields to stack. For a matrix that is stacked already, a mapping
            from each variable's name to its rows, as a slice or a pair.
        time_axis: the number or name of the axis that counts snapshots, where dimension names
            do not tell. "files" says that each file is one snapshot.
        batch_axis: the number or name of an axis that counts trajectories.
        reader: a function from a path to an array, a dict of arrays or an xarray object.
        storage_options: fsspec's options for a URL.
        allow_missing_chunks: read the absent chunks of a Zarr or HDF5 array as its fill value.

    Example:
        >>> import numpy as np, qmdask as qm
        >>> qm.open_snapshots(np.zeros((100, 64, 32)), time_axis=0).shape
        (2048, 100)
    """
    for option, value in (("time_axis=", time_axis), ("batch_axis=", batch_axis)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer | str | None):
            raise InputError(f"{option} takes the number or name of an axis, not {value!r}.")
    if reader is not None and not callable(reader):
        raise InputError(f"reader= takes a function from a path to an array, not {reader!r}.")
    request = Request(_names(variables), time_axis, batch_axis)
    snapshots = _open(source, request, _Access(reader, storage_options, allow_missing_chunks))
    return name_rows(snapshots, variables) if isinstance(variables, Mapping) else snapshots


def open_like(
    source: Any, layout: Layout, *, storage_options: Mapping[str, Any] | None = None
) -> tuple[Snapshots, bool]:
    """Open data in the row order of ``layout``. Also tell if it was one snapshot without time."""
    snapshots = _open(source, Request(like=layout), _Access(storage_options=storage_options))
    several = isinstance(source, Snapshots) or snapshots.shape[1] > 1 or _is_list(source)
    return snapshots, not several and not snapshots.matrix.runs[0][0].time


def _names(variables: Any) -> tuple[str, ...] | None:
    if variables is None or (isinstance(variables, Mapping) and variables):
        return None
    several = np.iterable(variables) and not isinstance(variables, str)
    names = tuple(variables) if several else (variables,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"variables= takes a name, a list of names or a mapping to rows, not {variables!r}."
        )
    if len(set(names)) < len(names):
        raise InputError(f"variables= names a variable twice: {list(names)}.")
    return tuple(map(str, names))


def _is_list(source: Any) -> bool:
    return isinstance(source, list | tuple) and not (source and isinstance(source[0], Number))


def _open(source: Any, request: Request, access: _Access) -> Snapshots:
    sources = _expand(source, access)
    request = replace(request, in_series=len(sources) > 1)
    first = _scan(sources[0], access)
    if request.in_series and isinstance(first, Catalog):
        request = _settle_series(first, sources[-1], request, access, listed=_is_list(source))
    opened = [_arrange(first, request)]
    for one in sources[1:]:
        opened.append(_sibling(opened[0], sources[0], one) or _arrange(_scan(one, access), request))
    if len(opened) == 1:
        return opened[0]
    layout = request.like or _common_layout(opened)
    compared = [opened[0], *(_with_grid_only(one, layout) for one in opened[1:])]
    matrices = [conform(one, layout).matrix for one in compared]
    kind = "files" if all(isinstance(one, Location) for one in sources) else "sources"
    description = f"{len(opened)} {kind}, {opened[0].description} to {opened[-1].description}"
    timeline = Timeline.joining([one.timeline for one in opened])
    return Snapshots(Matrix.joining(matrices), layout, description, timeline)


def _expand(source: Any, access: _Access, listed: bool = False) -> list[Any]:
    """Single sources in the order of time, with paths as Locations."""
    if _is_list(source):
        if not source:
            raise InputError("The list of sources is empty. If a pattern made it, check that.")
        if isinstance(source[0], list | tuple) and not _is_list(source[0]):
            raise InputError("Nested lists do not say which way time runs. Pass a NumPy array.")
        found = [one for item in source for one in _expand(item, access, listed=True)]
        numbered = all(isinstance(one, Location) for one in found) and files.are_numbered(found)
        return files.in_numeric_order(found) if numbered else found
    if not isinstance(source, str | os.PathLike | Location):
        if access.reader is not None:
            raise InputError(f"reader= is for paths, not for {type(source).__name__}.")
        return [np.asarray(source) if isinstance(source, list | tuple) else source]
    location = Location.of(source, access.storage_options)
    with reading(location):
        if access.reader is None and is_zarr(location):
            return [location]
        # For a reader, a folder in a list is one step, as AMReX and OpenFOAM write them.
        if files.is_folder(location) and not (listed and access.reader):
            return members(location, any_kind=access.reader is not None)
        if location.exists():
            return [location]
        matches = files.matching(location)
        if access.reader is None and files.is_folder(matches[0]):  # a folder for each trajectory
            return [one for match in matches for one in _expand(match, access)]
        return matches


def _scan(source: Any, access: _Access) -> Catalog | Snapshots:
    if isinstance(source, Snapshots):
        return source
    if not isinstance(source, Location):
        return scan_object(source, access.allow_missing_chunks)
    with reading(source):
        if access.reader is not None:
            return scan_with(source, access.reader)
        return open_copy(source) or scan_path(source, access.allow_missing_chunks)


def _arrange(source: Catalog | Snapshots, request: Request) -> Snapshots:
    if isinstance(source, Catalog):
        snapshots = arrange(source, request)
    elif not request.in_series and (request.time_axis, request.batch_axis) != (None, None):
        raise InputError(
            f"The snapshots of {source.description} are known already. Leave out time_axis= "
            "and batch_axis=."
        )
    else:
        snapshots = source if request.names is None else pick(source, request.names)
    if request.like and not request.in_series:
        return conform(snapshots, request.like)
    return snapshots


def _settle_series(
    first: Catalog, last: Any, request: Request, access: _Access, listed: bool
) -> Request:
    """Decide whether files without dimension names hold a step each or a run of steps."""
    entry = next(iter(choose(first, request).values()))
    settled = request.time_axis is not None or request.like is not None
    if settled or not is_unlabelled(first, entry) or len(entry.shape) < 2:
        return request
    if len(entry.shape) == 2:
        rows, columns = entry.shape
        other = _arrange(_scan(last, access), replace(request, time_axis=-1)).shape
        uneven = other[0] == rows and other[1] != columns
        if columns == 1 or (uneven and listed):
            return replace(request, time_axis=1)
        if uneven or (listed and rows > columns):
            warn(
                f"{first.name} is read as {columns} snapshots of {rows} values, and the other "
                f"files likewise. Pass time_axis=1 to confirm that, or time_axis={STEP_PER_FILE!r} "
                "if each file is one snapshot."
            )
            return replace(request, time_axis=1)
    raise InputError(
        f"{entry} has shape {entry.shape}, and nothing says whether one of its axes is time. Give "
        f"that axis's number in time_axis=, or time_axis={STEP_PER_FILE!r} if each file is one "
        "snapshot."
    )


def _sibling(first: Snapshots, origin: Any, source: Any) -> Snapshots | None:
    """A step that would be costly to look into, taken to be like the first until it is read."""
    [container, *others] = first.matrix.containers
    paths = isinstance(origin, Location) and isinstance(source, Location)
    if others or not paths or not isinstance(container, files.File) or not container.parsed:
        return None
    [run] = first.matrix.runs
    if run[0].time or not files.are_numbered([origin, source]):
        return None
    file = replace(container, location=source)
    run = tuple(replace(part, entry=replace(part.entry, container=file)) for part in run)
    return Snapshots(replace(first.matrix, runs=(run,)), first.layout, str(source), Timeline.of(1))


def _common_layout(opened: Sequence[Snapshots]) -> Layout:
    """The first layout that has names, with a field complex if it is so in any source."""
    layout = next((one.layout for one in opened if not one.layout.is_plain), opened[0].layout)
    imaginary = {f.name for one in opened for f in one.layout.fields if f.is_complex}
    if all(one.is_complex == (one.name in imaginary) for one in layout.fields):
        return layout
    fields = (replace(one, is_complex=one.name in imaginary) for one in layout.fields)
    return replace(layout, fields=tuple(fields))


def _with_grid_only(snapshots: Snapshots, layout: Layout) -> Snapshots:
    """Drop the coordinates with a value for every point: too costly to compare file by file."""
    if snapshots.layout is layout:
        return snapshots
    axes = tuple(one for one in snapshots.layout.coordinates if one.dims == (one.name,))
    return snapshots.with_layout(replace(snapshots.layout, coordinates=axes))
