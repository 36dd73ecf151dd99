"""CSV and other tables of text: which of their rows and columns are labels, and which data."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from qmdask.arrays import Array
from qmdask.errors import InputError, warn
from qmdask.location import Location
from qmdask.snapshots.formats import tecplot
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions
from qmdask.snapshots.formats.objects import entry_of
from qmdask.snapshots.formats.text_cells import NUMBER, Cells, read_lines
from qmdask.snapshots.formats.vocabulary import is_position, is_time, without_units

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".vec", ".tec")

_UNIT = re.compile(r"[\[(].*[\])]|-|[a-zA-Z]{1,2}/[a-z].*")
_STEP = re.compile(r"(?:.*[^a-z])?(?:t|time|step|snap|snapshot)[ _=]*(-?\d[-+.e\d]*) ?[a-z]*", re.I)


def scan_table(location: Location, options: ReadOptions) -> Catalog:
    """A table with names is one snapshot, with a variable a column. One without is a matrix."""
    lines = read_lines(location)
    if tecplot.is_tecplot(lines):
        return tecplot.scan_tecplot(lines, location)
    cells = Cells.of(lines, location, options.header_rows)
    names, units = _header(cells, location)
    if not names and options.header_rows is None and (labels := _numeric_header(cells)):
        names, cells = labels, replace(cells, frame=cells.frame[1:], lines=cells.lines[1:])

    columns, faults = {}, {}
    for i in cells.frame:
        name = names[i] if i < len(names) else ""
        if (name or not (cells.frame[i] == "").all()) and i >= (options.label_columns or 0):
            try:
                columns[i] = cells.numbers(i)
            except ValueError as error:
                faults[i] = f"{location}, column {name or str(i + 1)!r}, {error}"
    numbered = sum(bool(NUMBER.fullmatch(name)) for name in names) > max(1, len(names) // 2)
    if not names or numbered:
        return _matrix(location, cells, columns, faults, names, options)

    entries = {}
    for i in (i for i in range(len(names)) if names[i] and i in columns):
        unit = units[i] or without_units(names[i])[1]
        entry = entry_of(columns[i], str(location), key=names[i], dims=("point",))
        entries[names[i]] = replace(entry, attrs={"units": unit} if unit else {})
    return Catalog(
        str(location),
        entries,
        coordinates=frozenset(filter(is_position, entries)),
        is_step=True,
        read_whole=True,
        faults={names[i]: fault for i, fault in faults.items() if i < len(names) and names[i]},
        as_matrix=lambda: _matrix(location, cells, columns, faults, names, options),
        witnesses=frozenset(entries),
        terminated=len(lines) not in cells.lines[-1:],
    )


def _header(cells: Cells, location: Location) -> tuple[list[str], list[str]]:
    """The columns' names and units, from the lines above the data. None if no line fits."""
    first = cells.first
    width = max(i for i, cell in enumerate(first, start=1) if cell or i == 1)
    trimmed = [
        line[: max([width, *(i + 1 for i, c in enumerate(line) if c)])] for line in cells.above
    ]
    fitting = [line for line in trimmed if all(line[1:width]) and width <= len(line) <= len(first)]
    if not fitting:
        return [], []
    has_units = len(fitting) > 1 and any(_UNIT.fullmatch(cell) for cell in fitting[-1])
    names = fitting[-2 if has_units else -1]
    if len({*names} - {""}) < sum(map(bool, names)):
        repeated = pd.Index(names)[pd.Index(names).duplicated()]
        raise InputError(f"{location} has several columns named {max(repeated)!r}. Rename them.")
    units = [cell.strip("[]()") for cell in fitting[-1]] if has_units else []
    return names, units + [""] * len(names)


def _numeric_header(cells: Cells) -> list[str]:
    """The first row, if it labels the columns by numbers, as pandas does."""
    if len(cells.frame) < 3 or cells.frame.shape[1] < 2:
        return []
    corner, *others = row = cells.first
    counting = row == [str(i) for i in range(len(row))]
    if counting and not all(np.array_equal(x, np.round(x)) for x in _numeric(cells.frame[1:])):
        return row
    numbers = [float(cell) for cell in others if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", cell)]
    rising = len(numbers) == len(others) > 1 and bool(np.all(np.diff(numbers) > 0))
    labelled = not NUMBER.fullmatch(corner) and (corner.lower() not in ("na", "n/a", "#n/a"))
    return row if rising and labelled and (cells.frame[0][1:] != "").all() else []


def _numeric(frame: pd.DataFrame) -> list[Array]:
    return [pd.to_numeric(cells, errors="coerce").to_numpy(float) for _, cells in frame.items()]


def _matrix(
    location: Location,
    cells: Cells,
    columns: dict[int, Array],
    faults: dict[int, str],
    names: list[str],
    options: ReadOptions,
) -> Catalog:
    """The table as one matrix, without the columns that label its rows."""
    count = options.label_columns
    if count is None:
        texts = [not NUMBER.fullmatch(name) for name in names]
        labels = [not name or is_position(name) or is_time(name) for name in names]
        labels = texts if names and not texts[-1] else labels
        count = next((i for i, is_label in enumerate(labels) if not is_label), 0)
    if problems := [fault for i, fault in faults.items() if i >= count]:
        raise InputError(f"{problems[0]} If the column labels the rows, pass label_columns=.")
    data = {i: column for i, column in columns.items() if i >= count}
    if not data:
        raise InputError(f"{location} has no column left after label_columns={count}. Lower it.")
    matrix, name = np.column_stack(list(data.values())), str(location)
    if not names:
        _warn_of_labels(matrix, location, options)

    entries = {"": entry_of(matrix[:, 0] if len(data) == 1 else matrix, name)}
    steps = [_STEP.fullmatch(names[i]) if i < len(names) else None for i in data]
    clock = next((i for i, label in enumerate(names[:count]) if is_time(label)), None)
    with suppress(ValueError):  # then the labels are no plain times
        if len(data) > 1 and clock is not None:
            entries[""] = replace(entries[""], dims=("time", "dim_0"))
            entries["time"] = entry_of(cells.numbers(clock), name, key="time", dims=("time",))
        elif len(data) > 1 and (all(steps) or any(map(is_position, names[:count]))):
            entries[""] = replace(entries[""], dims=("dim_0", "time"))
            times = [
                float(step[1] if step else names[i]) for i, step in zip(data, steps, strict=True)
            ]
            entries["time"] = entry_of(times, name, key="time", dims=("time",))
    return Catalog(name, entries, frozenset(entries.keys() - {""}), read_whole=True)


def _warn_of_labels(matrix: Array, location: Location, options: ReadOptions) -> None:
    doubts = [("column", "label_columns", matrix.T), ("row", "header_rows", matrix)]
    for kind, option, lines in doubts:
        if getattr(options, option) is None and _starts_with_labels(lines):
            warn(
                f"The first {kind} of {location} looks like a grid or times, and is read as "
                f"data. Pass {option}=1 if it is a label, or {option}=0 if it is not."
            )


def _starts_with_labels(lines: Array) -> bool:
    """Whether the first line is monotonic, and the second is not, or not as evenly spaced."""
    if len(lines) < 2 or lines.shape[1] <= 4:
        return False
    first, second = steps = np.diff(lines[:2, 1:])  # the corner may belong to neither
    is_even = np.ptp(steps, axis=1) <= 0.01 * abs(steps[:, 0])
    is_monotonic = abs(np.sign(first).sum()) == len(first)
    differs = (is_even[0] and not is_even[1]) or (np.sign(second) != np.sign(first)).any()
    return bool(is_monotonic and differs)
