"""Puts snapshots in the row order of another layout."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmdask.errors import InputError
from qmdask.snapshots.formats.memory import entry_of
from qmdask.snapshots.layout import UNNAMED, Field, Layout, label_of, show_shape
from qmdask.snapshots.matrix import Matrix, Part, Run, window
from qmdask.snapshots.snapshots import Snapshots


def conform(snapshots: Snapshots, layout: Layout) -> Snapshots:
    """Match variables and dimensions by name, and refuse what does not fit ``layout``."""
    own, what = snapshots.layout, snapshots.description
    if own is layout:
        return snapshots
    if _is_stacked(own, layout):
        if own.size != layout.size:
            raise InputError(
                f"{what} has {own.size} rows where {layout.size} are expected. Snapshots need "
                "the same points as the training data, and are the columns of a bare matrix."
            )
        matrix = snapshots.matrix
        imaginary = any(one.is_complex for one in own.fields)
        if imaginary and not any(one.is_complex for one in layout.fields):
            raise InputError(f"{what} is complex, but the training data is real.")
    else:
        picks = []
        for target in layout.fields:
            source = _counterpart(own, layout, target, what)
            subject = what if source.name == UNNAMED else f"Variable {source.name!r} of {what}"
            if source.is_complex and not target.is_complex:
                raise InputError(f"{subject} is complex, but the training data is real.")
            picks.append((source, target.axes_in(source.dims, source.shape, subject)))
        layout.check_coordinates(own.coordinates, what)
        matrix = _restacked(snapshots, picks)
    if any(one.is_complex for one in layout.fields):
        matrix = replace(matrix, dtype=np.result_type(matrix.dtype, np.complex64))
    return snapshots.with_layout(layout, matrix)


def pick(snapshots: Snapshots, names: Sequence[str]) -> Snapshots:
    """Keep some variables, in the order given."""
    own = snapshots.layout
    fields = [_named(own, name, snapshots.description) for name in names]
    matrix = _restacked(snapshots, [(one, tuple(range(len(one.shape)))) for one in fields])
    layout = Layout.stacking(fields, own.time, own.coordinates)
    return snapshots.with_layout(layout, matrix)


def name_rows(snapshots: Snapshots, ranges: Mapping[Any, Any]) -> Snapshots:
    """Divide a stacked matrix into variables. They keep the order of their rows."""
    [whole, *others] = snapshots.layout.fields
    if others or len(whole.shape) != 1:
        raise InputError(
            f"Row ranges in variables= are for a stacked matrix, but {snapshots.description} "
            "has fields of its own. Give a list of their names."
        )
    fields = []
    for name, value in ranges.items():
        rows = _row_range(name, value, whole.shape[0])
        shape = (rows.stop - rows.start,)
        fields.append(replace(whole, name=str(name), rows=rows, shape=shape, dims=("dim_0",)))
    fields.sort(key=lambda one: one.rows.start)
    for above, below in itertools.pairwise(fields):
        if above.rows.stop > below.rows.start:
            raise InputError(
                f"The rows of {above.name!r} and {below.name!r} in variables= overlap."
            )
    matrix = _restacked(snapshots, [(one, (0,)) for one in fields])
    return snapshots.with_layout(Layout.stacking(fields, snapshots.layout.time), matrix)


def _row_range(name: str, value: Any, size: int) -> slice:
    try:
        if isinstance(value, slice | range):
            start, stop, step = value.start, value.stop, value.step
        else:
            (start, stop), step = value, 1
        rows = range(size)[start:stop:step]
    except (TypeError, ValueError):
        rows, stop = range(0), None
    if not rows or rows.step != 1 or (stop or 0) > size:
        raise InputError(
            f"variables= gives {value!r} for {name!r}. Give a slice or a pair (start, stop) of "
            f"consecutive rows between 0 and {size}."
        )
    return slice(rows.start, rows.stop)


def _is_stacked(own: Layout, layout: Layout) -> bool:
    """Whether one side is a bare matrix, so that only the number of rows can be compared."""
    if own.is_plain or layout.is_plain:
        return True
    [first, *others] = own.fields
    return (
        not others
        and len(layout.fields) > 1
        and first.shape == (layout.size,)
        and all(first.label != one.label for one in layout.fields)
    )


def _counterpart(own: Layout, layout: Layout, target: Field, what: str) -> Field:
    if len(own.fields) == len(layout.fields) == 1 and UNNAMED in (own.fields[0].name, target.name):
        return own.fields[0]
    return _named(own, target.name, what)


def _named(own: Layout, name: str, what: str) -> Field:
    found = [one for one in own.fields if one.label == label_of(name)] or [
        one for one in own.fields if one.name.endswith(f"/{name}") or name.endswith(f"/{one.name}")
    ]
    if len(found) != 1:
        listing = ", ".join(f"{one.name} {show_shape(one.dims, one.shape)}" for one in own.fields)
        raise InputError(f"{what} has no variable {name!r}. It has: {listing}.")
    return found[0]


def _restacked(snapshots: Snapshots, picks: Sequence[tuple[Field, tuple[int, ...]]]) -> Matrix:
    """Stack fields anew, each with its axes transposed."""
    runs = []
    for run in snapshots.matrix.runs:
        parts: list[Part] = []
        for source, order in picks:
            inside = window(run, source.rows)
            if order != tuple(range(len(order))):
                if inside[0].shape != source.shape or len(inside[0].rows) < math.prod(source.shape):
                    return _restacked(_unfolded(snapshots), picks)
                inside = [replace(inside[0], space=tuple(inside[0].space[i] for i in order))]
            parts += inside
        runs.append(_merged(parts))
    return replace(snapshots.matrix, runs=tuple(runs))


def _unfolded(snapshots: Snapshots) -> Snapshots:
    """The same snapshots with an array for each field, whose axes can then be transposed."""
    dataset = snapshots.to_xarray()
    parts = [
        Part.of(entry_of(dataset[one.label].data), (one.time_position,))
        for one in snapshots.layout.fields
    ]
    return replace(snapshots, matrix=Matrix.of(parts))


def _merged(parts: Sequence[Part]) -> Run:
    """Join neighbouring rows of one array, so that they are still read in one piece."""
    merged = [parts[0]]
    for part in parts[1:]:
        last = merged[-1]
        if last.entry is part.entry and last.rows.stop == part.rows.start:
            merged[-1] = replace(last, rows=range(last.rows.start, part.rows.stop))
        else:
            merged.append(part)
    return tuple(merged)
