"""A cylinder wake on its mesh: the truth, POD and the manifold. It draws the README's picture.

    python examples/wake.py FOLDER wake.png

FOLDER holds mesh.vtu, and in fields.npz the cell values U with time first. They were converted
from the OpenFOAM run in the repository at-aaims/DataSiftML on GitHub.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import qmdask as qm

R, START_UP = 4, 41


def main(folder, picture):
    data = qm.open_snapshots(
        folder / "fields.npz", variables="U", time_axis=0, mesh=folder / "mesh.vtu"
    )
    train, test = data[:, START_UP::2], data[:, START_UP + 1 :: 2]
    spectrum = qm.decompose(train, inner_product="volume")

    models = [qm.fit(spectrum, r=R, method=method) for method in ("pod", "greedy")]
    figure = Figure(figsize=(8, 6), layout="compressed")
    axes = figure.subplots(3, sharex=True)
    qm.plotting.comparison(models, test, snapshot=test.shape[1] // 2, component=1, ax=axes)
    axes[0].set_title("cross-stream velocity at a time that was not fitted", fontsize="medium")
    for ax in axes:
        ax.set(xlim=(-6, 65), xlabel="")
        ax.collections[0].set_clim(-0.05, 0.05)  # or the far wake would be too faint
    figure.savefig(picture, dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
