import numpy as np
import pytest
from scipy import linalg

from qmdask.core.solve.features import QUADRATIC
from qmdask.sensors.estimators import LinearPath, Sample, gappy, quadratic_path
from qmdask.sensors.placement import pivots
from tests.literal import quadratic


def tall(n, kind=float):
    rng = np.random.default_rng(n)
    rows = rng.standard_normal((n, 12)) + (kind is complex and 1j * rng.standard_normal((n, 12)))
    return rows * np.logspace(0, -2, 12)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("n", [40, 3000])
def test_large_rows_give_the_pivots_of_qr(n, kind):
    expected = linalg.qr(tall(n, kind).T, pivoting=True, mode="r")[1][:12]
    np.testing.assert_array_equal(pivots(1e9 * tall(n, kind), 12), expected)


def test_each_step_raises_the_determinant_the_most():
    rows, chosen = tall(700), []
    for _ in range(20):
        known = np.eye(12) + rows[chosen].T @ rows[chosen]
        gains = np.linalg.slogdet(known + rows[:, :, None] * rows[:, None])[1]
        gains[chosen] = -np.inf
        chosen.append(np.argmax(gains))
    np.testing.assert_array_equal(pivots(rows, 20), chosen)


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    values = np.linalg.qr(rng.standard_normal((80, 9)))[0].T * np.logspace(1, -1, 9)[:, None]
    return Sample(values, rng.standard_normal((5, 9)) @ values, np.linspace(0.1, 0.3, 5))


def test_the_linear_map_is_wieners(sample):
    x, y, found = sample.values, sample.readings, LinearPath(sample).at(0)
    expected = x @ y.T @ np.linalg.inv(y @ y.T + 80 * np.diag(sample.noise**2))
    np.testing.assert_allclose(found.decoder.basis @ found.encoder, expected, atol=1e-12)


def test_the_expected_error_is_that_of_many_draws(sample):
    found = gappy(sample, 3)
    drawn = found.squared_errors(sample.noisy(200_000, seed=0))
    assert found.squared_errors(sample).mean() == pytest.approx(drawn.mean(), rel=0.01)


def test_basis_and_weights_solve_one_least_squares_problem(sample):
    z = sample.readings[:3]
    [found], h = quadratic_path(sample, np.eye(3, 5), QUADRATIC, np.array([1e-2])), quadratic(z)
    ridge = np.sqrt(1e-2 * np.sum(h**2)) * np.eye(6, 9, 3)
    stacked = np.vstack([np.vstack([z, h]).T, ridge]), np.pad(sample.values.T, [(0, 6), (0, 0)])
    expected = np.linalg.lstsq(*stacked)[0].T
    np.testing.assert_allclose(
        np.hstack([found.decoder.basis, found.decoder.weights]), expected, atol=1e-11
    )
