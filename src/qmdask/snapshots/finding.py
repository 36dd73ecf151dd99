"""Finds the single files, steps and objects that a list, folder, pattern or case stands for."""

import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby, islice, pairwise
from numbers import Number
from typing import Any

import numpy as np

from qmdask.base.location import Location, StorageOptions, has_prefix
from qmdask.base.remote import PREFIX
from qmdask.base.timeline import Timeline
from qmdask.errors import InputError, QmdaskError, muted, warn
from qmdask.snapshots import series
from qmdask.snapshots.formats import detection, hdf5, vtk
from qmdask.snapshots.formats.catalog import ReadOptions, reading
from qmdask.snapshots.formats.detection import collection_at, files_to_read, folder_scanner
from qmdask.snapshots.formats.openfoam import is_case
from qmdask.snapshots.formats.steps import Step
from qmdask.snapshots.formats.vocabulary import TIME_FOLDER
from qmdask.snapshots.labels.request import Request
from qmdask.snapshots.mosaic import mosaic_of


@dataclass(frozen=True)
class Access:
    """How to find files, and to read them.

    Attributes:
        joins_parts: whether files that are tiles or variables of the same steps become one source.
    """

    options: ReadOptions = field(default_factory=ReadOptions)
    storage_options: StorageOptions = None
    keep_order: bool = False
    joins_parts: bool = True

    def wanting(self, request: Request) -> "Access":
        """This access with the names of the wanted variables, so a format may skip the others."""
        wanted = request.names or (request.like and request.like.given_names) or None
        return replace(self, options=replace(self.options, variables=wanted))


def is_list(source: Any) -> bool:
    """Whether ``source`` lists other sources. A list of numbers is an array."""
    return isinstance(source, list | tuple) and not (source and isinstance(source[0], Number))


def is_on_workers(source: Any) -> bool:
    """Whether a source is found and opened by one of a cluster's workers."""
    if not is_list(source):
        return has_prefix(source.collection.location if isinstance(source, Step) else source)
    if len(kinds := {is_on_workers(one) for one in source}) > 1:
        raise InputError(
            f"Only some sources in the list have {PREFIX} in front. Give it to all of them, or "
            "open each kind with open_snapshots and pass a list of the results."
        )
    return any(kinds)


def find_sources(source: Any, access: Access, listed: bool = False) -> list[Any]:
    """Single sources in the order of their names, with paths as Locations."""
    if is_list(source):
        return _in_list(source, access)
    if isinstance(source, str | os.PathLike | Location):
        location = Location.of(source, access.storage_options)
        with reading(location):
            return _at(location, access, listed)
    if access.options.reader is not None:
        raise InputError(f"reader= is for paths, not for {type(source).__name__}.")
    return [np.asarray(source) if isinstance(source, list | tuple) else source]


def cases_in(source: Any, access: Access) -> list[Location]:
    """The folders that each hold a run, if ``source`` is a folder of several. Otherwise none.

    A table beside them, such as that of their parameters, is no obstacle.
    """
    if not isinstance(source, str | os.PathLike | Location) or access.options.reader:
        return []
    folder = Location.of(source, access.storage_options)
    with reading(folder):
        if not folder.is_folder() or folder_scanner(folder) or is_case(folder):
            return []
        inside = series.entries(folder)
        files = [*islice(filter(series.is_data, inside), 2)]
        if [one.suffix for one in files] not in ([], [".csv"]):
            return []
        folders = [one for one in inside if one.is_folder()]
        if not (cases := [one for one in folders if is_case(one)]):
            others = [one for one in folders if not TIME_FOLDER.fullmatch(one.name)]
            cases = [one for one in others if any(map(series.is_data, series.entries(one)))]
            if any(map(folder_scanner, folders)) or (files and not series.are_numbered(cases)):
                return []
    return series.in_numeric_order(cases) if len(cases) > 1 else []


def _in_list(items: Sequence[Any], access: Access) -> list[Any]:
    if not items:
        raise InputError("The list of sources is empty. If a pattern made it, check that.")
    if isinstance(items[0], list | tuple) and not is_list(items[0]):
        raise InputError("Nested lists do not say which way time runs. Pass a NumPy array.")
    found = [one for item in items for one in find_sources(item, access, listed=True)]
    if not all(isinstance(one, Location) for one in found):
        return _in_time_order(found, access, listed=True)
    found = found if access.options.reader else files_to_read(found)
    if access.keep_order:
        return found
    if len(found) == len(items) and (joined := _as_parts(found, access)):
        return joined
    return series.in_numeric_order(found, listed=True) if series.are_numbered(found) else found


def _at(location: Location, access: Access, listed: bool) -> list[Any]:
    has_reader = access.options.reader is not None
    if not has_reader and folder_scanner(location):
        return [location]
    if not has_reader and (collection := collection_at(location, access.options)):
        return collection.steps()
    # For a reader, a folder in a list is one step.
    if location.is_folder() and not (listed and has_reader):
        found = series.members(location, any_kind=has_reader)
    elif location.exists():
        found = [location]
    else:
        found = series.files_matching(location)
    found = series.in_numeric_order(found if has_reader else files_to_read(found))
    if found == [location]:
        return found
    if not has_reader and _holds_steps(found[0]):
        steps = [one for run in found for one in find_sources(run, access)]
        return _in_time_order(steps, access, listed=False)
    return found if access.keep_order else _as_parts(found, access) or found


def _as_parts(files: list[Location], access: Access) -> list[Any] | None:
    """The sources that files are parts of, if coordinates or an index tell. None for steps."""
    if access.joins_parts and len(files) > 1 and not access.options.reader:
        if whole := mosaic_of(files, access.options):
            return [whole]
        steps = sorted({*_indexed_steps(files, (".pvd",))}, key=lambda step: step.index)
        if len(steps) < len(files) == sum(len(x.collection.files(x.index)) for x in steps):
            return steps
    series.require_steps(files)
    return None


def indexed_times(files: Sequence[Location]) -> list[float | None] | None:
    """The times that index files such as run.pvd give these files, if they give all."""
    times = [step.time for step in _indexed_steps(files, (".pvd", ".series", ".xdmf", ".xmf"))]
    return None if None in times else times


def _indexed_steps(files: Sequence[Location], suffixes: Sequence[str]) -> list[Step]:
    """The one step of each file, by the index files in its folder or the one above. Else none."""
    steps: dict[str, list[Step]] = defaultdict(list)
    folder, is_piece = files[0].parent, files[0].suffix in (*vtk.SUFFIXES, *hdf5.SUFFIXES)
    for place in (folder, folder.parent) if is_piece and folder.is_local else ():
        with suppress(OSError, QmdaskError), muted(), reading(place):
            for index in (one for one in series.entries(place) if one.suffix in suffixes):
                collection = collection_at(index, ReadOptions())
                for step in collection.steps() if collection else ():
                    for file in step.collection.files(step.index):
                        steps[file.url].append(step)
    found = [steps[file.url] for file in files]
    is_clear = all(len({step.time for step in own}) == 1 for own in found)
    return [own[0] for own in found] if is_clear else []


def _in_time_order(found: list[Any], access: Access, listed: bool) -> list[Any]:
    """Steps of several collections, with those in the order that single files would have."""
    if access.keep_order or not all(isinstance(one, Step) for one in found):
        return found
    groups = [[*own] for _, own in groupby(found, lambda step: step.collection)]
    steps = {str(own[0].collection.location): own for own in groups}
    files = [own[0].collection.location for own in groups]
    if not 1 < len(steps) == len(groups):
        return found
    files = series.in_numeric_order(files, listed) if series.are_numbered(files) else files
    groups = [steps[str(file)] for file in files]
    if all(step.time is not None for step in found):
        times = [np.array([step.time for step in own]) for own in groups]
        order = series.order_by_times(files, [Timeline.of(len(t), 1, t) for t in times], listed)
        groups = [groups[i] for i in order]
        for before, after in pairwise(order):
            if times[after].max() <= times[before].min() < times[before].max():
                warn(
                    f"{files[after]} comes after {files[before]}, although its times are earlier. "
                    "List the pieces of a run in their order, or pass keep_order=True."
                )
    return [step for own in groups for step in own]


def _holds_steps(location: Location) -> bool:
    is_folder = location.is_folder() and not folder_scanner(location)
    return is_folder or location.suffix in detection.COLLECTIONS
