import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import least_squares

from qmdask.core.solve import alternating as module
from qmdask.core.solve.named_maps import feature_map
from qmdask.core.solve.problem import Runner
from qmdask.core.solve.ridge import fit_modes
from qmdask.core.solve.settings import make_settings

QUADRATIC = feature_map("quadratic")
X, T = np.linspace(0, 1, 30), np.linspace(0.3, 0.75, 24) ** 1.3
SNAPSHOTS = np.exp(-(np.subtract.outer(X, T) ** 2) / 0.03)
SNAPSHOTS -= SNAPSHOTS.mean(axis=1, keepdims=True)
LEFT = np.linalg.svd(SNAPSHOTS)[0][:, :14]
VALUES = LEFT.T @ SNAPSHOTS


def solve(r=3, values=VALUES, gamma=1e-3, columns=4, report=lambda *_: None, **options):
    settings = make_settings(r=r, method="alternating", candidates=columns, **options)
    return module.minimise(values, settings, gamma, Runner(report=report))


def test_it_follows_the_appendix_run_on_the_full_snapshots(monkeypatch):
    monkeypatch.setattr(module, "_STEPS_PER_ROUND", 100)
    r, gamma, h = 3, 1e-3, QUADRATIC.values

    def ridge(frame, z):
        return (
            frame[:, r:].T @ SNAPSHOTS @ h(z).T @ np.linalg.inv(h(z) @ h(z).T + gamma * np.eye(6))
        )

    def residual(x, s):
        return frame @ np.concatenate([x, xi @ h(x[:, None])[:, 0]]) - s

    frame, z, objectives = LEFT[:, : r + 4], VALUES[:r], []
    xi = ridge(frame, z)
    for _ in range(3):
        padded = np.pad(np.vstack([z, xi @ h(z)]), ((0, 30 - r - 4), (0, 0)))
        frame = orthogonal_procrustes(padded.T, SNAPSHOTS.T)[0][: r + 4].T
        xi = ridge(frame, z)
        pairs = zip(z.T, SNAPSHOTS.T, strict=True)
        fits = [least_squares(residual, x, args=(s,), method="lm", ftol=1e-14) for x, s in pairs]
        z = np.column_stack([fit.x for fit in fits])
        objectives.append(2 * sum(fit.cost for fit in fits) + gamma * np.sum(xi**2))

    solution = solve(iterations=3)
    np.testing.assert_allclose(solution.notes.objective, objectives, rtol=1e-5)
    np.testing.assert_allclose(LEFT @ solution.basis, frame[:, :r], atol=1e-5)


@pytest.mark.parametrize("columns", [6, 100])
def test_it_descends_and_beats_the_leading_modes_with_the_linear_encoder(columns):
    calls = []
    solution = solve(columns=columns, report=lambda *call: calls.append(call))
    objective = solution.notes.objective
    assert len(objective) == 45
    assert (np.diff(objective) < 0).all()
    assert calls[-1] == ("alternating", 45, 45)
    assert solution.indices is None
    np.testing.assert_allclose(solution.basis.T @ solution.basis, np.eye(3), atol=1e-14)
    np.testing.assert_allclose(solution.basis.T @ solution.weights, 0, atol=1e-13)
    ours, leading = (
        np.linalg.norm(
            s.basis @ (z := s.basis.T @ VALUES) + s.weights @ QUADRATIC.values(z) - VALUES
        )
        for s in (solution, fit_modes(VALUES, np.arange(3), QUADRATIC, 1e-3))
    )
    assert ours < leading


def test_it_stops_at_the_same_round_in_any_unit():
    plain = solve(convergence=1e-6)
    scaled = solve(values=1e5 * VALUES, gamma=1e-3 * 1e20, convergence=1e-6)
    assert 1 < len(plain.notes.objective) < 45
    assert len(scaled.notes.objective) == len(plain.notes.objective)


@pytest.mark.parametrize(
    "options", [{"gamma": np.inf}, {"features": feature_map("none")}, {"r": 14}]
)
def test_without_a_correction_it_is_pod(options):
    solution = solve(**options)
    np.testing.assert_array_equal(solution.basis, np.eye(14, options.get("r", 3)))
    assert not solution.weights.any()
