import numpy as np
import pytest
from scipy.optimize import least_squares

from qmdask.core.solve.gauss_newton import gauss_newton
from qmdask.core.solve.named_maps import feature_map
from qmdask.core.solve.problem import Decoder
from qmdask.core.solve.ridge import fit_modes

QUADRATIC = feature_map("quadratic")


def problem(features=QUADRATIC, q=12, r=3, k=25, noise=0.05):
    rng = np.random.default_rng(0)
    basis, weights = rng.normal(size=(q, r)), 0.2 * rng.normal(size=(q, features.size(r)))
    z = rng.uniform(-1, 1, size=(r, k))
    targets = basis @ z + weights @ features.values(z) + noise * rng.normal(size=(q, k))
    return basis, weights, targets, z + 0.1 * rng.normal(size=z.shape)


def encode(basis, weights, features, targets, start, **options):
    return gauss_newton(Decoder(basis, weights, features), targets, start, **options)


def errors(basis, weights, features, targets, z):
    return np.linalg.norm(basis @ z + weights @ features.values(z) - targets, axis=0)


@pytest.mark.parametrize("spec", ["quadratic", "polynomial-3", "powers-3", "none", np.sin])
@pytest.mark.parametrize("q", [5, 30])
def test_it_finds_what_scipy_finds(spec, q):
    features = feature_map(spec)
    basis, weights, targets, start = problem(features, q, k=6)
    untouched = start.copy()
    z = encode(basis, weights, features, targets, start)
    np.testing.assert_array_equal(start, untouched)

    def residual(x, target):
        return basis @ x + weights @ features.values(x[:, None])[:, 0] - target

    for found, first, target in zip(z.T, start.T, targets.T, strict=True):
        expected = least_squares(residual, first, args=(target,), ftol=1e-14, xtol=1e-14).x
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_points_on_the_manifold_are_recovered_in_any_unit(unit):
    basis, weights, targets, start = problem(noise=0)
    case = basis, weights / unit, QUADRATIC, targets * unit
    z = encode(*case, start * unit, iterations=6)
    assert errors(*case, z).max() < 1e-13 * unit


def test_damping_rescues_a_step_that_overshoots():
    # From beside the centre of curvature of (z, z²), the plain step lands far up the parabola.
    case = np.eye(2, 1), np.eye(2)[:, 1:], QUADRATIC, np.array([[30.0], [0.0]])
    z = encode(*case, np.zeros((1, 1)), iterations=40)
    root = max(np.roots([2, 0, 1, -30]).real)
    np.testing.assert_allclose(z, root, rtol=1e-5)


@pytest.mark.parametrize("gamma", [1e-12, 1e-24])
def test_no_snapshot_gets_worse_when_errors_are_tiny(gamma):
    x, t = np.linspace(0, 1, 80), np.linspace(0.3, 0.7, 300)
    snapshots = np.exp(-(np.subtract.outer(x, t) ** 2) / 0.02)
    _, sigma, right = np.linalg.svd(snapshots - snapshots.mean(1, keepdims=True), False)
    values = sigma[:, None] * right
    solution = fit_modes(values, np.arange(10), QUADRATIC, gamma)
    case = solution.basis, solution.weights, QUADRATIC, values
    before = errors(*case, values[:10])
    after = errors(*case, encode(*case, values[:10], tolerance=0))
    assert np.median(before) < 1e-8
    assert (after <= before).all()


def test_degenerate_problems_stay_finite():
    basis, weights, targets, start = problem(q=2)  # fewer equations than unknowns
    z = encode(basis, weights, QUADRATIC, targets, start)
    assert np.median(errors(basis, weights, QUADRATIC, targets, z)) < 1e-12
    z = encode(0 * basis, 0 * weights, QUADRATIC, targets, start)
    np.testing.assert_array_equal(z, start)
    assert encode(basis, weights, QUADRATIC, targets[:, :0], start[:, :0]).shape == (3, 0)


def test_batches_do_not_mix_snapshots():
    basis, weights, targets, start = problem(q=3000, k=500)
    z = encode(basis, weights, QUADRATIC, targets, start)
    alone = encode(basis, weights, QUADRATIC, targets[:, -2:], start[:, -2:])
    np.testing.assert_allclose(z[:, -2:], alone, atol=1e-9)
