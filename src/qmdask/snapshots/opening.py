"""Turns whatever the user has into Snapshots. Every source is scanned, labelled and checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np

from qmdask.base import engine
from qmdask.base.checks import Natural, checked
from qmdask.base.location import Location, StorageOptions
from qmdask.base.remote import call_at
from qmdask.base.timeline import Timeline
from qmdask.errors import InputError, as_tolerant_as_here, doubt, is_tolerant, tolerant
from qmdask.snapshots import finding, series
from qmdask.snapshots.finding import Access, cases_in, find_sources, is_list, is_on_workers
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions
from qmdask.snapshots.formats.detection import mesh_from, scan
from qmdask.snapshots.formats.steps import Step
from qmdask.snapshots.gaps import Gaps, without_gaps
from qmdask.snapshots.labels.axes import time_by_vectors
from qmdask.snapshots.labels.geometry import with_mesh
from qmdask.snapshots.labels.layout import Layout
from qmdask.snapshots.labels.matching import named_rows
from qmdask.snapshots.labels.request import STEP_PER_FILE, Request
from qmdask.snapshots.labels.variables import as_matrix_if_meant, choose, split_steps, stem_of
from qmdask.snapshots.restarts import without_superseded
from qmdask.snapshots.single_source import contents_of, open_contents, open_one, timeline_of_step
from qmdask.snapshots.snapshots import Snapshots
from qmdask.snapshots.whole_files import FileTemplate


@checked
def open_snapshots(
    source: Any,
    *,
    variables: str | Sequence[str] | Mapping[str, Any] | None = None,
    time_axis: int | str | None = None,
    batch_axis: int | str | None = None,
    mesh: Any = None,
    header_rows: Natural | None = None,
    label_columns: Natural | None = None,
    keep_order: bool = False,
    reader: Callable[[str], Any] | None = None,
    storage_options: StorageOptions = None,
    allow_missing_chunks: bool = False,
    gaps: Gaps | None = None,
    strict: bool = True,
) -> Snapshots:
    """Open simulation output as a lazy (n, k) matrix whose columns are snapshots.

    Args:
        source: a path, folder, pattern or URL; a NumPy, Dask, Zarr, h5py, xarray or pandas object;
            or a list of these, which is joined in time. Files are taken in the order of their
            times, or else of the numbers in their names. A folder of cases opens as their runs.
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
        gaps: what to do with a point that is NaN in only some snapshots, as in measured PIV.
            "mask" leaves it out of all. "interpolate" fills its gaps in time, within their run.
            Both read the data once now, and warn of how much they change.
        strict: refuse data that is probably wrong, such as ranks taken for steps, or other units.
            False only warns, also in later calls, and a model's summary then says so.

    Returns:
        The snapshots. Their values are read only when a result is computed.

    Raises:
        InputError: an option is wrong, or the source is missing, damaged or ambiguous.
        ResourceError: the format needs a missing package, or a file does not fit in memory.
        StoreError: the source is an ingested copy that is unfinished, or of a newer qmdask.

    Examples:
        >>> import numpy as np, qmdask as qm
        >>> qm.open_snapshots(np.zeros((100, 64, 32)), time_axis=0).shape
        (2048, 100)
    """
    opening = Opening.of(
        variables=variables, time_axis=time_axis, batch_axis=batch_axis, mesh=mesh, reader=reader,
        header_rows=header_rows, label_columns=label_columns, keep_order=keep_order,
        storage_options=storage_options, allow_missing_chunks=allow_missing_chunks,
    )  # fmt: skip
    with tolerant(not strict):
        snapshots = _open(source, opening.request, opening.access, is_list(source))
        snapshots = opening.finished(snapshots)
    return without_gaps(snapshots, gaps) if gaps else snapshots


@dataclass(frozen=True)
class Opening:
    """The options of `open_snapshots`, checked. ``ranges`` names rows of a stacked matrix."""

    request: Request
    access: Access
    ranges: Mapping[str, Any] | None
    mesh: Any

    @classmethod
    @checked
    def of(
        cls,
        *,
        variables: Any = None,
        time_axis: Any = None,
        batch_axis: Any = None,
        mesh: Any = None,
        header_rows: Natural | None = None,
        label_columns: Natural | None = None,
        keep_order: bool = False,
        reader: Any = None,
        storage_options: StorageOptions = None,
        allow_missing_chunks: bool = False,
    ) -> "Opening":
        for option, value in (("time_axis=", time_axis), ("batch_axis=", batch_axis)):
            if isinstance(value, bool) or not isinstance(value, Integral | str | None):
                raise InputError(f"{option} takes the number or name of an axis, not {value!r}.")
        if reader is not None and not callable(reader):
            raise InputError(f"reader= takes a function from a path to an array, not {reader!r}.")
        time_axis = int(time_axis) if isinstance(time_axis, Integral) else time_axis
        options = ReadOptions(reader, allow_missing_chunks, header_rows, label_columns)
        request = Request(_names(variables), time_axis, batch_axis)
        ranges = variables if isinstance(variables, Mapping) else None
        return cls(request, Access(options, storage_options, keep_order), ranges, mesh)

    def finished(self, snapshots: Snapshots) -> Snapshots:
        """The snapshots with their ranges of rows named, and placed on the mesh."""
        if self.ranges:
            named = named_rows(snapshots.layout, self.ranges, snapshots.description)
            snapshots = snapshots.restacked(*named)
        if self.mesh is None:
            return snapshots
        mesh = mesh_from(self.mesh, self.access.storage_options)
        return replace(snapshots, layout=with_mesh(snapshots.layout, mesh))

    def open_next(self, source: Any, layout: Layout | None, listed: bool = False) -> Snapshots:
        """Open the next part of a series whose earlier parts, if it has any, have this layout."""
        request = replace(self.request, in_series=True, same_mesh=True)
        axes_given = (request.time_axis, request.batch_axis) != (None, None)
        if layout and not (self.ranges or axes_given):
            return _open(source, replace(request, like=layout), self.access, listed)
        snapshots = self.finished(_open(source, request, self.access, listed))
        return _open(snapshots, Request(like=layout, same_mesh=True), self.access, listed)


def open_like(
    source: Any, layout: Layout, *, storage_options: StorageOptions = None
) -> tuple[Snapshots, bool]:
    """Open data in the row order of ``layout``. Also tell if it was one snapshot without time."""
    access = Access(storage_options=storage_options)
    snapshots = _open(source, Request(like=layout), access, is_list(source))
    several = isinstance(source, Snapshots) or snapshots.shape[1] > 1 or is_list(source)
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


def _open(source: Any, request: Request, access: Access, listed: bool) -> Snapshots:
    """Find, open and join all sources. ``listed`` says that the user named them one by one."""
    opening = partial(_open_here, source, request, access, listed)
    given = (one for one in (source if is_list(source) else [source]) if isinstance(one, Snapshots))
    earlier = [one.doubts for one in given if one.doubts is not None]
    with tolerant(bool(earlier)) as doubts:
        found = call_at(is_on_workers(source), opening, with_tasks=True)
        return found.despite(chain(*earlier, doubts)) if is_tolerant() else found


def _open_here(source: Any, request: Request, access: Access, listed: bool) -> Snapshots:
    access = access.wanting(request)
    if cases := cases_in(source, access):
        return _runs(cases, request, access)
    found = _in_time(find_sources(source, access), request, access, listed)
    is_settled = access.keep_order or isinstance(source, Snapshots)
    return found if is_settled else without_superseded(found, listed)


def _in_time(sources: list[Any], request: Request, access: Access, listed: bool) -> Snapshots:
    """The snapshots of single sources, one after another."""
    (first, *later), options = sources, access.options
    request = replace(request, in_series=request.in_series or bool(later))
    found = contents_of(first, options)
    if later and isinstance(found, Catalog):
        request = _without_step_number(found, later[-1], request, options)
        request = _settle_series(found, later[-1], request, options, listed)
    opened, template = open_contents(first, found, request, options)
    if not later:
        return _timed_from_outside(sources, [opened])[0] if request.in_series else opened
    del found  # it may hold a whole file

    is_series = _all(sources, Step) or (_all(sources, Location) and series.are_numbered(sources))
    if is_series and template and len(template.shape) == 1:
        # A case keeps its mesh apart from its steps, so a task would not see that it is another.
        for step in [one for one in sources if isinstance(one, Step) and one.index == 0][1:]:
            Snapshots.joining([opened, open_one(step, request, options)], request.like, "steps")
        parts = [opened, *_steps_like(opened, later, template)]
    else:
        parts = [opened, *(open_one(one, request, options) for one in later)]
    parts = _timed_from_outside(sources, parts)
    if _all(sources, Location) and not access.keep_order:
        order = series.order_by_times(sources, [one.timeline for one in parts], listed)
        sources, parts = [sources[i] for i in order], [parts[i] for i in order]
    return _joined(sources, parts, request.like)


def _runs(cases: list[Location], request: Request, access: Access) -> Snapshots:
    runs = [_open_here(one, request, access, listed=False) for one in cases]
    names = ", ".join(one.name for one in cases)
    return replace(Snapshots.of_runs(runs, request.like), description=f"{cases[0].parent}: {names}")


def _all(sources: Sequence[Any], kind: type) -> bool:
    return all(isinstance(one, kind) for one in sources)


def _timed_from_outside(sources: list[Any], parts: list[Snapshots]) -> list[Snapshots]:
    """Single steps without times of their own, with those of their folders or of an index file."""
    untimed = _all(sources, Location) and all(x.times is None and x.shape[1] == 1 for x in parts)
    times = untimed and (series.times_of_folders(sources) or finding.indexed_times(sources))
    if not times:
        return parts
    pairs = zip(parts, np.array(times)[:, None], strict=True)
    return [replace(one, timeline=Timeline.of(1, times=time)) for one, time in pairs]


def _steps_like(first: Snapshots, later: list[Any], template: FileTemplate) -> list[Snapshots]:
    """The later steps, assumed to be like the first. The tasks that read them check that."""
    if first.times is not None and _all(later, Location):
        timelines = engine.spread(as_tolerant_as_here(template.times_in), later, "times")
    else:
        timelines = [timeline_of_step(one) for one in later]
    pairs = zip(later, timelines, strict=True)
    return [template.snapshots_in(source, timeline, first.layout) for source, timeline in pairs]


def _joined(sources: list[Any], parts: list[Snapshots], like: Layout | None) -> Snapshots:
    if _all(sources, Location):
        joined = Snapshots.joining(parts, like, "files")
        return joined.in_pieces(series.groups_of(sources), series.step_numbers(sources))
    if not _all(sources, Step):
        return Snapshots.joining(parts, like, "sources")
    cases = [*dict.fromkeys(step.collection for step in sources)]
    groups = [cases.index(step.collection) for step in sources]
    joined = Snapshots.joining(parts, like, "steps").in_pieces(groups, [x.index for x in sources])
    return replace(joined, description=", ".join(str(case.location) for case in cases))


def _without_step_number(
    first: Catalog, last: Any, request: Request, options: ReadOptions
) -> Request:
    """Ask for u where the first file's only array is u_0001, and the last file lacks that."""
    stem = len(keys := first.entries.keys()) == 1 and stem_of(*keys)
    if stem and not (request.names or request.like or keys <= scan(last, options).entries.keys()):
        return replace(request, names=(stem,))
    return request


def _settle_series(
    first: Catalog, last: Any, request: Request, options: ReadOptions, listed: bool
) -> Request:
    """Decide whether files without dimension names hold a step each or a run of steps."""
    if request.time_axis is not None or request.like is not None or split_steps(first, request):
        return request
    first = as_matrix_if_meant(first, request)
    entry, *_ = choose(first, request).values()
    if entry.dims or not first.is_file or first.is_step or len(entry.shape) < 2:
        return request
    if time_by_vectors(first, entry) is not None:
        return request
    if len(entry.shape) == 2:
        (rows, columns), by_columns = entry.shape, replace(request, time_axis=-1)
        other = open_one(last, by_columns, options).shape
        uneven = other[0] == rows and other[1] != columns
        if columns == 1 or uneven:
            return replace(request, time_axis=1)
        if listed and rows > columns:
            doubt(
                f"{first.name} seems to hold {columns} snapshots of {rows} values. Pass "
                f"time_axis=1 to confirm that, or time_axis={STEP_PER_FILE!r} if each file is one "
                "snapshot."
            )
            return replace(request, time_axis=1)
    raise InputError(
        f"{entry} has shape {entry.shape}, and nothing says whether one of its axes is time. Give "
        f"that axis's number in time_axis=, or time_axis={STEP_PER_FILE!r} if each file is one "
        "snapshot."
    )
