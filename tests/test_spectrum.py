import numpy as np
import pytest

import qmdask as qm
from tests.literal import algorithm_1, assert_same_model, pulse, ridge, singular_values

TRAIN, HELD = pulse(), pulse(k=25, seed=1)


@pytest.fixture(scope="module")
def spectrum():
    return qm.decompose(TRAIN, validation=HELD)


def test_errors_are_those_of_the_fitted_models(spectrum):
    table = spectrum.errors(
        [2, 4], method=["pod", "leading", "greedy"], gamma=[1e-4, 1.0], candidates=[5, 12]
    )
    assert table.method.value_counts().to_dict() == {"greedy": 8, "leading": 4, "pod": 2}
    for row in table.itertuples():
        options = {"candidates": int(row.candidates)} if row.method == "greedy" else {}
        model = qm.fit(TRAIN, r=row.r, method=row.method, gamma=row.gamma, **options)
        assert row.training_error == pytest.approx(model.relative_error(TRAIN), rel=1e-7)
        assert row.validation_error == pytest.approx(model.relative_error(HELD), rel=1e-7)


def test_the_lower_bound_is_proposition_1(spectrum):
    expected = np.linalg.norm(singular_values(TRAIN)[3 + 6 :]) / np.linalg.norm(TRAIN)
    assert spectrum.lower_bound(3) == pytest.approx(expected)


def test_objective_and_correlation_belong_to_the_literal_selection(spectrum):
    literal = algorithm_1(TRAIN, 3, 1e-2, 10)
    centred = TRAIN - literal.mean[:, None]
    expected = [ridge(centred, literal.basis[:, :i], 1e-2)[1] for i in (1, 2, 3)]
    np.testing.assert_allclose(spectrum.objective(3, gamma=1e-2, candidates=10), expected)
    correlation = spectrum.correlation(3, gamma=1e-2, candidates=10)
    assert correlation.shape == (59 - 3, 6)
    assert 0.5 < np.abs(correlation).max() <= 1


def test_a_saved_spectrum_gives_the_same_model(tmp_path):
    options = {"scale": "std", "inner_product": np.linspace(1, 2, 300), "center": TRAIN[:, 0]}
    spectrum = qm.decompose(TRAIN, validation=HELD, **options)
    spectrum.save(tmp_path / "s.zarr")
    bare = qm.Spectrum.load(tmp_path / "s.zarr")
    assert bare.lower_bound(2) == spectrum.lower_bound(2)
    with pytest.raises(qm.InputError, match="data="):
        qm.fit(bare, r=3)
    again = qm.fit(qm.Spectrum.load(tmp_path / "s.zarr", data=TRAIN), r=3)
    assert_same_model(again, qm.fit(TRAIN, r=3, validation=HELD, **options))
    with pytest.raises(qm.InputError, match="other data"):
        qm.fit(qm.Spectrum.load(tmp_path / "s.zarr", data=TRAIN[:, ::-1]), r=3)
    with pytest.raises(qm.StoreError, match="holds a spectrum"):
        qm.load(tmp_path / "s.zarr")


@pytest.mark.parametrize("option", [{"center": False}, {"validation": HELD}, {"scale": "std"}])
def test_options_of_the_first_pass_cannot_come_later(spectrum, option):
    with pytest.raises(qm.InputError, match="Pass it to decompose"):
        qm.fit(spectrum, r=2, **option)


@pytest.mark.parametrize("shape", ["itself", "constant", "alternating", "one point"])
def test_any_small_change_between_the_passes_is_refused(shape):
    x = np.linspace(0, 1, 4000)
    data = np.exp(-(((x[:, None] - np.linspace(0.3, 0.7, 60)) / 0.05) ** 2))
    spectrum = qm.decompose(data)
    changes = {"itself": data[:, 20], "constant": 1, "alternating": (-1.0) ** np.arange(4000)}
    data[:, 20] += 1e-8 * changes.get(shape, x == x[1234])
    with pytest.raises(qm.InputError, match="changed between the passes"):
        qm.fit(spectrum, r=8)
