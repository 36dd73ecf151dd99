import threading

import numpy as np
import pytest

from qmdask.base import cores
from qmdask.base.reflection import Reflection
from qmdask.base.threads import on_cores


@pytest.mark.parametrize("shape", [(900, 200, 150), (150, 2000, 120), (130, 200, 1100), (3, 0, 2)])
def test_a_product_has_the_same_bits_on_any_number_of_cores(shape):
    rng = np.random.default_rng(0)
    first, second = rng.standard_normal(shape[:2]), rng.standard_normal(shape[1:])
    found = []
    for count in (1, 2, 7):
        with on_cores(count):
            found.append(cores.matmul(first, second))
        np.testing.assert_array_equal(found[-1], found[0])
    np.testing.assert_allclose(found[0], first @ second, atol=1e-11)


def test_nested_calls_keep_their_order_and_share_the_cores():
    lock, running, counts = threading.Lock(), set(), []
    together = threading.Barrier(3, timeout=30)

    def inner(item):
        with lock:
            running.add(item)
            counts.append(len(running))
        np.linalg.svd(np.ones((60, 60)))
        running.remove(item)
        return item

    def outer(number):
        if number < 3:
            together.wait()
        return cores.each(inner, range(10 * number, 10 * number + 10))

    with on_cores(3):
        assert np.ravel(cores.each(outer, range(5))).tolist() == list(range(50))
    assert max(counts) <= 3


def test_an_error_on_another_core_reaches_the_caller():
    both, caller = threading.Barrier(2, timeout=30), threading.current_thread()

    def fail_beside(_):
        both.wait()
        if threading.current_thread() is not caller:
            raise KeyError("beside")

    with on_cores(2), pytest.raises(KeyError, match="beside"):
        cores.each(fail_beside, range(2))


def test_a_reflection_is_the_orthogonal_factor_of_its_matrix():
    rng = np.random.default_rng(0)
    matrix, others = rng.standard_normal((50, 8)) * np.logspace(0, -12, 8), rng.random((50, 5))
    reflection = Reflection.of(matrix)
    basis, turned = reflection.basis(), reflection.coordinates(others)
    np.testing.assert_allclose(basis.T @ basis, np.eye(8), atol=1e-14)
    np.testing.assert_allclose(basis @ reflection.triangle, matrix, rtol=1e-9)
    np.testing.assert_allclose(turned[:8], basis.T @ others, atol=1e-14)
    np.testing.assert_allclose(turned.T @ turned, others.T @ others)
