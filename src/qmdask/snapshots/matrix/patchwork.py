"""A snapshot matrix as a patchwork of stored arrays, and how to read a tile of it."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from qmdask.base import buffers
from qmdask.base.arrays import Array
from qmdask.base.boxes import Box, boxes, extent
from qmdask.base.raw_files import for_data_of
from qmdask.errors import tolerant
from qmdask.snapshots.formats.catalog import PAGE_BYTES, Container, Entry, reading
from qmdask.snapshots.formats.stretches import Stretch, cut, read_columns
from qmdask.snapshots.formats.unpacking import Unpacking

Index: TypeAlias = slice | Array

FEW_STEPS = 8  # in each file of a series, below which opening the files is most of a read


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
class ArrayRows:
    """An array seen as a matrix: ``space`` axes number its rows and ``time`` axes its columns."""

    entry: Entry
    space: tuple[int, ...]
    time: tuple[int, ...]  # none for one snapshot, two for a batch of trajectories
    rows: range  # those in use

    @classmethod
    def of(cls, entry: Entry, time: tuple[int, ...]) -> "ArrayRows":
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

    def view(self) -> tuple[object, ...]:
        """JSON values that say which values of its container these are."""
        entry, rows = self.entry, (self.rows.start, self.rows.stop)
        return entry.key, entry.shape, astuple(entry.unpacking), self.space, self.time, rows

    def stretches(self, column: int) -> list[Stretch]:
        """Where the rows of a column lie, if they follow one another in a file. Otherwise none."""
        axes = [axis for axis in (*self.time, *self.space) if self.entry.shape[axis] > 1]
        if axes != sorted(axes):
            return []
        first, unpacking = column * math.prod(self.shape), self.entry.unpacking
        found = cut(self.entry.raw, first + self.rows.start, first + self.rows.stop)
        if unpacking == Unpacking():
            return list(found)
        return [Stretch(*one[:-1], unpacking) for one in found]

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
                    wanted=(slice(first - row, last - row), _as_index(wanted)),
                    place=(slice(first + down, last + down), _as_index(places[inside])),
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


Stack: TypeAlias = tuple[ArrayRows, ...]  # consecutive snapshots: parts that stack to all n rows


@dataclass(frozen=True, eq=False)
class Patchwork:
    """A lazy matrix: the chosen ``columns`` of stacks of arrays, which stand side by side.

    Attributes:
        strict: whether a `doubt` that only reading brings up is an error.
    """

    stacks: tuple[Stack, ...]
    columns: range | Array
    dtype: np.dtype[Any]
    strict: bool = True

    @classmethod
    def of(cls, parts: Sequence[ArrayRows]) -> "Patchwork":
        dtype = np.result_type(*(part.entry.dtype for part in parts))
        return cls((tuple(parts),), range(_width(parts)), dtype)

    @classmethod
    def joining(cls, matrices: Sequence["Patchwork"]) -> "Patchwork":
        columns, start = [], 0
        for matrix in matrices:
            columns.append(np.asarray(matrix.columns) + start)
            start += sum(map(_width, matrix.stacks))
        stacks = tuple(stack for matrix in matrices for stack in matrix.stacks)
        dtype = np.result_type(*{matrix.dtype for matrix in matrices})
        return cls(stacks, _compact(np.concatenate(columns)), dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(len(part.rows) for part in self.stacks[0]), len(self.columns)

    @property
    def has_time_axis(self) -> bool:
        return bool(self.stacks[0][0].time)

    @property
    def parts(self) -> list[ArrayRows]:
        return [part for stack in self.stacks for part in stack]

    @property
    def containers(self) -> list[Container]:
        return list(dict.fromkeys(part.entry.container for part in self.parts))

    def container_of(self, column: int) -> Container:
        [(stack, _, _)] = self._by_stack(np.array([self.columns[column]]))
        return stack[0].entry.container

    @property
    def chunk_rows(self) -> int:
        if any(container.read_whole for container in self.containers):
            return self.shape[0]
        return max(part.chunk_rows for part in self.parts)

    @property
    def chunk_columns(self) -> int:
        """The most consecutive columns that have to be read together."""
        widest = 1
        for stack, columns, _ in self._by_stack(np.asarray(self.columns)):
            for part in stack:
                # A chunk that spans trajectories ties all of their steps together.
                batch, *steps = part.chunk_steps
                width = batch if not steps else steps[0] if batch == 1 else batch * part.steps[1]
                widest = max(widest, int(np.bincount(columns // width).max()))
        return widest

    @cached_property
    def stretches(self) -> list[list[Stretch]]:
        """Where each column lies, in a series whose files all tell. Otherwise none."""
        if len(self.columns) >= FEW_STEPS * len(self.stacks):
            return []
        found: list[list[Stretch]] = [[] for _ in self.columns]
        for stack, columns, places in self._by_stack(np.asarray(self.columns)):
            pairs = zip(columns, places, strict=True)
            for part, (column, place) in itertools.product(stack, pairs):
                if not (stretches := part.stretches(int(column))):
                    return []
                found[place] += stretches
        return found

    def select(self, index: Index) -> "Patchwork":
        return replace(self, columns=_compact(np.asarray(self.columns)[index]))

    def restacked(
        self, picks: Sequence[tuple[slice, tuple[int, ...], tuple[int, ...]]]
    ) -> "Patchwork | None":
        """Stack anew the fields with these rows and shapes, each with its axes transposed.

        None if that would transpose a field that is no array of its own.
        """
        stacks = []
        for stack in self.stacks:
            parts: list[ArrayRows] = []
            for rows, shape, order in picks:
                first, *_ = inside = _window(stack, rows)
                if order != tuple(range(len(order))):
                    if first.shape != shape or len(first.rows) < math.prod(shape):
                        return None
                    inside = [replace(first, space=tuple(first.space[i] for i in order))]
                parts += inside
            stacks.append(_merged(parts))
        return replace(self, stacks=tuple(stacks))

    def reads(self, rows: slice, columns: slice) -> Iterator[Read]:
        for stack, local, places in self._by_stack(np.asarray(self.columns[columns])):
            top = 0
            for part in _window(stack, rows):
                yield from part.reads(local, top, places)
                top += len(part.rows)

    def read(self, rows: slice, columns: slice) -> Array:
        shape = rows.stop - rows.start, len(self.columns[columns])
        with for_data_of(math.prod(self.shape) * self.dtype.itemsize), tolerant(not self.strict):
            if self.stretches:
                tile = buffers.empty(shape, self.dtype, order="F")
                if read_columns(self.stretches[columns], rows, tile):
                    return tile
            return fill_tile(fetch(self.reads(rows, columns)), shape, self.dtype)

    def squares(self, column: int) -> Iterator[float]:
        """The squared norms of a column's pieces. A few samples come first, as a quick test."""
        n = self.shape[0]
        samples = [slice(top, top + 1) for top in range(0, n, 1 + n // 8)]
        height = max(self.chunk_rows, n // 64, 1024)
        for piece in samples + [slice(top, min(top + height, n)) for top in range(0, n, height)]:
            yield float(np.nansum(np.abs(self.read(piece, slice(column, column + 1))) ** 2.0))

    def _by_stack(self, columns: Array) -> Iterator[tuple[Stack, Array, Array]]:
        """Each stack in use, its own numbers for the columns, and their places in ``columns``."""
        starts = np.cumsum([0, *map(_width, self.stacks)])
        owners = np.searchsorted(starts, columns, side="right") - 1
        for i in np.unique(owners):
            places = np.flatnonzero(owners == i)
            yield self.stacks[i], columns[places] - starts[i], places


def _width(stack: Sequence[ArrayRows]) -> int:
    return math.prod(stack[0].steps)


def _window(stack: Stack, rows: slice) -> list[ArrayRows]:
    """The parts that make up some rows of a stack."""
    parts, top = [], 0
    for part in stack:
        if inside := part.rows[max(rows.start - top, 0) : max(rows.stop - top, 0)]:
            parts.append(replace(part, rows=inside))
        top += len(part.rows)
    return parts


def _merged(parts: Sequence[ArrayRows]) -> Stack:
    """Join neighbouring rows of one array, so that they are still read in one piece."""
    merged = [parts[0]]
    for part in parts[1:]:
        last = merged[-1]
        if last.entry is part.entry and last.rows.stop == part.rows.start:
            merged[-1] = replace(last, rows=range(last.rows.start, part.rows.stop))
        else:
            merged.append(part)
    return tuple(merged)


def fetch(reads: Iterable[Read]) -> Iterator[tuple[Patch, Array]]:
    """Carry out reads, opening each container once for all that follow one another."""
    for container, group in itertools.groupby(reads, lambda read: read.entry.container):
        batch = list(group)
        with reading(container):
            container.confirm({read.entry for read in batch})
            with container.open() as opened:
                for read in batch:
                    data = read.entry.read(opened, read.box)
                    yield read.patch, data if container.gives_copies else read_only(data)


def read_only(data: Array) -> Array:
    view = data.view()
    view.flags.writeable = False
    return view


def fill_tile(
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
            tile = buffers.empty(shape, dtype, order="C" if by_rows else "F")
        tile[patch.place] = piece
    return np.empty(shape, dtype) if tile is None else tile


def _as_index(indices: Array) -> Index:
    """A slice where one will do, since slicing makes no copy."""
    even = _compact(indices)
    return slice(even.start, even.stop, even.step) if isinstance(even, range) else even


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
    if isinstance(even := _as_index(indices), slice) and even.step >= chunk:
        return [even]
    stretches = np.split(indices, np.flatnonzero(np.diff(indices) > chunk) + 1)
    return [slice(int(one[0]), int(one[-1]) + 1, 1) for one in stretches]
