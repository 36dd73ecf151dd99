"""The small files that commands read and write beside models: arrays and tables."""

import csv
import io
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from qmdask.base.arrays import Array
from qmdask.base.display import printable
from qmdask.base.location import Location, StorageOptions
from qmdask.errors import InputError, doubt, warn
from qmdask.snapshots.formats.catalog import reading
from qmdask.snapshots.formats.table_header import is_row_index, split_header
from qmdask.snapshots.formats.text_cells import read_lines
from qmdask.snapshots.formats.vocabulary import is_clock, is_time
from qmdask.storage.outputs import check_output, write_output

_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")


def read_array(path: str, storage_options: StorageOptions) -> Array:
    location = Location.of(path, storage_options)
    try:
        return np.lib.format.read_array(io.BytesIO(location.read()), allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"Cannot read {location}: {error}. Give a .npy file, as numpy.save writes it."
            + location.prefix_advice()
        ) from error


def vacant_file(
    path: str, suffix: str, overwrite: bool, storage_options: StorageOptions
) -> Location:
    """Refuse an output file before the work, not after it."""
    location = Location.of(path, storage_options)
    if not location.url.lower().endswith(suffix) or location.names():
        raise InputError(f"The output must be a file whose name ends in {suffix}, not {location}.")
    check_output(location, "a file", is_ours=location.exists(), overwrite=overwrite)
    return location


def read_table(
    path: str,
    storage_options: StorageOptions,
    text: Collection[str] = (),
    numbers: Collection[int] = (),
    in_time: bool = False,
) -> Array | pd.DataFrame:
    """The array of a .npy file, or the numbers of a CSV file: a table if its columns have names.

    Args:
        text: the names of columns that need not hold numbers.
        numbers: a line of just these names the columns.
        in_time: whether the lines follow one another in time, which may be given as ISO dates.
    """
    location = Location.of(path, storage_options)
    if location.suffix == ".npy":
        return read_array(path, storage_options)
    with reading(location):
        cells, names, _ = split_header(lines := read_lines(location), location, labels=numbers)
    if in_time and len(cells.first) == 1:
        _require_no_blank(lines[: cells.lines[-1]], location)
    names, columns = names and names + [""] * (len(cells.first) - len(names)), {}
    for i, column in cells.frame.items():
        name = names[i] if names else str(i + 1)
        if name.lower() in text:
            columns[i] = column.astype(str).str.strip().to_numpy()
        elif in_time and (is_time(name) or is_clock(name)) and _DATE.match(str(column.iloc[0])):
            columns[i] = _dates(column, location)
        elif names and cells.are_remarks(i, name):
            warn(f"Column {name!r} of {location} is taken for remarks, and is not read.")
        elif name or not (column == "").all():  # else a separator ends each line
            try:
                columns[i] = cells.numbers(i)
            except ValueError as error:
                raise InputError(f"{location}, column {name!r}, {error}") from None
    if not names:
        return np.column_stack(list(columns.values()))
    if not names[0] and 0 in columns and is_row_index(columns[0]):
        del columns[0]
    return pd.DataFrame(columns).set_axis([names[i] for i in columns], axis=1)


def _require_no_blank(lines: list[str], location: Location) -> None:
    """In a single column, an empty cell is a blank line. Skipping it would shift all below."""
    filled = [i for i, line in enumerate(lines) if line.strip() and line.lstrip()[0] not in "#%"]
    blank = [i for i in range(filled[0], len(lines)) if not lines[i].strip()]
    if blank and len(blank) < len(filled) - 1:  # or every other line is blank
        doubt(
            f"Line {blank[0] + 1} of {location} is blank, and may stand for a missing value. Fill "
            "it in or remove it, or add a column of times."
        )


def _dates(column: pd.Series, location: Location) -> Array:
    """The ISO dates in a column, in UTC if they name a time zone."""
    found = pd.to_datetime(column.str.strip(), format="ISO8601", utc=True, errors="coerce")
    if found.isna().any():
        raise InputError(
            f"{location} has the time {column[found.isna()].iloc[0]!r} among its dates. Write each "
            "as 2026-01-31 12:00:00."
        )
    return found.dt.tz_localize(None).to_numpy("datetime64[ns]")


def write_table(table: pd.DataFrame, location: Location) -> None:
    """Write a CSV file. A name that a spreadsheet would run as a formula gets an apostrophe."""
    table = table.assign(variable=table["variable"].map(_inert)).rename(columns=_inert)
    write_output(location, table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).encode())


def _inert(name: str) -> str:
    return re.sub(r"^(?=\s*[-+=@])", "'", printable(name))
