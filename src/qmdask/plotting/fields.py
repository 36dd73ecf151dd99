"""Snapshots beside their reconstructions, and a model's modes, in space."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qmdask.base.arrays import Array
from qmdask.base.checks import Count, Whole, checked
from qmdask.base.display import format_time
from qmdask.base.location import PathLike
from qmdask.errors import InputError
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.plotting.pictures import VERBATIM, GridSlice, Picture, picture_of, titled
from qmdask.snapshots import Field, open_like


@checked
def reconstruction(
    model: QuadraticManifold,
    data: Any,
    *,
    snapshot: Annotated[int, Whole(noun="the number of one column")] = 0,
    variable: str | None = None,
    component: int | None = None,
    at: Mapping[str, Any] | None = None,
    z: Array | None = None,
    scratch: PathLike | None = None,
    ax: Sequence[Axes] | None = None,
) -> tuple[Axes, ...]:
    """The original, its reconstruction and their difference. Of complex fields, the real part.

    Args:
        data: whatever `open_snapshots` takes.
        snapshot: which column of ``data``.
        variable: which field; the first by default.
        component: which one of a vector. By default its magnitude, and that of the difference.
        at: on a grid, the index at which to cut each named dimension, such as ``{"z": 16}``. If
            more than two remain, the shortest are cut in the middle. On a mesh, the position of
            the slice, such as ``{"z": 0.5}``; by default the middle of its thinnest side.
        z: the snapshot's (r,) coordinates. With them only the rows of the picture are read, of
            both model and data. Without them the whole snapshot is read once, to encode it.
        scratch: as in `QuadraticManifold.encode`.
        ax: three axes.

    Returns:
        The three axes.

    Raises:
        InputError: the variable, the component or the slice does not exist.
    """
    field, picture = view(model, variable, at)
    if ax is not None and not (np.iterable(ax) and len(ax) == 3):
        raise InputError("ax= takes three axes, as matplotlib.pyplot.subplots(1, 3) makes them.")
    if z is not None and np.shape(z) != (model.r,):
        raise InputError(f"z= must have shape ({model.r},), not {np.shape(z)}. Pass one column.")
    column = open_like(data, parts_of(model).info.layout)[0][:, [snapshot]]
    z = model.encode(column, scratch=scratch)[:, 0] if z is None else z
    original = picture.arrange(column.read_rows(picture.rows)[:, 0].real)
    decoded = picture.arrange(model.decode(z, rows=picture.rows, lazy=False).real)
    name = title_of(field, original.shape[-1], component)
    signed = original.shape[-1] == 1 or component is not None
    error = scalar_of(decoded - original, component)
    original, decoded = scalar_of(original, component), scalar_of(decoded, component)

    ax = panels(picture, 3, plt.figure) if ax is None else ax
    if isinstance(picture, GridSlice) and picture.is_curve:
        picture.draw(ax[0], original, color="k", lw=1)
        picture.draw(ax[1], original, color="#BBBBBB", lw=3)
        picture.draw(ax[1], decoded, color="#0072B2", lw=1)
        ax[0].set_ylim(ax[1].get_ylim())
        picture.draw(ax[2], error, color="#D55E00", lw=1)
    else:
        known = np.ma.masked_invalid(original)
        shared = {"vmin": known.min(), "vmax": known.max()} if known.count() else {}
        styles = shared, shared, _about_zero(error, signed)
        for panel, values, style in zip(ax, (original, decoded, error), styles, strict=True):
            colour(picture, panel, values, style)
    when = f"snapshot {snapshot}" if column.times is None else f"t = {format_time(column.times[0])}"
    titles = (f"{name}, {when}{picture.where}", "reconstruction", "error")
    for panel, title in zip(ax, titles, strict=True):
        panel.set_title(title, **VERBATIM)
    return tuple(ax)


@checked
def modes(
    model: QuadraticManifold,
    *,
    count: Count = 3,
    variable: str | None = None,
    component: int | None = None,
    at: Mapping[str, Any] | None = None,
    ax: Sequence[Axes] | None = None,
) -> tuple[Axes, ...]:
    """The first ``count`` columns of the basis, or one for each of ``ax``. See `reconstruction`.

    Returns:
        The axes of each mode.

    Raises:
        InputError: the variable, the component or the slice does not exist.
    """
    field, picture = view(model, variable, at)
    if ax is None:
        ax = panels(picture, min(count, model.r), plt.figure)
    ax = np.ravel(np.array(ax, object))[: model.r].tolist()
    rows = parts_of(model).rows.only("basis", "mean").take(picture.rows).load()
    basis = np.where(np.isnan(rows["mean"])[:, None], np.nan, rows["basis"].real)
    for i, panel in enumerate(ax):
        values = picture.arrange(basis[:, i])
        shown, size = scalar_of(values, component), values.shape[-1]
        if isinstance(picture, GridSlice) and picture.is_curve:
            picture.draw(panel, shown, color="#0072B2", lw=1)
        else:
            colour(picture, panel, shown, _about_zero(shown, size == 1 or component is not None))
        title = f"{title_of(field, size, component)}, basis vector {i}{picture.where}"
        panel.set_title(title, **VERBATIM)
    return tuple(ax)


def view(
    model: QuadraticManifold, variable: str | None, at: Mapping[str, Any] | None
) -> tuple[Field, Picture]:
    layout = parts_of(model).info.layout
    if found := layout.fields[0] if variable is None else layout.field_named(variable):
        return found, picture_of(layout, found, at or {})
    names = [field.name for field in layout.fields]
    raise InputError(f"The model has no variable {variable!r}. Choose from {names}.")


def panels(picture: Picture, count: int, figure: Callable[..., Figure]) -> list[Axes]:
    """Axes on a new figure: one above another for a wide picture, and else side by side."""
    proportion = picture.proportion or 0.85
    if proportion < 0.4:
        size, shape = (10, count * (0.9 + 8.4 * proportion)), (count, 1)
    else:
        size, shape = (4 * count, 0.9 + 3 * min(proportion, 2)), (1, count)
    grid = figure(figsize=size, layout="compressed").subplots(*shape, squeeze=False)
    return grid.ravel().tolist()


def scalar_of(values: Array, component: int | None) -> Array:
    count = values.shape[-1]
    if component is None:
        return values[..., 0] if count == 1 else np.linalg.norm(values, axis=-1)
    if not -count <= component < count:
        raise InputError(f"component= takes a number from 0 to {count - 1}, not {component!r}.")
    return values[..., component]


def title_of(field: Field, count: int, component: int | None) -> str:
    name = f"Re {field.name}" if field.is_complex else field.name
    if count > 1:
        name = f"|{name}|" if component is None else f"{name}[{component}]"
    return titled(name, field.attrs.get("units"))


def _about_zero(values: Array, signed: bool) -> dict[str, Any]:
    largest = np.abs(np.nan_to_num(values)).max() or 1.0
    return {"vmin": -largest * signed, "vmax": largest, "cmap": "RdBu_r" if signed else "Reds"}


def colour(picture: Picture, ax: Axes, values: Array, style: Mapping[str, Any]) -> None:
    ax.figure.colorbar(picture.draw(ax, values, **style), ax=ax, pad=0.02)
