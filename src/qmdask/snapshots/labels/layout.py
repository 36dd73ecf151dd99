"""Which variable and point each row of a snapshot matrix stands for."""

import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from qmdask.base.arrays import Array
from qmdask.base.record import Record
from qmdask.errors import InputError, doubt, warn
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.labels.point_labels import PointLabels

UNNAMED = "state"  # the variable of an array that came without a name


@dataclass(frozen=True)
class Field:
    """One variable. Its points fill ``rows`` in C order over ``dims``, which leave time out."""

    name: str
    rows: slice
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    time_position: int = 0  # where time stood among the source's axes
    is_complex: bool = False
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return label_of(self.name)

    def axes_in(self, dims: Sequence[str], shape: Sequence[int], what: str) -> tuple[int, ...]:
        """The transposition that brings an array with these axes into this field's order."""
        ours, theirs = plain_dims(self.dims, self.shape), plain_dims(dims, shape)
        order = tuple(range(len(shape)))
        fits = are_unnamed(ours) or are_unnamed(theirs)
        if sorted(ours) == sorted(theirs):
            order, fits = tuple(theirs.index(dim) for dim in ours), True
        if not fits or tuple(shape[axis] for axis in order) != self.shape:
            raise InputError(
                f"{what} has shape {show_shape(dims, shape)}, but variable {self.name!r} needs "
                f"{show_shape(self.dims, self.shape)}. Give it the same dimensions and sizes."
            )
        return order


@dataclass(frozen=True, eq=False)
class Layout:
    """The variables that are stacked in a snapshot, with their coordinates.

    Attributes:
        position_digests: digests, as listed and as sorted, of each unchosen array that may hold
            positions. They show reordered points, and are not stored.
        parts: the blocks, zones, regions or ranks that were joined. It is not stored either.
    """

    fields: tuple[Field, ...]
    time: str = "snapshot"
    coordinates: tuple[PointLabels, ...] = ()
    position_digests: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    mesh: Mesh | None = None
    parts: int = 1

    @classmethod
    def stacking(
        cls, fields: Sequence[Field], time: str, coordinates: Sequence[PointLabels] = ()
    ) -> "Layout":
        """Number the rows of ``fields``, and keep the coordinates that describe them."""
        names: dict[tuple[str, int], str] = {}

        def named(dims: Sequence[str], shape: Sequence[int]) -> tuple[str, ...]:
            # A Dataset allows one size for a dimension, so a second size gets a name of its own.
            for dim, size in zip(dims, shape, strict=True):
                names.setdefault((dim, size), f"{dim}_{size}" if dim in names.values() else dim)
            return tuple(names[axis] for axis in zip(dims, shape, strict=True))

        stacked, start = [], 0
        for one in fields:
            rows = slice(start, start := start + math.prod(one.shape))
            stacked.append(replace(one, rows=rows, dims=named(one.dims, one.shape)))
        while time in {*names.values(), *(one.label for one in fields)}:
            time += "_"
        axes, taken, kept = set(names), {time, *(one.label for one in fields)}, []
        for label in coordinates:
            shared = axes & set(zip(label.dims, label.values.shape, strict=True))
            if (shared or not label.dims) and time not in label.dims:
                dims = named(label.dims, label.values.shape)
                name = dims[0] if label.dims == (label.name,) else label.name
                if name not in taken:
                    taken.add(name)
                    kept.append(replace(label, name=name, dims=dims))
        return cls(tuple(stacked), time, tuple(kept))

    @classmethod
    def common(cls, layouts: Sequence["Layout"]) -> "Layout":
        """The first layout that has names, with a field complex if it is so in any of them."""
        layout = next((one for one in layouts if not one.is_plain), layouts[0])
        imaginary = {f.name for one in layouts for f in one.fields if f.is_complex}
        fields = tuple(replace(one, is_complex=one.name in imaginary) for one in layout.fields)
        return layout if fields == layout.fields else replace(layout, fields=fields)

    @property
    def coordinate_size(self) -> int:
        return sum(math.prod(one.values.shape) for one in self.coordinates)

    @property
    def size(self) -> int:
        return self.fields[-1].rows.stop

    @property
    def is_plain(self) -> bool:
        """Whether nothing is known of the rows but their number."""
        first, *others = self.fields
        return not others and first.name == UNNAMED and first.dims == ("dim_0",)

    @property
    def given_names(self) -> tuple[str, ...]:
        """The names of the variables that came with one."""
        return tuple(one.name for one in self.fields if one.name != UNNAMED)

    def bare(self) -> "Layout":
        """This layout without coordinates or mesh, small enough to send with every task."""
        return replace(self, coordinates=(), position_digests={}, mesh=None)

    def loaded(self) -> "Layout":
        """This layout with its coordinates in memory, so that it outlives its source's files."""
        if all(isinstance(one.values, np.ndarray) for one in self.coordinates):
            return self
        coordinates = tuple(replace(one, values=one.array) for one in self.coordinates)
        return replace(self, coordinates=coordinates)

    def within(self, span: slice) -> list[slice]:
        """Each variable's rows within a block: an empty slice for a variable outside it."""
        edges = ((one.rows.start, one.rows.stop) for one in self.fields)
        return [slice(*(max(edge - span.start, 0) for edge in pair)) for pair in edges]

    def field_named(self, name: object) -> Field | None:
        """The field that has this name, or this label in a Dataset."""
        return next((one for one in self.fields if name in (one.name, one.label)), None)

    def variable_numbers(self, rows: Array) -> Array:
        """Which of the fields each of these rows belongs to."""
        return np.searchsorted([one.rows.stop for one in self.fields], rows, side="right")

    def locate(self, row: int) -> str:
        """A row in the user's terms, such as "variable 'u', point (x=3, y=7)"."""
        if self.is_plain:
            return f"row {row}"
        found = next(one for one in self.fields if row < one.rows.stop)
        index = np.unravel_index(row - found.rows.start, found.shape)
        point = index[0] if len(index) == 1 else show_shape(found.dims, index)
        return f"variable {found.name!r}, point {point}"

    def check_coordinates(self, others: Sequence[PointLabels], what: str) -> None:
        """Refuse other points. They may move with their mesh, or by little beside its extent."""
        ours = {one.name: one for one in self.coordinates}
        pairs = [(ours[one.name], one) for one in others if ours.get(one.name, one) is not one]
        if not (shift := sum(first.moved(other, what) for first, other in pairs)):
            return
        numeric = (first.array for first, _ in pairs if first.array.dtype.kind in "iuf")
        if self.mesh or 4 * shift < sum(map(np.nanvar, numeric)):
            # It names no file, so that a long series shows it once.
            return warn("The points move between the snapshots. Each row follows its point.")
        doubt(
            f"The points of {what} lie far from those of the first snapshots, like another part or "
            "another mesh. Join the parts, or interpolate to one mesh."
        )

    def flatten(self, value: Any, *, what: str) -> Array:
        """One number for each row, (n,), from a vector, one field for all, or a field each."""
        if isinstance(value, Mapping):
            pieces = []
            for one in self.fields:
                key = next((key for key in (one.name, one.label) if key in value), None)
                if key is None:
                    raise InputError(
                        f"{what} has no entry for variable {one.name!r}, only for {list(value)}. "
                        "Give one for each variable."
                    )
                pieces.append(self._points(one, value[key], what))
            return np.concatenate(pieces)
        dims = {dim for one in self.fields for dim in one.dims}
        by_name = isinstance(value, xr.DataArray) and set(value.dims) <= dims
        if not by_name and (array := _numbers(value, what)).shape == (self.size,):
            return array
        return np.concatenate([self._points(one, value, what) for one in self.fields])

    def _points(self, target: Field, value: Any, what: str) -> Array:
        array = _numbers(value, what)
        if isinstance(value, xr.DataArray) and array.ndim:
            coordinates = [
                PointLabels(str(name), tuple(map(str, one.dims)), one.variable)
                for name, one in value.coords.items()
            ]
            self.check_coordinates(coordinates, what)
            dims = [str(dim) for dim in value.dims]
            sizes = dict(zip(target.dims, target.shape, strict=True))
            if value.sizes.items() <= sizes.items():  # cos(latitude) serves every longitude
                return xr.Variable(dims, array).set_dims(sizes).values.ravel()
            return array.transpose(target.axes_in(dims, array.shape, what)).ravel()
        size = math.prod(target.shape)
        if array.shape not in (target.shape, (size,), ()):
            raise InputError(
                f"{what} has shape {array.shape}. Give {self.size} values, one for each row, or "
                f"an array of shape {target.shape} for variable {target.name!r}."
            )
        return np.broadcast_to(array.ravel(), size)

    def to_dataset(self, matrix: Any) -> xr.Dataset:
        """Lazy fields from a Dask array (n, k), or (n,) for fields without time."""
        matrix = da.asarray(matrix)
        if matrix.ndim not in (1, 2) or matrix.shape[0] != self.size:
            raise InputError(f"Expected {self.size} rows, not an array of shape {matrix.shape}.")
        variables = {}
        for one in self.fields:
            rows = matrix[one.rows]
            data = _reshape_rows(rows if one.is_complex else rows.real, one.shape)
            dims = list(one.dims)
            if matrix.ndim == 2:
                data = da.moveaxis(data, -1, one.time_position)
                dims.insert(one.time_position, self.time)
            attrs, known = dict(one.attrs), {label.name for label in self.coordinates}
            if attrs.get("grid_mapping") not in known:
                attrs.pop("grid_mapping", None)
            variables[one.label] = xr.Variable(dims, data, attrs)
        coordinates = {
            one.name: xr.Variable(one.dims, one.array, dict(one.attrs)) for one in self.coordinates
        }
        return xr.Dataset(variables, coordinates)

    def require_storable(self, what: str) -> None:
        """Refuse now the names and coordinates that could not be stored after the fit."""
        try:
            json.dumps(self.to_record().attributes, allow_nan=False)
            self.to_dataset(da.empty((self.size, 1), chunks=-1))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The labels of {what} cannot be kept with a model ({error}). Rename or drop the "
                "variable, dimension or coordinate."
            ) from error

    def to_record(self) -> Record:
        """Strict JSON, and the numeric arrays that it names. This is part of the store's format."""
        fields = [
            {
                "name": one.name,
                "dims": list(one.dims),
                "shape": list(one.shape),
                "time_position": one.time_position,
                "complex": one.is_complex,
                "attrs": dict(one.attrs),
            }
            for one in self.fields
        ]
        coordinates, arrays = [], {}
        for i, one in enumerate(self.coordinates):
            entry = {"name": one.name, "dims": list(one.dims), "attrs": dict(one.attrs)}
            values = one.array
            if not one.dims:  # a record's arrays have an axis
                coordinates.append({**entry, "values": values.item(), "dtype": values.dtype.name})
            elif values.dtype.kind in "iuf":
                arrays[f"coordinate_{i}"] = values.astype(values.dtype.newbyteorder("="))
                coordinates.append({**entry, "array": f"coordinate_{i}"})
            else:
                dtype = values.dtype.name if values.dtype.kind in "Mm" else "str"
                text = values.astype(np.int64 if values.dtype.kind == "m" else str).tolist()
                coordinates.append({**entry, "values": text, "dtype": dtype})
        meta: dict[str, Any] = {"time": self.time, "variables": fields, "coordinates": coordinates}
        if self.mesh:
            meta["mesh"] = {name: f"mesh_{name}" for name in self.mesh.arrays}
            arrays |= {f"mesh_{name}": values for name, values in self.mesh.arrays.items()}
        return Record({"layout": meta}, arrays).prefixed("layout_")

    @classmethod
    def from_record(cls, record: Record) -> "Layout":
        """The layout in a record. Arrays that are lazy there stay so."""
        meta, arrays = record.attributes["layout"], record.under("layout_")
        fields, start = [], 0
        for one in meta["variables"]:
            rows = slice(start, start := start + math.prod(one["shape"]))
            axes = tuple(one["shape"]), tuple(one["dims"]), one["time_position"]
            fields.append(Field(one["name"], rows, *axes, one["complex"], one["attrs"]))
        coordinates = []
        for one in meta["coordinates"]:
            held = arrays[one["array"]] if "array" in one else np.array(one["values"], one["dtype"])
            coordinates.append(PointLabels(one["name"], tuple(one["dims"]), held, one["attrs"]))
        stored = {name: np.asarray(arrays[key]) for name, key in meta.get("mesh", {}).items()}
        mesh = Mesh.of(stored) if stored else None
        return cls(tuple(fields), meta["time"], tuple(coordinates), mesh=mesh)


def label_of(name: str) -> str:
    """A name that a Dataset can be saved with: a slash would start a group."""
    return name.strip("/").replace("/", "_")


def plain_dims(dims: Sequence[str], shape: Sequence[int]) -> list[str]:
    """Dimension names without the size that ``Layout.stacking`` adds to tell them apart."""
    return [
        dim if re.fullmatch(r"dim_\d+", dim) else dim.removesuffix(f"_{size}")
        for dim, size in zip(dims, shape, strict=True)
    ]


def show_shape(dims: Sequence[str] | None, shape: Sequence[Any]) -> str:
    if dims is None or are_unnamed(dims):
        return str(tuple(map(int, shape)))
    return f"({', '.join(f'{dim}={size}' for dim, size in zip(dims, shape, strict=True))})"


def are_unnamed(dims: Sequence[str]) -> bool:
    return all(re.fullmatch(r"dim_[\d_]+", dim) for dim in dims)


def _numbers(value: Any, what: str) -> Array:
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise InputError(f"{what} must be an array of numbers: {error}") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{what} must be an array of numbers, not {type(value).__name__}.")
    return np.ma.filled(array.astype(np.result_type(array, np.float64), copy=False), np.nan)


def _reshape_rows(rows: da.Array, shape: tuple[int, ...]) -> da.Array:
    """Reshape (points, ...) to (*shape, ...), in even chunks of about the same size as before.

    Dask's own reshape would merge chunks into whole planes, which need not fit in memory.
    """
    room, sides = max(rows.chunks[0]), []
    for size in reversed(shape):
        sides.append(max(1, min(size, room)))
        room //= size
    grid = da.core.normalize_chunks(tuple(reversed(sides)), shape) if shape else ()
    cells = list(itertools.product(*grid))
    heights = tuple(math.prod(cell) for cell in cells)
    rows = rows.rechunk((heights, *rows.chunksize[1:]), method="tasks")
    name = f"unfold-{tokenize(rows.name, shape)}"
    layer: Any = {
        (name, *index, *rest): (
            np.reshape,
            (rows.name, i, *rest),
            (*cells[i], *(rows.chunks[1][j] for j in rest)),
        )
        for i, index in enumerate(np.ndindex(*map(len, grid)))
        for rest in np.ndindex(*rows.numblocks[1:])
    }
    graph = HighLevelGraph.from_collections(name, layer, dependencies=cast(Any, [rows]))
    return da.Array(graph, name, (*grid, *rows.chunks[1:]), dtype=rows.dtype)
