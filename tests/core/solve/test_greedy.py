import numpy as np
import pytest

from qmdask.core.solve import methods, screening
from qmdask.core.solve.greedy import greedy_steps, objectives_of
from qmdask.core.solve.named_maps import feature_map
from qmdask.core.solve.ridge import factorise
from qmdask.core.solve.settings import make_settings
from qmdask.core.solve.solve import solve
from tests.core.solve.problems import QUADRATIC, coordinates, objective, wave


@pytest.fixture(params=["keeping", "downdating"], autouse=True)
def both_screens(request, monkeypatch):
    if request.param == "downdating":
        monkeypatch.setattr(screening, "_KEPT", 0)


def assert_literal(values, r, features, gamma, candidates, tie=1e-7):
    """Each choice is the best by one lstsq per candidate, and its objective is that one's."""
    before, chosen = values.copy(), []
    floor = 1e-26 * np.sum(values**2)
    for mode, value in greedy_steps(values, r, features, gamma, candidates):
        tried = [j for j in range(len(values)) if j not in chosen][:candidates]
        scores = {j: objective(values, [*chosen, j], features, gamma) for j in tried}
        assert scores[mode] <= min(scores.values()) * (1 + tie) + floor
        assert value == pytest.approx(scores[mode], rel=tie, abs=floor)
        chosen.append(mode)
    assert len(chosen) == r
    np.testing.assert_array_equal(values, before)
    return chosen


@pytest.mark.parametrize("gamma", [1e-9, 1e-3, 1e3])
@pytest.mark.parametrize("spec", ["quadratic", "polynomial-3", "powers-4", lambda z: np.sin(z[1:])])
def test_choices_are_the_literal_algorithms(spec, gamma):
    (training,) = coordinates(wave(k=70, noise=1e-3))
    assert_literal(training.values, 5, feature_map(spec), gamma, 12)


def test_choices_stay_right_while_the_error_falls_to_round_off():
    (training,) = coordinates(wave(k=150, width=0.07))
    chosen = assert_literal(training.values, 11, QUADRATIC, 1e-18, 35, tie=1e-2)
    assert objective(training.values, chosen, QUADRATIC, 1e-18) < 1e-16 * training.energy.sum()


@pytest.mark.parametrize(("n", "k", "r"), [(6, 50, 6), (50, 9, 7), (3, 4, 1)])
def test_fewer_modes_or_snapshots_than_features(n, k, r):
    (training,) = coordinates(np.random.default_rng(1).standard_normal((n, k)))
    assert_literal(training.values, r, QUADRATIC, 1e-6, 100)


def test_the_window_of_candidates_moves_on():
    (training,) = coordinates(wave())
    assert assert_literal(training.values, 4, QUADRATIC, 1e-6, 1) == [0, 1, 2, 3]


def test_exactly_dependent_features_without_a_penalty():
    t = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    waves = [part(j * t) for j in range(1, 7) for part in (np.cos, np.sin)]
    values = 0.9 ** np.arange(12)[:, None] * waves
    objectives = [value for _, value in greedy_steps(values, 8, QUADRATIC, 0.0, 12)]
    assert objectives[-1] < 1e-20


def test_infinite_gamma_takes_the_leading_modes():
    values = np.diag([3.0, 2.0, 1.0])
    assert list(greedy_steps(values, 2, QUADRATIC, np.inf, 3)) == [(0, 5.0), (1, 1.0)]


@pytest.mark.parametrize("spec", ["quadratic", "polynomial-3"])
def test_the_objectives_of_given_modes_are_the_literal_ones(spec):
    (training,), features = coordinates(wave(k=70, noise=1e-3)), feature_map(spec)
    modes = [2, 0, 9, 4]
    expected = [objective(training.values, modes[:i], features, 1e-4) for i in range(1, 5)]
    np.testing.assert_allclose(objectives_of(training.values, modes, features, 1e-4), expected)


@pytest.mark.parametrize(("period", "sampled"), [(1, True), (4, False)])
def test_a_sample_of_many_snapshots_selects_only_if_it_is_typical(monkeypatch, period, sampled):
    """With a period of 4, the sample sees only snapshots without noise."""
    monkeypatch.setattr(methods, "trial_snapshots", lambda *_: 200)
    sizes, steps = [], methods.greedy_steps
    monkeypatch.setattr(methods, "greedy_steps", lambda *a: sizes.append(len(a[0].T)) or steps(*a))
    noisy = wave(k=1600, noise=0.05)
    (training,) = coordinates(np.where(np.arange(1600) % period, noisy, wave(k=1600)))
    found = solve(training, None, make_settings(r=4, gamma=1e-3, candidates=12))
    assert sizes == ([400] if sampled else [400, 1600])
    *_, (_, best) = greedy_steps(training.values, 4, QUADRATIC, 1e-3, 12)
    reached = objective(training.values, list(found.indices), QUADRATIC, 1e-3)
    assert found.notes.objective[-1] == pytest.approx(reached)
    assert reached <= best * (1.1 if sampled else 1 + 1e-9)


def test_the_qr_of_many_snapshots_is_that_of_few(monkeypatch):
    h = np.random.default_rng(0).standard_normal((15, 200)) * np.logspace(0, -12, 15)[:, None]
    expected = factorise(h, 1e-20)
    monkeypatch.setattr("qmdask.core.solve.ridge._LARGE", 0)
    for found, wanted in zip(factorise(h, 1e-20), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-14)
