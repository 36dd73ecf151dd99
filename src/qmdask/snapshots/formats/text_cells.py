"""The cells of a text table, in whatever encoding, separator and decimal mark it was saved."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qmdask.base.arrays import Array
from qmdask.base.display import format_count
from qmdask.base.location import Location
from qmdask.base.memory import require_memory
from qmdask.base.text import as_text
from qmdask.errors import InputError, doubt
from qmdask.snapshots.formats.vocabulary import is_remark

NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf)", re.I | re.A)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand or a fraction
_COMMENT = re.compile(r"\s*(%|#(?!N/A|NV\b|DIV/0!|VALUE!|NUM!|REF!|NAME\?|NULL!))", re.IGNORECASE)
_STEP_HEADING = re.compile(r"\s*[#%]\s*(t|time|step)\s*[=:]?\s*[-+.]?\d", re.IGNORECASE)
_COMSOL_NAME = re.compile(r"\S+(?: \([^@]*?\))? @ (?:\d+: )?\S+?(?:[,;] \S+?)*(?!\S)(?<![,;])|\S+")
_MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null")
_SAMPLE_LINES = 200  # that are split by every separator in turn, which is slow for a whole file
_BYTES_PER_BYTE = 10  # of memory that parsing takes, for each byte of the file
# Before 3.1, pandas' default keeps 17 digits, and counts the zeros in 0.000… among them.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_ALL_DIGITS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


@dataclass(frozen=True)
class Cells:
    """A table's lines of data, and those above them.

    Attributes:
        above: the cells of each line above the data, comments included.
        first: the cells of the first line of data, as they are written.
        frame: the data, as numbers where pandas could tell and else as text.
        lines: the number of each row's line.
        empty: the number of the first line among them that has only empty cells, if any has.
    """

    above: list[list[str]]
    first: list[str]
    frame: pd.DataFrame
    lines: list[int]
    decimal_comma: bool
    empty: int | None = None

    @classmethod
    def of(cls, lines: Sequence[str], location: Location, header_rows: int | None) -> "Cells":
        """Find the data, or take it to begin below ``header_rows`` lines that are not blank."""
        filled = [i for i, line in enumerate(lines) if line.strip(' \t,;|"\x1a\xa0')]
        body = [i for i in filled[header_rows:] if not _COMMENT.match(lines[i])]
        separator, start = _dialect([lines[i] for i in body[:_SAMPLE_LINES]], location)
        rows = {i + 1: lines[i] for i in body[start if header_rows is None else 0 :]}
        heading = [lines[i].lstrip("#% ") for i in filled if i + 1 < next(iter(rows))]
        _require_width(rows, separator, location)
        empty = _first_empty(lines, rows, separator, location)
        if len(lines) in rows and _ends_early(list(rows.values()), separator):
            raise InputError(
                f"{location} stops in the middle of line {len(lines)}, so it may be truncated. If "
                "it is whole, add a line end."
            )
        frame, decimal_comma = _frame(list(rows.values()), separator, location)
        *above, first = (_cells(line, separator) for line in [*heading, next(iter(rows.values()))])
        return cls(above, first, frame, list(rows), decimal_comma, empty)

    def numbers(self, column: int) -> Array:
        """The numbers in a column. If it holds something else, a ValueError names the line."""
        if (cells := self.frame[column]).dtype.kind in "iuf":
            return cells.to_numpy(np.float64, na_value=np.nan)
        text = cells.astype(str).str.strip()
        missing = text.str.lower().isin(_MISSING)
        foreign = text.str.contains("." if self.decimal_comma else ",", regex=False)
        wrong = (foreign | ~(missing | text.str.fullmatch(NUMBER))).to_numpy()
        if wrong.any():
            raise ValueError(
                f"line {self.lines[wrong.argmax()]}: {text.iloc[wrong.argmax()][:40]!r} is not a "
                "plain number. Write numbers as -1234.5, with one decimal mark throughout the file."
            )
        text = text.mask(missing, "nan").str.replace(",", ".").str.replace("[dD]", "e", regex=True)
        return np.array(text.tolist(), np.float64)

    def are_remarks(self, column: int, name: str) -> bool:
        """Whether a named column holds words or nothing. A number with a unit is no word."""
        texts = self.frame[column].astype(str).str.strip()
        has_words = (texts != "").any() and not texts.str.lower().isin(_MISSING).all()
        return is_remark(name) or bool(name and has_words and not texts.str.match(r"\W*\d").any())

    def below_first(self) -> "Cells":
        """These cells without the first line of data, which has turned out to hold labels."""
        return replace(self, frame=self.frame[1:], lines=self.lines[1:])


def read_lines(location: Location) -> list[str]:
    advice = "Split it, or save it as .npy, HDF5 or Zarr."
    require_memory(_BYTES_PER_BYTE * location.size(), f"Parsing {location}", advice)
    if not (text := as_text(location.read())) or "\0" in text:
        raise InputError(f"{location} is empty, damaged or no text. For binary files pass reader=.")
    return re.split(r"\r\n|\r|\n", text.replace("\u2212", "-"))


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
        if " @ " in line:
            return _COMSOL_NAME.findall(line)
    [cells] = csv.reader([line], delimiter=separator, skipinitialspace=True)
    cells = [cell.strip() for cell in cells]
    if separator == " " and any(cell[:1] in ("[", "(") for cell in cells[1:]):  # "u [m/s] v [m/s]"
        named = re.findall(r"[^\s\[(]+(?: *(?:\[.*?\]|\(.*?\)))?", line)
        return named if not line.startswith(("[", "(")) and '"' not in line else cells
    return cells


def _has_number(cells: list[str]) -> bool:
    is_masked = any(cells) and all(cell.lower() in _MISSING for cell in cells)
    return is_masked or any(NUMBER.fullmatch(cell) for cell in cells)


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
        start = next(i for i in numeric if i > header or not titled)
        while start > header + 1 > 0 and _lacks_numbers(rows[start - 1], rows[start]):
            start -= 1
        return separator, start
    raise InputError(f"{location} has no lines of numbers. Check that it is a complete table.")


def _lacks_numbers(cells: list[str], below: list[str]) -> bool:
    """Whether a line without numbers is data like that below it, with its numbers missing."""
    pairs = zip(cells, below, strict=False)
    places = (own for own, other in pairs if NUMBER.fullmatch(other) or other.lower() in _MISSING)
    return len(cells) == len(below) and all(own.lower() in _MISSING for own in places)


def _separators(lines: list[str]) -> list[str]:
    """The separators that divide the data, likeliest first. A single column gets an unused one."""
    middle = lines[len(lines) // 2 :][:5]
    found = [one for one in ";\t|, " if any(len(_cells(line, one)) > 1 for line in middle)]
    words = [word for line in middle for word in line.split()]
    if found[:1] == [","] and all(NUMBER.fullmatch(word) and word[-1] != "," for word in words):
        if " " in found:  # "1,5 2,5"
            return [" "]
        names = [line for line in lines if not _has_number(_cells(line, ","))]
        if names and "," not in names[-1]:  # "1,5" under one name
            return [";"]
    return found or [";"]


def _require_width(rows: dict[int, str], separator: str, location: Location) -> None:
    """Refuse a line of another width. pandas would pad a short one with NaN."""
    width = len(_cells(next(iter(rows.values())), separator))
    for number, row in rows.items():
        plain = separator != " " and '"' not in row
        count = row.count(separator) + 1 if plain else len(_cells(row, separator))
        if count != width:
            raise InputError(
                f"{location}, line {number}, has {format_count(count, 'cell')} where the table has "
                f"{width}: {row[:60]!r}. The file may be truncated; complete or remove that line."
            )


def _first_empty(
    lines: Sequence[str], rows: dict[int, str], separator: str, location: Location
) -> int | None:
    """The first skipped line that may be a masked point. A further step's heading is refused."""
    first, last, empty = min(rows), max(rows), None
    width = len(_cells(rows[first], separator))
    skipped = ((i, line) for i, line in enumerate(lines[:last], 1) if line and i not in rows)
    for number, line in skipped:
        if number > first and _STEP_HEADING.match(line):
            doubt(
                f"{location}, line {number}, seems to begin a further step. Give each step a file "
                "of its own, or part them in a reader=."
            )
            break
        is_empty = not line.strip(f' "{separator}') and line.strip(" ")
        if is_empty and number >= first - 1 and len(_cells(line, separator)) == width:
            empty = empty or number
    return empty


def _ends_early(rows: list[str], separator: str) -> bool:
    """Whether the last number is shorter than those above it, which have one fixed format."""
    *above, last = (len(_cells(row, separator)[-1].lstrip("+-")) for row in rows[-20:])
    # A few short numbers may have one length by chance.
    return len(above) > 2 and 5 < min(above) == max(above) > last


def _frame(rows: list[str], separator: str, location: Location) -> tuple[pd.DataFrame, bool]:
    """The cells, and whether the comma is decimal, as it is if one cannot group thousands."""

    def read(dtype: type | None) -> pd.DataFrame:
        return pd.read_csv(
            io.StringIO("\n".join(rows)),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=dtype,
            skipinitialspace=True,
            low_memory=False,
            keep_default_na=False,
            **_ALL_DIGITS,
        )

    frame = read(None)
    if len(frame) != len(rows):
        raise InputError(f"{location} has a quoted cell that spans lines. Remove the line break.")
    texts = (cells for _, cells in frame.select_dtypes(exclude="number").items())
    commas = (cell.strip() for cells in texts for cell in map(str, cells) if "," in cell)
    if any(NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell) for cell in commas):
        return read(str), True
    return frame, False
