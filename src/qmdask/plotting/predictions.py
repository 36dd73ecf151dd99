"""What a reduced model predicts, beside the snapshots that it knows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qmdask.errors import InputError
from qmdask.plotting.charts import labelled_axes, legend_beside, parted
from qmdask.rom.base import ReducedModel, known_snapshots

_SHOWN = 3


def prediction(
    reduced: ReducedModel, z: Any = None, at: Any = None, *, ax: Axes | None = None
) -> Axes:
    """The first coordinates of the training snapshots as dots, and predictions as lines.

    Args:
        z: a prediction. By default those of held-out snapshots, if the reduced model made any.
        at: the times of ``z``, or its parameters, of which the first is drawn.

    Returns:
        The axes.

    Raises:
        InputError: ``z`` and ``at`` differ in length.
    """
    seen = known_snapshots(reduced)
    by_time = seen.places.ndim == 1
    places = seen.places if by_time else seen.places[0]
    if z is None:
        z, at, kind = seen.held_z, places[seen.held_columns], "predicted when held out"
    else:
        z, at, kind = np.asarray(z), np.asarray(at), "predicted"
        at = at[:, 0] if at.ndim == 2 else at
        if z.ndim != 2 or at.shape != z.shape[1:]:
            raise InputError(
                f"Give z as (r, m), and m values in at=, not {z.shape} and {at.shape}."
            )
    ax = labelled_axes(ax, "time" if by_time else "first parameter", "coordinate")
    if at.dtype.kind in "iuf":  # dates have no place among the training snapshots' numbers
        for i, row in enumerate(seen.z[:_SHOWN]):
            size = 3 if len(row) > 200 else 7
            ax.plot(places, row, f"C{i}.", ms=size, alpha=0.5, label=f"z[{i}], snapshots")
    order = np.arange(len(at)) if by_time else np.argsort(at)
    starts = 1 + np.flatnonzero((at[1:] <= at[:-1]) & by_time)  # where a run begins
    style = "-" if by_time or len(seen.places) == 1 else "x"
    for i, row in enumerate(z[:_SHOWN]):
        ax.plot(
            *parted(at[order], row[order], starts), style, color=f"C{i}", label=f"z[{i}], {kind}"
        )
    legend_beside(ax)
    return ax
