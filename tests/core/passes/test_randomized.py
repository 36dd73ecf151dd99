import warnings

import numpy as np
import pytest

import qmdask as qm
from qmdask.core.passes import randomized
from tests.literal import assert_same_model, pulse, with_spectrum


@pytest.mark.parametrize("power_iterations", [0, 2])
def test_small_singular_values_survive(small_blocks, power_iterations):
    values = np.logspace(0, -13, 20)
    data = with_spectrum(300, 120, values)
    spectrum = qm.decompose(data, svd="randomized", rank=25, power_iterations=power_iterations)
    np.testing.assert_allclose(spectrum.singular_values, values, rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize("power_iterations", [0, 1])
def test_reported_errors_are_those_of_the_lifted_model(small_blocks, power_iterations):
    data, held = pulse(noise=0.05), pulse(k=20, seed=1, noise=0.05)
    options = {"rank": 6, "oversampling": 2, "power_iterations": power_iterations}
    spectrum = qm.decompose(data, validation=held, svd="randomized", **options)
    with pytest.warns(qm.QmdaskWarning, match="Raise rank="):
        model = qm.fit(spectrum, r=4, gamma=1e-2)
    assert model.history["training_error"][-1] == pytest.approx(model.relative_error(data))
    assert model.history["validation_error"][-1] == pytest.approx(model.relative_error(held))
    total = np.sum((data - data.mean(axis=1, keepdims=True)) ** 2)
    kept = np.sum(spectrum.singular_values**2)
    assert spectrum.discarded_energy == pytest.approx(1 - kept / total)


def test_the_seed_decides_the_model():
    def fit(seed):
        return qm.fit(pulse(), r=3, gamma=1.0, svd="randomized", rank=25, oversampling=0, seed=seed)

    assert_same_model(fit(1), fit(1), tolerance=0)
    assert not np.array_equal(fit(1).singular_values, fit(2).singular_values)


def test_the_advecting_wave_reaches_3e_minus_7():
    data = qm.datasets.advecting_wave()
    with warnings.catch_warnings():
        warnings.simplefilter("error", qm.QmdaskWarning)
        model = qm.fit(data.train, r=20, gamma=1e-12, svd="randomized", rank=260)
    assert model.relative_error(data.test) <= 3e-7


@pytest.mark.parametrize(("rank", "exact"), [(10, True), (9, False)])
def test_a_large_matrix_of_few_snapshots_gets_the_exact_svd_cut_short(monkeypatch, rank, exact):
    monkeypatch.setattr(randomized, "LARGE_PASS", 0)
    values = np.logspace(0, -1, 59)
    data = with_spectrum(600, 60, values)
    spectrum = qm.decompose(data, svd="randomized", rank=rank, oversampling=2)
    assert np.allclose(spectrum.singular_values, values[:rank], rtol=1e-12, atol=0) == exact
    with pytest.warns(qm.QmdaskWarning, match="Raise rank="):
        model = qm.fit(spectrum, r=4, gamma=1e-2)
    assert model.history["training_error"][-1] == pytest.approx(model.relative_error(data))
