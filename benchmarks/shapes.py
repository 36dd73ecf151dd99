"""Default fits at other shapes than the channel's: very many snapshots, and very few."""

import shutil
from functools import partial

import numpy as np

import qmdask as qm
from benchmarks.dask_peer import small_factor
from benchmarks.harness import Table, alternate, measure
from benchmarks.whole_fit import timed_fit
from examples import burgers_square

SNAPSHOTS_AND_R = ((40, 4), (150, 10), (600, 20), (1200, 20), (2400, 20))
NOISE = 1e-3


def write_study(path, cells):
    runs = [burgers_square.simulate(one, cells) for one in burgers_square.TRAINING]
    np.save(path, np.ascontiguousarray(np.hstack(runs)))


def write_pulse(path, n, k, noise):
    """A synthetic pulse that moves and widens."""
    matrix, rng = np.lib.format.open_memmap(path, "w+", float, (n, k)), np.random.default_rng(0)
    x, t = np.linspace(0, 1, n)[:, None], np.linspace(0, 1, k)
    for top in range(0, n, 4096):
        far = ((x[top : top + 4096] - 0.2 - 0.6 * t) / (0.02 + 0.03 * t)) ** 2
        matrix[top : top + 4096] = np.exp(-np.minimum(far, 200))
        if noise:
            matrix[top : top + 4096] += noise * rng.standard_normal(far.shape)


def default_fit(matrix, r):
    return qm.fit(matrix, r=r, progress=False).settings["svd"]


def method_of_snapshots(matrix, r):
    """V and W for the leading modes at one γ, in plain NumPy. It selects and checks nothing."""
    centred = matrix - matrix.mean(axis=1, keepdims=True)
    squared, right = np.linalg.eigh(centred.T @ centred)
    kept = np.flatnonzero(squared > 1e-14 * squared[-1])[::-1]
    values, right = np.sqrt(squared[kept]), right[:, kept]
    return (centred @ (right / values @ small_factor(values, right.T, np.arange(r), 1e-8))).shape


def scikit_learn(matrix, _):
    """With two power iterations, it takes a third of the time of its default call."""
    from sklearn.utils.extmath import randomized_svd

    randomized_svd(matrix, 340, n_iter=2, random_state=0)


def run(bench):
    bench.require_disk(35e9)
    path = bench.folder / "s.npy"
    header = "route", "time", "peak memory", "peer", "÷ peer"

    table = Table("Burgers on a square, beside scikit-learn", *header)
    write_study(path, cells := 100 if bench.full else 40)
    table.row(f"{2 * cells**2:,} × 4,509, r = 17", *_beside(scikit_learn, path, 17))

    table = Table("a pulse, beside the method of snapshots", *header)
    for k, r in SNAPSHOTS_AND_R:
        for noise in (0, NOISE):
            write_pulse(path, n := int((2e8 if bench.full else 2e7) / k), k, noise)
            label = f"{n:,} × {k:,}, r = {r}, {'noisy' if noise else 'smooth'}"
            table.row(label, *_beside(method_of_snapshots, path, r))
    path.unlink()
    _thin(bench.folder, 10**8 if bench.full else 10**7)


def _beside(peer, path, r):
    timed = partial(measure, matrix=path, imports=["sklearn.utils.extmath"])
    ours, theirs = alternate(partial(timed, default_fit, r), partial(timed, peer, r))
    ratio = f"{ours.seconds / theirs.seconds:.2f}"
    return ours.value, *ours.cells, f"{theirs.seconds:.1f} s", ratio


def _thin(folder, n):
    """A smooth pulse in single precision, with a raw file for each of 48 steps."""
    (data := folder / "thin").mkdir()
    x = np.linspace(0, 1, n)
    for step, centre in enumerate(np.linspace(0.3, 0.5, 48)):
        np.save(data / f"{step:02}.npy", np.exp(-(((x - centre) / 0.15) ** 2)).astype("f4"))
    (result,) = alternate(partial(timed_fit, data, folder / "model.zarr", 4, "auto"))
    first, lift = result.value["decompose"], result.value["lift"]
    table = Table("raw files", "time", "peak memory", "first pass", "lift", "first pass ÷ lift")
    cells = f"{first:.1f} s", f"{lift:.1f} s", f"{first / lift:.2f}"
    table.row(f"{n:,} × 48, r = 4", *result.cells, *cells)
    shutil.rmtree(data)
