"""Turns whatever the user has into Snapshots. Every source is scanned, labelled and checked."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Number
from typing import Any

import numpy as np

from qmdask import engine
from qmdask.errors import InputError, warn
from qmdask.location import Location
from qmdask.snapshots import series
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, reading
from qmdask.snapshots.formats.detection import COLLECTIONS, collection_at, is_zarr, mesh_from, scan
from qmdask.snapshots.formats.steps import Step
from qmdask.snapshots.labels.axes import time_by_vectors
from qmdask.snapshots.labels.geometry import with_mesh
from qmdask.snapshots.labels.layout import UNNAMED, Layout
from qmdask.snapshots.labels.matching import check_mesh, named_rows, some_variables
from qmdask.snapshots.labels.request import STEP_PER_FILE, Request
from qmdask.snapshots.labels.step_arrays import split_steps
from qmdask.snapshots.labels.variables import choose, reading_meant
from qmdask.snapshots.snapshots import Snapshots
from qmdask.snapshots.staging import open_copy
from qmdask.snapshots.whole_files import Expectation
from qmdask.timeline import Timeline


@dataclass(frozen=True)
class Access:
    """How to find files, and to read them."""

    options: ReadOptions = field(default_factory=ReadOptions)
    storage_options: Mapping[str, Any] | None = None
    keep_order: bool = False


def open_snapshots(
    source: Any,
    *,
    variables: str | Sequence[str] | Mapping[str, Any] | None = None,
    time_axis: int | str | None = None,
    batch_axis: int | str | None = None,
    mesh: Any = None,
    header_rows: int | None = None,
    label_columns: int | None = None,
    keep_order: bool = False,
    reader: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    allow_missing_chunks: bool = False,
) -> Snapshots:
    """Open simulation output as a lazy (n, k) matrix whose columns are snapshots.

    Args:
        source: a path, folder, pattern or URL; a NumPy, Dask, Zarr, h5py, xarray or pandas object;
            or a list of these, which is joined in time. Files are taken in the order of their
            times, or else of the numbers in their names.
        variables: the field or fields to stack. For a matrix that is stacked already, a mapping
            from each variable's name to its rows, as a slice or a pair.
        time_axis: the number or name of the axis that counts snapshots, where dimension names
            do not tell. "files" says that each file is one snapshot.
        batch_axis: the number or name of an axis that counts trajectories.
        mesh: where the values of bare arrays lie: a file such as mesh.vtu, a VTK or meshio object,
            or (N, 2) or (N, 3) points. A solver's own files bring theirs.
        header_rows: how many lines of a table, blank ones aside, stand above its data.
        label_columns: how many columns of a table stand in front of its data.
        keep_order: take a list of files in the order given, and all of them as steps.
        reader: a function from a path to an array, a dict of arrays or an xarray object.
        storage_options: fsspec's options for a URL.
        allow_missing_chunks: read the absent chunks of a Zarr or HDF5 array as its fill value.

    Example:
        >>> import numpy as np, qmdask as qm
        >>> qm.open_snapshots(np.zeros((100, 64, 32)), time_axis=0).shape
        (2048, 100)
    """
    for option, value in (("time_axis=", time_axis), ("batch_axis=", batch_axis)):
        if isinstance(value, bool) or not isinstance(value, Integral | str | None):
            raise InputError(f"{option} takes the number or name of an axis, not {value!r}.")
    for option, count in (("header_rows=", header_rows), ("label_columns=", label_columns)):
        if count is not None and not (isinstance(count, Integral) and count >= 0):
            raise InputError(f"{option} takes a whole number from 0, not {count!r}.")
    if reader is not None and not callable(reader):
        raise InputError(f"reader= takes a function from a path to an array, not {reader!r}.")
    time_axis = int(time_axis) if isinstance(time_axis, Integral) else time_axis
    options = ReadOptions(reader, allow_missing_chunks, header_rows, label_columns)
    request = Request(_names(variables), time_axis, batch_axis)
    snapshots = _open(source, request, Access(options, storage_options, keep_order))
    if not (keep_order or isinstance(source, Snapshots)):
        series.report_steps_back(snapshots.timeline, snapshots.description)
    if isinstance(variables, Mapping):
        snapshots = snapshots.restacked(
            *named_rows(snapshots.layout, variables, snapshots.description)
        )
    if mesh is None:
        return snapshots
    return replace(snapshots, layout=with_mesh(snapshots.layout, mesh_from(mesh, storage_options)))


def open_like(
    source: Any, layout: Layout, *, storage_options: Mapping[str, Any] | None = None
) -> tuple[Snapshots, bool]:
    """Open data in the row order of ``layout``. Also tell if it was one snapshot without time."""
    snapshots = _open(source, Request(like=layout), Access(storage_options=storage_options))
    several = isinstance(source, Snapshots) or snapshots.shape[1] > 1 or _is_list(source)
    return snapshots, not several and not snapshots.matrix.has_time_axis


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


def _open(source: Any, request: Request, access: Access) -> Snapshots:
    like = request.like and tuple(one.name for one in request.like.fields if one.name != UNNAMED)
    options = replace(access.options, variables=request.names or like or None)
    first, *later = sources = _expand(source, replace(access, options=options))
    request, found = replace(request, in_series=bool(later)), _scan(first, options)
    if later and isinstance(found, Catalog):
        request = _settle_series(found, later[-1], request, options, listed=_is_list(source))
    opened, expected = _open_one(first, found, request, options)
    if not later:
        return opened
    del found  # it may hold a whole file

    are_files, are_steps = (
        all(isinstance(one, kind) for one in sources) for kind in (Location, Step)
    )
    is_series = are_steps or (are_files and series.are_numbered(sources))
    if expected and len(expected.shape) == 1 and is_series:
        # Single steps that are costly to look into are left to the tasks that read them.
        timelines = [_timeline(one) for one in later]
        if opened.times is not None and are_files:
            timelines = engine.spread(expected.times_in, later, "times")
        parts = [
            opened,
            *(
                expected.snapshots_in(*pair, opened.layout)
                for pair in zip(later, timelines, strict=True)
            ),
        ]
    else:
        parts = [
            opened,
            *(_open_one(one, _scan(one, options), request, options)[0] for one in later),
        ]
    if are_steps:
        cases = [*dict.fromkeys(one.collection for one in sources)]
        joined = _in_pieces(
            Snapshots.joining(parts, request.like, "steps"),
            [cases.index(one.collection) for one in sources],
        )
        return replace(joined, description=", ".join(str(case.location) for case in cases))
    if not are_files:
        return Snapshots.joining(parts, request.like, "sources")
    if not access.keep_order:
        order = series.order_by_times(sources, [one.timeline for one in parts], _is_list(source))
        sources, parts = [sources[i] for i in order], [parts[i] for i in order]
    return _in_pieces(Snapshots.joining(parts, request.like, "files"), series.groups_of(sources))


def _timeline(source: Location | Step) -> Timeline:
    time = source.time if isinstance(source, Step) else None
    return Timeline.of(1, times=None if time is None else np.array([time]))


def _in_pieces(snapshots: Snapshots, groups: Sequence[int]) -> Snapshots:
    """Single steps of one case or folder make one piece, whose end may be that of a run."""
    if snapshots.shape[1] > len(groups):
        return snapshots
    return replace(snapshots, timeline=replace(snapshots.timeline, pieces=np.array(groups)))


def _expand(source: Any, access: Access, listed: bool = False) -> list[Any]:
    """Single sources in the order of their names, with paths as Locations."""
    reader = access.options.reader
    if _is_list(source):
        if not source:
            raise InputError("The list of sources is empty. If a pattern made it, check that.")
        if isinstance(source[0], list | tuple) and not _is_list(source[0]):
            raise InputError("Nested lists do not say which way time runs. Pass a NumPy array.")
        found = [one for item in source for one in _expand(item, access, listed=True)]
        if access.keep_order or not all(isinstance(one, Location) for one in found):
            return found
        if len(found) == len(source):
            series.warn_of_mixture(found)
        return series.in_numeric_order(found, listed=True) if series.are_numbered(found) else found
    if not isinstance(source, str | os.PathLike | Location):
        if reader is not None:
            raise InputError(f"reader= is for paths, not for {type(source).__name__}.")
        return [np.asarray(source) if isinstance(source, list | tuple) else source]
    location = Location.of(source, access.storage_options)
    with reading(location):
        if reader is None and is_zarr(location):
            return [location]
        if reader is None and (collection := collection_at(location, access.options)):
            return collection.steps()
        # For a reader, a folder in a list is one step, as AMReX writes them.
        if location.is_folder() and not (listed and reader):
            found = series.members(location, any_kind=reader is not None)
        elif location.exists():
            return [location]
        else:
            found = series.matching(location)
        found = series.in_numeric_order(found)
        runs = found[0].suffix in COLLECTIONS or (found[0].is_folder() and not is_zarr(found[0]))
        if reader is None and runs:  # a folder or a collection for each
            return [one for folder in found for one in _expand(folder, access)]
    if not access.keep_order:
        series.warn_of_mixture(found)
    return found


def _scan(source: Any, options: ReadOptions) -> Catalog | Snapshots:
    if isinstance(source, Location) and options.reader is None:
        with reading(source):
            source = open_copy(source) or source
    return source if isinstance(source, Snapshots) else scan(source, options)


def _open_one(
    source: Any, found: Catalog | Snapshots, request: Request, options: ReadOptions
) -> tuple[Snapshots, Expectation | None]:
    """The snapshots in one source, and if it was read whole, how to read it again."""
    if isinstance(found, Snapshots):
        if not request.in_series and (request.time_axis, request.batch_axis) != (None, None):
            raise InputError(
                f"The snapshots of {found.description} are known already. Leave out time_axis= "
                "and batch_axis=."
            )
        if request.names:
            found = found.restacked(*some_variables(found.layout, request.names, found.description))
        return found.conformed(request.like or found.layout), None

    own = _labelled(found, request)
    own.warn_if_unfinished()
    check_mesh(own.layout, request.like or own.layout, found.name, in_series=False)
    snapshots = own.conformed(request.like or own.layout)
    if not found.read_whole:
        return snapshots, None
    if request.like is None and (names := tuple(one.name for one in own.layout.fields)) != (
        UNNAMED,
    ):
        request = replace(request, names=names)
    shape = snapshots.shape[: 1 + own.matrix.has_time_axis]
    layout = request.like or own.layout.loaded()
    light = replace(layout, mesh=layout.mesh and layout.mesh.without_arrays())
    request, options = (
        replace(request, like=request.like and light),
        replace(options, with_mesh=False),
    )
    expected = Expectation(options, request, light, shape, snapshots.dtype, found.terminated)
    timeline = _timeline(source) if isinstance(source, Step) else own.timeline
    return expected.snapshots_in(source, timeline, layout), expected


def _labelled(catalog: Catalog, request: Request) -> Snapshots:
    if not (steps := split_steps(catalog, request)):
        return Snapshots.of(catalog, request)
    parts = [Snapshots.of(step, replace(request, in_series=True)) for step in steps]
    if all(one.times is not None and one.shape[1] == 1 for one in parts):
        parts.sort(key=lambda one: one.timeline.times[0])  # type: ignore[index]
    joined = Snapshots.joining(parts, None, "arrays")
    return replace(_in_pieces(joined, [0] * len(parts)), description=catalog.name)


def _settle_series(
    first: Catalog, last: Any, request: Request, options: ReadOptions, listed: bool
) -> Request:
    """Decide whether files without dimension names hold a step each or a run of steps."""
    if request.time_axis is not None or request.like is not None:
        return request
    if split_steps(first, request):
        return request
    entry = next(iter(choose(first := reading_meant(first, request), request).values()))
    if entry.dims or not first.is_file or first.is_step or len(entry.shape) < 2:
        return request
    if time_by_vectors(first, entry) is not None:
        return request
    if len(entry.shape) == 2:
        (rows, columns), by_columns = entry.shape, replace(request, time_axis=-1)
        other = _open_one(last, _scan(last, options), by_columns, options)[0].shape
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
