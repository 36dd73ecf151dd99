"""Takes one file, step or object through scanning, labelling and the checks."""

from dataclasses import replace
from typing import Any

import numpy as np

from qmdask.base.location import Location
from qmdask.base.timeline import Timeline
from qmdask.errors import InputError
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, reading
from qmdask.snapshots.formats.detection import scan
from qmdask.snapshots.formats.steps import Step
from qmdask.snapshots.labels.matching import check_mesh, some_variables
from qmdask.snapshots.labels.request import Request
from qmdask.snapshots.labels.variables import split_steps
from qmdask.snapshots.snapshots import Snapshots
from qmdask.snapshots.staging import open_copy
from qmdask.snapshots.whole_files import FileTemplate, is_mapped
from qmdask.storage.groups import kind_at


def contents_of(source: Any, options: ReadOptions) -> Catalog | Snapshots:
    """The arrays of a source, or its snapshots if they are labelled already."""
    if isinstance(source, Location) and options.reader is None:
        with reading(source):
            if kind_at(source) == "stream":
                raise InputError(
                    f"{source} is a stream, which does not keep its snapshots. Only fit, decompose "
                    "and fit_sensors take one, and by itself."
                )
            source = open_copy(source) or source
    return source if isinstance(source, Catalog | Snapshots) else scan(source, options)


def open_one(source: Any, request: Request, options: ReadOptions) -> Snapshots:
    return open_contents(source, contents_of(source, options), request, options)[0]


def open_contents(
    source: Any, found: Catalog | Snapshots, request: Request, options: ReadOptions
) -> tuple[Snapshots, FileTemplate | None]:
    """The snapshots in one source, and if it was read whole, the template to read it again by."""
    if isinstance(found, Snapshots):
        return _reopened(found, request), None
    own = _labelled(found, request).written()
    snapshots = _in_requested_rows(own, request)
    if not found.read_whole:
        return snapshots, None

    layout = request.like or own.layout.loaded()
    shape = snapshots.shape if own.matrix.has_time_axis else snapshots.shape[:1]
    dtype, newline = snapshots.dtype, found.ends_with_newline
    mapped = is_mapped(snapshots.matrix)
    template = FileTemplate(options, request, layout, shape, dtype, newline, mapped)
    template = template.for_tasks(own.layout.mesh)
    timeline = timeline_of_step(source) if isinstance(source, Step) else own.timeline
    return template.snapshots_in(source, timeline, layout), template


def timeline_of_step(source: Location | Step) -> Timeline:
    """What is known of a single step without reading it."""
    time = source.time if isinstance(source, Step) else None
    return Timeline.of(1, times=None if time is None else np.array([time]))


def _reopened(snapshots: Snapshots, request: Request) -> Snapshots:
    if not request.in_series and (request.time_axis, request.batch_axis) != (None, None):
        raise InputError(
            f"The snapshots of {snapshots.description} are known already. Leave out time_axis= "
            "and batch_axis=."
        )
    if request.names:
        chosen = some_variables(snapshots.layout, request.names, snapshots.description)
        snapshots = snapshots.restacked(*chosen)
    return _in_requested_rows(snapshots, request)


def _in_requested_rows(snapshots: Snapshots, request: Request) -> Snapshots:
    layout = request.like or snapshots.layout
    check_mesh(snapshots.layout, layout, snapshots.description, request.same_mesh)
    return snapshots.conformed(layout)


def _labelled(catalog: Catalog, request: Request) -> Snapshots:
    if not (steps := split_steps(catalog, request)):
        return Snapshots.of(catalog, request)
    parts = [Snapshots.of(step, replace(request, in_series=True)) for step in steps.values()]
    times = [one.times[0] for one in parts if one.times is not None and one.shape[1] == 1]
    if len(times) == len(parts):
        parts = [parts[i] for i in sorted(range(len(parts)), key=times.__getitem__)]
    joined = Snapshots.joining(parts, None, "arrays")
    return replace(
        joined.in_pieces([0] * len(parts), [*map(float, steps)]), description=catalog.name
    )
