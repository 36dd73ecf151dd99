"""Plots of what a fit recorded. None of them reads any snapshots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from qmdask.base.arrays import Array
from qmdask.base.checks import checked
from qmdask.base.timeline import Timeline
from qmdask.errors import InputError
from qmdask.manifold import QuadraticManifold
from qmdask.plotting.charts import labelled_axes, legend_beside, mark_runs, parted, whole_ticks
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
_MOST_RUNS = 10  # in a legend, since the colours then repeat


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
    whole_ticks(ax.xaxis)
    if isinstance(source, QuadraticManifold) and (chosen := source.indices) is not None:
        ax.plot(chosen, sigma[chosen], ls="", ms=4, label="chosen modes", **_STYLES["greedy"])
        legend_beside(ax)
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
    whole_ticks(ax.xaxis)
    legend_beside(ax)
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
    mark_runs(ax, table["snapshot"].groupby(runs).min())
    if (table[column] > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    legend_beside(ax, dict(zip(lines, (str(name) for name, _ in variables), strict=True)))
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
    starts = _run_starts(source, z, times)
    timed = times is not None and pd.Index(times).is_monotonic_increasing and len(starts) == 1
    ax = labelled_axes(ax, "time" if timed else "snapshot", "coordinate")
    for i, row in enumerate(z[:6]):
        at = times if timed else np.arange(len(row))
        ax.plot(*parted(at, row, starts[1:]), lw=1, label=f"z[{i}]")
    mark_runs(ax, pd.Series(starts))
    legend_beside(ax)
    return ax


@checked
def phase_portrait(
    source: QuadraticManifold | Array,
    z: Array | None = None,
    *,
    pair: Sequence[int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """One coordinate against another: of a model's training runs, or of (r, k) coordinates.

    Args:
        z: (r, m) coordinates to draw on top in black, such as a prediction.
        pair: the two coordinates. A model keeps the first six of its training snapshots.

    Returns:
        The axes.

    Raises:
        InputError: the pair does not exist.
    """
    known = source if isinstance(source, np.ndarray) else _recorded(source, "training_z")
    for given in (known,) if z is None else (known, z):
        if np.ndim(given) != 2 or len(pair) != 2 or not all(0 <= i < len(given) for i in pair):
            raise InputError(
                f"pair= takes two rows of the coordinates, whose shape is {np.shape(given)}, not "
                f"{pair}. A model keeps only six rows, so for others pass model.encode(data)."
            )
    starts = _run_starts(source, known, None)
    ax = labelled_axes(ax, *(f"coordinate z[{i}]" for i in pair))
    for i, run in enumerate(np.split(known[list(pair)], starts[1:], axis=1)):
        name = f"run {i}" if len(starts) > 1 else "snapshots"
        ax.plot(*run, ".-", ms=3, lw=0.7, label=name if len(starts) <= _MOST_RUNS else None)
    if z is not None:
        ax.plot(*np.asarray(z)[list(pair)], "k", lw=1.2, label="given z")
    if z is not None or 1 < len(starts) <= _MOST_RUNS:
        legend_beside(ax)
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
    ax = labelled_axes(ax, "ridge parameter γ", "held-out relative error")
    shown = np.isfinite(grid) & (grid > 0)
    ax.loglog(grid[shown], error[shown], ms=3, **_STYLES["greedy"])
    for gamma, level in zip(grid[~shown], error[~shown], strict=True):
        label, dashes = ("no correction (W = 0)", "--") if gamma else ("γ = 0", "-.")
        label += " (chosen)" if gamma == model.gamma else ""
        ax.axhline(level, color=_STYLES["pod"]["color"], ls=dashes, label=label)
    if 0 < model.gamma < np.inf:
        ax.axvline(model.gamma, color="k", ls=":", label=f"chosen: {model.gamma:.2g}")
    legend_beside(ax)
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
    whole_ticks(ax.xaxis, ax.yaxis)
    image = ax.imshow(np.abs(matrix).clip(1e-3), norm=LogNorm(1e-3, 1), aspect="auto", cmap="magma")
    ax.figure.colorbar(image, ax=ax, label="|correlation|")
    return ax


def _run_starts(source: QuadraticManifold | Array, z: Array, times: Any) -> Array:
    """The first column of each run, as the model found them or as the times show."""
    if isinstance(source, QuadraticManifold) and "run_starts" in source.history:
        return source.history["run_starts"]
    return Timeline.of(z.shape[1], 1, None if times is None else np.asarray(times)).run_starts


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
