"""The experiments' figures, drawn from the tables of `Spectrum.errors`."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qmdask import plotting

COLOURS = {"pod": "#777777", "leading": "#E69F00", "alternating": "#009E73", "greedy": "#0072B2"}


def row(panels: int):
    figure = Figure(figsize=(min(5.2 * panels + 1.6, 13), 3.9), layout="constrained")
    return figure, figure.subplots(1, panels)


def labelled_rows(methods: Sequence[str], r: int):
    figure = Figure(figsize=(12, 3.2 * len(methods)), layout="constrained")
    rows = figure.subfigures(len(methods))
    for part, method in zip(rows, methods, strict=True):
        part.suptitle(f"{method}, r = {r}", fontweight="bold")
    return figure, [part.subplots(1, 3) for part in rows]


def errors(table: pd.DataFrame, bound: Mapping[int, float]) -> Figure:
    figure, ax = row(1)
    plotting.errors(table, lower_bound=bound, ax=ax).set_ylabel("relative test error")
    return figure


def seconds(table: pd.DataFrame, decomposition: float) -> Figure:
    figure, cost = row(1)
    solves = table[table.method != "pod"].drop_duplicates(["method", "r"])
    for method, rows in solves.groupby("method", sort=False):
        cost.plot(rows.r, rows.seconds, ".-", color=COLOURS[method], label=method)
    cost.axhline(decomposition, color="k", ls="--", label="decomposition, once for all")
    _finish(cost, "dimension r", "seconds")
    cost.set_ylim(top=30 * cost.get_ylim()[1])  # room for the legend
    cost.legend(fontsize="small", loc="upper left", ncols=2)
    return figure


def sensitivity(by_gamma: pd.DataFrame, by_m: pd.DataFrame) -> Figure:
    figure, (gamma, error, cost) = row(3)
    for method, rows in by_gamma.groupby("method", sort=False):
        label = f"{method}, r = {rows.r.iloc[0]}"
        gamma.loglog(rows.gamma, rows.validation_error, ".-", color=COLOURS[method], label=label)
    for m, rows in by_m.groupby("candidates"):
        error.plot(rows.r, rows.validation_error, ".-", label=f"greedy, m = {m:.0f}")
        cost.plot(rows.r, rows.seconds, ".-", label=f"greedy, m = {m:.0f}")
    _finish(gamma, "γ", "relative test error")
    _finish(error, "dimension r", "relative test error")
    _finish(cost, "dimension r", "seconds")
    return figure


def convergence(rounds: pd.DataFrame) -> Figure:
    figure, ax = row(1)
    label = f"alternating, r = {rounds.r.iloc[0]}"
    ax.plot(rounds["round"], rounds.objective, color=COLOURS["alternating"], label=label)
    _finish(ax, "round", "objective / ‖S − mean‖²")
    return figure


def _finish(ax, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel, yscale="log")
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
