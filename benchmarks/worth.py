"""The manifold beside POD at POD's best size, for each use. docs/worth.md shows these tables.

Validation or held-out snapshots choose every size and feature map, and test snapshots none.
"""

import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg

import qmdask as qm
from benchmarks.galerkin import TIMES, acoustics
from benchmarks.harness import Table
from benchmarks.public_files import open_public
from qmdask.base.location import Location
from qmdask.snapshots.staging import row_blocked

MAPS = "quadratic", "full-quadratic"
POD_SIZES = 2, 4, 8, 15, 30, 60, 120, 250, 500
CHANNEL, CANDIDATES, FAINT = "the turbulent channel", 20_000, 1e-20


def small_channel(case, folder):
    """The channel's k snapshots as k rows with the same inner products, and some rows of its own.

    Every error on those k rows is the channel's. Sensors may stand at any of the others.
    """
    data = qm.open_snapshots(case, variables="U")
    rows = np.sort(np.random.default_rng(0).choice(data.shape[0], CANDIDATES, replace=False))
    with row_blocked([data], 12_288, Location.of(folder)) as [staged]:
        modes = qm.decompose(staged, center=False, inner_product=None)._decomposition.modes
        return modes.training.values, staged.read_rows(rows).astype(float)


def matrix(data):
    return qm.open_snapshots(data).to_dask().compute()


def matrices(splits):
    return [matrix(one) for one in (splits.train, splits.validation, splits.test)]


def interleaved(data):
    return data[:, ::2], data[:, 1::4], data[:, 3::4]


def columns(data):
    return qm.open_snapshots(data, time_axis=1)


def error(model, z, truth):
    """Relative to the fluctuations, as all errors here are."""
    centred = truth - model.mean.compute()[:, None]
    return np.linalg.norm(model.decode(z, lazy=False) - truth) / np.linalg.norm(centred)


def manifold(spectrum, r, **options):
    """That of the two quadratic maps which has the lower held-out error."""
    models = (qm.fit(spectrum, r=r, features=one, **options) for one in MAPS)
    return min(models, key=lambda model: model.history["held_out_error"][-1])


def pods(spectrum):
    rank = len(spectrum.singular_values)
    return (qm.fit(spectrum, r=r, method="pod") for r in sorted({min(r, rank) for r in POD_SIZES}))


def storage(cases):
    table = Table("data", "r", "error", "POD at r", "columns", "POD as accurate", "its error")
    for name, (train, validation, test), r in cases:
        spectrum = qm.decompose(columns(train), validation=columns(validation))
        model = manifold(spectrum, r)
        enough = model.history["held_out_pod_error_by_r"] <= model.history["held_out_error"][-1]
        size = 1 + int(enough.argmax())
        ours, same, large = (
            f"{one.relative_error(test, centered=True):.1e}"
            for one in (model, *(qm.fit(spectrum, r=m, method="pod") for m in (r, size)))
        )
        table.row(name, r, ours, same, r + model.weights.shape[1], size, large)


@dataclass(frozen=True)
class Sensed:
    """Training, validation and test snapshots, with the rows that count and those for sensors."""

    name: str
    splits: list
    r: int
    count: int
    counted: slice
    allowed: slice

    @cached_property
    def centred(self):
        return [one - self.splits[0].mean(axis=1, keepdims=True) for one in self.splits]

    def fit(self, noise):
        train, validation, _ = self.splits
        weights, allowed = np.full(len(train), FAINT), np.zeros(len(train), bool)
        weights[self.counted], allowed[self.allowed] = 1, True
        judging = {"validation": columns(validation), "inner_product": weights}
        options = {"r": self.r, "sensors": self.count, "allowed": allowed, "noise": noise}
        fits = (qm.fit_sensors(columns(train), features=f, **options, **judging) for f in MAPS)
        return min(fits, key=lambda one: one.history["held_out_error"][-1])

    def linear_maps(self, placed):
        """Gappy POD of every size and ridge regressions, each as sensors and a matrix."""
        train = self.centred[0]
        _, singular, right = np.linalg.svd(train[self.counted], full_matrices=False)
        modes = train @ right[: self.count].T / singular[: self.count]
        pivots = linalg.qr(modes[self.allowed].T, mode="r", pivoting=True)[1][: self.count]
        gappy, ridges = [], []
        for rows in (placed, np.arange(len(train))[self.allowed][pivots]):
            for size in range(1, modes.shape[1] + 1):
                gappy.append((rows, modes[self.counted, :size] @ linalg.pinv(modes[rows, :size])))
            left, sizes, right = np.linalg.svd(train[rows], full_matrices=False)
            fitted = train[self.counted] @ right.T
            for ridge in sizes[0] * np.logspace(-8, 0, 17):
                ridges.append((rows, fitted * (sizes / (sizes**2 + ridge**2)) @ left.T))
        return gappy, ridges

    def error(self, split, noise, rows, estimate):
        """The error of an estimate from centred, noisy readings to the centred rows that count."""
        readings, truth = (self.centred[split][part] for part in (rows, self.counted))
        readings = readings + noise * np.random.default_rng(split).standard_normal(readings.shape)
        return np.linalg.norm(estimate(readings) - truth) / np.linalg.norm(truth)

    def compare(self, share):
        noise = share * np.sqrt(self.splits[0][self.allowed].var(axis=1).mean())
        model, mean = self.fit(noise), self.splits[0].mean(axis=1, keepdims=True)

        def ours(readings):
            z = model.encode(readings + mean[model.rows])
            return model.decode(z, rows=self.counted, lazy=False) - mean[self.counted]

        errors = [self.error(2, noise, model.rows, ours)]
        for maps in self.linear_maps(model.rows):
            rows, best = min(maps, key=lambda one: self.error(1, noise, one[0], one[1].dot))
            errors.append(self.error(2, noise, rows, best.dot))
        decoder = model.settings["features"].replace("none", "linear")
        return self.name, self.count, f"{share:.0%}", decoder, *(f"{one:.1e}" for one in errors)


def sensors(cases):
    table = Table("data", "sensors", "noise", "decoder", "error", "gappy POD", "linear regression")
    for case in cases:
        for share in (0, 0.01):
            table.row(*case.compare(share))


def best_reduced(models, reduce):
    """The model whose reduced model has the least held-out error, and that reduced model."""
    pairs = []
    for model in models:
        with suppress(qm.InputError):  # more coordinates than these snapshots can teach
            pairs.append((model, reduce(model)))
    return min(pairs, key=lambda pair: pair[1].held_out_error)


def learnt_steps(cases):
    table = Table("data", "r", "error", "POD at r", "POD's best size", "its error")
    for name, train, start, times, truth, sizes in cases:
        spectrum = qm.decompose(train)

        def best(models, train=train, start=start, times=times, truth=truth):
            model, reduced = best_reduced(models, lambda one: qm.rom.learn(one, train))
            try:
                z = reduced.predict(model.encode(start), times)[:, 1:]
            except qm.rom.PredictionError:
                return model.r, "blows up"
            return model.r, f"{error(model, z, truth):.1e}"

        r, ours = best(manifold(spectrum, r) for r in sizes)
        same = best([qm.fit(spectrum, r=r, method="pod")])[1]
        table.row(name, r, ours, same, *best(pods(spectrum)))


def parameter_studies(cases):
    table = Table("data", "r", "error", "POD at r", "POD's best size", "its error")
    for name, data, parameters in cases:
        train, spectrum = columns(data[:, ::2]), qm.decompose(columns(data[:, ::2]))

        def best(models, train=train, data=data, mu=parameters):
            model, reduced = best_reduced(
                models, lambda one: qm.rom.interpolate(one, train, mu[::2])
            )
            return model.r, f"{error(model, reduced.predict(mu[1::2]), data[:, 1::2]):.1e}"

        r, ours = best(manifold(spectrum, r) for r in (2, 5, 10))
        same = best([qm.fit(spectrum, r=r, method="pod")])[1]
        table.row(name, r, ours, same, *best(pods(spectrum)))


def timed(function):
    """The result, and the least of three times."""
    seconds = []
    for _ in range(3):
        start, result = time.perf_counter(), function()
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def rk4(model, operator, z0):
    """POD-Galerkin in plain NumPy, at the data's own step."""
    basis, mean = model.basis.compute(), model.mean.compute()
    small, force, dt = basis.T @ (operator @ basis), basis.T @ (operator @ mean), TIMES[1]

    def integrate():
        z = [z0]
        for _ in TIMES[1:]:
            stage = z[-1]
            for share in (4, 3, 2, 1):
                stage = z[-1] + dt / share * (small @ stage + force)
            z.append(stage)
        return np.transpose(z)

    return integrate


def projected_equations(grid):
    """The smallest POD that predicts the validation snapshots as well as the manifold does."""
    operator, (train, validation, test) = (
        acoustics(grid),
        matrices(qm.datasets.acoustic_pulse(grid=grid)),
    )
    spectrum = qm.decompose(columns(train), validation=columns(validation))
    model = manifold(spectrum, 20)
    equations = qm.rom.galerkin(model, operator=operator)
    z, seconds = timed(partial(equations.predict, model.encode(train[:, 0]), TIMES))
    wanted = error(model, z[:, 1::4], validation)
    table = Table(f"acoustic pulse, {grid}²", "r", "error", "time for 1,600 states")
    table.row(
        "the manifold, by `galerkin`",
        20,
        f"{error(model, z[:, 3::4], test):.1e}",
        f"{seconds:.3f} s",
    )
    for size in range(20, len(spectrum.singular_values) + 1, 5):
        pod = qm.fit(spectrum, r=size, method="pod")
        z, seconds = timed(rk4(pod, operator, pod.encode(train[:, 0])))
        enough = error(pod, z[:, 1::4], validation) <= wanted
        if enough or size == 20:
            found = f"{error(pod, z[:, 3::4], test):.1e}", f"{seconds:.3f} s"
            table.row("POD, by RK4 in NumPy", size, *found)
        if enough:
            return


def synthetic_study():
    """A bump with a position and a width, at 160 seeded settings."""
    x, mu = np.linspace(0, 1, 400)[:, None], np.random.default_rng(0).random((160, 2))
    return np.exp(-(((x - 0.3 - 0.4 * mu[:, 0]) / (0.06 + 0.04 * mu[:, 1])) ** 2)), mu


def run(bench):
    warnings.simplefilter("ignore", qm.QmdaskWarning)
    small, whole = {} if bench.full else {"points": 1000, "snapshots": 400}, slice(None)
    waves = matrices(qm.datasets.advecting_wave(**small))
    burgers = qm.datasets.burgers(points=small.get("points", 5000), snapshots=200)
    shocks, unseen = matrices(burgers), "Burgers, an unseen run"
    stored = [("advecting wave", waves, 20), (unseen, shocks, 20)]
    sensed = [Sensed("advecting wave", waves, 15, 30, whole, whole)]
    rollout = shocks[1][:, 0], np.append(0, burgers.test.time), shocks[2]
    stepped = [(unseen, burgers.train.compute(), *rollout, (5, 10, 20))]
    studies = [("synthetic bump", *synthetic_study())]
    if bench.data:
        names = "KS_chaotic", "transonic", "wake"
        chaos, transonic, wake = (matrix(open_public(bench.data, name)) for name in names)
        wake = wake[:, 41:]  # after its start-up
        stored += [("KS_chaotic", interleaved(chaos), 8), ("transonic", interleaved(transonic), 5)]
        stored += [("wake", interleaved(wake), 4)]
        sensed += [Sensed("wake", interleaved(wake), 4, 10, whole, whole)]
        later = wake[:, 44], np.arange(16), wake[:, 45:]
        stepped += [("wake, 15 later steps", columns(wake[:, :45]), *later, (2, 4, 6))]
        parameters = np.load(bench.data / "transonic/params.npy").reshape(100, -1)
        studies += [("transonic", transonic, parameters)]
    if bench.channel:
        bench.require_disk(15e9)
        states, rows = small_channel(bench.channel, bench.folder)
        stored += [(CHANNEL, interleaved(states[:, :-100]), 30)]
        both, k = interleaved(np.vstack([states, rows])[:, :-100]), len(states)
        sensed += [Sensed(CHANNEL, both, 30, 100, slice(k), slice(k, None))]
        later = states[:, -101], np.arange(101), states[:, -100:]
        stepped += [(f"{CHANNEL}, 100 later steps", columns(states[:, :-100]), *later, (10, 30))]
    storage(stored)
    sensors(sensed)
    learnt_steps(stepped)
    projected_equations(150 if bench.full else 40)
    parameter_studies(studies)
