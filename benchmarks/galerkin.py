"""The acoustic pulse from its equations: set-up, stepping and error, beside the full model."""

import time

import numpy as np
from scipy import sparse

import qmdask as qm
from benchmarks.harness import Table, measure
from benchmarks.whole_fit import snapshots

R, TIMES = 20, np.linspace(0, 8, 1600)


def acoustics(grid):
    """The operator of `qmdask.datasets.acoustic_pulse`, on the stacked rho, vx and vy."""
    ahead, same = sparse.csr_array(np.roll(np.eye(grid), 1, axis=1)), sparse.eye_array(grid)
    slope = (ahead - ahead.T) * grid / 16
    dx, dy = sparse.kron(slope, same, "csr"), sparse.kron(same, slope, "csr")
    return -sparse.block_array([[None, dx, dy], [dx, None, None], [dy, None, None]], format="csr")


def full_model(grid, train):
    """The seconds that RK4 takes at the data's own step, and how far it ends from the data."""
    operator, dt, data = acoustics(grid), TIMES[1], snapshots(train)
    s, last = data[:, [0, -1]].to_dask().compute().T.copy()
    start = time.perf_counter()
    for _ in TIMES[2:]:
        stage = s
        for share in (4, 3, 2, 1):  # Horner's form, the fastest for a linear system
            stage = operator @ stage
            stage *= dt / share
            stage += s
        s = stage
    return time.perf_counter() - start, np.linalg.norm(s - last) / np.linalg.norm(last)


def set_up(grid, store, saved):
    qm.rom.galerkin(qm.load(store), operator=acoustics(grid)).save(saved, overwrite=True)


def predict(saved, z0):
    reduced, start = qm.rom.load(saved), time.perf_counter()
    return reduced.predict(z0, TIMES), time.perf_counter() - start


def error(model, z, data):
    truth = data.to_dask()
    difference = model.decode(z).rechunk(truth.chunks) - truth
    return float(np.sqrt((difference**2).sum() / (truth**2).sum()))


def run(bench):
    bench.require_disk(16e9)
    grid, data, saved = 600 if bench.full else 100, bench.folder / "data", bench.folder / "rom"
    qm.datasets.acoustic_pulse(grid=grid).write(data, splits=("train", "test"))
    spectrum, test = qm.decompose(snapshots(data / "train")), snapshots(data / "test")
    seconds, drift = measure(full_model, grid, data / "train").value
    print(f"The full model takes {seconds:.1f} s, and ends within {drift:.0e} of the data.")
    errors = "projection error", "prediction error"
    table = Table("method", "set-up", "its peak memory", "stepping", "full ÷ stepping", *errors)
    for method in ("pod", "greedy"):
        model = qm.fit(spectrum, r=R, method=method, store=bench.folder / method)
        result = measure(set_up, grid, bench.folder / method, saved, cold=[bench.folder / method])
        z0 = model.encode(snapshots(data / "train")[:, [0]])
        z, stepping = measure(predict, saved, z0).value
        found = (
            f"{one:.1e}" for one in (model.relative_error(test), error(model, z[:, 3::4], test))
        )
        table.row(method, *result.cells, f"{stepping:.2f} s", f"{seconds / stepping:.0f}", *found)
