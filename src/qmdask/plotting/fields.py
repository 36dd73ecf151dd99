"""A snapshot beside its reconstruction, along a line or over a plane."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from qmdask.arrays import Array
from qmdask.engine import compute, task
from qmdask.errors import InputError
from qmdask.manifold import QuadraticManifold
from qmdask.snapshots import Snapshots, open_like
from qmdask.snapshots.labels.layout import Field, Layout

# Names come from users' files. Matplotlib would typeset what stands between dollar signs.
_VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


def reconstruction(
    model: QuadraticManifold,
    data: Any,
    *,
    snapshot: int = 0,
    variable: str | None = None,
    at: Mapping[str, int] | None = None,
    z: Array | None = None,
    ax: Sequence[Axes] | None = None,
) -> tuple[Axes, ...]:
    """The original, its reconstruction and their difference. Of complex fields, the real part.

    Args:
        data: whatever `open_snapshots` takes.
        snapshot: which column of ``data``.
        variable: which field; the first by default.
        at: the index at which to cut each named dimension, such as ``{"z": 16}``. If more than
            two dimensions remain, the shortest are cut in the middle.
        z: the snapshot's (r,) coordinates. With them only the slice is read, of both model and
            data. Without them the whole snapshot is read once, to encode it.
        ax: three axes.
    """
    if not isinstance(model, QuadraticManifold):
        raise InputError(f"Expected a model from qmdask.fit, not {type(model).__name__}.")
    if ax is not None and not (np.iterable(ax) and len(ax) == 3):
        raise InputError("ax= takes three axes, as matplotlib.pyplot.subplots(1, 3) makes them.")
    if not isinstance(snapshot, Integral):
        raise InputError(f"snapshot= takes the number of one column, not {snapshot!r}.")
    if z is not None and np.shape(z) != (model.r,):
        raise InputError(f"z= must have shape ({model.r},), not {np.shape(z)}. Pass one column.")
    layout = model._info.layout
    field = _field(layout, variable)
    cut = _cut(field, at or {})
    column = open_like(data, layout)[0][:, [snapshot]]
    labels = column.to_xarray()[field.label].isel({layout.time: 0, **cut})
    rows = _rows(field, cut)
    original = _read(column, rows).reshape(labels.shape)
    z = model.encode(column)[:, 0] if z is None else z
    decoded = model.decode(z, rows=rows, lazy=False).reshape(labels.shape)

    if ax is None:
        ax = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")[1]
    draw = _draw_planes if labels.ndim == 2 else _draw_lines
    draw(ax, labels, original.real, decoded.real)
    name = f"Re {_label(labels)}" if field.is_complex else _label(labels)
    where = "".join(f", {dim}[{index}]" for dim, index in cut.items())
    titles = (f"{name}, snapshot {snapshot}{where}", "reconstruction", "error")
    for panel, title in zip(ax, titles, strict=True):
        panel.set_title(title, **_VERBATIM)
    return tuple(ax)


def _field(layout: Layout, variable: str | None) -> Field:
    for field in layout.fields:
        if variable in (None, field.name, field.label):
            return field
    names = [field.name for field in layout.fields]
    raise InputError(f"The model has no variable {variable!r}. Choose from {names}.")


def _cut(field: Field, at: Mapping[str, int]) -> dict[str, int]:
    """An index for all dimensions but one or two."""
    sizes = dict(zip(field.dims, field.shape, strict=True))
    for dim, index in at.items():
        if (
            dim not in sizes
            or not isinstance(index, Integral)
            or not -sizes[dim] <= index < sizes[dim]
        ):
            raise InputError(
                f"at= cannot cut {dim!r} at {index!r}. Give indices into the dimensions {sizes}."
            )
    free = sorted((dim for dim in sizes if dim not in at), key=lambda dim: -sizes[dim])
    if not free:
        raise InputError(f"A single point of {field.name!r} makes no picture. Leave an axis uncut.")
    middle = {
        dim: sizes[dim] // 2 for i, dim in enumerate(free) if i > 1 or (i and sizes[dim] == 1)
    }
    return {dim: int(index) % sizes[dim] for dim, index in {**at, **middle}.items()}


def _rows(field: Field, cut: Mapping[str, int]) -> Array:
    sides = zip(field.dims, field.shape, strict=True)
    mesh = np.ix_(*([cut[dim]] if dim in cut else np.arange(size) for dim, size in sides))
    return field.rows.start + np.ravel_multi_index(mesh, field.shape).ravel()


def _read(column: Snapshots, rows: Array) -> Array:
    """Some ascending rows of one snapshot. Only the stretches that hold them are read."""
    height = column.chunk_rows * max(1, 2**16 // column.chunk_rows)
    groups = np.split(rows, np.flatnonzero(np.diff(rows // height)) + 1)
    blocks = column.blocks([slice(group[0], group[-1] + 1) for group in groups])
    picks = [
        task("slice", np.take, b.delayed(), g - g[0]) for b, g in zip(blocks, groups, strict=True)
    ]
    return np.concatenate(compute(picks, "reading the slice"))


def _label(array: xr.DataArray) -> str:
    return f"{array.name} ({array.attrs['units']})" if "units" in array.attrs else str(array.name)


def _axis(array: xr.DataArray, position: int) -> tuple[Array, str]:
    """Positions along one dimension, and their label. Indices stand in for unordered labels."""
    coordinate = array[array.dims[position]]
    values = coordinate.values
    if values.dtype.kind in "iuf" and abs(np.sign(np.diff(values * 1.0)).sum()) == len(values) - 1:
        return values, _label(coordinate)
    return np.arange(len(values)), f"index along {coordinate.name}"


def _draw_lines(ax: Sequence[Axes], array: xr.DataArray, original: Array, decoded: Array) -> None:
    x, label = _axis(array, 0)
    ax[0].plot(x, original, color="k", lw=1)
    ax[1].plot(x, original, color="#BBBBBB", lw=3)
    ax[1].plot(x, decoded, color="#0072B2", lw=1)
    ax[0].set_ylim(ax[1].get_ylim())
    ax[2].plot(x, decoded - original, color="#D55E00", lw=1)
    for panel in ax:
        panel.set_xlabel(label, **_VERBATIM)


def _draw_planes(ax: Sequence[Axes], array: xr.DataArray, original: Array, decoded: Array) -> None:
    (x, xlabel), (y, ylabel) = _axis(array, 0), _axis(array, 1)
    error = decoded - original
    known = np.ma.masked_invalid(original)
    largest = np.abs(np.nan_to_num(error)).max() or 1.0
    shared: dict[str, Any] = {"vmin": known.min(), "vmax": known.max()} if known.count() else {}
    colours = shared, shared, {"vmin": -largest, "vmax": largest, "cmap": "RdBu_r"}
    for panel, values, colour in zip(ax, (original, decoded, error), colours, strict=True):
        mesh = panel.pcolormesh(x, y, values.T, shading="nearest", rasterized=True, **colour)
        panel.figure.colorbar(mesh, ax=panel)
        panel.set_xlabel(xlabel, **_VERBATIM)
    ax[0].set_ylabel(ylabel, **_VERBATIM)
