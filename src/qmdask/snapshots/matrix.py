"""A snapshot matrix as a patchwork of stored arrays, and how to read a tile of it."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from qmdask.arrays import Array
from qmdask.snapshots.catalog import PAGE_BYTES, Container, Entry, reading
from qmdask.snapshots.unfolding import Box, boxes, extent

Index: TypeAlias = slice | Array


@dataclass(frozen=True)
class Patch:
    """Where the values of one box go in a tile."""

    axes: tuple[int, ...]  # the transposition to (space..., time...)
    shape: tuple[int, int]  # of the box, as a matrix
    wanted: tuple[slice, Index]  # the rows and columns of that matrix which the tile needs
    place: tuple[slice, Index]

    def cut(self, data: Array) -> Array:
        return data.transpose(self.axes).reshape(self.shape)[self.wanted]


@dataclass(frozen=True)
class Read:
    entry: Entry
    box: Box
    patch: Patch


@dataclass(frozen=True)
class Part:
    """An array seen as a matrix: ``space`` axes number its rows and ``time`` axes its columns."""

    entry: Entry
    space: tuple[int, ...]
    time: tuple[int, ...]  # none for one snapshot, two for a batch of trajectories
    rows: range  # those in use

    @classmethod
    def of(cls, entry: Entry, time: tuple[int, ...]) -> "Part":
        space = tuple(axis for axis in range(len(entry.shape)) if axis not in time)
        size = math.prod(entry.shape[axis] for axis in space)
        return cls(replace(entry, attrs={}, verify=None), space, time, range(size))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.entry.shape[axis] for axis in self.space)

    @property
    def steps(self) -> tuple[int, ...]:
        return tuple(self.entry.shape[axis] for axis in self.time) or (1,)

    @property
    def chunk_steps(self) -> tuple[int, ...]:
        return tuple(self.entry.chunks[axis] for axis in self.time) or (1,)

    @property
    def chunk_rows(self) -> int:
        """The height of a band of rows that cuts through no chunk."""
        sides = [self.entry.chunks[axis] for axis in self.space]
        first = next((i for i, side in enumerate(sides) if side > 1), None)
        rows = 1 if first is None else sides[first] * math.prod(self.shape[first + 1 :])
        in_a_page = self.entry.contiguous and rows * self.entry.stored_dtype.itemsize <= PAGE_BYTES
        return 1 if in_a_page else min(rows, len(self.rows))

    def reads(self, columns: Array, top: int, places: Array) -> Iterator[Read]:
        """Plan to bring ``columns`` to a tile's columns ``places``, from its row ``top`` down."""
        # Reading a few rows too many turns ragged ends, which share chunks, into one box.
        slabs = (math.prod(self.shape[i:]) for i in range(1, len(self.shape)))
        slab = next((slab for slab in slabs if 4 * slab <= len(self.rows)), 1)
        start, stop = self.rows.start // slab * slab, -(-self.rows.stop // slab) * slab
        axes = (*self.space, *self.time)
        for times, inside, wanted in self._times(columns):
            row = start
            for points in boxes(self.shape, start, stop):
                height = math.prod(extent(points))
                first, last = max(row, self.rows.start), min(row + height, self.rows.stop)
                down = top - self.rows.start
                patch = Patch(
                    axes,
                    (height, math.prod(extent(times))),
                    wanted=(slice(first - row, last - row), as_index(wanted)),
                    place=(slice(first + down, last + down), as_index(places[inside])),
                )
                sides = dict(zip(axes, (*points, *times), strict=False))
                yield Read(self.entry, tuple(sides[axis] for axis in sorted(sides)), patch)
                row += height

    def _times(self, columns: Array) -> Iterator[tuple[Box, Array, Array]]:
        """Boxes in time that cover ``columns``: which ones each holds, and where in it."""
        indices = np.unravel_index(columns, self.steps)
        for box in itertools.product(*map(_cover, indices, self.chunk_steps)):
            pairs = list(zip(indices, box, strict=True))
            inside = np.all([(side.start <= i) & (i < side.stop) for i, side in pairs], axis=0)
            if inside.any():
                local = [(i[inside] - side.start) // side.step for i, side in pairs]
                yield box, inside, np.asarray(np.ravel_multi_index(local, extent(box)))


Run: TypeAlias = tuple[Part, ...]  # consecutive snapshots: parts that stack to all n rows


@dataclass(frozen=True, eq=False)
class Matrix:
    """Chosen columns of runs that stand side by side."""

    runs: tuple[Run, ...]
    columns: range | Array
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, parts: Sequence[Part]) -> "Matrix":
        dtype = np.result_type(*(part.entry.dtype for part in parts))
        return cls((tuple(parts),), range(math.prod(parts[0].steps)), dtype)

    @classmethod
    def joining(cls, matrices: Sequence["Matrix"]) -> "Matrix":
        columns, start = [], 0
        for matrix in matrices:
            columns.append(np.asarray(matrix.columns) + start)
            start += matrix._starts()[-1]
        runs = tuple(run for matrix in matrices for run in matrix.runs)
        dtype = np.result_type(*{matrix.dtype for matrix in matrices})
        return cls(runs, _compact(np.concatenate(columns)), dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(len(part.rows) for part in self.runs[0]), len(self.columns)

    @property
    def parts(self) -> list[Part]:
        return [part for run in self.runs for part in run]

    @property
    def containers(self) -> list[Container]:
        return list(dict.fromkeys(part.entry.container for part in self.parts))

    @property
    def chunk_rows(self) -> int:
        if any(container.parsed for container in self.containers):
            return self.shape[0]
        return max(part.chunk_rows for part in self.parts)

    @property
    def chunk_columns(self) -> int:
        """The most consecutive columns that have to be read together."""
        widest = 1
        for run, columns, _ in self._by_run(np.asarray(self.columns)):
            for part in run:
                # A chunk that spans trajectories ties all of their steps together.
                batch, *steps = part.chunk_steps
                width = batch if not steps else steps[0] if batch == 1 else batch * part.steps[1]
                widest = max(widest, int(np.bincount(columns // width).max()))
        return widest

    def select(self, index: Index) -> "Matrix":
        return replace(self, columns=_compact(np.asarray(self.columns)[index]))

    def reads(self, rows: slice, columns: slice) -> Iterator[Read]:
        for run, local, places in self._by_run(np.asarray(self.columns[columns])):
            top = 0
            for part in window(run, rows):
                yield from part.reads(local, top, places)
                top += len(part.rows)

    def read(self, rows: slice, columns: slice) -> Array:
        shape = rows.stop - rows.start, len(self.columns[columns])
        return assemble(fetch(self.reads(rows, columns)), shape, self.dtype)

    def _starts(self) -> Array:
        return np.cumsum([0, *(math.prod(run[0].steps) for run in self.runs)])

    def _by_run(self, columns: Array) -> Iterator[tuple[Run, Array, Array]]:
        """Each run in use, its own numbers for the columns, and their places in ``columns``."""
        starts = self._starts()
        owners = np.searchsorted(starts, columns, side="right") - 1
        for i in np.unique(owners):
            places = np.flatnonzero(owners == i)
            yield self.runs[i], columns[places] - starts[i], places


def window(run: Run, rows: slice) -> list[Part]:
    """The parts that make up some rows of a run."""
    parts, top = [], 0
    for part in run:
        if inside := part.rows[max(rows.start - top, 0) : max(rows.stop - top, 0)]:
            parts.append(replace(part, rows=inside))
        top += len(part.rows)
    return parts


def fetch(reads: Iterable[Read]) -> Iterator[tuple[Patch, Array]]:
    """Carry out reads, opening each container once for all that follow one another."""
    for container, group in itertools.groupby(reads, lambda read: read.entry.container):
        with reading(container), container.open() as opened:
            for read in group:
                data = read.entry.packing.unpack(read.entry.read(opened, read.box))
                yield read.patch, data if container.fresh else read_only(data)


def read_only(data: Array) -> Array:
    view = data.view()
    view.flags.writeable = False
    return view


def assemble(
    patches: Iterable[tuple[Patch, Array]], shape: tuple[int, int], dtype: np.dtype[Any]
) -> Array:
    """Put a tile together. One that was read in one piece is not copied."""
    tile = None
    for patch, data in patches:
        piece = patch.cut(data)
        if piece.shape == shape and isinstance(patch.place[1], slice):
            tile = piece.astype(dtype, copy=False)
            continue
        if tile is None:
            by_rows = piece.shape[1] > 1 and piece.strides[0] > piece.strides[1]
            tile = np.empty(shape, dtype, order="C" if by_rows else "F")
        tile[patch.place] = piece
    return np.empty(shape, dtype) if tile is None else tile


def as_index(indices: Array) -> Index:
    """A slice where one will do, since slicing makes no copy."""
    compact = _compact(indices)
    return (
        slice(compact.start, compact.stop, compact.step) if isinstance(compact, range) else compact
    )


def _compact(indices: Array) -> range | Array:
    if len(indices) == 0:
        return range(0)
    step = int(indices[1] - indices[0]) if len(indices) > 1 else 1
    if step > 0 and (np.diff(indices) == step).all():
        return range(int(indices[0]), int(indices[-1]) + 1, step)
    return indices


def _cover(indices: Array, chunk: int) -> list[slice]:
    """Slices that hold ``indices``, skipping only gaps that are wide enough to save reading."""
    indices = np.unique(indices)
    if isinstance(even := as_index(indices), slice) and even.step >= chunk:
        return [even]
    stretches = np.split(indices, np.flatnonzero(np.diff(indices) > chunk) + 1)
    return [slice(int(one[0]), int(one[-1]) + 1, 1) for one in stretches]
