"""What the line charts share: their axes, their legends, and the seams between runs."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from qmdask.base.arrays import Array, evenly
from qmdask.plotting.pictures import VERBATIM


def labelled_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = ax or plt.subplots(figsize=(7, 4), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    if xlabel == "snapshot":
        whole_ticks(ax.xaxis)
    return ax


def parted(at: Any, values: Any, starts: Array) -> tuple[Array, Array]:
    """The points of a line, with a gap in front of each start of a run."""
    at, values = np.asarray(at), np.asarray(values, float)
    return np.insert(at, starts, at[starts]), np.insert(values, starts, np.nan)


def mark_runs(ax: Axes, starts: pd.Series) -> None:
    """Shade every other run, and number them along the top, given their first snapshots."""
    if len(starts) < 2:
        return
    edges = np.append(starts, ax.dataLim.x1 + 1) - 0.5
    for low, high in zip(edges[1::2], edges[2::2], strict=False):
        ax.axvspan(low, high, color="0.93", lw=0, zorder=0)
    shown = evenly(len(starts), 10)[0]
    top = ax.secondary_xaxis("top")
    top.set_xticks((edges[shown] + edges[shown + 1]) / 2, [f"run {i}" for i in starts.index[shown]])
    top.tick_params(length=0, labelsize="small")


def whole_ticks(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def legend_beside(ax: Axes, names: Mapping[Artist, str] | None = None) -> None:
    """A legend to the right of the axes, where it covers no data."""
    is_first = ax.get_legend() is None
    names = names or dict(zip(*ax.get_legend_handles_labels(), strict=True))
    style: dict[str, Any] = {"loc": "upper left", "fontsize": "small", "frameon": False}
    # Names are set afterwards, since Matplotlib leaves out any that start with an underscore.
    legend = ax.legend(list(names), ["name"] * len(names), bbox_to_anchor=(1, 1), **style)
    for text, name in zip(legend.get_texts(), names.values(), strict=True):
        text.set(text=name, **VERBATIM)
    if is_first and ax.figure.get_layout_engine() is None:  # nothing else would make room
        left, bottom, width, height = ax.get_position().bounds
        share = min(0.5, legend.get_window_extent().width / ax.bbox.width)
        ax.set_position((left, bottom, width * (1 - share), height))
        ax.set_in_layout(True)
