import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

import qmdask as qm
from qmdask.kernel.features import Kernel
from qmdask.kernel.regression import Form, RegressionPath
from tests.rom.systems import KINDS, X, error, fit, predict

TABLE = pd.DataFrame(
    np.random.default_rng(0).uniform([2.5, 1e5], [3.5, 2e5], (60, 2)), columns=["place", "Re"]
)
NEW = np.array([[3.0, 1.5e5], [2.8, 1.7e5], [3.2, 1.3e5]])


def fronts(parameters):
    place, reynolds = np.asarray(parameters).T
    return np.tanh(reynolds / 1e5 * (X[:, None] - place))


@pytest.fixture(scope="module")
def model():
    return fit("quadratic", fronts(TABLE))


@pytest.fixture(scope="module")
def reduced(model):
    return qm.rom.interpolate(model, fronts(TABLE), TABLE)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model(kind, tmp_path):
    model = fit(kind, fronts(TABLE))
    reduced = qm.rom.interpolate(model, fronts(TABLE), TABLE.values)
    with warnings.catch_warnings(action="error"):
        z = reduced.predict(NEW)
    assert error(model, z, fronts(NEW)) < 2 * reduced.held_out_error < 2e-3
    reduced.save(tmp_path)
    np.testing.assert_array_equal(qm.rom.load(tmp_path).predict(NEW), z)


@pytest.mark.parametrize("form", [Form(1), Form(0, Kernel("gaussian", 0.3, "none", False))])
def test_leaving_one_out_against_fitting_without_it(form):
    x, y = np.random.default_rng(0).standard_normal((2, 3, 25))
    path = RegressionPath(form.terms(x), x, y)
    h = path.terms.values(x)
    gram = h.T @ h
    if form.kernel:
        gram = np.exp(-cdist(x.T, x.T, "sqeuclidean") / (0.3 * np.median(pdist(x.T))) ** 2 / 2)
    for i, rest in enumerate(~np.eye(25, dtype=bool)):
        weights = np.linalg.solve(gram[rest][:, rest] + 25e-3 * np.eye(24), gram[rest, i])
        np.testing.assert_allclose(path.left_out(1e-3)[:, i], y[:, rest] @ weights, atol=1e-9)


def test_shapes_and_names(model, reduced):
    z = reduced.predict(NEW)
    table = pd.DataFrame(NEW, columns=TABLE.columns).iloc[:, ::-1]
    np.testing.assert_array_equal(reduced.predict(table), z)
    np.testing.assert_allclose(reduced.predict(table.iloc[1]), z[:, 1], atol=1e-6)
    assert "parameter Re" in repr(reduced)
    line = np.column_stack([np.linspace(2.5, 3.5, 20), np.full(20, 1.5e5)])
    for parameters, one, several in ((line[:, 0], 3, [3, 3.1]), (line.T, NEW[0], line[:2])):
        along = qm.rom.interpolate(model, fronts(line), parameters)
        assert error(model, along.predict(one), fronts(NEW)[:, 0]) < 1e-3
        assert along.predict(several).shape == (6, 2)


def test_it_warns_outside_the_parameters(reduced):
    with pytest.warns(qm.QmdaskWarning, match=r"1 of 2 predictions.*\[4\.0, 150000\.0\]"):
        reduced.predict([[3, 1.5e5], [4, 1.5e5]])


def test_bad_input(model, reduced):
    for parameters, message in (
        (TABLE[1:], "there are 60 snapshots"),
        (np.ones(60), "three different values"),
        (TABLE.assign(solver="k-omega"), "finite real numbers"),
    ):
        with pytest.raises(qm.InputError, match=message):
            qm.rom.interpolate(model, fronts(TABLE), parameters)
    for parameters, message in ((NEW.T, r"Give \(m, 2\)"), (TABLE[["Re"]], "'place' is missing")):
        with pytest.raises(qm.InputError, match=message):
            reduced.predict(parameters)


def test_the_plot(reduced):
    held, given = (
        qm.plotting.prediction(reduced),
        qm.plotting.prediction(reduced, np.ones((6, 3)), NEW),
    )
    assert [len(line.get_xdata()) for line in held.lines] == [60] * 6
    np.testing.assert_array_equal(given.lines[-1].get_xdata(), [2.8, 3, 3.2])


def test_the_command_line(model, reduced, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("m")
    np.save("s.npy", fronts(TABLE))
    TABLE.to_csv("p.csv", index=False)
    pd.DataFrame(NEW[:, ::-1], columns=["Re", "place"]).to_csv(
        "new.csv", index=False, sep=";", decimal=","
    )
    expected = model.decode(reduced.predict(NEW))
    assert not predict("m s.npy --parameters p.csv --at 3,1.5e5 -o a.npy --save r")
    assert not predict("m r --at new.csv -o b.npy")
    np.testing.assert_allclose(np.load("a.npy"), expected[:, :1], atol=1e-6)
    np.testing.assert_allclose(np.load("b.npy"), expected, atol=1e-6)


def test_parameters_as_a_dict(reduced):
    expected = reduced.predict(NEW)
    by_name = {"Re": NEW[:, 1], "place": NEW[:, 0]}
    np.testing.assert_array_equal(reduced.predict(by_name), expected)
    first = reduced.predict({name: values[0] for name, values in by_name.items()})
    np.testing.assert_array_equal(first, reduced.predict(NEW[0]))
