import pickle
import tracemalloc

import numpy as np
import pytest

from qmdask.core.solve import tuning
from qmdask.core.solve.diagnostics import relative_error
from qmdask.core.solve.problem import Coordinates, Runner
from qmdask.core.solve.settings import make_settings, working_bytes
from qmdask.core.solve.solve import solve
from qmdask.errors import InputError
from tests.core.solve.problems import QUADRATIC, coordinates, ridge, split, wave

METHODS = ["leading", "greedy", "refined", "alternating"]


@pytest.fixture(scope="module")
def smooth():
    return split(wave(k=480))


def fit(training, validation=None, runner=None, **options):
    if options.get("method") in ("refined", "alternating"):
        options.setdefault("iterations", 8)
    return solve(training, validation, make_settings(**options), runner or Runner())


def error_of(solution, data):
    return relative_error(solution, data)


def test_the_parabola_is_exact_with_its_second_mode():
    x = np.linspace(-2, 2, 41)
    training, validation, test = split(np.array([x, 3 * x**2]), centre=False)
    for gamma in (0, "auto"):
        solution = fit(training, validation, r=1, gamma=gamma)
        assert solution.indices.tolist() == [1]
        assert error_of(solution, test) < 1e-13


@pytest.mark.parametrize("method", ["leading", "greedy", "refined"])
def test_weights_solve_the_ridge_problem(smooth, method):
    solution = fit(*smooth[:2], r=4, gamma=1e-3, method=method)
    expected, _ = ridge(smooth[0].values, solution.basis, QUADRATIC, 1e-3)
    np.testing.assert_allclose(solution.weights, expected, atol=1e-10)
    np.testing.assert_allclose(solution.basis.T @ solution.basis, np.eye(4), atol=1e-14)


@pytest.mark.parametrize("method", ["pod", *METHODS])
def test_infinite_gamma_is_pod(smooth, method):
    training = smooth[0]
    settings = make_settings(r=3, method=method, gamma=np.inf)
    solution = solve(training, None, settings)
    assert solution.gamma == np.inf
    assert not solution.weights.any()
    expected = np.sqrt(np.sum(training.values[3:] ** 2) / training.energy.sum())
    assert relative_error(solution, training) == pytest.approx(expected)


def test_r_above_the_rank():
    with pytest.raises(InputError, match=r"r=5 .* which is 4"):
        fit(*coordinates(wave(k=5)), r=5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("k", "r"), [(2, 1), (3, 1), (3, 2), (6, 4), (6, 5), (12, 3)])
@pytest.mark.parametrize("gamma", ["auto", 0.0, [0.0, 1.0]])
def test_very_few_snapshots(k, r, method, gamma):
    (training,) = coordinates(wave(k=k, width=0.3))
    solution = fit(training, r=r, method=method, gamma=gamma)
    assert solution.basis.shape == (k - 1, r)
    assert error_of(solution, training) < 0.2


def test_a_list_of_gammas_gives_the_best_explicit_fit():
    training, validation, _ = split(wave(k=120, noise=0.05))
    gammas = [0, 1e-2, 1.0, 1e4, np.inf]
    fits = [fit(training, r=8, gamma=gamma) for gamma in gammas]
    best = min(fits, key=lambda solution: error_of(solution, validation))
    chosen = fit(training, validation, r=8, gamma=gammas)
    assert 0 < chosen.gamma == best.gamma < np.inf
    np.testing.assert_array_equal(chosen.weights, best.weights)
    assert chosen.notes.gamma_error.min() == pytest.approx(error_of(best, validation))


@pytest.mark.parametrize("noise", [0, 1e-4, 0.05])
@pytest.mark.parametrize("validated", [True, False])
def test_auto_is_near_the_best_gamma_in_hindsight(noise, validated):
    training, validation, test = split(wave(k=320, noise=noise), rank=60)
    best = min(error_of(fit(training, r=7, gamma=10.0**e), test) for e in range(-16, 5, 2))
    assert error_of(fit(training, validation if validated else None, r=7), test) < 1.2 * best


@pytest.mark.parametrize("unit", [1e-30, 1e30])
@pytest.mark.parametrize("method", ["leading", "greedy"])
def test_auto_ignores_units(unit, method):
    data = wave(k=100, noise=1e-2)
    plain, scaled = (fit(*coordinates(u * data), r=5, method=method) for u in (1, unit))
    np.testing.assert_array_equal(plain.indices, scaled.indices)
    assert scaled.gamma / unit**4 == pytest.approx(plain.gamma)


@pytest.mark.parametrize("method", ["greedy", "refined"])
def test_auto_does_not_fit_noise(method):
    noise = np.random.default_rng(0).standard_normal((80, 120))
    training, _, test = split(0.9 ** np.arange(80)[:, None] * noise)
    pod = error_of(fit(training, r=8, gamma=np.inf), test)
    assert error_of(fit(training, r=8, gamma=0), test) > 1.3 * pod
    assert error_of(fit(training, r=8, method=method), test) < 1.02 * pod


@pytest.mark.parametrize("method", ["greedy", "refined"])
def test_work_can_be_shipped_and_the_result_is_the_same(smooth, method):
    def elsewhere(function, items):
        function, items = pickle.loads(pickle.dumps((function, items)))
        return [function(item) for item in reversed(items)][::-1]

    reports = []
    runner = Runner(elsewhere, lambda *report: reports.append(report))
    here, there = (fit(*smooth[:2], each, r=5, method=method) for each in (None, runner))
    np.testing.assert_array_equal(here.weights, there.weights)
    assert all(done <= total for _, done, total in reports)
    assert reports[-1][1] == reports[-1][2]


def test_auto_makes_three_selections_at_most(smooth, monkeypatch):
    gammas, real = [], tuning.greedy_steps
    monkeypatch.setattr(tuning, "greedy_steps", lambda *a: gammas.append(a[3]) or real(*a))
    fit(smooth[0], r=5)
    assert 2 <= np.isfinite(gammas).sum() <= 3


@pytest.mark.parametrize("options", [{"gamma": 1e-8}, {}, {"method": "leading"}])
def test_tol_finds_the_smallest_r(smooth, options):
    training, validation, _ = smooth
    solution = fit(training, validation, tol=2e-3, **options)
    assert error_of(solution, validation) <= 2e-3
    for r in range(1, solution.basis.shape[1]):
        assert error_of(fit(training, validation, r=r, **options), validation) > 2e-3


def test_tol_without_validation_holds_on_new_snapshots(smooth):
    assert 1e-5 < error_of(fit(smooth[0], tol=1e-3), smooth[2]) <= 1e-3


def test_tol_out_of_reach(smooth):
    reached = error_of(fit(*smooth[:2], r=3), smooth[1])
    with pytest.raises(InputError, match=rf"up to 3 .* {reached:.3g}, at r=3. Raise max_r"):
        fit(*smooth[:2], tol=1e-6, max_r=3)
    with pytest.raises(InputError, match="outside the training"):
        fit(*split(wave(k=20))[:2], tol=1e-6)
    with pytest.raises(InputError, match="too few"):
        fit(*coordinates(wave(k=2)), tol=0.1)


def test_features_that_overflow():
    with np.errstate(over="ignore"), pytest.raises(InputError, match="overflow"):
        fit(*coordinates(1e50 * wave(k=20)), r=2, features="powers-8", gamma=1.0)


def test_many_snapshots_stay_within_the_estimate():
    rank, k = 40, 60_000
    rows = np.linalg.qr(np.random.default_rng(0).standard_normal((k, rank)))[0].T
    training = Coordinates(0.8 ** np.arange(rank)[:, None] * rows, np.zeros(k), np.ones(k))
    tracemalloc.start()
    fit(training, r=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak + training.values.nbytes < working_bytes(make_settings(r=4), rank, k) < 4e8


@pytest.mark.parametrize("validated", [False, True])
def test_trials_on_a_sample_lead_to_algorithm_1_on_all_snapshots(smooth, validated, monkeypatch):
    training, validation, test = smooth
    validation = validation if validated else None
    whole = fit(training, validation, r=4)
    monkeypatch.setattr(tuning, "_TRIAL_SNAPSHOTS", 1)  # which leaves 10 p = 100 of 240
    sampled = fit(training, validation, r=4)
    plain = fit(training, r=4, gamma=float(sampled.notes.selection_gamma[0]))
    np.testing.assert_array_equal(sampled.indices, plain.indices)
    np.testing.assert_array_equal(sampled.notes.objective, plain.notes.objective)
    assert error_of(sampled, test) < 1.1 * error_of(whole, test)
