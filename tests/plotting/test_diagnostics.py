import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import qmdask as qm
from qmdask import datasets, plotting


@pytest.fixture(scope="module")
def spectrum():
    data = datasets.advecting_wave(points=120, snapshots=160)
    return qm.decompose(data.train, validation=data.validation)


@pytest.fixture(scope="module")
def model(spectrum):
    return qm.fit(spectrum, r=5)


def curves(ax):
    ax.figure.canvas.draw()
    return {line.get_label(): np.array(line.get_data(), dtype=float) for line in ax.lines}


def test_the_chosen_modes_are_marked_on_the_spectrum(model, spectrum):
    _, ax = plt.subplots()
    assert plotting.singular_values(model, ax=ax) is ax
    sigma = model.singular_values / model.singular_values[0]
    np.testing.assert_array_equal(curves(ax)["chosen modes"], [model.indices, sigma[model.indices]])
    assert len(plotting.singular_values(spectrum).lines) == 1


def test_a_models_errors_are_drawn_above_the_bound(model):
    drawn = curves(plotting.errors(model))
    np.testing.assert_array_equal(drawn["validation"][1], model.history["validation_error"])
    np.testing.assert_array_equal(drawn["training"][0], [1, 2, 3, 4, 5])
    assert (drawn["lower bound (training)"][1] <= drawn["training"][1]).all()


def test_a_table_gives_a_curve_for_each_setting_that_was_varied(spectrum):
    table = spectrum.errors([4, 2], method=["pod", "greedy"], gamma=[1e-6, 1.0])
    drawn = curves(plotting.errors(table, lower_bound={2: 0.1, 4: 0.0}))
    assert set(drawn) == {"POD", "greedy, γ = 1e-06", "greedy, γ = 1", "lower bound (training)"}
    rows = table[table.gamma == 1].sort_values("r")
    np.testing.assert_array_equal(drawn["greedy, γ = 1"], [rows.r, rows.validation_error])
    np.testing.assert_array_equal(drawn["lower bound (training)"], [[2], [0.1]])


def test_an_automatic_gamma_makes_one_curve_and_training_errors_stand_in(spectrum):
    table = spectrum.errors([2, 3, 4]).assign(validation_error=np.nan, held_out_error=np.nan)
    ax = plotting.errors(table)
    np.testing.assert_array_equal(curves(ax)["greedy"][1], table.training_error)
    assert "training" in ax.get_ylabel()


def test_the_search_for_gamma_shows_the_choice_and_both_limits(spectrum, model):
    drawn = curves(plotting.gamma_search(model))
    assert drawn[f"chosen: {model.gamma:.2g}"][0, 0] == model.gamma
    assert drawn["no correction (W = 0)"][1, 0] == model.history["gamma_error"][0]
    limits = qm.fit(spectrum, r=5, gamma=[0, np.inf])
    assert "γ = 0 (chosen)" in curves(plotting.gamma_search(limits))


def test_correlations_are_drawn_as_magnitudes(spectrum, model):
    matrix = spectrum.correlation(3, gamma=1e-6)
    for source, expected in [(matrix, matrix), (model, model.history["correlation"])]:
        drawn = plotting.correlation(source).images[0].get_array()
        np.testing.assert_allclose(drawn, abs(expected), atol=1e-3)


def test_what_cannot_be_drawn_is_explained(spectrum):
    pod = qm.fit(spectrum, r=2, method="pod")
    for plot, source, message in [
        (plotting.gamma_search, pod, "gamma='auto'"),
        (plotting.correlation, pod, "method with features"),
        (plotting.errors, spectrum, "not Spectrum"),
        (plotting.errors, pd.DataFrame({"r": [1]}), "Spectrum.errors"),
        (plotting.singular_values, "model.zarr", "not str"),
    ]:
        with pytest.raises(qm.InputError, match=message):
            plot(source)
    assert not plt.get_fignums()


@pytest.mark.parametrize(("times", "axis"), [([0.5, 1, 2], "time"), ([0, 1, 0], "snapshot")])
def test_errors_over_time_has_a_curve_for_each_variable(times, axis):
    table = pd.DataFrame(
        {
            "snapshot": np.repeat([0, 1, 2], 2),
            "time": np.repeat(times, 2),
            "variable": ["_u", r"$\broken{$"] * 3,
            "relative_error": np.arange(1.0, 7),
            "centered_error": np.arange(11.0, 17),
        }
    )
    ax = plotting.errors_over_time(table, centered=True)
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == axis
    assert [line.get_ydata().tolist() for line in ax.lines] == [[11, 13, 15], [12, 14, 16]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_u", r"$\broken{$"]
