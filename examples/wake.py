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

    figure = Figure(figsize=(8, 5.6), layout="compressed")
    truth, *panels = figure.subplots(3, sharex=True)
    for ax, (method, name) in zip(panels, (("pod", "POD"), ("greedy", "manifold")), strict=True):
        model, (spare, unused) = qm.fit(spectrum, r=R, method=method), Figure().subplots(2)
        axes = [truth if method == "pod" else spare, ax, unused]
        qm.plotting.reconstruction(model, test, snapshot=test.shape[1] // 2, component=1, ax=axes)
        error = model.relative_error(test, centered=True)
        ax.set_title(f"{name}, r = {R}: error {error:.0%} of the fluctuations")
    truth.set_title("cross-stream velocity at a time that was not fitted")
    for ax in (truth, *panels):
        ax.set(xlim=(-6, 65), xlabel="")
        ax.collections[0].set_cmap("RdBu_r")
        ax.collections[0].set_clim(-0.05, 0.05)
    figure.savefig(picture, dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
