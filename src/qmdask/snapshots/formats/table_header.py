"""Which line of a text table names its columns: for snapshots, and for the commands' tables."""

import re
from collections.abc import Collection, Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.errors import InputError, doubt
from qmdask.snapshots.formats.catalog import require_distinct
from qmdask.snapshots.formats.text_cells import NUMBER, Cells
from qmdask.snapshots.formats.vocabulary import is_clock, is_label, is_time

_UNIT = re.compile(r"[\[(].*[\])]|-|[a-zA-Z]{1,2}/[a-z].*")
_BARE_UNIT = re.compile(r"[µumck]?(m|s|g|Pa|N|W|J|V|bar|Hz)|M?Pa|K|°?C|deg|rad|px|%|1?")
_SPOILT_VALUE = re.compile(r"(^|\s)\W?\d\S*$|[!?]$")  # such as "about 70" or "#DIV/0!"
_WIDE = 4  # columns; fewer could well be a position such as 0,1,2


def split_header(
    lines: Sequence[str],
    location: Location,
    header_rows: int | None = None,
    labels: Collection[int] | None = None,
) -> tuple[Cells, list[str], list[str]]:
    """A table's data, and the names and units of its columns. Without a header there are no names.

    Args:
        labels: None for snapshots. For records, such as readings or positions, the numbers that
            are known to name columns. No option overrules the guess there, so it is stricter.
    """
    cells = Cells.of(lines, location, header_rows)
    names, units = _names_above(cells, location)
    if not names and header_rows is None:
        unfit = [line for line in lines[: cells.lines[0] - 1] if re.match(r"\s*[^\s#%]", line)]
        if unfit and labels is not None:
            raise InputError(
                f"{location} has {len(cells.first)} columns, which {unfit[-1][:60]!r} does not "
                "name. Give each column a name, or remove that line."
            )
        if _first_row_is_header(cells, labels, location):
            names, cells = cells.first, cells.below_first()
        elif unnamed := next((one for one in cells.above[::-1] if _nearly_names(one, cells)), None):
            doubt(
                f"The line {' '.join(unnamed)[:60]!r} of {location} does not name each column. "
                "Complete it, or say with header_rows= how many lines stand above the data."
            )
    if cells.empty and not any(map(is_label, filter(None, names))):  # a label is never missing
        doubt(
            f"{location}, line {cells.empty}, has only empty cells. If it is a masked point or a "
            "missed time, write nan in its cells; otherwise remove it."
        )
    return cells, names, units + [""] * len(names)


def is_row_index(column: Array) -> bool:
    """Whether a column could be the rising whole numbers that pandas writes in front."""
    return bool((column == column.round()).all() and (np.diff(column) > 0).all())


def _nearly_names(line: list[str], cells: Cells) -> bool:
    """Whether a line above the data is a header that does not fit, and no title."""
    is_filled = len(line) == len(cells.first) and 2 * sum(map(bool, line)) > len(line) > 2
    return (is_filled and not line[0].endswith(":")) or any(" @ " in cell for cell in line)


def _names_above(cells: Cells, location: Location) -> tuple[list[str], list[str]]:
    """The names and units in the lines above the data. Empty if no line fits the columns."""
    width = max(i for i, cell in enumerate(cells.first, start=1) if cell or i == 1)
    ends = (max([width, *(i + 1 for i, cell in enumerate(line) if cell)]) for line in cells.above)
    trimmed = [line[:end] for line, end in zip(cells.above, ends, strict=True)]
    widths = range(width, len(cells.first) + 1)
    fitting = [one for one in trimmed if all(one[1:width]) and len(one) in widths]
    fitting = [one for one in fitting if not one[0].endswith(":")]  # such as "Date: 1 May"
    if not fitting:
        return [], []
    is_units = any(map(_UNIT.fullmatch, fitting[-1])) or all(map(_BARE_UNIT.fullmatch, fitting[-1]))
    has_units = is_units and len(fitting) > 1
    names = fitting[-2 if has_units else -1]
    if len(names) == 1 < len(fitting) and _SPOILT_VALUE.search(names[0]):
        doubt(f"{names[0]!r} in {location} may be a value. Mend it, or remove the lines above it.")
    require_distinct(names, location, "columns")
    return names, [cell.strip("[]()") for cell in fitting[-1]] if has_units else []


def _first_row_is_header(cells: Cells, labels: Collection[int] | None, location: Location) -> bool:
    """Whether the first row, which has numbers in it, labels the columns."""
    top = cells.first
    if labels is not None and any(is_time(cell) or is_clock(cell) for cell in top):
        return True
    if len(cells.frame) < 2:
        return False
    if not top[0] and _counts(top[1:]) and is_row_index(_below_first(cells)[:, 0]):
        return True  # as pandas writes a table without names
    if labels is None and (len(cells.frame) < 3 or cells.frame.shape[1] < 2):
        return False  # too little to compare the row with
    if not all(map(str.isdecimal, top)):
        return labels is None and _has_corner_and_axis(cells)
    if labels is None:
        return top[0] == "0" and _counts(top) and not _whole_rows(cells).all()
    wide = len(top) >= _WIDE
    if (wide and _counts(top)) or sorted(map(int, top)) == sorted(labels):
        return True
    if _counts(top) or (wide and len(set(top)) == len(top) and not _whole_rows(cells).any()):
        doubt(
            f"The first line of {location} may number its columns. If so, remove it. If it holds "
            "values, write one of them with a decimal point."
        )
    return False


def _has_corner_and_axis(cells: Cells) -> bool:
    """Whether the first row is text above the rows' labels, and then rising times or positions."""
    corner = [*takewhile(lambda cell: not NUMBER.fullmatch(cell), cells.first)]
    others = cells.first[len(corner) :]
    numbers = [float(cell) for cell in others if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", cell)]
    rising = len(numbers) == len(others) > 1 and np.all(np.diff(numbers) > 0)
    labelled = corner and not {cell.lower() for cell in corner} & {"na", "n/a", "#n/a"}
    if not (rising and labelled and (cells.frame[0][1:] != "").all()):
        return False
    steps = np.diff(_below_first(cells)[:, 0])  # under an empty cell, values would be in no order
    return any(corner) or not ((steps > 0).any() and (steps < 0).any())


def _counts(row: list[str]) -> bool:
    """Whether a row is 0, 1, 2, … or 1, 2, 3, …."""
    firsts = (0, 1) if len(row) > 1 else (0,)
    return any(row == [str(first + i) for i in range(len(row))] for first in firsts)


def _below_first(cells: Cells) -> Array:
    return cells.frame[1:].apply(pd.to_numeric, errors="coerce").to_numpy(float)


def _whole_rows(cells: Cells) -> Array:
    """Which rows below the first have only whole numbers too."""
    below = _below_first(cells)
    return (below == below.round()).all(axis=1)
