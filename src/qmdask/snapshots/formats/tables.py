"""CSV and other tables of text, as programs and spreadsheets save them."""

import codecs
import csv
import io
import re
from dataclasses import dataclass, replace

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
_MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null")
_SAMPLE_LINES = 200


@dataclass(frozen=True)
class _Table:
    """The columns that hold numbers, and for each of the others the reason why it does not."""

    columns: dict[str, Array]
    faults: dict[str, str]


class _Columns(dict[str, Array]):
    """A column that is not numbers is an error only for those who ask for it."""

    def __init__(self, table: _Table) -> None:
        super().__init__(table.columns)
        self.faults = table.faults

    def __missing__(self, key: str) -> Array:
        raise InputError(self.faults[key])


def scan_table(location: Location) -> Catalog:
    """A table with a header is one snapshot, with a variable a column. One without is a matrix."""
    columns = _parse(location)
    if "" in columns:
        return scan_parsed(location, _parse, columns)
    catalog = scan_parsed(location, _parse, columns)
    entries = {key: replace(entry, dims=("point",)) for key, entry in catalog.entries.items()}
    positions = frozenset(key for key in entries if _POSITION.fullmatch(key))
    return replace(
        catalog, entries=entries, coordinates=positions, is_step=True, faults=columns.faults
    )


def _parse(location: Location) -> _Columns:
    lines = re.split(r"\r\n|\r|\n", _decode(location.read(), location).replace("\u2212", "-"))
    numbers = [i for i, line in enumerate(lines) if line.strip(' \t,;|"\x1a\xa0')]
    data = [i for i in numbers if not lines[i].lstrip().startswith(("#", "%"))]
    separator, start = _dialect([lines[i] for i in data[:_SAMPLE_LINES]], location)
    data = data[start:]
    width = len(_cells(lines[data[0]], separator))
    above = [lines[i].lstrip("#% ") for i in numbers[: numbers.index(data[0])]]
    names = _header(above, separator, lines[data[0]], location)
    rows = [lines[i] for i in data]
    _require_width(rows, data, separator, max(width, len(names or ())), location)

    frame = pd.read_csv(
        io.StringIO("\n".join(rows)),
        sep=r"\s+" if separator == " " else separator,
        header=None,
        skipinitialspace=True,
        float_precision="round_trip",
        low_memory=False,
        keep_default_na=False,
    )
    if len(frame) != len(rows):
        raise InputError(f"{location} has a quoted cell that spans lines. Remove the line break.")
    columns, faults = {}, {}
    for i, (_, cells) in enumerate(frame.items()):
        name = names[i] if names and i < len(names) else ""
        if not name and (cells == "").all():  # a separator at the end of each line
            continue
        name = name or f"column {i + 1}"
        try:
            columns[name] = _numbers(cells, data)
        except ValueError as error:
            faults[name] = f"{location}, column {name!r}, {error}"
    if names:
        return _Columns(_Table(columns, faults))
    if faults:
        raise InputError(next(iter(faults.values())))
    matrix = np.column_stack(list(columns.values()))
    return _Columns(_Table({"": matrix[:, 0] if len(columns) == 1 else matrix}, {}))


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


def _is_data(cells: list[str]) -> bool:
    """Whether a line has numbers, and no more words than numbers."""
    count = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return count > 0 and 2 * count >= sum(cell.lower() not in _MISSING for cell in cells)


def _dialect(lines: list[str], location: Location) -> tuple[str, int]:
    """The separator, and the index of the first line of data."""
    middle = lines[len(lines) // 2 :][:5]
    options = [s for s in ";\t|, " if any(len(_cells(line, s)) > 1 for line in middle)]
    if options[:1] == [","] and all(_NUMBER.fullmatch(line.strip()) for line in middle):
        # "1,5" is two numbers, unless the header shows that there is one column.
        header = [line for line in lines if not _is_data(_cells(line, ","))]
        options = [";"] if header and len(_cells(header[-1], ",")) == 1 else options
    elif options == [",", " "] and all(re.search(r"\d +[-+]?\d+,\d", line) for line in middle):
        options = [" "]
    for separator in options or [";"]:
        rows = [_cells(line, separator) for line in lines]
        starts = [i for i, cells in enumerate(rows) if _is_data(cells)]
        if starts:
            # Titles may hold numbers too ("time, 0.2"), so the data starts below the last line
            # of as many words as the table has columns.
            width = len(rows[starts[len(starts) // 2]])
            words = (
                i for i, cells in enumerate(rows) if i not in starts and len(cells) >= width - 1
            )
            header = next((i for i in words if all(rows[i][1 : width - 1])), -1)
            late = [i for i in starts if i > header]
            titled = late and all(
                len([c for c in rows[i] if c]) < width for i in starts if i < header
            )
            return separator, late[0] if titled else starts[0]
    raise InputError(f"{location} has no lines of numbers. Check that it is a complete table.")


def _header(above: list[str], separator: str, first: str, location: Location) -> list[str] | None:
    """The names of the columns: the first line above the data that has one for each."""
    cells = _cells(first, separator)
    width = max(i for i, cell in enumerate(cells, start=1) if cell)
    rows = [_cells(line, separator) for line in above]
    full = [row for row in rows if len(row) >= width and all(row[1:width]) and any(row)]
    exact = [row for row in full if len(row) in (width, len(cells))]
    if not exact and not (full and separator != " "):
        return None
    # A line of units may follow the names. With one column, every line of a title fits too.
    units = len(exact) > 1 and any(re.fullmatch(r"[\[(].*[\])]|-|\w+/.+", c) for c in exact[-1])
    names = exact[-2] if units else (exact or full)[-1]
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{location} has several columns named {repeated[0]!r}. Rename them.")
    return names


def _require_width(
    rows: list[str], numbers: list[int], separator: str, width: int, location: Location
) -> None:
    """pandas would pad a short line with NaN."""
    for row, number in zip(rows, numbers, strict=True):
        plain = separator != " " and '"' not in row
        count = row.count(separator) + 1 if plain else len(_cells(row, separator))
        if count != width:
            raise InputError(
                f"{location}, line {number + 1}, has {count} cells where the table has {width}: "
                f"{row[:60]!r}. The file may be truncated; complete or remove that line."
            )


def _numbers(cells: pd.Series, numbers: list[int]) -> Array:
    """A column as float64. ``numbers`` counts its lines from 0."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(np.float64)
    text = cells.astype(str).str.strip()
    missing = text.str.lower().isin(_MISSING)
    commas = text.str.contains(",", regex=False)
    wrong = ~(missing | text.str.fullmatch(_NUMBER))
    if not wrong.any() and commas.any():
        # Commas are decimal only if no point is, and if some could not be grouping thousands.
        grouping = text[commas].str.fullmatch(_GROUPED).all()
        wrong = commas if grouping else text.str.contains(".", regex=False)
    if wrong.any():
        i = int(wrong.to_numpy().argmax())
        raise ValueError(
            f"line {numbers[i] + 1}: {text.iloc[i][:40]!r} is not a plain number. Save numbers "
            "with a decimal point, and without units or thousands separators."
        )
    text = text.mask(missing, "nan").str.replace(",", ".").str.replace("[dD]", "e", regex=True)
    return np.array(text.tolist(), np.float64)
