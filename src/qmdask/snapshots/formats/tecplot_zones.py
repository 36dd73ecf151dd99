"""One zone of a Tecplot text file, whose numbers must be exactly those that its header lists."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.snapshots.formats.catalog import truncated
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.formats.vocabulary import direction_of, positions_among

_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|\[[^]]*\]|[^\s,]+)')
_SHARED = re.compile(r"\[([^]]*)\](?:\s*=\s*(\d+))?")
_SIZES = ("N", "NODES"), ("E", "ELEMENTS")
# VTK's number for each kind of element, and its corners.
_ELEMENTS = {"LINESEG": (3, 2), "TRIANGLE": (5, 3), "QUADRILATERAL": (9, 4)}
_ELEMENTS |= {"TETRAHEDRON": (10, 4), "BRICK": (12, 8)}


@dataclass(frozen=True, eq=False)
class Zone:
    """The values of each variable, which are NaN where it is ``passive``.

    Attributes:
        cells: (elements, corners) the numbers of their nodes from 0, if the zone has such elements.
    """

    settings: dict[str, str]
    values: dict[str, Array]
    on_cells: set[str]
    passive: set[str]
    cells: Array | None

    @classmethod
    def of(
        cls, header: str, data: list[str], names: list[str], earlier: list["Zone"], file: Location
    ) -> "Zone":
        settings = {key.upper(): one.strip('"').upper() for key, one in _SETTING.findall(header)}
        words, values = _words(data), dict[str, Array]()
        for numbers, source in _SHARED.findall(settings.get("VARSHARELIST", "")):
            owner = earlier[int(source or 0) - 1]
            values |= {name: owner.values[name] for name in _listed(numbers, names)}
        duplicated = settings.get("D", "").strip("()")  # the older way to share
        values |= {one: earlier[-1].values[one] for one in _listed(duplicated, names)}
        passive = {*_listed(settings.get("PASSIVEVARLIST", ""), names)}
        own = [name for name in names if name not in values and name not in passive]

        nodes, count = (int(settings.get(a) or settings.get(b, 0)) for a, b in _SIZES)
        sides = [int(settings.get(axis, 1)) for axis in "IJK"]
        points = nodes or (math.prod(sides) if "I" in settings else len(words) // len(own))
        on_cells = _on_cells(settings.get("VARLOCATION", ""), names)
        cells = count or math.prod(max(side - 1, 1) for side in sides)
        sizes = {name: cells if name in on_cells else points for name in names}
        edges = np.cumsum([0, *(sizes[name] for name in own)])
        shares = settings.get("CONNECTIVITYSHAREZONE") or "0" * ("FECONNECT" in duplicated)
        lists_cells = not shares and settings.get("FILETYPE") != "SOLUTION"
        corners = _ELEMENTS.get(_kind(settings), (0, 0))[1] * lists_cells
        needed = edges[-1] + _connections(settings, count * corners) * lists_cells
        if count and lists_cells and not _kind(settings):  # the kind of element is left open
            sums = (edges[-1] + count * size for _, size in _ELEMENTS.values())
            needed = min(sums, key=lambda one: abs(one - len(words)))
        open_ended = settings.keys() & {"FACENEIGHBORCONNECTIONS", "NUMCONNECTEDBOUNDARYFACES"}
        if not points or len(words) < needed or (len(words) > needed and not open_ended):
            raise truncated(file, f"it has {len(words):,} values in a zone that needs {needed:,}")

        flat = np.array([word.lower().replace("d", "e") for word in words[: edges[-1]]], float)
        # Without DATAPACKING, files with a ZONETYPE hold blocks, and older ones a point a line.
        packing = settings.get("DATAPACKING") or settings.get("F")
        in_blocks = "BLOCK" in packing if packing else "ZONETYPE" in settings or on_cells
        if not (packing or in_blocks):  # unless the lines end with the blocks, and within points
            ends = np.cumsum([len(_words([line])) for line in data])
            in_blocks = {*edges[1:]} <= {*ends} and len(own) not in ends
        in_points = own and not in_blocks
        columns = flat.reshape(points, -1).T if in_points else np.split(flat, edges[1:-1])
        values |= dict(zip(own, columns, strict=False))
        values |= {name: np.full(sizes[name], np.nan) for name in passive}
        elements = earlier[int(shares) - 1].cells if shares else None
        if corners:
            elements = np.array(words[edges[-1] :][: count * corners], int).reshape(count, -1) - 1
        return cls(settings, values, on_cells, passive, elements)

    @property
    def time(self) -> float | None:
        text = self.settings.get("SOLUTIONTIME")
        return float(text.replace("D", "E")) if text else None

    @property
    def strand(self) -> int | None:
        return int(text) if (text := self.settings.get("STRANDID")) else None

    @property
    def form(self) -> object:
        """What a zone has in common with itself at other times."""
        return {name: len(one) for name, one in self.values.items()}

    def mesh(self) -> Mesh | None:
        """The zone's elements, or its ordered grid."""
        columns = {direction_of(name): self.values[name] for name in positions_among(self.values)}
        if len(columns) < 2:
            return None
        zeros = 0 * min(columns.values(), key=len)
        points = np.column_stack([columns.get(axis, zeros) for axis in "xyz"])
        if self.cells is not None:
            return Mesh.of_cells(points, [(_ELEMENTS[_kind(self.settings)][0], self.cells)])
        shape = [int(self.settings.get(axis, 1)) for axis in "KJI"]
        return Mesh.of({"points": points.reshape(*shape, 3)}) if shape[1] > 1 else None


def _kind(settings: dict[str, str]) -> str:
    return (settings.get("ZONETYPE") or settings.get("ET") or "").removeprefix("FE")


def _connections(settings: dict[str, str], corners: int) -> int:
    """How many numbers describe the elements: their corners, or their faces and neighbours."""
    faces, nodes = (int(settings.get(key, 0)) for key in ("FACES", "TOTALNUMFACENODES"))
    return {"POLYGON": 4 * faces, "POLYHEDRON": 3 * faces + nodes}.get(_kind(settings), corners)


def _words(lines: Sequence[str]) -> list[str]:
    words = " ".join(lines).replace(",", " ").split()
    if not any("*" in word for word in words):
        return words
    pairs = (word.rpartition("*") for word in words)  # 3*0.5 stands for three values
    return [value for count, _, value in pairs for _ in range(min(int(count or 1), 10**8))]


def _on_cells(text: str, names: list[str]) -> set[str]:
    """The variables that VARLOCATION puts on cells, by their numbers or by a word for each."""
    if "=" not in text:
        places = zip(names, re.findall(r"[A-Z]+", text), strict=False)
        return {name for name, place in places if place.startswith("CELL")}
    lists = re.findall(r"([-\d,\s]+)\]?\s*=\s*CELL", text)
    return {name for numbers in lists for name in _listed(numbers, names)}


def _listed(text: str, names: list[str]) -> list[str]:
    """The variables in a list such as "[1-3,5]"."""
    ranges = re.findall(r"(\d+)(?:\s*-\s*(\d+))?", text)
    return [names[i] for first, last in ranges for i in range(int(first) - 1, int(last or first))]
