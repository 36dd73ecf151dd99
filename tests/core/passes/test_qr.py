import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmdask.core.passes import qr
from tests.literal import with_spectrum


@given(st.lists(st.integers(1, 40), min_size=1, max_size=6), st.integers(1, 20), st.integers(0, 99))
def test_merged_factors_have_the_gram_matrix_of_the_stack(heights, k, seed):
    rng = np.random.default_rng(seed)
    blocks = [rng.standard_normal((m, k)) for m in heights]
    stack = np.vstack(blocks)
    factor = qr.block_factor(blocks[0])
    for block in blocks[1:]:
        factor = qr.merge_factors(factor, qr.block_factor(block))
    assert len(factor) == min(len(stack), k)
    np.testing.assert_allclose(factor.T @ factor, stack.T @ stack, atol=1e-11)
    np.testing.assert_array_equal(np.vstack(blocks), stack)


def test_householder_merges_its_panels(monkeypatch):
    monkeypatch.setattr(qr, "_PANEL_BYTES", 1)
    block = np.random.default_rng(0).standard_normal((1001, 30))
    expected = np.linalg.qr(block, mode="r")
    np.testing.assert_allclose(np.abs(qr.householder_factor(block)), np.abs(expected), atol=1e-12)


def test_projection_measures_a_tiny_remainder():
    rng = np.random.default_rng(0)
    q = np.linalg.qr(rng.standard_normal((200, 6)))[0]
    inside = rng.standard_normal((5, 3))
    factor, outside = qr.project(q[:, :5], q[:, :5] @ inside + 1e-11 * q[:, 5:])
    np.testing.assert_allclose(np.linalg.solve(factor[:, :5], factor[:, 5:]), inside)
    np.testing.assert_allclose(np.sqrt(outside), 1e-11, rtol=1e-3)


@pytest.mark.parametrize("decades", [1, 4, 6, 8, 15])
@pytest.mark.parametrize("distance", [1, 1e-3, 1e-11])
def test_a_tall_projection_is_that_of_householder(decades, distance):
    rng = np.random.default_rng(0)
    q = np.linalg.qr(rng.standard_normal((900, 45)))[0]
    span = q[:, :40] * np.logspace(0, -decades, 40) @ np.linalg.qr(rng.standard_normal((40, 40)))[0]
    others = span @ rng.standard_normal((40, 5)) + distance * q[:, 40:]
    factor, outside = qr.project_tall(span, others.copy(), measure=True)
    both = np.hstack([span, others])
    products = factor.T @ factor + np.diag(np.append(np.zeros(40), outside))
    np.testing.assert_allclose(products.diagonal(), np.sum(both**2, axis=0), rtol=1e-13)
    np.testing.assert_allclose(products[:40], span.T @ both, atol=1e-14)
    values = np.linalg.svd(factor[:, :40], compute_uv=False)
    np.testing.assert_allclose(values, np.logspace(0, -decades, 40), rtol=1e-12, atol=1e-15)
    if decades < 8:  # beyond, rounding leaves the span itself in doubt
        np.testing.assert_allclose(np.sqrt(outside), distance, rtol=1e-3)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "values", [np.logspace(0, -14, 29), [1, 1e-3, *np.linspace(2e-9, 1e-9, 27)]]
)
def test_a_rotation_keeps_every_singular_value_of_a_thin_block(values, order):
    triangle = qr.rotated_factor(np.asarray(with_spectrum(5000, 30, values), order=order), seed=0)
    assert not np.tril(triangle, -1).any()
    found = np.linalg.svd(triangle, compute_uv=False)
    np.testing.assert_allclose(found, [*values, 0], rtol=1e-10, atol=1e-15)


def test_rows_that_a_sample_misses_are_left_to_householder():
    block = with_spectrum(5000, 30, np.logspace(0, -14, 29))
    block[17] = np.random.default_rng(0).standard_normal(30)
    assert qr.rotated_factor(block, seed=0) is None
    found, expected = (
        np.linalg.svd(one, compute_uv=False) for one in (qr.block_factor(block), block)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-14)
