"""A lazy snapshot matrix that knows what its rows mean."""

import bisect
import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from qmdask.base import engine
from qmdask.base.arrays import Array, digest
from qmdask.base.display import Tabular, format_count, format_doubts, format_size, format_time
from qmdask.base.sighting import Sighting
from qmdask.base.timeline import Timeline
from qmdask.errors import InputError, as_tolerant_as_here, doubt, warn
from qmdask.snapshots.formats.catalog import Catalog, Container, examined, reading
from qmdask.snapshots.formats.objects import DaskArray, InMemory, entry_of
from qmdask.snapshots.labels.geometry import fields_of
from qmdask.snapshots.labels.labelling import label
from qmdask.snapshots.labels.layout import Layout, show_shape
from qmdask.snapshots.labels.matching import Picks, check_mesh, match
from qmdask.snapshots.labels.request import Request
from qmdask.snapshots.matrix.patchwork import ArrayRows, Patchwork
from qmdask.snapshots.matrix.tiles import Tile, as_dask, sighting_of, tiles

_CHUNK_BYTES = 2**25  # bounds a task's memory. Below a 32nd of it, a task is not worth its cost.


@dataclass(frozen=True, eq=False, repr=False)
class Snapshots(Tabular):
    """An (n, k) matrix whose columns are snapshots. ``open_snapshots`` makes one.

    Nothing is read until a result is computed. ``snapshots[:, columns]`` picks snapshots by a
    slice, a list of indices or a boolean mask.
    """

    matrix: Patchwork
    layout: Layout
    description: str
    timeline: Timeline
    known_fingerprint: str | None = field(default=None, kw_only=True)  # a staged copy's original
    doubts: tuple[str, ...] | None = field(default=None, kw_only=True)  # None unless strict=False

    @classmethod
    def of(cls, catalog: Catalog, request: Request) -> "Snapshots":
        with reading(catalog.name):
            arrays, layout, timeline = label(catalog, request)
        matrix = Patchwork.of([ArrayRows.of(*array) for array in arrays])
        return cls(matrix, layout, catalog.name, timeline)

    @classmethod
    def joining(cls, parts: Sequence["Snapshots"], layout: Layout | None, kind: str) -> "Snapshots":
        """Join parts in time, in the rows of ``layout`` or else of the first part with names."""
        if layout is None:
            layout = Layout.common([one.layout for one in parts])
            for one in parts:
                check_mesh(one.layout, layout, one.description, same_cells=True)
        others = [one for one in parts if one.layout is not layout and one.layout.coordinates]
        # Positions with a value for every point are as large as the data, so workers compare them.
        large = [one for one in others if one.layout.coordinate_size > _CHUNK_BYTES // 32]
        matrices = [one.conformed(layout, compare=not large).matrix for one in parts]
        if large:
            compare = as_tolerant_as_here(functools.partial(_compare, layout.loaded()))
            engine.spread(compare, [(one.layout, one.description) for one in others], "compare")
        first, last = parts[0].description, parts[-1].description
        span = f"such as {first}" if first == last else f"{first} to {last}"
        description = f"{len(parts)} {kind}, {span}"
        if len(units := sorted({one.timeline.units or "" for one in parts} - {""})) > 1:
            doubt(f"The times of {description} are in {units[0]} and {units[1]}. Convert them.")
        timeline = Timeline.joining([one.timeline for one in parts])
        return cls(Patchwork.joining(matrices), layout, description, timeline)

    @classmethod
    def of_runs(cls, runs: Sequence["Snapshots"], layout: Layout | None) -> "Snapshots":
        """Join parts that are each a run, whatever their times. Single snapshots stay a list."""
        if any(one.shape[1] > 1 for one in runs):
            runs = [replace(one, timeline=one.timeline.in_runs()) for one in runs]
        return cls.joining(runs, layout, "runs")

    @property
    def shape(self) -> tuple[int, int]:
        """(n, k): points of all variables, and snapshots."""
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """float32, float64, complex64 or complex128. Integers count as the float that fits."""
        return self.matrix.dtype

    @property
    def times(self) -> Array | None:
        """(k,) the time of each snapshot, or None if the source does not give them all."""
        return copy.copy(self.timeline.times)

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    @property
    def chunk_rows(self) -> int:
        """Rows in one storage chunk, or 1 if any range of rows is as cheap as another."""
        return self.matrix.chunk_rows

    def split(self) -> tuple["Snapshots", "Snapshots", "Snapshots"]:
        """Training, validation and test snapshots: columns 0, 2, 4, …; 1, 5, …; and 3, 7, ….

        Raises:
            InputError: there are fewer than four snapshots.
        """
        if self.shape[1] < 4:
            raise InputError(
                f"Splitting needs 4 snapshots or more, and {self.description} has {self.shape[1]}."
            )
        return self[:, ::2], self[:, 1::4], self[:, 3::4]

    def __getitem__(self, key: Any) -> "Snapshots":
        rows, columns = key if isinstance(key, tuple) and len(key) == 2 else (None, None)
        if not isinstance(rows, slice) or rows != slice(None):
            raise InputError(
                "Snapshots can be picked by column only, as in snapshots[:, :100]. For some of "
                "the rows, slice to_dask() or to_xarray()."
            )
        try:
            chosen = np.arange(self.shape[1])[columns]
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"Cannot pick from {self.shape[1]} snapshots: {error}.") from None
        if chosen.size == 0 or chosen.ndim > 1:
            raise InputError(f"Pick one or more of the {self.shape[1]} snapshots, not {columns}.")
        chosen = chosen.ravel()
        matrix, timeline = self.matrix.select(chosen), self.timeline[chosen]
        return Snapshots(matrix, self.layout, self.description, timeline, doubts=self.doubts)

    def blocks(self, spans: Sequence[slice]) -> list[Tile]:
        """The (rows, k) block of each range of rows, to hand to a task."""
        ranges = (range(self.shape[0])[span] for span in spans)
        everything = slice(None)
        return tiles(self.matrix, [(slice(r.start, r.start + len(r)), everything) for r in ranges])

    def read_rows(self, rows: Array) -> Array:
        """Read some rows into a (len(rows), k) array, from only the stretches that hold them."""
        unique, order = np.unique(rows, return_inverse=True)
        room = _CHUNK_BYTES // self.dtype.itemsize
        # Rows within 2¹⁶ values of each other share a task, so that near ones are one read.
        height = self.chunk_rows * max(1, 2**16 // (self.chunk_rows * self.shape[1]))
        groups = np.split(unique, np.flatnonzero(np.diff(unique // height)) + 1)
        width = self.matrix.chunk_columns * max(1, room // (height * self.matrix.chunk_columns))
        spans = [slice(i, min(i + width, self.shape[1])) for i in range(0, self.shape[1], width)]
        cells = list(itertools.product(groups, spans))
        found = tiles(self.matrix, [(slice(one[0], one[-1] + 1), span) for one, span in cells])
        pairs = zip(found, cells, strict=True)
        picks = [engine.task("read", _pick, tile, one - one[0]) for tile, (one, _) in pairs]
        parts = engine.compute(picks, "read rows")
        grid = [parts[i : i + len(spans)] for i in range(0, len(parts), len(spans))]
        return np.block(grid)[order]

    def to_dask(self) -> da.Array:
        """The (n, k) matrix, in chunks that follow those of the source."""
        room = _CHUNK_BYTES // self.dtype.itemsize
        band, width = self.chunk_rows, self.matrix.chunk_columns
        height = min(self.shape[0], band * max(1, room // (band * width)))
        if height * width < room // 32:  # too little work for a task
            width *= room // 32 // (height * width)
        return as_dask(self.matrix, height, width)

    def to_xarray(self) -> xr.Dataset:
        """The snapshots as lazy fields, with their dimensions, positions, times and units."""
        fields, time = fields_of(self.layout, self.to_dask()), self.layout.time
        if self.times is None:
            return fields
        if time != "snapshot" or "time" in fields.variables or "time" in fields.dims:
            return fields.assign_coords({time: self.timeline.dates()})
        return fields.assign_coords(time=(time, self.timeline.dates())).set_xindex("time")

    def fingerprint(self) -> str:
        """A digest that changes with the input, or with the choice of variables and columns."""
        if self.known_fingerprint:
            return self.known_fingerprint
        matrix, mesh, times = self.matrix, self.layout.mesh, self.timeline.to_record().arrays
        fields = [(one.name, one.shape, one.dims) for one in self.layout.fields]
        stamps = dict(zip(matrix.containers, examined(matrix.containers, _stamp), strict=True))
        parts = [(stamps[part.entry.container], *part.view()) for part in matrix.parts]
        labels = fields, self.dtype.name, mesh and mesh.checksums, *times.values()
        return digest(np.asarray(matrix.columns, "<i8"), parts, *labels)

    def access_check(self) -> Callable[[], None]:
        """A small function that raises on a worker which lacks a sample of the files."""
        found = [one for one in self.matrix.containers if not isinstance(one, InMemory)]
        places = np.unique(np.linspace(0, len(found) - 1, min(len(found), 8)).astype(int))
        sample = [found[i] for i in places]
        stored = [one for one in sample if not isinstance(one, DaskArray)]
        return functools.partial(_check, sighting_of(sample), stored)

    def conformed(self, layout: Layout, compare: bool = True) -> "Snapshots":
        """These snapshots in the rows of ``layout``, or an error that says what does not fit."""
        if layout is self.layout:
            return self
        picks = match(self.layout, layout, self.description)
        if compare and picks:
            layout.check_coordinates(self.layout.coordinates, self.description)
        return self.restacked(layout, picks)

    def restacked(self, layout: Layout, picks: Picks | None) -> "Snapshots":
        plan = [(one.rows, one.shape, order) for one, order in picks or ()]
        matrix = self.matrix.restacked(plan) if plan else self.matrix
        if matrix is None:  # with an array for each field, their axes can be transposed
            dataset, fields = self.layout.to_dataset(self.to_dask()), self.layout.fields
            arrays = [
                ArrayRows.of(entry_of(dataset[f.label].data), (f.time_position,)) for f in fields
            ]
            return replace(self, matrix=Patchwork.of(arrays)).restacked(layout, picks)
        if any(one.is_complex for one in layout.fields):
            matrix = replace(matrix, dtype=np.result_type(matrix.dtype, np.complex64))
        return replace(self, layout=layout, matrix=matrix, known_fingerprint=None)

    def in_pieces(self, groups: Sequence[int], numbers: Sequence[float] | None) -> "Snapshots":
        """Mark the single steps of each group, such as a case, as one piece of the timeline.

        Args:
            numbers: what their source numbers the steps by, if anything.
        """
        if self.shape[1] > len(groups):
            return self
        steps = None if numbers is None else np.array(numbers, float)
        timeline = replace(self.timeline, pieces=np.array(groups), numbers=steps)
        return replace(self, timeline=timeline)

    def name_of(self, column: int) -> str:
        """The file, store or case that holds a snapshot. Empty for an array in memory."""
        return str(self.matrix.container_of(column).location or "")

    def name_of_run(self, column: int) -> str:
        """The run of a snapshot, by its number and any file that it is in."""
        number, file = self.timeline.run_numbers[column], self.name_of(column)
        return f"run {number} ({file})" if file else f"run {number}"

    def despite(self, doubts: Iterable[str]) -> "Snapshots":
        """A copy that records these doubts about the data, and only warns of any later ones."""
        known = tuple(dict.fromkeys([*(self.doubts or ()), *doubts]))
        return replace(self, matrix=replace(self.matrix, strict=False), doubts=known)

    def written(self) -> "Snapshots":
        """These snapshots without any at the end that were never written.

        A solver that makes its file in advance, and then stops early, leaves those as zeros.
        """
        k, squares = self.shape[1], self.matrix.squares
        if not self.matrix.parts[0].entry.preallocated or k < 2 or any(squares(k - 1)):
            return self
        stop = bisect.bisect(range(k), False, key=lambda column: not any(squares(column)))
        if not (stop and is_abrupt(sum(squares(stop - 1)), sum(squares(stop // 2)))):
            return self
        warn(
            f"{self.description} is wholly zero or missing from snapshot {stop} on, as if it had "
            "never been written there. Those snapshots are left out."
        )
        return self[:, :stop]

    def _table(self) -> tuple[str, dict[str, object]]:
        n, k = self.shape
        rows: dict[str, object] = {
            "source": self.description,
            "matrix": f"{n:,} rows × {k:,} snapshots, {self.dtype}, {format_size(self.nbytes)}",
        }
        counts = {"run": len(self.timeline.run_starts)} if self.timeline.marks_runs else {}
        counts |= {"step": k, "part": self.layout.parts}
        rows["holds"] = ", ".join(format_count(count, kind) for kind, count in counts.items())
        for one in () if self.layout.is_plain else self.layout.fields:
            units = f" in {one.attrs['units']}" if "units" in one.attrs else ""
            rows[f"variable {one.name!r}"] = show_shape(one.dims, one.shape) + units
        if mesh := self.layout.mesh:
            cells = "" if mesh.is_scattered else f", {mesh.count('cell'):,} cells"
            rows["mesh"] = f"{mesh.count('point'):,} points{cells}"
        if self.times is not None:
            rows["times"] = f"{format_time(self.times.min())} to {format_time(self.times.max())}"
        if self.doubts is not None:
            rows["doubtful"] = format_doubts(self.doubts)
        return "Snapshots", rows


def is_abrupt(drop: Any, usual: float) -> Any:
    """Whether a snapshot's squared norm drops by so much that no field has just faded away."""
    return drop > 0.1 * usual


def _pick(tile: Tile, rows: Array) -> Array:
    return tile.read()[rows]


def _compare(layout: Layout, other: tuple[Layout, str]) -> None:
    layout.check_coordinates(other[0].coordinates, other[1])


def _stamp(container: Container) -> str:
    return digest(container.stamp())


def _check(sighting: Sighting, containers: Sequence[Container]) -> None:
    sighting.confirm()
    for container in containers:
        with reading(container):
            container.check()
