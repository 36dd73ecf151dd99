"""Draw the README's picture from the results of advecting_wave.py."""

import argparse
from pathlib import Path

import pandas as pd
from figures import COLOURS
from matplotlib.figure import Figure

LABELS = {
    "pod": "POD",
    "leading": "quadratic,\nleading modes",
    "greedy": "quadratic,\ngreedy modes",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("results", type=Path, help="the folder that holds errors.csv")
parser.add_argument("picture", type=Path)
arguments = parser.parse_args()

table = pd.read_csv(arguments.results / "errors.csv").query("encoder == 'linear'")
figure = Figure(figsize=(7.2, 3.9), layout="constrained")
ax = figure.subplots()
for method, label in LABELS.items():
    rows = table[table.method == method]
    ax.semilogy(rows.r, rows.test_error, "o-", ms=4, lw=2, color=COLOURS[method])
    r, error = rows.r.iloc[-1], rows.test_error.iloc[-1]
    ax.annotate(
        f"{label}: {error:.1e}",
        (r, error),
        xytext=(8, -6 if method == "leading" else 2),
        textcoords="offset points",
        va="center",
        color=COLOURS[method],
        fontweight="bold",
    )
ax.set(xlabel="dimension r", ylabel="relative test error", xticks=[1, *range(5, r + 1, 5)])
ax.set_title("An advecting wave, compressed to r numbers a snapshot", loc="left")
ax.spines[["top", "right"]].set_visible(False)
ax.grid(axis="y", alpha=0.3)
figure.savefig(arguments.picture, dpi=130)
