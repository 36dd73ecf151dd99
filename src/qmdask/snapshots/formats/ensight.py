"""EnSight's case files.

VTK finds a step by its time, in single precision. So it is given a copy of the case file whose
times are 0, 1, 2, …, and the true times come from the file itself.
"""

import os
import re
import tempfile
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from qmdask.base.location import Location
from qmdask.base.text import as_text
from qmdask.errors import InputError
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, truncated
from qmdask.snapshots.formats.steps import Collection, wanted_names
from qmdask.snapshots.formats.vtk import catalog_of_parts, complaints_raised
from qmdask.snapshots.formats.vtk_objects import arrays_on, blocks, vtk_module

_NUMBER = re.compile(rb"(?i)\d[\d.]*(?:e[-+]?\d+)?|nan|inf")
_NUMBERING = ("start number", "increment")


@dataclass(frozen=True)
class _Item:
    """A line that names the files of the geometry, or of a variable.

    Attributes:
        sets: the number of its time set and that of its file set, as far as it has them.
        files: with stars for a step's number. A complex variable has two.
    """

    kind: str
    sets: list[str]
    name: str
    files: list[str]
    rest: list[str]

    @classmethod
    def of(cls, kind: str, words: list[str]) -> "_Item":
        named, count = " per " in kind, 1 + kind.startswith("complex")
        sets = [*takewhile(str.isdecimal, words[: -(named + count)])]
        name, *words = words[len(sets) :] if named else ["", *words[len(sets) :]]
        return cls(kind, sets or ["1"] * ("*" in words[0]), name, words[:count], words[count:])

    def line(self) -> str:
        """The item's line, for a folder with the links "near" to the case and "far" to the root."""
        paths = [f"far{one}" if os.path.isabs(one) else f"near/{one}" for one in self.files]
        paths = [f'"{one}"' if " " in one else one for one in paths]
        return " ".join([f"{self.kind}:", *self.sets, self.name, *paths, *self.rest])


@dataclass(frozen=True)
class _TimeSet:
    times: list[float]
    numbers: list[int]  # in the files' names

    @classmethod
    def of(cls, keys: dict[str, list[str]], case: Location) -> "_TimeSet":
        for key in ("time values", "filename numbers"):
            for name in keys.get(f"{key} file", ()):
                keys[key] = as_text(case.beside(name).read()).split()
        count, times = int(keys["number of steps"][0]), [*map(float, keys["time values"])]
        first, step = (int(keys.get(f"filename {one}", "1")[0]) for one in _NUMBERING)
        numbers = [*map(int, keys.get("filename numbers", ()))]
        numbers = numbers or [first + step * i for i in range(len(times))]
        if not count == len(times) == len(numbers):
            raise InputError(f"{case} lists {len(times)} times for {count} steps. Complete it.")
        return cls(times, numbers)


class EnSight(Collection):
    """A case, with the steps of the wanted variables."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location)
        self._type, self._sets, self._file_sets, items = _parsed(location)
        wanted, names = wanted_names(options.variables), {one.name for one in items}
        chosen = {*wanted} if wanted and names >= {*wanted} else names
        self._items = [one for one in items if not one.name or one.name in chosen]
        clocks = {one.name: self._sets[one.sets[0]].times for one in self._items if one.sets}
        geometry: Sequence[float | None] = clocks.pop("") if "" in clocks else [None]
        longest = max(clocks, key=lambda name: len(clocks[name]), default="")
        self.times = clocks.get(longest, geometry)
        if others := [name for name, times in clocks.items() if times != self.times]:
            raise InputError(
                f"{others[0]!r} of {location} is written at other times than {longest!r}. Choose "
                "variables= that have the same times."
            )

    def files(self, index: int) -> list[Location]:
        found = (file for item in self._items for file in self._files_of(item, index))
        return [self.location, *(file for file in found if file.exists())]

    def read(self, index: int, options: ReadOptions) -> Catalog:
        reader = vtk_module("vtkIOEnSight", self.location).vtkGenericEnSightReader()
        with tempfile.TemporaryDirectory() as folder, complaints_raised(self.name(index)):
            os.symlink(self.location.parent.url, f"{folder}/near")
            os.symlink("/", f"{folder}/far")
            Path(folder, "steps.case").write_text("\n".join([*self._renumbered(), ""]), "utf-8")
            reader.SetCaseFileName(f"{folder}/steps.case")
            reader.UpdateTimeStep(index)
        whole = reader.GetOutputDataObject(0)
        for item in self._items:
            if "gold" in self._type and item.name and len(item.sets) < 2:
                self._require_all_values(item, index, whole)
        return catalog_of_parts(self.name(index), blocks(whole), options.variables)

    def _renumbered(self) -> list[str]:
        lines = ["FORMAT", f"type: {self._type}", "GEOMETRY"]
        lines += [one.line() for one in self._items if not one.name]
        lines += ["VARIABLE", *(one.line() for one in self._items if one.name)]
        used = sorted({one.sets[0] for one in self._items if one.sets})
        for key in used:
            own = self._sets[key]
            lines += ["TIME"] * (key == used[0])
            lines += [f"time set: {key}", f"number of steps: {len(own.times)}"]
            if any(one.sets == [key] for one in self._items):
                lines += ["filename numbers:", *map(str, own.numbers)]
            lines += ["time values:", *map(str, self._first_steps(own))]
        return lines + self._file_sets

    def _first_steps(self, own: _TimeSet) -> Any:
        """The step from which each time of a set holds. The geometry may have a set of its own."""
        if own.times == self.times:
            return range(len(own.times))
        return np.searchsorted(np.array(self.times), own.times)

    def _files_of(self, item: _Item, index: int) -> list[Location]:
        number = 0
        if item.sets:
            own = self._sets[item.sets[0]]
            number = own.numbers[max(bisect_right(self._first_steps(own), index) - 1, 0)]
        names = (re.sub(r"\*+", lambda m: f"{number:0{len(m[0])}}", one) for one in item.files)
        return [*map(self.location.beside, names)]

    def _require_all_values(self, item: _Item, index: int, whole: Any) -> None:
        """Refuse a variable's file that is too short. VTK fills what it lacks with zeros."""
        place, file = "cell" if "element" in item.kind else "point", self._files_of(item, index)[0]
        found = (arrays_on(part, place).get(item.name) for _, part in blocks(whole))
        sizes, data = [one.size // len(item.files) for one in found if one is not None], file.read()
        if data[80:84] == b"part" or b"\0" in data[:200]:
            is_whole = len(data) >= 80 + sum(164 + 4 * size for size in sizes)
        else:
            body = re.sub(rb"(?m)^[a-z_]+\d+", b"", data.partition(b"\n")[2])  # such as hexa8
            numbers = _NUMBER.findall(body)
            is_ended = data[-1:].isspace() or len({*map(len, numbers[-2:])}) == 1
            is_whole = is_ended and len(numbers) >= sum(sizes) + len(sizes)  # each part has one
        if not (is_whole or b"partial" in data):
            raise truncated(file)


def _parsed(case: Location) -> tuple[str, dict[str, _TimeSet], list[str], list[_Item]]:
    """The case's type, its time sets, the lines of its file sets, and its items."""
    entries: list[tuple[str, str, list[str]]] = []
    section = ""
    for line in as_text(case.read()).splitlines():
        key, colon, text = line.partition("#")[0].strip().partition(":")
        words = [one.strip('"') for one in re.findall(r'"[^"]*"|\S+', text if colon else key)]
        if colon:
            entries.append((section, " ".join(key.lower().split()), words))
        elif re.fullmatch(r"[A-Z_]+", key):
            section = key
        elif entries:
            entries[-1][2].extend(words)
    kind, sets, file_sets, items = "", list[dict[str, list[str]]](), list[str](), []
    for section, key, words in entries:
        if section == "FORMAT":
            kind = " ".join(words).lower()
        elif section == "TIME":
            sets += [{}] * (key == "time set" or not sets)
            sets[-1][key] = words
        elif section == "FILE":
            file_sets += ["FILE"] * (not file_sets) + [f"{key}: {' '.join(words)}"]
        elif key in ("model", "measured") or re.search(r"per (node|element|measured)", key):
            items.append(_Item.of(key, words))
    times = {one.get("time set", "1")[0]: _TimeSet.of(one, case) for one in sets}
    return kind, times, file_sets, items
