"""The coarsest level of an AMReX plotfile, as AMR-Wind writes them: a folder for each step.

A level's cells lie in boxes. The data of a box, a FAB, is a line of text and then each variable's
values, with x running fastest. VTK's reader neither tells where those lie nor checks their length.
"""

import functools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.boxes import Box
from qmdask.base.location import Location
from qmdask.base.text import as_text
from qmdask.errors import InputError, warn
from qmdask.snapshots.formats.catalog import Catalog, Entry, File, ReadOptions, truncated
from qmdask.snapshots.formats.mesh import AXES, Mesh
from qmdask.snapshots.formats.steps import catalog_of
from qmdask.snapshots.formats.stretches import Stretch

_BOX = re.compile(r"\(\(([-\d,]+)\) \(([-\d,]+)\) \([01,]+\)\)")
_FAB = re.compile(r"FAB \(\(8, \((?:64 11|32 8) [ \d]+\)\),\(\d, \(([ \d]+)\)\)\)(.*) (\d+)\n")
_TYPES = {"8 7 6 5 4 3 2 1": "<f8", "1 2 3 4 5 6 7 8": ">f8", "4 3 2 1": "<f4", "1 2 3 4": ">f4"}
_LONGEST_LINE = 256


@dataclass(frozen=True)
class _Header:
    """What a plotfile says of itself and of level 0.

    Attributes:
        system: 0 for Cartesian coordinates, 1 for (r, z) and 2 for spherical ones.
        domain: as in `_corners`.
    """

    names: list[str]
    time: float
    is_refined: bool
    system: int
    edges: list[Array]
    domain: Array
    boxes_file: Location

    @classmethod
    def of(cls, plotfile: Location) -> "_Header":
        version, *lines = map(str.strip, as_text((plotfile / "Header").read()).splitlines())
        if not re.fullmatch(r"(HyperCLaw|NavierStokes)-V1\.\d", version):
            raise InputError(
                f"{plotfile} is no AMReX plotfile: its Header begins with {version[:40]!r}. If it "
                "is a checkpoint, give the run's plotfiles instead, as in 'plt*'."
            )
        count = int(lines.pop(0))
        names = [f"cell/{name}" if name in AXES else name for name in lines[:count]]
        _, time, finest, low, high, _, domains, _, *rest = lines[count:]
        domain, coordinates = _corners(domains)[0], rest[1 + int(finest)]
        ends = zip(low.split(), high.split(), (domain[1] - domain[0])[::-1], strict=True)
        edges = [np.linspace(float(start), float(stop), cells + 1) for start, stop, cells in ends]
        # ERF and REMORA list further arrays after that of the cells, such as the nodes' heights.
        boxes, *_ = (plotfile / f"{line}_H" for line in rest if line.startswith("Level_0/"))
        return cls(names, float(time), finest != "0", int(coordinates), edges, domain, boxes)


@dataclass(frozen=True)
class _Fab:
    """The values of one box, from the byte ``offset`` on. ``corners`` includes any ghost cells."""

    file: Location
    offset: int
    dtype: np.dtype[Any]
    corners: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.corners[1] - self.corners[0]).tolist())

    def start(self, variable: int) -> int:
        return self.offset + variable * math.prod(self.shape) * self.dtype.itemsize

    def stretch(self, variable: int) -> Stretch:
        return Stretch.of(self.file, self.start(variable), math.prod(self.shape), self.dtype)

    def layers(self, variable: int, first: int, stop: int) -> Array:
        """One variable's values from ``first`` to ``stop`` along the slowest axis."""
        size = math.prod(self.shape[1:]) * self.dtype.itemsize
        start, nbytes = self.start(variable) + first * size, (stop - first) * size
        with self.file.open_part(start, start + nbytes) as file:
            return np.frombuffer(file.read(nbytes), self.dtype).reshape(-1, *self.shape[1:])


class _Level:
    """Where the boxes of level 0 lie.

    Attributes:
        corners: of the boxes, as in `_corners`, counted from the first cell of the domain.
    """

    def __init__(self, header: _Header) -> None:
        file, (self._origin, end) = header.boxes_file, header.domain
        self._folder, self._variables, text = file.parent, len(header.names), as_text(file.read())
        if (version := text.split(maxsplit=1)[0]) != "1":
            raise InputError(
                f"{file} has version {version}, whose boxes have no headers to check. Write the "
                "plotfile with vismf.headerversion = 1, or read it with yt in a reader=."
            )
        self.shape = tuple((end - self._origin).tolist())
        self.corners = _corners(text) - self._origin
        self.sides = self.corners[:, 1] - self.corners[:, 0]
        self._places = re.findall(r"FabOnDisk: (\S+) (\d+)\n", text)
        inside = self.corners.min() >= 0 and (self.corners <= self.shape).all()
        cells = self.sides.prod(axis=1).sum()  # the boxes of a level never overlap
        if not inside or cells != math.prod(self.shape) or len(self._places) != len(self.corners):
            raise truncated(file, f"its boxes do not make up the {self.shape[::-1]} cells")

    def fab(self, box: int) -> _Fab:
        """A box's FAB, checked against the list of boxes and against the size of its file."""
        file, offset = self._folder / self._places[box][0], int(self._places[box][1])
        with file.open_part(offset, offset + _LONGEST_LINE) as opened:
            line = _FAB.match(as_text(opened.readline(_LONGEST_LINE)))
        if line and line[1] in _TYPES and int(line[3]) == self._variables:
            corners = _corners(line[2])[0] - self._origin
            fab = _Fab(file, offset + line.end(), np.dtype(_TYPES[line[1]]), corners)
            below, above = self.corners[box, 0] - corners[0], corners[1] - self.corners[box, 1]
            is_box = (below == above).all() and below.min() >= 0  # with equal ghosts on both sides
            if is_box and file.size() >= fab.start(self._variables):
                return fab
        raise truncated(file, f"it lacks the box that its level's list puts at byte {offset:,}")

    def slabs(self) -> list[_Fab]:
        """The FABs in the order of the cells, if each is a run of them on a disk. Else none."""
        if not (self._folder.is_local and (self.sides[:, 1:] == self.shape[1:]).all()):
            return []
        order = np.argsort(self.corners[:, 0, 0]).tolist()
        fabs = [self.fab(box) for box in order]
        return fabs if np.array_equal([fab.corners for fab in fabs], self.corners[order]) else []


@dataclass(frozen=True)
class _Variable:
    level: _Level
    number: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, box: Box) -> Array:
        start, stop = np.transpose([(side.start, side.stop) for side in box])
        lows = np.maximum(self.level.corners[:, 0], start)
        highs = np.minimum(self.level.corners[:, 1], stop)
        out = np.empty(stop - start, self.dtype)
        for i in np.flatnonzero((lows < highs).all(axis=1)).tolist():
            fab = self.level.fab(i)
            low, high = lows[i] - fab.corners[0], highs[i] - fab.corners[0]
            values = fab.layers(self.number, low[0], high[0])[:, *map(slice, low[1:], high[1:])]
            out[*map(slice, lows[i] - start, highs[i] - start)] = values
        return out[*(slice(None, None, side.step) for side in box)]


def is_plotfile(location: Location) -> bool:
    """Either of two files will do, so that a step which lacks the other is refused by name."""
    marks = location / "Header", location / "Level_0/Cell_H"
    return (location / "Level_0").is_folder() and any(one.exists() for one in marks)


def is_header(location: Location) -> bool:
    return location.name == "Header" and is_plotfile(location.parent)


def is_set_aside(location: Location) -> bool:
    """Whether this is a plotfile that a restart has replaced, or that was never finished."""
    return bool(re.search(r"\d\.(old|temp|bak)\b", location.name)) and is_plotfile(location)


def is_step_of_run(location: Location) -> bool:
    """Whether this is a plotfile, and neither a checkpoint nor set aside."""
    if is_set_aside(location) or not is_plotfile(location):
        return False
    header = location / "Header"
    return not (header.exists() and header.read().lower().startswith(b"checkpoint"))


def scan_plotfile(location: Location, options: ReadOptions) -> Catalog:
    header = _Header.of(location)
    # The warning names the run and not the step, so that a series shows it once.
    if header.is_refined:
        warn(
            f"The plotfiles in {location.parent} are refined. Only level 0 is read, which covers "
            "the whole domain with the coarsest cells."
        )
    lines = dict(zip("xyz", [*header.edges, np.zeros(1), np.zeros(1)], strict=False))
    mesh = Mesh.of(lines | ({"radial": np.array([0, header.system])} if header.system else {}))
    file = File(location, _open, functools.partial(scan_plotfile, options=options))
    level = _Level(header)
    slabs, dims = level.slabs(), tuple(mesh.sizes("cell"))

    def entry(name: str, variable: _Variable) -> Entry:
        chunks = None if slabs else level.sides.max(axis=0).tolist()
        raw = tuple(fab.stretch(variable.number) for fab in slabs)
        return file.entry(name, variable, chunks, dims=dims, raw=raw)

    labels = catalog_of(str(location), mesh, {}, header.time)
    fields = {name: entry(name, one) for name, one in _variables(header, level).items()}
    return replace(labels, entries={**labels.entries, **fields}, read_whole=False)


@contextmanager
def _open(plotfile: Location) -> Iterator[dict[str, _Variable]]:
    header = _Header.of(plotfile)
    yield _variables(header, _Level(header))


def _variables(header: _Header, level: _Level) -> dict[str, _Variable]:
    dtype = level.fab(0).dtype
    return {name: _Variable(level, i, level.shape, dtype) for i, name in enumerate(header.names)}


def _corners(text: str) -> Array:
    """(boxes, 2, axes) the first cell of each box in a text and the one past its last, z first."""
    listed = [[low.split(","), high.split(",")] for low, high in _BOX.findall(text)]
    return np.array(listed, int)[..., ::-1] + [[0], [1]]
