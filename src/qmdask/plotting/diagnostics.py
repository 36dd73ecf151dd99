"""Plots of what a fit recorded. None of them reads any snapshots."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from qmdask.base.arrays import Array, evenly
from qmdask.base.checks import checked
from qmdask.base.timeline import Timeline
from qmdask.errors import InputError
from qmdask.manifold import QuadraticManifold
from qmdask.spectrum import Spectrum

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_STYLES: dict[str, dict[str, Any]] = {
    "pod": {"color": "#777777", "marker": "s"},
    "leading": {"color": "#E69F00", "marker": "^"},
    "alternating": {"color": "#009E73", "marker": "D"},
    "greedy": {"color": "#0072B2", "marker": "o"},
    "refined": {"color": "#CC79A7", "marker": "v"},
}
_HELD_OUT: dict[str, Any] = {"color": "#D55E00", "marker": "x", "ls": "--"}
_NAMES = {"pod": "POD", "leading": "leading modes", "gauss-newton": "Gauss-Newton"}


def singular_values(source: Spectrum | QuadraticManifold, *, ax: Axes | None = None) -> Axes:
    """The singular values over the largest one. For a model, its chosen modes are marked.

    Returns:
        The axes.

    Raises:
        InputError: ``source`` is neither a Spectrum nor a model.
    """
    if not isinstance(source, Spectrum | QuadraticManifold):
        raise InputError(f"Expected a Spectrum or a model, not {type(source).__name__}.")
    sigma = source.singular_values / source.singular_values[0]
    ax = labelled_axes(ax, "mode, counted from 0", "singular value / largest")
    ax.semilogy(sigma, color=_STYLES["pod"]["color"])
    _whole_ticks(ax.xaxis)
    if isinstance(source, QuadraticManifold) and (chosen := source.indices) is not None:
        ax.plot(chosen, sigma[chosen], ls="", ms=4, label="chosen modes", **_STYLES["greedy"])
        ax.legend()
    return ax


def errors(
    source: QuadraticManifold | pd.DataFrame,
    *,
    lower_bound: Mapping[int, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The relative error against r.

    Args:
        source: a model, for the training and held-out errors of its first 1, …, r basis vectors,
            beside POD's and the lower bound. Or a table from `Spectrum.errors`, for a curve for
            each setting in it: of the held-out error if every row has one, else the training error.
        lower_bound: the bound at each r, to draw beside a table's curves.

    Returns:
        The axes.

    Raises:
        InputError: the table lacks a column, or the model has sensors and so no errors against r.
    """
    if isinstance(source, pd.DataFrame):
        ax = _table_errors(source, ax)
    else:
        ax = _model_errors(source, ax)
        lower_bound = lower_bound or dict(enumerate(source.history["lower_bound"], start=1))
    # Once r + p passes the rank the bound is zero, which a logarithmic axis cannot show.
    if bound := {r: value for r, value in sorted((lower_bound or {}).items()) if value > 0}:
        ax.plot(list(bound), list(bound.values()), "k:", label="lower bound (training)")
    ax.set_yscale("log")
    _whole_ticks(ax.xaxis)
    ax.legend(fontsize="small")
    return ax


@checked
def errors_over_time(
    table: pd.DataFrame, *, centered: bool = False, ax: Axes | None = None
) -> Axes:
    """A curve for each variable of a table from `QuadraticManifold.errors`.

    Several runs stand side by side, against the snapshots' numbers, as does data without times.

    Args:
        centered: draw the errors relative to the fluctuations.

    Returns:
        The axes.

    Raises:
        InputError: the table is not one of a model's errors.
    """
    column = "centered_error" if centered else "relative_error"
    if not isinstance(table, pd.DataFrame) or {"snapshot", "variable", column} - {*table}:
        raise InputError("Expected the table that model.errors(data) returns.")
    runs = table.get("run", 0 * table["snapshot"])
    timed = "time" in table and table["time"].is_monotonic_increasing and runs.nunique() == 1
    x = "time" if timed else "snapshot"
    measure = "error relative to the fluctuations" if centered else "relative error"
    ax = labelled_axes(ax, x, measure)
    variables = table.groupby("variable", sort=False)
    marker = "o" if table["snapshot"].nunique() <= 50 else None
    lines = []
    for _, rows in variables:
        starts = 1 + np.flatnonzero(np.diff(runs[rows.index]))
        lines += ax.plot(*parted(rows[x], rows[column], starts), marker=marker, ms=3)
    _mark_runs(ax, table["snapshot"].groupby(runs).min())
    if (table[column] > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    # A name is set afterwards, as it may start with an underscore. It is never typeset.
    legend = ax.legend(lines, ["name"] * len(lines), fontsize="small")
    for text, (name, _) in zip(legend.get_texts(), variables, strict=True):
        text.set(text=str(name), parse_math=False, usetex=False)
    return ax


def coordinates(
    source: QuadraticManifold | Array, *, times: Any = None, ax: Axes | None = None
) -> Axes:
    """The first coordinates against time: those of a model's training snapshots, or (r, k) ones.

    Several runs stand side by side, against the snapshots' numbers, as does data without times.

    Returns:
        The axes.

    Raises:
        InputError: z and the times differ in length, or an old model has not kept its z.
    """
    z = source if isinstance(source, np.ndarray) else _recorded(source, "training_z")
    if isinstance(source, QuadraticManifold) and times is None:
        times = source.history.get("training_times")
    if z.ndim != 2 or (times is not None and np.shape(times) != z.shape[1:]):
        raise InputError(
            f"Give z as (r, k), and k times. Their shapes are {z.shape} and {np.shape(times)}."
        )
    starts = np.zeros(1, int)
    if isinstance(source, QuadraticManifold) and "run_starts" in source.history:
        starts = source.history["run_starts"]
    elif times is not None:
        starts = np.append(0, Timeline.of(z.shape[1], 1, np.asarray(times)).run_starts())
    timed = times is not None and pd.Index(times).is_monotonic_increasing and len(starts) == 1
    ax = labelled_axes(ax, "time" if timed else "snapshot", "coordinate")
    for i, row in enumerate(z[:6]):
        at = times if timed else np.arange(len(row))
        ax.plot(*parted(at, row, starts[1:]), lw=1, label=f"z[{i}]")
    _mark_runs(ax, pd.Series(starts))
    ax.legend(fontsize="small", ncols=3)
    return ax


def gamma_search(model: QuadraticManifold, *, ax: Axes | None = None) -> Axes:
    """The held-out error at each γ that was tried, with the chosen one marked.

    Returns:
        The axes.

    Raises:
        InputError: the model's γ was given, or no snapshots could judge it.
    """
    fix = "Fit with gamma='auto' or with a list of values."
    grid, error = _recorded(model, "gamma_grid", fix), _recorded(model, "gamma_error", fix)
    if not (error > 0).any():
        raise InputError("No snapshots could be held out to judge γ. Fit with a smaller r.")
    order = np.argsort(grid)
    grid, error = grid[order], error[order]
    ax = labelled_axes(ax, "γ", "held-out relative error")
    shown = np.isfinite(grid) & (grid > 0)
    ax.loglog(grid[shown], error[shown], ms=3, **_STYLES["greedy"])
    for gamma, level in zip(grid[~shown], error[~shown], strict=True):
        label, dashes = ("γ = ∞, so W = 0", "--") if gamma else ("γ = 0", "-.")
        label += " (chosen)" if gamma == model.gamma else ""
        ax.axhline(level, color=_STYLES["pod"]["color"], ls=dashes, label=label)
    if 0 < model.gamma < np.inf:
        ax.axvline(model.gamma, color="k", ls=":", label=f"chosen: {model.gamma:.2g}")
    ax.legend(fontsize="small")
    return ax


def correlation(source: QuadraticManifold | Array, *, ax: Axes | None = None) -> Axes:
    """How strongly each feature correlates with each mode outside the basis.

    The correction can supply only the modes whose rows are bright. ``source`` is a model, or a
    matrix from `Spectrum.correlation`.

    Returns:
        The axes.

    Raises:
        InputError: the model has no features, or no mode lies outside its basis.
    """
    matrix = source if isinstance(source, np.ndarray) else _recorded(source, "correlation")
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(
            f"There is no correlation to draw in a matrix of shape {matrix.shape}. It takes a "
            "method with features, and an r below the rank of the data."
        )
    ax = labelled_axes(ax, "feature", "mode outside the basis")
    ax.grid(False)
    _whole_ticks(ax.xaxis, ax.yaxis)
    image = ax.imshow(np.abs(matrix).clip(1e-3), norm=LogNorm(1e-3, 1), aspect="auto", cmap="magma")
    ax.figure.colorbar(image, ax=ax, label="|correlation|")
    return ax


def labelled_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = ax or plt.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    if xlabel == "snapshot":
        _whole_ticks(ax.xaxis)
    return ax


def parted(at: Any, values: Any, starts: Array) -> tuple[Array, Array]:
    """The points of a line, with a gap in front of each start of a run."""
    at, values = np.asarray(at), np.asarray(values, float)
    return np.insert(at, starts, at[starts]), np.insert(values, starts, np.nan)


def _mark_runs(ax: Axes, starts: pd.Series) -> None:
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


def _whole_ticks(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def _recorded(model: QuadraticManifold, name: str, fix: str = "Fit it again.") -> Array:
    if not isinstance(model, QuadraticManifold):
        raise InputError(f"Expected a model from qmdask.fit, not {type(model).__name__}.")
    if name not in model.history:
        raise InputError(f"This model's history has no {name}. {fix}")
    return model.history[name]


def _model_errors(model: QuadraticManifold, ax: Axes | None) -> Axes:
    r = np.arange(1, len(_recorded(model, "lower_bound", "Sensors have none.")) + 1)
    ax = labelled_axes(ax, "dimension r", "relative error")
    history, unseen = model.history, {"ls": "--", "mfc": "white"}
    held = "validation" if "validation_error" in history else "held out"
    for name, label, style in [
        ("pod_error", "POD (training)", _STYLES["pod"]),
        ("training_error", "training", _STYLES["greedy"]),
        ("validation_error", held, _HELD_OUT),
        ("held_out_error_by_r", held, _HELD_OUT),
        ("held_out_pod_error_by_r", f"POD ({held})", _STYLES["pod"] | unseen),
    ]:
        if name in history:
            ax.plot(r, history[name][: len(r)], ms=4, label=label, **style)
    return ax


def _table_errors(table: pd.DataFrame, ax: Axes | None) -> Axes:
    options = ["encoder", "gamma", "candidates"]
    if missing := {"method", "r", "training_error", "validation_error", *options} - {*table}:
        raise InputError(f"The table lacks {sorted(missing)}. Make it with Spectrum.errors.")
    known = table.dropna(axis="columns")
    split = next((one for one in ("validation", "held_out") if f"{one}_error" in known), "training")
    ax = labelled_axes(ax, "dimension r", f"relative {split.replace('_', '-')} error")
    for method, rows in table.groupby("method", sort=False):
        # An option that merely follows r, as an automatic γ does, makes no curve of its own.
        keys = ["method"]
        for option in options:
            if _repeats(rows, keys) > _repeats(rows, [*keys, option]):
                keys.append(option)
        for i, (_, curve) in enumerate(rows.groupby(keys, sort=False, dropna=False)):
            label = ", ".join(_label(key, curve[key].iloc[0]) for key in keys)
            style: dict[str, Any] = {"ls": ("-", "--", "-.", ":")[i % 4], **_STYLES.get(method, {})}
            curve = curve.sort_values("r")
            face = "white" if i else None
            ax.plot(curve["r"], curve[f"{split}_error"], ms=4, mfc=face, label=label, **style)
    return ax


def _repeats(rows: pd.DataFrame, keys: list[str]) -> int:
    return int(rows.duplicated(["r", *keys]).sum())


def _label(option: str, value: Any) -> str:
    if option in ("gamma", "candidates"):
        return f"{'γ' if option == 'gamma' else 'm'} = {value:.3g}"
    return _NAMES.get(value, value)
