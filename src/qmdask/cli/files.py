"""The files that commands read and write beside models."""

import csv
import io
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qmdask.arrays import Array
from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.storage.outputs import check_output
from qmdask.text import printable


def read_array(path: str, storage_options: Mapping[str, Any] | None) -> Array:
    location = Location.of(path, storage_options)
    try:
        return np.lib.format.read_array(io.BytesIO(location.read()), allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"Cannot read {location}: {error}. Give a .npy file, as numpy.save writes it."
        ) from error


def read_table(
    path: str, storage_options: Mapping[str, Any] | None, text: Collection[str] = ()
) -> Array | pd.DataFrame:
    """The array of a .npy file, or the numbers of a CSV file: a table if its columns have names.

    Args:
        text: the names of columns that need not hold numbers.
    """
    location = Location.of(path, storage_options)
    if location.suffix == ".npy":
        return read_array(path, storage_options)
    try:
        content = location.read().decode("utf-8-sig")
        content = re.sub(r"\n[\s,;]*\Z", "", content)  # a spreadsheet's empty rows
        first = content.lstrip().partition("\n")[0]
        separator = next((mark for mark in ";\t," if mark in first), r"\s+")
        cells = pd.read_csv(io.StringIO(content), sep=separator, header=None, dtype=str)
        cells = cells.apply(lambda column: column.str.strip())
        if separator != ",":
            cells[1:] = cells[1:].replace(r"^([-+]?\d+),(\d)", r"\1.\2", regex=True)
        top = cells.iloc[0].str.replace(",", ".")
        if pd.to_numeric(top, errors="coerce").notna().equals(top.notna()):
            return np.vstack([top, cells[1:]]).astype(float)
        table = cells[1:].set_axis(list(cells.iloc[0].fillna("")), axis=1)
        return table.astype({name: float for name in table if name not in text})
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {location}: {error}. Give a .npy file, or a CSV file of numbers below "
            "at most one line of names."
        ) from error


def vacant_file(
    path: str, suffix: str, overwrite: bool, storage_options: Mapping[str, Any] | None
) -> Location:
    """Refuse an output file before the work, not after it."""
    location = Location.of(path, storage_options)
    if not location.url.lower().endswith(suffix) or location.names():
        raise InputError(f"The output must be a file whose name ends in {suffix}, not {location}.")
    check_output(location, "a file", is_ours=location.exists(), overwrite=overwrite)
    return location


def write_table(table: pd.DataFrame, location: Location) -> None:
    """Write a CSV file. A name that a spreadsheet would run as a formula gets an apostrophe."""
    table = table.assign(variable=table["variable"].map(_inert)).rename(columns=_inert)
    location.write(table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).encode())


def _inert(name: str) -> str:
    return re.sub(r"^(?=\s*[-+=@])", "'", printable(name))
