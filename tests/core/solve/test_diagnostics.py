import numpy as np
import pytest

from qmdask.core.solve.diagnostics import correlation, history_of, lower_bound, relative_error
from qmdask.core.solve.methods import run_method
from qmdask.core.solve.problem import Coordinates, Runner, Solution
from qmdask.core.solve.settings import make_settings
from qmdask.core.solve.solve import solve
from qmdask.core.solve.sweep import sweep
from tests.core.solve.problems import QUADRATIC, coordinates, error, ridge, split, wave


@pytest.fixture(scope="module")
def data():
    return split(wave(noise=1e-3), rank=40)[:2]


def test_a_tiny_error_is_right_and_includes_what_lies_outside():
    x = np.linspace(-1, 1, 9)
    points = Coordinates(np.array([x, x**2 + 3e-11]), np.full(9, 4e-11**2), np.ones(9))
    solution = Solution(np.eye(2, 1), np.array([[0.0], [1.0]]), QUADRATIC, 0.0)
    assert relative_error(solution, points) == pytest.approx(5e-11, rel=1e-4, abs=0)
    assert 4e-11 < relative_error(solution, points, "gauss-newton") < 4.9e-11


def test_lower_bound_is_the_tail_and_truncation_only_weakens_it():
    snapshots = wave(noise=1e-2)
    singular = np.linalg.svd(snapshots - snapshots.mean(axis=1, keepdims=True), compute_uv=False)
    expected = np.linalg.norm(singular[4 + 10 :]) / np.linalg.norm(snapshots)
    assert lower_bound(*coordinates(snapshots), 4, 10) == pytest.approx(expected)
    assert 0 < lower_bound(*coordinates(snapshots, rank=20), 4, 10) < expected
    assert lower_bound(*coordinates(snapshots, rank=20), 6, 21) == 0


@pytest.mark.parametrize("options", [{}, {"method": "refined", "iterations": 20, "candidates": 9}])
def test_correlation_is_the_papers_formula(data, options):
    solution = solve(*data, make_settings(r=3, gamma=1e-6, **options))
    assert (solution.indices is None) == bool(options)
    values = data[0].values
    z = solution.basis.T @ values
    rest = np.linalg.svd(values - solution.basis @ z)[0][:, :37].T @ values
    expected = [
        [
            (a - a.mean()) @ (h - h.mean()) / np.linalg.norm(a) / np.linalg.norm(h)
            for h in QUADRATIC.values(z)
        ]
        for a in rest
    ]
    for rows in (None, 4, 20):
        found = correlation(solution, data[0], rows)
        np.testing.assert_allclose(np.abs(found), np.abs(expected)[:rows], atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"gamma": 1e-4},
        {"gamma": np.inf},
        {"method": "pod"},
        {"gamma": 1e-4, "features": "polynomial-3"},
        {"gamma": 1e-4, "features": np.tanh},
        {"gamma": 1e-4, "method": "refined", "iterations": 10},
    ],
)
@pytest.mark.parametrize("r", [1, 4])
def test_summary_equals_a_fit_for_each_dimension(data, options, r):
    settings = make_settings(r=r, **options)
    solution, features = solve(*data, settings), settings.features
    found = vars(history_of(solution, *data, Runner()))
    for i in range(r):
        basis = solution.basis[:, : i + 1]
        weights, _ = ridge(data[0].values, basis, features, min(solution.gamma, 1e40))
        for name, part in zip(("training_error", "validation_error"), data, strict=True):
            assert found[name][i] == pytest.approx(error(basis, weights, features, part))
        pod = error(np.eye(40, i + 1), 0 * weights, features, data[0])
        assert found["pod_error"][i] == pytest.approx(pod)
    assert np.all(found["lower_bound"] <= found["training_error"])
    assert found["correlation"].shape == (features.size(r), features.size(r))
    assert history_of(solution, data[0], None, Runner()).validation_error is None


def test_a_sweep_equals_separate_solves_and_shares_selections(data, monkeypatch):
    settings = [make_settings(r=r, gamma=1e-4, candidates=15) for r in (5, 2, 3)]
    settings[1:1] = [make_settings(r=4, gamma=1e-4), make_settings(r=2, method="pod")]
    settings += [make_settings(r=3, candidates=15), make_settings(r=4, gamma=1.0, candidates=15)]
    solved = []
    monkeypatch.setattr(
        "qmdask.core.solve.sweep.run_method", lambda *a: solved.append(a) or run_method(*a)
    )
    for each, outcome in zip(settings, sweep(*data, settings, "linear", Runner()), strict=True):
        solution = solve(*data, each)
        assert (outcome.r, outcome.gamma) == (each.r, solution.gamma)
        expected = [relative_error(solution, part) for part in data]
        assert [outcome.training_error, outcome.validation_error] == pytest.approx(expected)
    assert len(solved) == 4
