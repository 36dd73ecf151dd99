import pickle

import dask
import dask.array as da
import numpy as np
import pytest

import qmdask as qm
from qmdask.storage.arrays import StoredArray
from tests.literal import assert_same_model, pulse, quadratic, relative


@pytest.fixture(scope="module", params=["memory", "store"])
def model(request, tmp_path_factory):
    store = tmp_path_factory.mktemp("model") / "m.zarr" if request.param == "store" else None
    with dask.config.set({"qmdask.block-size": "20kB"}):
        return qm.fit(pulse(), r=4, gamma=1e-3, store=store)


def plain_decode(model, z):
    basis, weights, mean = dask.compute(model.basis, model.weights, model.mean)
    return mean[:, None] + basis @ z + weights @ quadratic(z)


def test_encode_and_decode_follow_the_formulas(model, small_blocks):
    test = pulse(k=21, seed=5)
    z = model.encode(test)
    expected = model.basis.compute().T @ (test - model.mean.compute()[:, None])
    np.testing.assert_allclose(z, expected, atol=1e-11)
    decoded = model.decode(z)
    assert isinstance(decoded, da.Array)
    assert decoded.npartitions > 1
    np.testing.assert_allclose(decoded, plain_decode(model, z), atol=1e-12)
    np.testing.assert_allclose(model.encode(test[:, 3]), z[:, 3], atol=1e-12)
    np.testing.assert_allclose(model.decode(z[:, 3]), plain_decode(model, z)[:, 3], atol=1e-12)


@pytest.mark.parametrize("lazy", [True, False])
@pytest.mark.parametrize(
    "rows",
    [
        slice(10, 250, 7),
        slice(None, None, -3),
        slice(5, 5),
        [299, 0, -2, 0],
        [],
        np.arange(300) > 280,
    ],
)
def test_rows_pick_as_in_numpy(model, rows, lazy):
    z = np.random.default_rng(0).standard_normal((4, 3))
    picked = model.decode(z, rows=rows, lazy=lazy)
    assert isinstance(picked, da.Array if lazy else np.ndarray)
    np.testing.assert_allclose(picked, plain_decode(model, z)[rows], atol=1e-12)


def test_rows_read_only_their_chunks_and_a_loop_reads_once(tmp_path, small_blocks, monkeypatch):
    model = qm.fit(pulse(), r=4, gamma=1e-3, store=tmp_path / "m.zarr")
    z = np.ones(4)
    expected = model.decode(z).compute()[[1, 2]]
    for chunk in (tmp_path / "m.zarr").glob("model-*/weights/c.[1-9]*"):
        chunk.unlink()
    np.testing.assert_allclose(model.decode(z, rows=[1, 2]), expected)
    np.testing.assert_allclose(model.decode(z, rows=[1, 2], lazy=False), expected)
    monkeypatch.delattr(StoredArray, "__getitem__")
    np.testing.assert_allclose(model.decode(z, rows=[1, 2], lazy=False), expected)


def test_the_jacobian_matches_central_differences(model):
    z = model.encode(pulse()[:, 9])
    steps = 1e-3 * np.eye(4)  # exact for a quadratic
    expected = plain_decode(model, z[:, None] + steps) - plain_decode(model, z[:, None] - steps)
    np.testing.assert_allclose(model.jacobian(z), expected / 2e-3, atol=1e-10)
    np.testing.assert_allclose(model.jacobian(z, rows=[7, 3]), expected[[7, 3]] / 2e-3, atol=1e-10)


def test_relative_error_is_right_at_1e_minus_10(model, small_blocks):
    rng = np.random.default_rng(1)
    on = plain_decode(model, model.encode(pulse()))
    basis = model.basis.compute()
    off = rng.standard_normal(on.shape)
    off -= basis @ (basis.T @ off)
    data = on + 1e-10 * np.linalg.norm(on) / np.linalg.norm(off) * off
    assert model.relative_error(data) == pytest.approx(1e-10, rel=1e-4)
    ratio = np.linalg.norm(data) / np.linalg.norm(data - model.mean.compute()[:, None])
    assert model.relative_error(data, centered=True) == pytest.approx(1e-10 * ratio, rel=1e-4)


@pytest.mark.parametrize("noise", [1e-1, 1e-10])
def test_gauss_newton_finds_a_closer_point_for_every_snapshot(model, small_blocks, noise):
    data = plain_decode(model, model.encode(pulse()))
    data += noise * np.random.default_rng(2).standard_normal(data.shape)
    z = model.encode(data, method="gauss-newton")
    residual = plain_decode(model, z) - data
    linear = np.linalg.norm(plain_decode(model, model.encode(data)) - data, axis=0)
    assert np.all(np.linalg.norm(residual, axis=0) <= linear * (1 + 1e-5))
    assert np.linalg.norm(residual) < 0.9999 * np.linalg.norm(linear)
    jacobian = model.jacobian(z[:, 0]).compute()
    assert np.linalg.norm(jacobian.T @ residual[:, 0]) < 1e-2 * np.linalg.norm(residual[:, 0])
    error = model.relative_error(data, encoder="gauss-newton")
    assert error == pytest.approx(relative(residual + data, data), rel=1e-4)


def test_save_load_and_pickle_keep_everything(model, tmp_path, small_blocks):
    model.save(tmp_path / "copy.zarr")
    loaded = qm.load(tmp_path / "copy.zarr")
    for other in (loaded, pickle.loads(pickle.dumps(model))):
        assert_same_model(other, model, tolerance=0)
        assert (other.gamma, other.settings) == (model.gamma, model.settings)
        np.testing.assert_equal(other.history, model.history)
    loaded.save(tmp_path / "copy.zarr", overwrite=True)
    assert_same_model(loaded, model, tolerance=0)


def test_a_users_feature_map_is_asked_for_and_checked(tmp_path):
    data, store = pulse(), tmp_path / "m.zarr"
    model = qm.fit(data, r=2, gamma=1e-3, features=np.sin, candidates=4, store=store)
    with pytest.raises(qm.InputError, match="features=h"):
        qm.load(store)
    for wrong in (np.tanh, "quadratic"):
        with pytest.raises(qm.InputError, match="not the feature map"):
            qm.load(store, features=wrong)
    z = model.encode(data)
    expected = model.mean[:, None] + model.basis @ z + model.weights @ np.sin(z)
    np.testing.assert_allclose(qm.load(store, features=np.sin).decode(z), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.encode(pulse(n=301)), "301 rows"),
        (lambda m: m.encode(pulse().T), "60 rows"),
        (lambda m: m.encode(np.where(np.arange(300) == 17, np.nan, 1.0)), "NaN in snapshot 0.*17"),
        (lambda m: m.encode(1j * pulse()), "complex"),
        (lambda m: m.encode(pulse(), method="newton"), "gauss-newton"),
        (lambda m: m.encode(pulse(), iterations=-1), "at least 0"),
        (lambda m: m.relative_error(np.zeros(300)), "not defined"),
        (lambda m: m.decode(np.ones((3, 4))), r"\(4, k\)"),
        (lambda m: m.decode([1, 2, np.nan, 4]), r"z\[2\] is nan"),
        (lambda m: m.decode(np.ones(4), rows=[300]), "row 300"),
        (lambda m: m.decode(np.ones(4), rows=[0.5]), "whole numbers"),
        (lambda m: m.jacobian(np.ones((4, 2))), "one point"),
    ],
)
def test_bad_calls_name_their_cause(model, call, message):
    with pytest.raises(qm.InputError, match=message):
        call(model)


def test_reprs_compute_nothing_and_keep_names_as_text(monkeypatch):
    data = qm.open_snapshots(pulse(), variables={"<b>u</b>\x1b[2J": (0, 300)})
    spectrum = qm.decompose(data)
    model = qm.fit(spectrum, r=2, gamma=1.0)
    monkeypatch.delattr(dask, "compute")
    assert "&lt;b&gt;u" in model._repr_html_()
    assert "<b>u" not in model._repr_html_()
    assert "\x1b" not in repr(model)
    assert "300 × 60" in repr(spectrum)
    assert "300 × 60" in spectrum._repr_html_()


@pytest.mark.parametrize("key", [5, (slice(None, None, -3), None, 2), (slice(4, 4),), (-1, [2, 0])])
def test_any_slice_of_a_lazy_decoding_is_that_of_the_whole(tmp_path, key):
    model = qm.fit(pulse(), r=3, gamma=1e-3, store=tmp_path / "m.zarr")
    z = model.encode(pulse())
    np.testing.assert_allclose(model.decode(z)[key], model.decode(z, lazy=False)[key])
