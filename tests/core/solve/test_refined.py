from itertools import combinations

import numpy as np
import pytest

from qmdask.base import cores
from qmdask.base.threads import on_cores
from qmdask.core.solve.diagnostics import relative_error
from qmdask.core.solve.exchange import exchange_objectives, exchanges
from qmdask.core.solve.named_maps import feature_map
from qmdask.core.solve.problem import Runner
from qmdask.core.solve.rotation import objective_and_gradient, rotate
from qmdask.core.solve.settings import make_settings
from qmdask.core.solve.solve import solve
from tests.core.solve.problems import QUADRATIC, coordinates, objective, ridge, split, wave


def errors(training, validation, data, **options):
    out = {}
    for method in ("pod", "leading", "greedy", "refined"):
        used = {"r": options["r"]} if method == "pod" else options
        budget = {"iterations": 80} if method == "refined" else {}
        settings = make_settings(method=method, **used, **budget)
        out[method] = relative_error(solve(training, validation, settings), data)
    return out.pop("refined"), min(out.values())


@pytest.mark.parametrize("spec", ["quadratic", "polynomial-3", "powers-3", np.tanh])
def test_gradient_against_finite_differences(spec):
    values, features = coordinates(wave(k=60))[0].values, feature_map(spec)
    frame = np.eye(8, 3) + 0.3 * np.random.default_rng(0).standard_normal((8, 3))

    def plain(frame):
        basis = np.pad(np.linalg.qr(frame)[0], ((0, len(values) - 8), (0, 0)))
        return ridge(values, basis, features, 1e-2)[1]

    value, gradient = objective_and_gradient(values, frame, features, 1e-2)
    steps = 1e-6 * np.eye(24).reshape(24, 8, 3)
    expected = [(plain(frame + step) - plain(frame - step)) / 2e-6 for step in steps]
    assert value == pytest.approx(plain(frame))
    np.testing.assert_allclose(gradient.ravel(), expected, atol=1e-6 * np.abs(expected).max())


def test_rotation_finds_a_manifold_that_no_set_of_modes_spans():
    z = np.random.default_rng(0).uniform(-0.5, 1.5, (2, 100))
    (training,) = coordinates(np.vstack([z, 0.2 * QUADRATIC.values(z)]), centre=False)
    values = training.values
    assert min(objective(values, pair, QUADRATIC, 0) for pair in combinations(range(5), 2)) > 1e-2
    basis = rotate(values, np.eye(5, 2), QUADRATIC, 0.0, 5, 200)
    assert ridge(values, basis, QUADRATIC, 0)[1] < 1e-12


@pytest.mark.parametrize("name", ["quadratic", "polynomial-3", "powers-3"])
@pytest.mark.parametrize("chosen", [[3], [4, 0, 7, 2]])
def test_every_exchange_is_priced_as_by_its_own_solve(name, chosen):
    values, features = coordinates(wave(k=60))[0].values, feature_map(name)
    others = np.setdiff1d(np.arange(12), chosen)
    found = exchange_objectives(values, np.array(chosen), others, features, 1e-6)
    expected = [
        [objective(values, {*chosen, new} - {out}, features, 1e-6) for new in others]
        for out in chosen
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_exchanges_reach_the_best_of_all_sets():
    values = coordinates(wave(k=60))[0].values
    *_, found = exchanges(values, np.arange(4), QUADRATIC, 1e-6, 11)
    best = min(combinations(range(11), 4), key=lambda s: objective(values, s, QUADRATIC, 1e-6))
    assert tuple(found) == best != (0, 1, 2, 3)


@pytest.mark.parametrize("validated", [True, False])
@pytest.mark.parametrize("gamma", [1e-8, "auto"])
def test_refined_beats_the_others_on_smooth_data(validated, gamma):
    training, validation, test = split(wave(k=420))
    refined, others = errors(training, validation if validated else None, test, r=6, gamma=gamma)
    assert refined < 0.85 * others


@pytest.mark.parametrize("noise", [1e-2, 0.3])
@pytest.mark.parametrize("options", [{"gamma": 0.0}, {"gamma": 1.0}, {}, {"features": np.cos}])
def test_refined_is_never_worse_on_held_out_snapshots(noise, options):
    training, validation, _ = split(wave(k=60, noise=noise))
    refined, others = errors(training, validation, validation, r=5, **options)
    assert refined <= others * (1 + 1e-5)


@pytest.mark.parametrize("name", ["opinf_combustion.npy", "ezyrb_vx.npy"])
def test_refined_does_not_overfit_measured_data(shared_data, name):
    data = np.load(shared_data / name)
    data = data.T if name == "ezyrb_vx.npy" else data
    training, test = coordinates(data[:, ::2], data[:, 1::2])
    refined, others = errors(training, None, test, r=5)
    assert refined < 1.05 * others


@pytest.mark.parametrize("method", ["greedy", "refined"])
def test_the_number_of_cores_changes_no_bit(monkeypatch, method):
    monkeypatch.setattr(cores, "_LEAST_WORK", 1)
    monkeypatch.setattr(cores, "_LEAST_SIDE", 8)
    settings, found = make_settings(r=4, method=method), []
    (training,) = coordinates(wave(k=80, noise=1e-3))
    for count in (1, 5):
        with on_cores(count):
            found.append(solve(training, None, settings, Runner(cores.each)).weights)
    np.testing.assert_array_equal(*found)
