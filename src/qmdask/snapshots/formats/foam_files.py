"""One file of an OpenFOAM case, read as OpenFOAM reads it.

Long lists go straight to NumPy, in the types that the header gives. foamlib parses only short
values: it takes twenty times a list's size in memory, and never returns from a damaged one.
"""

import functools
import gzip
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.base.text import as_text
from qmdask.errors import InputError
from qmdask.snapshots.formats.catalog import require

WIDTHS = {"label": 1, "scalar": 1, "sphericalTensor": 1, "vector": 3, "symmTensor": 6, "tensor": 9}

_COMMENT = rb"//[^\n]*|/\*.*?\*/"
_GAP = rb"(?:\s|" + _COMMENT + rb")*+"
_HEADER = re.compile(_GAP + rb"FoamFile\s*\{(.*?)\}", re.S)
_COUNT = re.compile(_GAP + rb"(\d+)\s*(\(?)", re.S)
_TOKEN = re.compile(
    _GAP + rb'(?:List<(\w+)>\s*(\d+)\s*\(|(#\{.*?#\}|"[^"]*"|\$\{[^}]*\}|[{};()]|[^\s{};()"]+))',
    re.S,
)
_PLAIN = re.compile(r"(non)?uniform|List<\w+>|[(){}]|[-+]?(\d*\.?\d+\.?(e[-+]?\d+)?|nan|inf)", re.I)
_NUMERALS = b" \t\r\n0123456789+-.eEnNaAiIfF"
_LONGEST_MACRO = 100  # words. Macros of macros could otherwise grow exponentially.
_INCLUDES = {"#include": True, "#includeIfPresent": False, "#sinclude": False}  # whether needed
_HARMLESS = ("#includeEtc", "#sincludeEtc", "#includeFunc", "#remove")
_word = functools.lru_cache(4096)(as_text)  # the same few come again in every file

_Scope = dict[str, Any]  # each key has a dictionary, or the words of its value


@dataclass(frozen=True, eq=False, repr=False)
class FoamText:
    """A file, or one processor's block of a collated file. Its entries begin at ``start``."""

    file: Location
    data: bytes
    header: dict[str, str]
    start: int

    @classmethod
    def of(cls, file: Location, data: bytes, header: dict[str, str]) -> "FoamText":
        """The text with its own header, or else with the given one."""
        if not (found := _HEADER.match(data)):
            return cls(file, data, header, 0)
        own = re.findall(r'([\w.]+)\s+"?((?<=")[^"]*|[^;\s]+)', as_text(found[1]))
        return cls(file, data, dict(own), found.end())

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(f"{self.file} {problem}. Write or copy it again, or leave that time out.")

    def dtype(self, kind: str) -> np.dtype[Any] | None:
        """The type of the numbers in a list of this kind, or None if they are written as text."""
        if self.header.get("format") != "binary" or kind not in WIDTHS:
            return None
        arch = self.header.get("arch", "")
        name, letter, usual = ("label", "i", 32) if kind == "label" else ("scalar", "f", 64)
        bits = int(found[1]) if (found := re.search(rf"{name}=(\d+)", arch)) else usual
        return np.dtype(f"{'>' if 'MSB' in arch else '<'}{letter}{bits // 8}")


@dataclass(frozen=True, eq=False, repr=False)
class _List:
    """A list of numbers that is not parsed yet. ``stop`` is the place of its closing bracket."""

    text: FoamText
    kind: str
    count: int
    start: int
    stop: int

    @classmethod
    def at(cls, text: FoamText, kind: str, count: int, start: int) -> "_List":
        if (dtype := text.dtype(kind)) is not None:
            stop = start + count * WIDTHS[kind] * dtype.itemsize
        else:
            end = text.data.find(b";", start)
            stop = text.data.rfind(b")", start, None if end < 0 else end)
        if stop < 0 or text.data[stop : stop + 1] != b")":
            text.refuse("is truncated, or a list in it does not end where it should")
        return cls(text, kind, count, start, stop)

    def values(self) -> Array:
        """(count, width)."""
        data, size = self.text.data, self.count * WIDTHS[self.kind]
        if (dtype := self.text.dtype(self.kind)) is not None or not size:
            found = np.frombuffer(data, dtype, size, self.start)
        else:
            body = data[self.start : self.stop].translate(bytes.maketrans(b"()", b"  "))
            body = re.sub(_COMMENT, b" ", body, flags=re.S) if b"/" in body else body
            if foreign := body.translate(None, _NUMERALS):
                self.text.refuse(f"is damaged: a list of numbers holds {foreign[:8]!r}")
            found = np.fromstring(body, sep=" ")
        if found.size != size:
            self.text.refuse(f"is truncated or damaged: a list has {found.size} of {size} numbers")
        return found.reshape(self.count, WIDTHS[self.kind])


def texts_in(file: Location) -> list[FoamText]:
    """The text of a file, or if that is collated, the block of each processor."""
    data = gzip.decompress(file.read()) if file.suffix == ".gz" else file.read()
    whole = FoamText.of(file, data, {})
    if whole.header.get("class") != "decomposedBlockData":
        return [whole]
    blocks, place = list[FoamText](), whole.start
    header = {key.removeprefix("data."): one for key, one in whole.header.items()}
    while found := _COUNT.match(data, place):
        place = found.end() + int(found[1])
        if found[2] and data[place : (place := place + 1)] != b")":
            whole.refuse("is truncated")
        blocks.append(FoamText.of(file, data[found.end() : found.end() + int(found[1])], header))
        header = blocks[0].header
    return blocks


def bare_list(text: FoamText, kind: str) -> Array:
    """The (count, width) numbers of a file that is one list, as the mesh's files are."""
    if not (found := _COUNT.match(text.data, text.start)):
        text.refuse("holds no list")
    count = int(found[1])
    return _List.at(text, kind, count, found.end()).values() if count else np.zeros((0, 1))


def cell_values(text: FoamText, kind: str, cells: int) -> Array:
    """The (cells, width) values of a field, even if it is uniform."""
    entries: _Scope = {}
    _read_entries(text, _tokens(text), [entries])
    if not entries.keys() >= {"internalField", "boundaryField"}:
        text.refuse("is truncated: it lacks internalField or boundaryField")
    if not cells:  # a processor without any has, in binary, not even a list's brackets
        return np.zeros((0, WIDTHS[kind]))
    words = entries["internalField"]
    values = _numbers(text, words)
    rows = cells if words[0] == "nonuniform" else 1
    if values.size != rows * WIDTHS[kind]:
        text.refuse(f"has {values.size // WIDTHS[kind]} values for {cells} cells")
    values = values.reshape(rows, WIDTHS[kind])
    if "referenceLevel" in entries:
        values = values + _numbers(text, entries["referenceLevel"]).ravel()
    return np.broadcast_to(values, (cells, WIDTHS[kind]))


def _numbers(text: FoamText, words: list[Any]) -> Array:
    if words and isinstance(words[-1], _List):
        return words[-1].values()
    for word in words or ["nothing"]:
        if not _PLAIN.fullmatch(str(word)):
            raise InputError(
                f"{text.file} sets its values by {word!s:.40}, which only OpenFOAM can evaluate. "
                "Expand it with `foamDictionary -expand`, or rename that time's folder."
            )
    line = re.sub(r"(?<=[({]) | (?=[)}{])", "", " ".join(words))
    found = require("foamlib", "openfoam", text.file).FoamFile.loads(f"v {line};".encode())["v"]
    return np.asarray(found[-1] if isinstance(found, tuple) else found, float)


def _tokens(text: FoamText) -> Iterator[Any]:
    place = text.start
    while found := _TOKEN.match(text.data, place):
        if found[3]:
            place = found.end()
            yield _word(found[3])
        else:
            numbers = _List.at(text, _word(found[1]), int(found[2]), found.end())
            place = numbers.stop + 1
            yield numbers


def _until(text: FoamText, tokens: Iterator[Any], end: str) -> Iterator[Any]:
    """The tokens before the next ``end`` that lies within no brackets."""
    depth = 0
    for token in tokens:
        if token == end and not depth:
            return
        depth += (token in ("(", "{")) - (token in (")", "}"))
        yield token
    text.refuse("is truncated")


def _read_entries(text: FoamText, tokens: Iterator[Any], scopes: list[_Scope]) -> None:
    """Fill the last scope. A later definition wins, and a macro has the value of its moment."""
    own = scopes[-1]
    for key in (token for token in tokens if token != ";"):
        if (first := next(tokens, None)) is None:
            text.refuse("is truncated")
        if isinstance(key, str) and key.startswith("#"):
            _follow(text, key, first, scopes)
            if first == "(":
                [*_until(text, tokens, ")")]
        elif first == ";":  # as in $defaults;
            own |= found if isinstance(found := _looked_up(key, scopes), dict) else {}
        elif first == "{":
            inner = iter([*_until(text, tokens, "}")])
            own[key] = own[key] if isinstance(own.get(key), dict) else {}
            if key != "boundaryField":
                _read_entries(text, inner, [*scopes, own[key]])
        else:
            words = _until(text, itertools.chain([first], tokens), ";")
            own[key] = [one for word in words for one in _expanded(word, scopes)]


def _follow(text: FoamText, directive: str, argument: str, scopes: list[_Scope]) -> None:
    if directive in _HARMLESS or (directive == "#inputMode" and argument in ("merge", "overwrite")):
        return
    if directive not in _INCLUDES:
        raise InputError(
            f"{text.file} uses {directive}, which only OpenFOAM can evaluate. Expand it with "
            "`foamDictionary -expand`, or rename that time's folder."
        )
    case = next((one for one in _above(text.file) if (one / "system").is_folder()), text.file)
    path = re.sub(r"^<(system|constant)>", r"<case>/\1", argument.strip('"'))
    path = re.sub(r"^(<case>|\$\{?FOAM_CASE\}?)", lambda _: case.url, path)
    if (file := text.file.beside(path)).exists():
        [included] = texts_in(file)
        _read_entries(included, _tokens(included), scopes)
    elif _INCLUDES[directive]:
        raise InputError(f"{text.file} includes {file}, which is missing. Restore it.")


def _above(file: Location) -> Iterator[Location]:
    while (file := file.parent).url:
        yield file


def _expanded(word: Any, scopes: list[_Scope]) -> list[Any]:
    found = _looked_up(word, scopes)
    return found if isinstance(found, list) and len(found) <= _LONGEST_MACRO else [word]


def _looked_up(word: Any, scopes: list[_Scope]) -> Any:
    """What a macro such as $p0, ${inlet.p} or $:inlet.p stands for. None for any other word."""
    if not (isinstance(word, str) and word.startswith("$")):
        return None
    name = word.strip("${}")
    for scope in scopes[:1] if name.startswith((":", "/", "!")) else scopes[::-1]:
        for path in ([name.lstrip(":/!")], re.findall(r"[^.:/!]+", name)):
            found: Any = scope
            for key in path:
                found = found.get(key) if isinstance(found, dict) else None
            if found is not None:
                return found
    return None
