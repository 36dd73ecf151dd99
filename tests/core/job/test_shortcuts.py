"""``svd="auto"`` against ``svd="tsqr"``, with the sizes at which it takes shortcuts scaled down."""

import dask
import numpy as np
import pytest
import xarray as xr

import qmdask as qm
from qmdask.core.job import decomposition, plan, shortcuts

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    monkeypatch.setattr(shortcuts, "_SKETCH_FROM", 0)
    monkeypatch.setattr(shortcuts, "_TAIL_FROM", 0)
    with dask.config.set({"qmdask.block-size": "1MiB"}):
        yield


def fronts(k=300, n=900, width=0.03, noise=0.0, seed=0):
    """Training and test snapshots of a front that steepens as it moves."""
    x, t = np.linspace(0, 1, n)[:, None], np.linspace(0, 1, 2 * k)
    values = np.tanh((x - 0.2 - 0.6 * t) / (width * (1.5 - t)))
    values += noise * np.random.default_rng(seed).standard_normal(values.shape)
    return values[:, ::2].copy(), values[:, 1::2].copy()


def both(train, test, route, **options):
    """Fit by either route, and check that each has the errors of the other, and reports them."""
    auto, exact = (qm.fit(train, svd=svd, **options) for svd in ("auto", "tsqr"))
    assert (auto.settings["svd"], exact.settings["svd"]) == (route, "tsqr")
    for name in ("training_error", "held_out_error", "pod_error"):
        assert auto.history[name][-1] == pytest.approx(exact.history[name][-1], rel=0.01)
    assert auto.relative_error(test) == pytest.approx(exact.relative_error(test), rel=0.01)
    slack = 0.01 if options.get("compact") else 1e-4
    assert auto.relative_error(train) == pytest.approx(auto.history["training_error"][-1], slack)
    known = auto.singular_values[auto.singular_values > 1e-10 * auto.singular_values[0]]
    np.testing.assert_allclose(known[: auto.r], exact.singular_values[: auto.r], rtol=1e-3)
    return auto, exact


OPTIONS = [
    {},
    {"gamma": 1e-6},
    {"method": "pod"},
    {"method": "refined", "iterations": 16},
    {"features": "full-quadratic"},
    {"center": False},
    {"holdout": "tail"},
    {"inner_product": np.linspace(1, 9, 900)},
    {"validation": fronts(k=31, noise=1e-4)[1]},
    {"compact": True},
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: str([*options]))
def test_a_sketch_serves_data_whose_spectrum_falls(options):
    auto, exact = both(*fronts(noise=1e-5), "sketch", r=5, **options)
    count = len(auto.singular_values)
    np.testing.assert_allclose(auto.singular_values, exact.singular_values[:count], rtol=1e-3)


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: str([*options]))
def test_noise_that_limits_a_model_stays_as_a_tail(options):
    if options.get("method") == "pod":
        options = {"method": "leading"}
    auto, exact = both(*fronts(width=0.1, noise=0.03), "tsqr", r=5, **options)
    assert len(auto.singular_values) < 100 < len(exact.singular_values)
    assert np.all(auto.history["lower_bound"] <= auto.history["training_error"])


def test_the_weights_of_a_model_with_a_tail_are_the_ridge_fit_to_all_the_data():
    train, _ = fronts(width=0.1, noise=0.03)
    model = qm.fit(train, r=4, gamma=0.5)
    basis, centred = model.basis.compute(), train - train.mean(axis=1, keepdims=True)
    z = basis.T @ centred
    h = np.array([z[i] * z[j] for i in range(4) for j in range(i, 4)])
    weights = np.linalg.solve(h @ h.T + 0.5 * np.eye(10), h @ (centred - basis @ z).T).T
    np.testing.assert_allclose(model.weights.compute(), weights, atol=1e-12)
    objective = np.sum((centred - basis @ z - weights @ h) ** 2) + 0.5 * np.sum(weights**2)
    assert model.history["objective"][-1] == pytest.approx(objective)


@pytest.mark.parametrize(("noise", "route"), [(0, "sketch"), (0.03, "tsqr")])
def test_masks_scales_repeats_and_complex_values(noise, route):
    def fields(values):
        values = np.hstack([values, values[:, :3]]) * np.exp(1j * np.arange(900) / 50)[:, None]
        values[100:140] = np.nan
        dims = "x", "time"
        return xr.Dataset({"u": (dims, values[:450]), "p": (dims, 1e4 * values[450:])})

    auto, exact = both(*map(fields, fronts(width=0.1, noise=noise)), route, r=3, scale="std")
    shares = (one.history["training_error_by_variable"] for one in (auto, exact))
    np.testing.assert_allclose(*shares, rtol=0.01)


def test_a_tiny_error_survives_a_sketch():
    auto, _ = both(*fronts(k=700, width=0.15), "sketch", r=9)
    assert auto.history["training_error"][-1] < 1e-9


def test_single_precision_data_takes_a_sketch():
    both(*(one.astype("f4") for one in fronts()), "sketch", r=5)


def test_a_tolerance_takes_a_sketch_unless_that_could_fail_it():
    options = {"tol": 0.02, "max_r": 8}
    auto, exact = both(*fronts(noise=1e-5), "sketch", **options)
    assert auto.r == exact.r
    both(*fronts(noise=0.012), "tsqr", **options)


def test_a_sketch_that_fails_its_check_is_followed_by_the_exact_route(monkeypatch, caplog):
    monkeypatch.setattr(decomposition, "is_promising", lambda *_: True)
    with caplog.at_level("INFO", "qmdask"):
        both(*fronts(width=0.1, noise=0.03), "tsqr", r=5)
    assert "pass 2 of 2" in caplog.text


def test_a_fit_warns_if_only_a_truncation_that_limits_it_fits_in_memory(monkeypatch):
    monkeypatch.setattr(plan, "memory_limit", lambda: 3e7)
    train, _ = fronts(k=1000, n=1500, width=0.1, noise=0.03)
    with pytest.warns(qm.QmdaskWarning, match="The randomized SVD limits this model"):
        assert qm.fit(train, r=5, rank=20).settings["svd"] == "randomized"


def test_flat_noise_among_very_many_snapshots_may_be_discarded():
    both(*fronts(k=1500, n=1600, width=0.3, noise=0.05), "sketch", r=2)


@pytest.mark.parametrize("noise", [1e-5, 0.03])
def test_neither_cores_nor_a_store_change_a_bit_and_blocks_change_little(noise, tmp_path):
    train, _ = fronts(width=0.1, noise=noise)
    with dask.config.set(num_workers=1):
        first = qm.fit(train, r=4)
    with dask.config.set(num_workers=5):
        second = qm.fit(train, r=4, store=tmp_path / "m.zarr")
    np.testing.assert_array_equal(first.weights.compute(), second.weights.compute())
    with dask.config.set({"qmdask.block-size": "300kiB"}):
        third = qm.fit(train, r=4)
    assert third.relative_error(train) == pytest.approx(first.relative_error(train), rel=1e-3)


@pytest.mark.parametrize("noise", [1e-5, 0.03])
def test_sweeps_of_a_spectrum_leave_a_tail_unless_it_was_asked_to_be_exact(noise, tmp_path):
    train, _ = fronts(width=0.1, noise=noise)
    tables = {}
    for svd in ("auto", "tsqr"):
        qm.decompose(train, svd=svd).save(tmp_path / svd)
        spectrum = qm.Spectrum.load(tmp_path / svd, data=train)
        tables[svd] = spectrum.errors([2, 4])[["training_error", "held_out_error"]]
        known = len(qm.fit(spectrum, r=4).history["held_out_pod_error_by_r"])
        assert (known == 54) == (svd == "auto")
    np.testing.assert_allclose(tables["auto"], tables["tsqr"], rtol=0.01)


def test_sensors_take_a_sketch():
    train, test = fronts()
    sensors = qm.fit_sensors(train, r=4, sensors=8)
    exact = qm.fit_sensors(qm.decompose(train, svd="tsqr"), r=4, sensors=8)
    assert sensors.settings["svd"] == "sketch"
    assert sensors.relative_error(test) < 1.01 * exact.relative_error(test)
