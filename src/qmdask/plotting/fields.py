"""Snapshots beside their reconstructions, and a model's modes, in space."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from qmdask.base.arrays import Array
from qmdask.base.checks import Count, Whole, checked
from qmdask.base.display import format_time
from qmdask.base.location import PathLike
from qmdask.base.memory import require_memory
from qmdask.errors import InputError
from qmdask.manifold import QuadraticManifold, checked_coordinates, errors_on, parts_of
from qmdask.plotting.view import Colours, View, entitle
from qmdask.snapshots import Snapshots, open_like

Column = Annotated[int, Whole(noun="the number of one column")]

_BATCH = 2**24  # values of an animation that are read at once


@checked
def reconstruction(
    model: QuadraticManifold,
    data: Any,
    *,
    snapshot: Column = 0,
    variable: str | None = None,
    component: int | None = None,
    at: Mapping[str, Any] | None = None,
    z: Array | None = None,
    cmap: Colours = None,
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
        cmap: a colour map of Matplotlib. By default, values of both signs go from blue to red.
            Their scale is symmetric about zero either way. Bodies and masked points are grey.
        scratch: as in `QuadraticManifold.encode`.
        ax: three axes.

    Returns:
        The three axes.

    Raises:
        InputError: the variable, the component or the slice does not exist.
    """
    view = View.of(model, variable, component, at, cmap)
    if z is not None and np.shape(z) != (model.r,):
        raise InputError(f"z= must have shape ({model.r},), not {np.shape(z)}. Pass one column.")
    column = _opened(data, model)[:, [snapshot]]
    z = model.encode(column, scratch=scratch) if z is None else np.reshape(z, (-1, 1))
    frames, ax = _frames(view, model, column, z), view.panels(3, ax)
    _three_panels(view, ax, frames, [_title(view, column, 0, snapshot)])
    return tuple(ax)


@checked
def animation(
    model: QuadraticManifold,
    data: Any,
    *,
    variable: str | None = None,
    component: int | None = None,
    at: Mapping[str, Any] | None = None,
    z: Array | None = None,
    cmap: Colours = None,
    scratch: PathLike | None = None,
    ax: Sequence[Axes] | None = None,
) -> FuncAnimation:
    """`reconstruction` with a frame for each snapshot of ``data``, on scales that stay fixed.

    Args:
        z: (r, k) coordinates to decode in place of the data's own, such as a prediction.

    Returns:
        Matplotlib's animation. Its ``save("flow.gif")`` writes a file.

    Raises:
        InputError: as in `reconstruction`, or z has not a column for each snapshot.
        ResourceError: the frames do not fit in memory.
    """
    view, data = View.of(model, variable, component, at, cmap), _opened(data, model)
    k, rows = data.shape[1], view.picture.rows
    advice = "Pick fewer, as snapshots[:, ::10] does."
    require_memory(6 * k * view.shown(np.zeros(len(rows))).nbytes, f"Drawing {k:,} frames", advice)
    z = model.encode(data, scratch=scratch) if z is None else checked_coordinates(z, model.r)
    if (z := z.reshape(model.r, -1)).shape[1] != k:
        raise InputError(f"z= needs a column for each of the {k:,} snapshots, not {z.shape[1]:,}.")
    step = max(1, _BATCH // len(rows))
    batches = (slice(first, first + step) for first in range(0, k, step))
    frames = np.hstack([_frames(view, model, data[:, part], z[:, part]) for part in batches])
    panels = view.panels(3, ax)
    show = _three_panels(view, panels, frames, [_title(view, data, i, i) for i in range(k)])
    figure: Any = panels[0].figure.figure
    if ax is None:  # a layout that was made anew for each frame would jitter
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
    return FuncAnimation(figure, show, frames=k, interval=100)


@checked
def comparison(
    models: Sequence[QuadraticManifold] | Mapping[str, QuadraticManifold],
    data: Any,
    *,
    snapshot: Column = 0,
    variable: str | None = None,
    component: int | None = None,
    at: Mapping[str, Any] | None = None,
    z: Any = None,
    cmap: Colours = None,
    scratch: PathLike | None = None,
    ax: Sequence[Axes] | None = None,
) -> tuple[Axes, ...]:
    """A snapshot beside what each model makes of it, on one scale. See `reconstruction`.

    Each title gives the error of the whole variable in this snapshot, in that model's norm.

    Args:
        models: such as ``[pod, manifold]``, or a dict that names them.
        z: a list with (r,) coordinates for each model, such as its prediction of this snapshot.
        ax: axes for the snapshot and for each model.

    Returns:
        The axes of the snapshot, and then those of each model.

    Raises:
        InputError: as in `reconstruction`, or the models have different rows.
    """
    named = [*models.items()] if isinstance(models, Mapping) else [(_kind(m), m) for m in models]
    z = [None] * len(named) if z is None else z
    if not named or len(z) != len(named):
        raise InputError("Give a list of models, and in z= one column of coordinates for each.")
    first = named[0][1]
    view = View.of(first, variable, component, at, cmap)
    column = _opened(data, first)[:, [snapshot]]
    truth = view.shown(column.read_rows(view.picture.rows)[:, 0])
    panels = [(_title(view, column, 0, snapshot), truth)]
    for (name, model), given in zip(named, z, strict=True):
        errors = errors_on(model, column, given, scratch=scratch)
        share = errors.by_variable().at[view.field.name, "centered_error"]
        own = view if model is first else View.of(model, view.field.name, component, at)
        decoded = own.shown(model.decode(errors.z[:, 0], rows=own.picture.rows, lazy=False))
        panels.append((f"{name}, r = {model.r}\nerror {share:.2g} of the fluctuations", decoded))
    ax, scale = view.panels(len(panels), ax), view.scale(truth)
    for panel, (title, values) in zip(ax, panels, strict=True):
        if view.is_curve:
            _behind(view, panel, truth)
        view.draw(panel, values, scale)
        entitle(panel, title)
    _level(view, ax)
    return tuple(ax)


@checked
def modes(
    model: QuadraticManifold,
    *,
    count: Count = 3,
    variable: str | None = None,
    component: int | None = None,
    at: Mapping[str, Any] | None = None,
    cmap: Colours = None,
    ax: Sequence[Axes] | None = None,
) -> tuple[Axes, ...]:
    """The first ``count`` columns of the basis, or one for each of ``ax``. See `reconstruction`.

    Of a vector, each mode shows its strongest component by default, so that it keeps its sign.

    Returns:
        The axes of each mode.

    Raises:
        InputError: the variable, the component or the slice does not exist.
    """
    view = View.of(model, variable, component, at, cmap)
    ax = view.panels(min(count, model.r)) if ax is None else ax
    ax = np.ravel(np.array(ax, object))[: model.r].tolist()
    rows = parts_of(model).rows.only("basis", "mean").take(view.picture.rows).load()
    basis = np.where(np.isnan(rows["mean"])[:, None], np.nan, rows["basis"].real)
    for i, panel in enumerate(ax):
        signed = view.with_sign(basis[:, i])
        values = signed.shown(basis[:, i])
        signed.draw(panel, values, signed.scale_from_zero(values))
        entitle(panel, f"{signed.name}, basis vector {i}{view.picture.where}")
    return tuple(ax)


def _opened(data: Any, model: QuadraticManifold) -> Snapshots:
    return open_like(data, parts_of(model).info.layout)[0]


def _kind(model: QuadraticManifold) -> str:
    info = parts_of(model).info
    return "POD" if info.settings.method == "pod" else f"{info.settings.features.name} manifold"


def _title(view: View, data: Snapshots, column: int, number: int) -> str:
    when = f"snapshot {number}" if data.times is None else f"t = {format_time(data.times[column])}"
    return f"{view.name}, {when}{view.picture.where}"


def _frames(view: View, model: QuadraticManifold, data: Snapshots, z: Array) -> Array:
    """(3, k, places…) the numbers to draw of the snapshots, of decode(z) and of the difference."""
    original = data.read_rows(view.picture.rows)
    decoded = model.decode(z, rows=view.picture.rows, lazy=False)
    kinds = original, decoded, decoded - original
    return np.array([[view.shown(column) for column in values.T] for values in kinds])


def _three_panels(
    view: View, ax: Sequence[Axes], frames: Array, titles: Sequence[str]
) -> Callable[[int], Any]:
    """Draw the first of the frames, and return the function that shows another."""
    original, decoded, error = frames
    shared = view.scale(original)
    artists = [(_behind(view, ax[1], original[0]), original)] if view.is_curve else []
    artists += [
        (view.draw(ax[0], original[0], shared, line="k"), original),
        (view.draw(ax[1], decoded[0], shared), decoded),
        (view.draw(ax[2], error[0], view.scale_from_zero(error), line="#D55E00"), error),
    ]
    for panel, values in zip(ax, frames, strict=True) if view.is_curve else ():
        x = panel.dataLim.x0
        panel.update_datalim([(x, np.nanmin(values)), (x, np.nanmax(values))])
    _level(view, ax[:2])
    entitle(ax[0], titles[0])
    entitle(ax[1], "reconstruction")
    entitle(ax[2], "error" if view.component is not None else "length of the error")

    def show(frame: int) -> None:
        for artist, values in artists:
            view.picture.redraw(artist, values[frame])
        entitle(ax[0], titles[frame])

    return show


def _behind(view: View, ax: Axes, truth: Array) -> Any:
    return view.picture.draw(ax, truth, color="#BBBBBB", lw=3)


def _level(view: View, axes: Sequence[Axes]) -> None:
    """Give curves one range of values."""
    if view.is_curve:
        limits = np.ravel([ax.get_ylim() for ax in axes])
        for ax in axes:
            ax.set_ylim(limits.min(), limits.max())
