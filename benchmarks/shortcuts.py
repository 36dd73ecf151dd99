"""The errors of default fits beside those of ``svd="tsqr"``, on synthetic data of many kinds."""

import warnings
from functools import partial

import numpy as np

import qmdask as qm
from benchmarks.harness import Table
from examples import burgers_square
from qmdask import datasets

SNAPSHOTS = 3200  # of which half are fitted


def generated(make, **options):
    splits = make(**options)
    return [np.asarray(qm.open_snapshots(one).to_dask()) for one in (splits.train, splits.test)]


def step():
    values = 1.0 * (np.linspace(0, 1, 3000)[:, None] < np.linspace(0.1, 0.9, SNAPSHOTS))
    return values[:, ::2], values[:, 1::2]


def square():
    runs = [burgers_square.simulate(one, 45)[:, ::2] for one in burgers_square.TRAINING]
    return np.hstack(runs), burgers_square.simulate(burgers_square.TEST, 45)


KINDS = {
    "wave": partial(generated, datasets.advecting_wave, snapshots=SNAPSHOTS),
    "pulse": partial(generated, datasets.acoustic_pulse, grid=50, snapshots=SNAPSHOTS),
    "channel": partial(
        generated, datasets.synthetic_channel, shape=(16, 24, 16), snapshots=SNAPSHOTS
    ),
    "step": step,
    "Burgers": partial(generated, datasets.burgers),
    "Burgers on a square": square,
}


def run(bench):
    rng, sizes = np.random.default_rng(7), (5, 10, 15) if bench.full else (5,)
    table = Table("test error ÷ that of `tsqr`", "noise", *(f"r = {r}" for r in sizes))
    for name, make in KINDS.items():
        clean = make()
        for noise in (0, 1e-3, 3e-2):
            noisy = (one + noise * clean[0].std() * rng.standard_normal(one.shape) for one in clean)
            train, test = (qm.open_snapshots(one, time_axis=1) for one in noisy)
            exact = qm.decompose(train, svd="tsqr")
            table.row(name, noise, *(_compared(train, exact, test, r) for r in sizes))


def _compared(train, exact, test, r):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qm.QmdaskWarning)  # of test data far from the training data
        models = [qm.fit(one, r=r) for one in (train, exact)]
        ours, theirs = (model.relative_error(test) for model in models)
    return f"{ours / theirs:.4f} of {theirs:.0e}, {models[0].settings['svd']}"
