"""Which rows of one layout make up another."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from qmdask.errors import InputError, doubt, warn
from qmdask.snapshots.formats.vocabulary import plain_units
from qmdask.snapshots.labels import geometry
from qmdask.snapshots.labels.layout import UNNAMED, Field, Layout, label_of, show_shape

# Fields to stack, each with the transposition of its axes.
Picks: TypeAlias = Sequence[tuple[Field, tuple[int, ...]]]
_RESAMPLE = "Resample it to that mesh, as ParaView's Resample With Dataset does."


def match(own: Layout, layout: Layout, what: str) -> Picks | None:
    """Pair variables and dimensions by name, and refuse what does not fit ``layout``.

    None says that the rows are in order, as far as can be told. Coordinates are not compared.
    """
    if _is_stacked(own, layout):
        if own.size != layout.size:
            raise InputError(
                f"{what} has {own.size} rows where {layout.size} are expected. All snapshots need "
                "the same points, and are the columns of a bare matrix."
            )
        if any(f.is_complex for f in own.fields) and not any(f.is_complex for f in layout.fields):
            raise InputError(f"{what} is complex, but the first snapshots are real.")
        return None
    picks, lone = [], len(own.fields) == len(layout.fields) == 1
    for target in layout.fields:
        nameless = lone and UNNAMED in (own.fields[0].name, target.name)
        source = own.fields[0] if nameless else _named(own, target.name, what)
        subject = what if source.name == UNNAMED else f"Variable {source.name!r} of {what}"
        if source.is_complex and not target.is_complex:
            raise InputError(f"{subject} is complex, but the first snapshots are real.")
        picks.append((source, target.axes_in(source.dims, source.shape, subject)))
        units = [one.attrs.get("units") for one in (source, target)]
        if all(units) and plain_units(units[0]) != plain_units(units[1]):
            doubt(
                f"{subject} is in {units[0]}, and in {units[1]} in the first snapshots. Convert "
                "the values, or mend the attribute."
            )
    for name, (listed, ordered) in own.position_digests.items():
        first = layout.position_digests.get(name, (listed, ordered))
        if first[0] != listed and first[1] == ordered:
            doubt(
                f"{name!r} of {what} has the first step's values in another order. If it "
                "labels the points, sort by it in a function given as reader=."
            )
    return picks


def check_mesh(own: Layout, layout: Layout, what: str, same_cells: bool) -> None:
    """Compare meshes. Steps need the ``same_cells``; a model's may come from another program."""
    if not (own.mesh and layout.mesh):
        return
    ours, theirs = own.mesh.checksums, layout.mesh.checksums
    if ours.cells != theirs.cells and same_cells:
        raise InputError(f"The mesh of {what} differs from that of the first step. {_RESAMPLE}")
    if ours.cells == theirs.cells and (ours.points == theirs.points or own.coordinates):
        return  # coordinates are compared anyway
    places = (geometry.placement(layout, field).place for field in layout.fields)
    if layout.mesh.arrays and all(own.mesh.has_centres_of(layout.mesh, one) for one in {*places}):
        return
    if ours.cells != theirs.cells:
        doubt(f"The points or cells of {what} are not those of the model's mesh. {_RESAMPLE}")
    elif ours.in_any_order == theirs.in_any_order:
        doubt(f"The mesh of {what} has the first one's points in another order. {_RESAMPLE}")
    elif same_cells:
        warn("The mesh moves between the steps. Each row is taken to follow its cell.")
    else:
        warn(
            "The mesh of these snapshots has its points elsewhere than the model's. Each row is "
            "taken to follow its cell. If the meshes are different ones, interpolate."
        )


def some_variables(own: Layout, names: Sequence[str], what: str) -> tuple[Layout, Picks]:
    """Keep some variables, in the order given."""
    fields = [_named(own, name, what) for name in names]
    picks = [(one, tuple(range(len(one.shape)))) for one in fields]
    stacked = Layout.stacking(fields, own.time, own.coordinates)
    return replace(stacked, mesh=own.mesh, parts=own.parts), picks


def named_rows(own: Layout, ranges: Mapping[Any, Any], what: str) -> tuple[Layout, Picks]:
    """Divide a stacked matrix into variables. They keep the order of their rows."""
    [whole, *others] = own.fields
    if others or len(whole.shape) != 1:
        raise InputError(
            f"Row ranges in variables= are for a stacked matrix, but {what} "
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
            raise InputError(f"In variables=, {above.name!r} and {below.name!r} overlap.")
    return Layout.stacking(fields, own.time), [(one, (0,)) for one in fields]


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
    is_one_of_them = any(first.label == one.label for one in layout.fields)
    has_all_rows = not others and first.shape == (layout.size,)
    return has_all_rows and len(layout.fields) > 1 and not is_one_of_them


def _named(own: Layout, name: str, what: str) -> Field:
    found = [one for one in own.fields if one.label == label_of(name)] or [
        one for one in own.fields if one.name.endswith(f"/{name}") or name.endswith(f"/{one.name}")
    ]
    if len(found) != 1:
        listing = ", ".join(f"{one.name} {show_shape(one.dims, one.shape)}" for one in own.fields)
        raise InputError(f"{what} has no variable {name!r}. It has: {listing}.")
    return found[0]
