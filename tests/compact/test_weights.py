import numpy as np
import pytest

from qmdask.compact import weights
from qmdask.compact.weights import multiply_packed, pack, pack_product, unpack

RNG = np.random.default_rng(0)
ROWS = np.append(0, np.logspace(-50, 50, 399))[:, None]
BLOCK, FACTOR = ROWS * RNG.standard_normal((400, 50)), 1e-45 * RNG.standard_normal((50, 40))


@pytest.mark.parametrize(("kind", "steps"), [("int8", 127), ("int16", 32767), ("float32", 2**23)])
def test_each_row_is_rounded_to_half_a_step_of_its_own(kind, steps):
    exact = BLOCK @ FACTOR
    half = 0.51 * np.abs(exact).max(axis=1, keepdims=True) / steps
    assert np.all(np.abs(unpack(pack(exact, np.dtype(kind))) - exact) <= half)
    if kind != "float32":
        coarse = unpack(pack_product(BLOCK, FACTOR, np.dtype(kind)))
        assert np.all(np.abs(coarse - exact) <= 1.05 * half)


def test_a_large_product_adds_under_a_hundredth_to_the_rounding(monkeypatch):
    rows = pack(BLOCK / ROWS.clip(1e-50), np.dtype("int16"))
    coefficients = RNG.standard_normal((50, 3)) * [0, 1e-100, 1e100]
    exact = unpack(rows) @ coefficients
    multiply_packed(rows, coefficients, found := np.empty_like(exact))
    np.testing.assert_allclose(found, exact, rtol=1e-12)
    monkeypatch.setattr(weights, "_SINGLE_FROM", 0)
    multiply_packed(rows, coefficients, found)
    added = np.linalg.norm(found - exact, axis=0)
    rounding = np.linalg.norm(BLOCK / ROWS.clip(1e-50) @ coefficients - exact, axis=0)
    assert added[1:].all()
    assert np.all(added <= 0.01 * rounding)
