"""COMSOL's tables: the coordinates, then a column such as "T (K) @ t=0.1" for each solution."""

import re
from collections import defaultdict

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.errors import InputError
from qmdask.snapshots.formats.catalog import Catalog
from qmdask.snapshots.formats.objects import entry_of
from qmdask.snapshots.formats.text_cells import Cells
from qmdask.snapshots.formats.vocabulary import without_units

_TIME = re.compile(r"\b(?:t|Time)=([-+.\dEe]+)")


def catalog_of(location: Location, cells: Cells, names: list[str]) -> Catalog:
    source, entries, columns = str(location), {}, defaultdict[str, dict[str, Array]](dict)
    for i, (name, _, solution) in enumerate(one.partition(" @ ") for one in names):
        if solution:
            columns[name][solution] = cells.numbers(i)
        else:
            entries[name] = entry_of(cells.numbers(i), source, key=name, dims=("point",))
    solutions, *others = {tuple(own) for own in columns.values()}
    if others:
        raise InputError(f"The variables of {source} have other solutions. Export them alike.")
    if all(times := [*map(_TIME.search, solutions)]):
        values = np.array([float(one[1]) for one in times if one])
        entries["time"] = entry_of(values, source, key="time", dims=("time",))
    labels, dims = frozenset(entries), ("point", "time" if all(times) else "snapshot")
    for name, own in columns.items():
        attrs = {"units": units} if (units := without_units(name)[1]) else {}
        values = np.column_stack([*own.values()])
        entries[name] = entry_of(values, source, key=name, dims=dims, attrs=attrs)
    return Catalog(source, entries, labels, read_whole=True)
