"""CSV, Parquet and other tables: which of their rows and columns are labels, and which data."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.base.memory import require_memory
from qmdask.errors import InputError, doubt
from qmdask.snapshots.formats import comsol, tecplot, vocabulary
from qmdask.snapshots.formats.catalog import Catalog, Entry, ReadOptions, require
from qmdask.snapshots.formats.objects import entry_of
from qmdask.snapshots.formats.table_header import split_header
from qmdask.snapshots.formats.text_cells import NUMBER, Cells, read_lines

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".vec", ".tec", ".raw")  # of text

# T1 and T2 are temperatures more often than times.
_STEP = re.compile(
    r"(?:.*[^a-zA-Z])?(?:t|T(?= ?=)|(?i:time|step|snap|snapshot))[ _=]*(-?\d[-+.eE\d]*) ?[a-zA-Z]*"
)


def scan_table(location: Location, options: ReadOptions) -> Catalog:
    """Read a table with names as one snapshot, a variable a column, and any other as a matrix."""
    lines = read_lines(location)
    if tecplot.is_tecplot(lines):
        return tecplot.scan_tecplot(lines, location, options)
    cells, names, units = split_header(lines, location, options.header_rows)
    if names and " @ " in names[-1]:
        catalog = comsol.catalog_of(location, cells, names)
    else:
        catalog = _catalog(location, cells, names, units, options)
    return replace(catalog, ends_with_newline=len(lines) not in cells.lines[-1:])


def scan_parquet(location: Location, options: ReadOptions) -> Catalog:
    """Read a Parquet file as the table that it holds. A named index becomes its first columns."""
    require("pyarrow", "parquet", location)
    require_memory(4 * location.size(), f"Reading {location}", "Save it as .npy, HDF5 or Zarr.")
    with location.open() as file:
        frame = pd.read_parquet(file)
    if any(frame.index.names) or frame.index.dtype.kind == "M":
        frame = frame.reset_index(names=[name or "time" for name in frame.index.names])
    names, lines = [*map(str, frame.columns)], list(range(1, len(frame) + 1))
    cells = Cells([], [], frame.set_axis(range(len(names)), axis=1), lines, decimal_comma=False)
    return _catalog(location, cells, names, [""] * len(names), options)


def _catalog(
    location: Location, cells: Cells, names: list[str], units: list[str], options: ReadOptions
) -> Catalog:
    columns, faults = {}, {}
    for i in cells.frame:
        name = names[i] if i < len(names) else ""
        if (name or not (cells.frame[i] == "").all()) and i >= (options.label_columns or 0):
            try:
                columns[i] = cells.numbers(i)
            except ValueError as error:
                faults[i] = f"{location}, column {name or str(i + 1)!r}, {error}"
    numbered = sum(bool(NUMBER.fullmatch(name)) for name in names) > max(1, len(names) // 2)
    table = _Table(location, cells, names, columns, faults)
    if not names or numbered:
        return table.as_matrix(options)

    entries = {}
    for i in (i for i in range(len(names)) if names[i] and i in columns):
        unit = units[i] or vocabulary.without_units(names[i])[1]
        entry = entry_of(columns[i], str(location), key=names[i], dims=("point",))
        entries[names[i]] = replace(entry, attrs={"units": unit} if unit else {})
    _require_one_step(entries, location)
    return Catalog(
        str(location),
        entries,
        coordinates=frozenset(vocabulary.positions_among(entries)),
        is_step=True,
        read_whole=True,
        faults={names[i]: fault for i, fault in faults.items() if i < len(names) and names[i]},
        as_matrix=lambda: table.as_matrix(options),
        possible_positions=frozenset(entries),
    )


def _require_one_step(entries: dict[str, Entry], location: Location) -> None:
    for name in filter(vocabulary.is_clock, entries):
        times = np.asarray(entries[name])
        if 1 < len(np.unique(times)) <= len(times) // 2:
            doubt(
                f"Column {name!r} of {location} holds several times, so its lines are not one "
                "snapshot. Pass pandas' pivot of it, or give each step a file of its own."
            )


@dataclass(frozen=True)
class _Table:
    """A parsed table. By their places, ``columns`` has the numeric ones and ``faults`` the rest."""

    location: Location
    cells: Cells
    names: Sequence[str]
    columns: dict[int, Array]
    faults: dict[int, str]

    def as_matrix(self, options: ReadOptions) -> Catalog:
        count, source = options.label_columns, str(self.location)
        clock, times = self._clock(count)
        labels = self._labels(clock) if count is None else set(range(count))
        labels |= {i for i in self.faults if self.cells.are_remarks(i, self._name(i))}
        labels |= {i for i in self.columns if vocabulary.is_remark(self._name(i))}
        if problems := [fault for i, fault in self.faults.items() if i not in labels]:
            raise InputError(f"{problems[0]} If the column labels the rows, pass label_columns=.")
        data = [i for i in self.columns if i not in labels]
        if not data:
            raise InputError(f"{source} has no column left for data. Lower label_columns=.")
        matrix = np.column_stack([self.columns[i] for i in data])
        if not self.names:
            _require_no_labels(matrix, self.location, options)
        if len(data) == 1:
            return Catalog(source, {"": entry_of(matrix[:, 0], source)}, read_whole=True)

        entry, dims = entry_of(matrix, source), ("time", "dim_0")
        if times is None:
            times, dims = self._header_times(data, labels, is_sure=count is not None), dims[::-1]
        if times is None:
            return Catalog(source, {"": entry}, read_whole=True)
        clock_entry = entry_of(times, source, key="time", dims=("time",))
        entries = {"": replace(entry, dims=dims), "time": clock_entry}
        return Catalog(source, entries, frozenset({"time"}), read_whole=True)

    def _name(self, column: int) -> str:
        return self.names[column] if column < len(self.names) else ""

    def _clock(self, label_columns: int | None) -> tuple[int | None, Array | None]:
        """The last label in front that gives the rows times of their own, and those times."""
        found: tuple[int | None, Array | None] = None, None
        for i, name in enumerate(self.names[:label_columns]):
            times = self._times_in_column(i)
            if times is not None and len(np.unique(times)) > max(1, len(times) // 2):
                found = i, times
            elif name and not vocabulary.is_index(name) and label_columns is None:
                break
        return found

    def _times_in_column(self, column: int) -> Array | None:
        """The times in a column: numbers under a name for time, or dates under any name."""
        with suppress(ValueError):
            numbers = self.cells.numbers(column)
            return numbers if vocabulary.is_clock(self.names[column]) else None
        with suppress(ValueError):
            dates = pd.to_datetime(self.cells.frame[column], format="ISO8601", utc=True)
            return None if dates.hasnans else dates.dt.tz_convert(None).to_numpy()
        return None

    def _labels(self, clock: int | None) -> set[int]:
        """The columns that label the rows, by their names."""
        if clock is not None:
            return set(range(clock + 1))
        times = [_time_in(name) for name in self.names]
        if self.names and NUMBER.fullmatch(self.names[-1]):
            return {i for i, time in enumerate(times) if time is None}
        among_steps = times.count(None) < len(times) / 2
        labels = set()
        for i, name in enumerate(self.names):
            is_spatial = vocabulary.is_space(vocabulary.without_units(name)[0])
            if vocabulary.is_label(name) or (among_steps and is_spatial):
                labels.add(i)
        return labels

    def _header_times(self, data: list[int], labels: set[int], is_sure: bool) -> Array | None:
        """The times in the names of the columns. Bare numbers count only beside positions."""
        names = [self._name(i) for i in data]
        times = [_time_in(name) for name in names]
        if 0 < times.count(None) < len(times) / 2 and not is_sure:
            doubt(
                f"Column {names[times.index(None)]!r} of {self.location} is not named like the "
                "snapshots beside it. Say with label_columns= how many columns in front are labels."
            )
        has_positions = any(vocabulary.is_position(self._name(i)) for i in labels)
        if None in times or not (has_positions or all(map(_STEP.fullmatch, names))):
            return None
        return np.array(times)


def _time_in(name: str) -> float | None:
    step = _STEP.fullmatch(name)
    with suppress(ValueError):
        return float((step[1] if step else name).replace(",", "."))
    return None


def _require_no_labels(matrix: Array, location: Location, options: ReadOptions) -> None:
    sides = [("column", "label_columns", matrix.T), ("row", "header_rows", matrix)]
    for kind, option, lines in sides:
        if getattr(options, option) is None and _starts_with_labels(lines):
            doubt(
                f"The first {kind} of {location} looks like a grid or times. Pass {option}=1 if it "
                f"is a label, or {option}=0 if it is data."
            )


def _starts_with_labels(lines: Array) -> bool:
    """Whether the first line is ordered like a grid, and those after it are not."""
    if len(lines) < 2 or lines.shape[1] <= 4:  # so few values are often ordered by chance
        return False
    first, second = steps = np.diff(lines[:2, 1:])  # the corner may belong to neither
    is_even = np.ptp(steps, axis=1) <= 0.01 * abs(steps[:, 0])  # a printed grid is rounded
    is_monotonic = abs(np.sign(first).sum()) == len(first)
    differs = (is_even[0] and not is_even[1]) or (np.sign(second) != np.sign(first)).any()
    if len(lines) > 2:
        apart, usual = np.linalg.norm(np.diff(lines[:3], axis=0), axis=1)
        differs |= apart > 5 * usual  # neighbouring lines of data are alike, and a label is not
    return bool(is_monotonic and differs) or (_repeats(lines[0]) and not _repeats(lines[-1]))


def _repeats(line: Array) -> bool:
    """Whether every value comes equally often, as in a flattened grid."""
    counts = np.unique(line, return_counts=True)[1]
    return bool(len(counts) > 1 and counts.min() == counts.max() > 2)
