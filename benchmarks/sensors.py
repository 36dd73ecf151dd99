"""Fields from sensors: errors beside pysensors, and time beside a plain fit."""

import shutil
import warnings

import numpy as np

import qmdask as qm
from benchmarks.harness import Table, measure
from benchmarks.public_files import open_public
from benchmarks.whole_fit import snapshots, timed_fit


def noisy(readings, noise):
    return readings + noise * np.random.default_rng(0).standard_normal(readings.shape)


def pysensors_errors(train, test, count, noise):
    """With as many modes as sensors, and the least over all sizes and both of its solvers.

    That least error is chosen on the test snapshots, which favours the peer.
    """
    from pysensors import SSPOR
    from pysensors.basis import Custom

    mean = train.mean(axis=1, keepdims=True)
    modes, values, _ = np.linalg.svd(train - mean, full_matrices=False)
    errors = []
    for size in range(1, min(count, len(values) - 1) + 1):
        peer = SSPOR(Custom(modes, n_basis_modes=size).fit(train.T), n_sensors=count)
        rows = peer.fit((train - mean).T, prefit_basis=True, seed=0).get_selected_sensors()
        readings = (noisy(test[rows], noise) - mean[rows]).T
        prior = {"prior": values[:size] / np.sqrt(train.shape[1]), "noise": noise or 1e-12}
        found = (peer.predict(readings, **how).T for how in ({"method": "unregularized"}, prior))
        errors.append([np.linalg.norm(one + mean - test) / np.linalg.norm(test) for one in found])
    return errors[-1][0], np.nanmin(errors)


def accuracy(bench):
    """Noise is a share of the root mean square of the fluctuations."""

    def matrices(data):
        return [qm.open_snapshots(one).to_dask().compute() for one in (data.train, data.test)]

    pulse = qm.datasets.acoustic_pulse(grid=100 if bench.full else 40, snapshots=800)
    cases = [
        ("pulse", *matrices(pulse), 15, 30),
        ("wave", *matrices(qm.datasets.advecting_wave(points=1024, snapshots=800)), 15, 30),
    ]
    if bench.data:
        wake = open_public(bench.data, "wake").to_dask().compute()[:, 41:]
        cases.append(("wake", wake[:, ::2], wake[:, 1::2], 4, 10))
    peer = "pysensors: all modes", "its best"
    table = Table("data", "r", "sensors", "noise", *peer, "qmdask", "decoder", "÷ the best")
    for name, train, test, r, count in cases:
        spectrum, size = qm.decompose(train), np.sqrt(train.var(axis=1).mean())
        for share in (0, 0.001, 0.01, 0.05):
            model = qm.fit_sensors(spectrum, r=r, sensors=count, noise=share * size)
            z = model.encode(noisy(test[model.rows], share * size))
            ours = np.linalg.norm(model.decode(z, lazy=False) - test) / np.linalg.norm(test)
            errors = *pysensors_errors(train, test, count, share * size), ours
            cells = (
                *(f"{one:.1e}" for one in errors),
                model.settings["features"].replace("none", "linear"),
            )
            table.row(name, r, count, f"{share:.1%}", *cells, f"{ours / errors[1]:.3g}")


def place(split, store, r, noise):
    found = qm.fit_sensors(snapshots(split), r=r, sensors=100, noise=noise, store=store)
    return found.settings["features"].replace("none", "linear")


def speed(bench):
    bench.require_disk(26e9)
    data, store, r = bench.folder / "data", bench.folder / "model", 30
    shape = {} if bench.full else {"shape": (48, 32, 48)}
    qm.datasets.synthetic_channel(**shape).write(data, splits=("train",))
    plain = timed_fit(data / "train", store, r, "auto")
    table = Table(f"synthetic channel, r = {r}", "time", "peak memory", "÷ a plain fit")
    table.row("a plain fit", *plain.cells, 1)
    for noise in (0, 1e-3):
        shutil.rmtree(store)
        result = measure(place, data / "train", store, r, noise, cold=[data / "train"])
        ratio = f"{result.seconds / plain.seconds:.2f}"
        table.row(f"100 sensors, noise {noise:g}: {result.value}", *result.cells, ratio)


def run(bench):
    with warnings.catch_warnings(action="ignore"):
        accuracy(bench)
    speed(bench)
