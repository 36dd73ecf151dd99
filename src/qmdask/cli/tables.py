"""The small tables that commands read and write: readings, positions, parameters and errors."""

import csv
import io
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qmdask.arrays import Array
from qmdask.cli.files import read_array
from qmdask.errors import InputError, warn
from qmdask.location import Location
from qmdask.text import printable

_WIDE = 4  # columns; fewer could well be a position such as 0,1,2


def read_table(
    path: str,
    storage_options: Mapping[str, Any] | None,
    text: Collection[str] = (),
    numbers: Collection[int] = (),
) -> Array | pd.DataFrame:
    """The array of a .npy file, or the numbers of a CSV file: a table if its columns have names.

    Args:
        text: the names of columns that need not hold numbers.
        numbers: a line of just these names the columns.
    """
    location = Location.of(path, storage_options)
    if location.suffix == ".npy":
        return read_array(path, storage_options)
    try:
        cells = _without_index(_cells(location.read().decode("utf-8-sig")))
        if not _has_names(cells, numbers, location):
            return cells.to_numpy().astype(float)
        table = cells[1:].set_axis(list(cells.iloc[0].fillna("")), axis=1)
        return table.astype({name: float for name in table if name not in text})
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {location}: {str(error).strip()}. Give a .npy file, or a CSV file of "
            "numbers below at most one line of names."
        ) from error


def _cells(content: str) -> pd.DataFrame:
    """As text, with decimal points. The last comment above them gives the names, if it fits."""
    content = re.sub(r"\n[\s,;]*\Z", "", content)  # a spreadsheet's empty rows
    body = re.sub(r"\A(\s*#.*\n)+", "", content)
    comments = content[: len(content) - len(body)].split("#")[1:]
    from_openfoam = any(line.split()[:1] == ["Probe"] for line in comments)
    if from_openfoam:
        body = re.sub("[()]", " ", body)
    separator = next((mark for mark in ";\t," if mark in body.lstrip().partition("\n")[0]), r"\s+")
    cells = pd.read_csv(io.StringIO(body), sep=separator, header=None, dtype=str)
    cells = cells.apply(lambda column: column.str.strip())
    if separator != ",":
        cells = cells.replace(r"^([-+]?\d+),(\d)", r"\1.\2", regex=True)
    names = [name.strip() for name in re.split(separator, "".join(comments[-1:]).strip())]
    if from_openfoam:
        names = ["time", *map(str, range(cells.shape[1] - 1))]
    if any(names) and len(names) == cells.shape[1] and _are_numbers(cells.iloc[0]):
        cells = pd.concat([pd.DataFrame([names]), cells])
    return cells


def _without_index(cells: pd.DataFrame) -> pd.DataFrame:
    """Without the unnamed first column of rising whole numbers that pandas writes."""
    index, rest = cells.iloc[1:, 0].fillna(""), cells.iloc[:, 1:]
    counts = index.str.isdecimal().all() and (np.diff(index.astype(int)) > 0).all()
    named = rest.size and (_counts(rest.iloc[0]) or not _are_numbers(rest.iloc[0]))
    return rest if pd.isna(cells.iloc[0, 0]) and counts and named else cells


def _has_names(cells: pd.DataFrame, numbers: Collection[int], location: Location) -> bool:
    """Whether the first line names the columns. Where it might, it is kept with a warning."""
    top, wide = cells.iloc[0], cells.shape[1] >= _WIDE
    if not _are_numbers(top):
        return True
    whole = cells.fillna("").map(str.isdecimal).all(axis=1).to_numpy()
    if len(cells) == 1 or not whole[0]:
        return False
    if (wide and _counts(top)) or sorted(map(int, top)) == sorted(numbers):
        return True
    if _counts(top) or (wide and top.is_unique and not whole[1:].any()):
        warn(
            f"The first line of {location} is taken for values. If it numbers the columns, remove "
            "it. A decimal point in it ends this warning."
        )
    return False


def _are_numbers(line: pd.Series) -> bool:
    return bool(pd.to_numeric(line, errors="coerce").notna().equals(line.notna()))


def _counts(line: pd.Series) -> bool:
    """Whether it is 0, 1, 2, … or 1, 2, 3, …."""
    firsts = (0, 1) if len(line) > 1 else (0,)
    return any(list(line) == [str(first + i) for i in range(len(line))] for first in firsts)


def write_table(table: pd.DataFrame, location: Location) -> None:
    """Write a CSV file. A name that a spreadsheet would run as a formula gets an apostrophe."""
    table = table.assign(variable=table["variable"].map(_inert)).rename(columns=_inert)
    location.write(table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).encode())


def _inert(name: str) -> str:
    return re.sub(r"^(?=\s*[-+=@])", "'", printable(name))
