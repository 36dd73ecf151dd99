"""CSV and other tables of text, as programs and spreadsheets save them."""

import codecs
import csv
import functools
import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from qmdask.arrays import Array
from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.snapshots.catalog import Catalog
from qmdask.snapshots.formats.parsed import scan_parsed

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand or a fraction
_POSITION = re.compile(
    r"points[:_ ]?[012xyz]|[xyz]([-_ ]?coord(inate)?)?( ?[\[(].*)?", re.IGNORECASE
)
_UNIT = re.compile(r"[\[(].*[\])]|-|[a-zA-Z]{1,2}/[a-z].*")
_MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null")
_SAMPLE_LINES = 200


class _Columns(dict[str, Array]):
    """The columns of numbers. One that holds something else is an error only if asked for."""

    def __init__(self, terminated: bool) -> None:
        self.terminated = terminated  # whether the last line has a line end
        self.faults: dict[str, str] = {}

    def __missing__(self, key: str) -> Array:
        raise InputError(self.faults[key])


def scan_table(location: Location) -> Catalog:
    """A table with a header is one snapshot, with a variable a column. One without is a matrix."""
    columns = _parse(location)
    positions = tuple(key for key in columns if _POSITION.fullmatch(key))
    parse = functools.partial(_parse, terminated=columns.terminated)
    catalog = scan_parsed(location, parse, columns, positions)
    if "" in columns:
        return catalog
    entries = {key: replace(entry, dims=("point",)) for key, entry in catalog.entries.items()}
    return replace(catalog, entries=entries, is_step=True, faults=columns.faults)


def _parse(location: Location, terminated: bool = False) -> _Columns:
    """``terminated`` says that the first step's last line has a line end, as this one's should."""
    lines = re.split(r"\r\n|\r|\n", _decode(location.read(), location).replace("\u2212", "-"))
    filled = [i for i, line in enumerate(lines) if line.strip(' \t,;|"\x1a\xa0')]
    body = [i for i in filled if not lines[i].lstrip().startswith(("#", "%"))]
    separator, start = _dialect([lines[i] for i in body[:_SAMPLE_LINES]], location)
    rows = {i + 1: lines[i] for i in body[start:]}
    first = _cells(lines[body[start]], separator)
    above = [lines[i].lstrip("#% ") for i in filled[: filled.index(body[start])]]
    names = _header([_cells(line, separator) for line in above], first, location)
    _require_width(rows, separator, max(len(first), len(names)), location)

    columns = _Columns(terminated=len(lines) not in rows)
    if not columns.terminated and (terminated or _ends_early(list(rows.values()), separator)):
        raise InputError(
            f"{location} stops in the middle of line {len(lines)}, so it may be truncated. If it "
            "is whole, add a line end."
        )
    frame, decimal_comma = _frame(list(rows.values()), separator, location)
    for i, (_, cells) in enumerate(frame.items()):
        name = names[i] if i < len(names) else ""
        if not name and (names or (cells == "").all()):  # row numbers, or a closing separator
            continue
        name = name or str(i + 1)
        try:
            columns[name] = _numbers(cells, list(rows), decimal_comma)
        except ValueError as error:
            columns.faults[name] = f"{location}, column {name!r}, {error}"
    if names:
        return columns
    if columns.faults:
        raise InputError(next(iter(columns.faults.values())))
    matrix = np.column_stack(list(columns.values()))
    columns.clear()
    columns[""] = matrix[:, 0] if matrix.shape[1] == 1 else matrix
    return columns


def _decode(data: bytes, location: Location) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if 0 in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    if 0 in data:
        raise InputError(
            f"{location} is not text, or is damaged. Pass reader= for a binary format."
        )
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # digits are the same in every code page, so only names can suffer
        return data.decode("cp1252", errors="replace")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    [cells] = csv.reader([line], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _has_number(cells: list[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in cells)


def _dialect(lines: list[str], location: Location) -> tuple[str, int]:
    """The separator, and the index of the first line of data."""
    for separator in _separators(lines):
        rows = [_cells(line, separator) for line in lines]
        numeric = [i for i, cells in enumerate(rows) if _has_number(cells)]
        if not numeric:
            continue
        # A title may hold a number too ("time,0.2"). It lies above the names, and does not fit.
        sizes = [sum(map(bool, cells)) for cells in rows]
        width = sizes[numeric[len(numeric) // 2]]
        header = next((i for i, size in enumerate(sizes) if i not in numeric and size == width), -1)
        titled = header < numeric[-1] and all(sizes[i] != width for i in numeric if i < header)
        return separator, next(i for i in numeric if i > header or not titled)
    raise InputError(f"{location} has no lines of numbers. Check that it is a complete table.")


def _separators(lines: list[str]) -> list[str]:
    """Those that divide the data, the likeliest first. A single column gets one that does not."""
    middle = lines[len(lines) // 2 :][:5]
    found = [one for one in ";\t|, " if any(len(_cells(line, one)) > 1 for line in middle)]
    words = [word for line in middle for word in line.split()]
    if found[:1] == [","] and all(_NUMBER.fullmatch(word) and word[-1] != "," for word in words):
        if " " in found:  # "1,5 2,5"
            return [" "]
        names = [line for line in lines if not _has_number(_cells(line, ","))]
        if names and "," not in names[-1]:  # "1,5" under one name
            return [";"]
    return found or [";"]


def _header(above: list[list[str]], first: list[str], location: Location) -> list[str]:
    """The columns' names, from the lines above the data. Empty if no line has one for each."""
    width = max(i for i, cell in enumerate(first, start=1) if cell)
    fitting = [
        cells for cells in above if all(cells[1:width]) and width <= len(cells) <= len(first)
    ]
    if not fitting:
        return []
    has_units = len(fitting) > 1 and any(_UNIT.fullmatch(cell) for cell in fitting[-1])
    names = fitting[-2 if has_units else -1]
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{location} has several columns named {repeated[0]!r}. Rename them.")
    return names


def _require_width(rows: dict[int, str], separator: str, width: int, location: Location) -> None:
    """pandas would pad a short line with NaN."""
    for number, row in rows.items():
        plain = separator != " " and '"' not in row
        count = row.count(separator) + 1 if plain else len(_cells(row, separator))
        if count != width:
            raise InputError(
                f"{location}, line {number}, has {count} cells where the table has {width}: "
                f"{row[:60]!r}. The file may be truncated; complete or remove that line."
            )


def _ends_early(rows: list[str], separator: str) -> bool:
    """Whether the last number is shorter than those above it, which have one fixed format."""
    *above, last = (len(_cells(row, separator)[-1].lstrip("+-")) for row in rows[-20:])
    return len(above) > 2 and 5 < min(above) == max(above) > last


def _frame(rows: list[str], separator: str, location: Location) -> tuple[pd.DataFrame, bool]:
    """The cells, and whether commas in them are decimal: some could not group thousands."""

    def read(dtype: type | None) -> pd.DataFrame:
        return pd.read_csv(
            io.StringIO("\n".join(rows)),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=dtype,
            skipinitialspace=True,
            low_memory=False,
            keep_default_na=False,
        )

    frame = read(None)
    if len(frame) != len(rows):
        raise InputError(f"{location} has a quoted cell that spans lines. Remove the line break.")
    texts = (cells for _, cells in frame.select_dtypes(exclude="number").items())
    commas = (cell.strip() for cells in texts for cell in map(str, cells) if "," in cell)
    if any(_NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell) for cell in commas):
        return read(str), True
    return frame, False


def _numbers(cells: pd.Series, lines: list[int], decimal_comma: bool) -> Array:
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(np.float64)
    text = cells.astype(str).str.strip()
    missing = text.str.lower().isin(_MISSING)
    foreign = text.str.contains("." if decimal_comma else ",", regex=False)
    wrong = (foreign | ~(missing | text.str.fullmatch(_NUMBER))).to_numpy()
    if wrong.any():
        raise ValueError(
            f"line {lines[wrong.argmax()]}: {text.iloc[wrong.argmax()][:40]!r} is not a plain "
            "number. Write numbers as -1234.5, with one decimal mark throughout the file."
        )
    text = text.mask(missing, "nan").str.replace(",", ".").str.replace("[dD]", "e", regex=True)
    return np.array(text.tolist(), np.float64)
