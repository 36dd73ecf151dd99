"""Where a model's sensors lie."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy
from scipy.optimize import isotonic_regression

from qmdask.base.arrays import Array
from qmdask.base.checks import checked
from qmdask.base.display import format_count
from qmdask.errors import InputError
from qmdask.manifold import parts_of
from qmdask.plotting.view import Colours, View, entitle
from qmdask.sensors.encoder import SensorEncoder
from qmdask.sensors.model import Sensors

_MOST_NUMBERED = 40  # sensors, beyond which their leaders would hide the field
_LINE = 9  # points from one line of numbers to the next


@checked
def sensors(
    model: Sensors,
    z: Array | None = None,
    *,
    variable: str | None = None,
    component: int | None = None,
    at: Mapping[str, Any] | None = None,
    cmap: Colours = None,
    ax: Axes | None = None,
) -> Axes:
    """A variable's sensors, on the field of (r,) coordinates or else on its fluctuations' size.

    Up to 40 sensors are numbered above the picture, as in ``model.table``. Those off the slice are
    drawn where they project on it. By default the variable is that of the first sensor. See
    `reconstruction` for the other options.

    Returns:
        The axes.

    Raises:
        InputError: the model has no sensors, or z is not one column.
    """
    if not isinstance(encoder := parts_of(model).info.encoder, SensorEncoder):
        raise InputError(f"Expected what qmdask.fit_sensors gives, not {type(model).__name__}.")
    if z is not None and np.shape(z) != (model.r,):
        raise InputError(f"z must have shape ({model.r},), not {np.shape(z)}. Pass one column.")
    table = model.table
    view = View.of(model, variable or table["variable"].iloc[0], component, at, cmap)
    picture, table = view.picture, table[table["variable"] == view.field.name]
    if z is None:
        examples = encoder.matrix @ encoder.examples
        values = model.decode(examples, rows=picture.rows).std(axis=1).compute()
    else:
        values = model.decode(z, rows=picture.rows, lazy=False)
    shown, places = view.shown(values), [table.get(axis, []) for axis in picture.axes]
    ax = ax or view.panels(1)[0]
    scale = {"vmin": 0, "cmap": cmap or "Blues"} if z is None else view.scale(shown)
    artist = view.draw(ax, shown, scale)
    if view.is_curve:
        order = np.argsort(line := np.asarray(artist.get_xdata()))
        places.append(np.interp(places[0], line[order], shown[order]))
    ax.scatter(places[0], places[1], s=20, c="white", edgecolors="k", zorder=3, clip_on=False)
    is_numbered = 0 < len(table) <= _MOST_NUMBERED
    if is_numbered:
        _number(ax, table.index, places[0], places[1])
    name = "the size of the fluctuations of " * (z is None) + view.name + picture.where
    title = f"{format_count(len(table), 'sensor')} on\n{name}"
    entitle(ax, title, pad=3 * _LINE if is_numbered else None)
    return ax


def _number(ax: Axes, numbers: Iterable[int], x: Iterable[float], y: Iterable[float]) -> None:
    """Label the sensors above the axes, in two staggered lines, with a leader to each.

    Those at one place, such as a vector's components, share a label.
    """
    labels = defaultdict(list)
    for number, *place in zip(numbers, x, y, strict=False):
        labels[place[0], place[1]].append(str(number))
    points, (left, right) = sorted(labels), ax.get_xlim()
    wanted = (np.array([point[0] for point in points]) - left) / (right - left)
    # The positions nearest to those wanted that keep the labels apart, in shares of the width.
    apart = min(0.04, 1 / len(points)) * np.arange(len(points))
    spread = isotonic_regression(wanted - apart).x.clip(0, 1 - apart[-1]) + apart
    style: dict[str, Any] = {"size": 7, "ha": "center", "va": "bottom", "annotation_clip": False}
    leader = {"arrowstyle": "-", "lw": 0.4, "color": "0.25", "shrinkA": 0, "relpos": (0.5, 0)}
    for i, (point, across) in enumerate(zip(points, spread, strict=True)):
        margin = offset_copy(ax.transAxes, ax.figure.figure, y=3 + _LINE * (i % 2), units="points")
        ax.annotate(",".join(labels[point]), point, (across, 1), "data", margin, leader, **style)
