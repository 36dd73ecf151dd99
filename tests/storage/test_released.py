"""Stores that released versions wrote, from the synthetic `fields`. They must open for good."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import qmdask as qm

RELEASED = Path(__file__).with_name("released")


def fields():
    time = xr.DataArray(np.linspace(0, 1, 12), dims="time")
    x = xr.DataArray(np.linspace(0, 1, 8), dims="x", attrs={"units": "m"})
    y = xr.DataArray([1.0, 2.0, np.nan], dims="y")  # the last line of points is masked
    bump = np.exp(-8 * (time**2 - x) ** 2) * y
    data = xr.Dataset(
        {"p": 100 * bump, "psi": bump * np.exp(2j * x)}, {"x": x, "y": ["a", "b", "c"]}
    )
    data.p.attrs = {"units": "Pa"}
    return data


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(RELEASED / "format-1.zip", tmp_path)
    return tmp_path


def test_models_give_the_numbers_that_they_gave(folder):
    expected = np.load(folder / "expected.npz")
    for name, features in (("model", None), ("pod", None), ("custom", np.tanh)):
        model = qm.load(folder / name, features=features)
        z = model.encode(fields())
        np.testing.assert_allclose(z, expected[f"{name}_z"], atol=1e-10)
        np.testing.assert_allclose(model.decode(z), expected[f"{name}_decoded"], atol=1e-9)
        assert model.relative_error(fields()) == pytest.approx(model.history["training_error"][-1])
        decoded = model.decode_fields(z)
        xr.testing.assert_identical(decoded.coords.to_dataset(), fields().coords.to_dataset())
        assert (decoded.p.units, decoded.p.dtype, decoded.psi.dtype) == ("Pa", float, complex)


def test_a_model_without_held_out_errors_says_so(folder):
    model = qm.load(folder / "pod")
    assert repr(model).splitlines()[1].startswith("  validation error")
    with pytest.raises(qm.InputError, match="Fit it again"):
        model.novelty(np.ones(model.r))


def test_a_spectrum_still_fits(folder):
    spectrum = qm.Spectrum.load(folder / "spectrum", data=fields())
    model = qm.fit(spectrum, r=2, gamma=1e-3)
    np.testing.assert_allclose(model.weights, qm.load(folder / "model").weights, atol=1e-9)


def test_an_ingested_copy_is_whole(folder):
    xr.testing.assert_allclose(qm.open_snapshots(folder / "copy").to_xarray(), fields())


@pytest.mark.parametrize("kind", ["int8", "int16", "complex64"])
def test_compact_models_give_the_numbers_that_they_gave(tmp_path, kind):
    shutil.unpack_archive(RELEASED / "format-2.zip", tmp_path)
    expected, model = np.load(tmp_path / "expected.npz"), qm.load(tmp_path / kind)
    assert f"columns of {kind}" in repr(model)
    z = model.encode(fields())
    np.testing.assert_allclose(z, expected[f"{kind}_z"], atol=1e-10)
    np.testing.assert_allclose(model.decode(z), expected[f"{kind}_decoded"], atol=1e-9)
    np.testing.assert_allclose(model.weights, expected[f"{kind}_weights"], atol=1e-12)


@pytest.mark.parametrize("function", ["gaussian", "matern"])
def test_kernel_models_give_the_numbers_that_they_gave(tmp_path, function):
    shutil.unpack_archive(RELEASED / "format-2.zip", tmp_path)
    expected, model = np.load(tmp_path / "expected.npz"), qm.load(tmp_path / function)
    z = expected[f"{function}_z"]
    np.testing.assert_allclose(model.decode(z), expected[f"{function}_decoded"], atol=1e-8)
    np.testing.assert_allclose(model.novelty(z), expected[f"{function}_novelty"], rtol=1e-6)


@pytest.mark.parametrize("name", ["model", "compact"])
def test_sharded_models_give_the_numbers_that_they_gave(tmp_path, name):
    shutil.unpack_archive(RELEASED / "format-3.zip", tmp_path)
    expected, model = np.load(tmp_path / "expected.npz"), qm.load(tmp_path / name)
    z = model.encode(fields())
    np.testing.assert_allclose(z, expected[f"{name}_z"], atol=1e-10)
    np.testing.assert_allclose(model.decode(z), expected[f"{name}_decoded"], atol=1e-9)


@pytest.mark.filterwarnings("ignore::qmdask.QmdaskWarning")
def test_full_quadratic_models_give_the_numbers_that_they_gave(tmp_path):
    shutil.unpack_archive(RELEASED / "format-3-full-quadratic.zip", tmp_path)
    expected = np.load(tmp_path / "expected.npz")
    for name in ("model", "compact", "sensors"):
        model = qm.load(tmp_path / name)
        np.testing.assert_allclose(z := model.encode(fields()), expected[f"{name}_z"], atol=1e-9)
        np.testing.assert_allclose(model.decode(z), expected[f"{name}_decoded"], atol=1e-8)
    found = qm.rom.load(tmp_path / "galerkin").predict(expected["model_z"][:, 0], np.arange(3) / 4)
    np.testing.assert_allclose(found, expected["galerkin"], atol=1e-5)


@pytest.fixture
def others(tmp_path):
    shutil.unpack_archive(RELEASED / "format-2-stream-rom-sensors.zip", tmp_path)
    return np.load(tmp_path / "expected.npz")


def test_a_stream_knows_its_snapshots_and_goes_on(tmp_path, others):
    np.testing.assert_allclose(qm.decompose(tmp_path / "stream").singular_values, others["stream"])
    with qm.Stream(tmp_path / "stream") as stream:
        assert stream.add(others["snapshots"], times=np.arange(12) / 4) == 1


@pytest.mark.filterwarnings("ignore::qmdask.QmdaskWarning")
def test_reduced_models_and_sensors_give_the_numbers_that_they_gave(tmp_path, others):
    for name in ("galerkin", "learn", "interpolate"):
        arguments = [[0.3, 1.1]] if name == "interpolate" else [others["z0"], np.arange(3) / 4]
        found = qm.rom.load(tmp_path / name).predict(*arguments)
        np.testing.assert_allclose(found, others[name], atol=1e-6)
    sensors = qm.load(tmp_path / "sensors")
    np.testing.assert_allclose(
        sensors.decode(sensors.encode(fields())), others["sensors"], atol=1e-8
    )


def test_a_stream_and_a_spectrum_keep_times_that_are_nanoseconds_apart(tmp_path, others):
    shutil.unpack_archive(RELEASED / "format-2-nanoseconds.zip", tmp_path := tmp_path / "fine")
    times = np.datetime64("2020-01-01", "ns") + np.arange(12) * np.timedelta64(7, "ns")
    data = fields().assign_coords(time=times)
    with qm.Stream(tmp_path / "stream") as stream:
        # A repeat must agree to the bit, and the last bit of `fields` depends on the processor.
        assert stream.add(others["snapshots"], times=times) == 1
    np.testing.assert_array_equal(qm.Stream(tmp_path / "stream").times, times)
    model = qm.fit(qm.Spectrum.load(tmp_path / "spectrum", data=data), r=2, gamma=1e-3)
    plain = qm.fit(data, r=2, gamma=1e-3, scale=None)  # the spectrum keeps its own norm
    np.testing.assert_allclose(model.weights, plain.weights, atol=1e-9)


def test_reduced_models_of_parameter_studies_give_the_numbers_that_they_gave(tmp_path):
    shutil.unpack_archive(RELEASED / "format-3-studies.zip", tmp_path)
    expected, between = np.load(tmp_path / "expected.npz"), qm.rom.load(tmp_path / "interpolate")
    np.testing.assert_allclose(between.predict({"mu": 1.4}), expected["interpolate"], atol=1e-6)
    np.testing.assert_array_equal(between.times, np.arange(12) / 4)
    for step in ("linear", "quadratic", "kernel"):
        given = {"parameters": {"mu": 1.4}, "inputs": [0.1, -0.2, 0.3, 0]}
        reduced = qm.rom.load(tmp_path / step)
        found = reduced.predict(expected["z0"], np.arange(4) / 4, **given)
        np.testing.assert_allclose(found, expected[step], atol=1e-6)
        assert reduced.expected_error(1.4) < 3 * reduced.held_out_error
    assert between.expected_error(1.4) < between.held_out_error < between.expected_error(9)


def test_steps_that_vary_throughout_and_expected_errors_give_the_numbers_that_they_gave(tmp_path):
    shutil.unpack_archive(RELEASED / "format-4-studies.zip", tmp_path)
    expected = np.load(tmp_path / "expected.npz")
    for name in ("interpolate", "quadratic", "kernel"):
        reduced = qm.rom.load(tmp_path / name)
        start = () if name == "interpolate" else (expected["z0"], np.arange(8))
        np.testing.assert_allclose(reduced.predict(*start, parameters=1.4), expected[name], 1e-6)
        assert reduced.expected_error(1.4) == pytest.approx(expected[f"{name}_error"], 1e-3)


def test_a_chosen_norm_and_the_guard_give_the_numbers_that_they_gave(tmp_path):
    shutil.unpack_archive(RELEASED / "format-4.zip", tmp_path)
    expected, data = np.load(tmp_path / "expected.npz"), fields()
    data = data.assign_coords(x=data.x**2)
    decoded = qm.load(tmp_path / "model").decode(expected["z"])
    np.testing.assert_allclose(decoded, expected["decoded"], atol=1e-8)
    again = qm.fit(qm.Spectrum.load(tmp_path / "spectrum", data=data), r=2, gamma=1e-3)
    np.testing.assert_allclose(again.weights, expected["weights"], atol=1e-9)
    np.testing.assert_allclose(
        qm.decompose(tmp_path / "stream").singular_values, expected["stream"]
    )
    with qm.Stream(tmp_path / "stream") as stream:
        stream.add(data.isel(time=slice(8, None)))
    np.testing.assert_allclose(qm.fit(stream, r=2).metric, expected["metric"])


def test_an_older_spectrum_that_is_saved_again_still_knows_its_data(folder):
    qm.Spectrum.load(folder / "spectrum").save(folder / "again")
    assert qm.fit(qm.Spectrum.load(folder / "again", data=fields()), r=2).r == 2
    with pytest.raises(qm.InputError, match="not what was decomposed"):
        qm.fit(qm.Spectrum.load(folder / "again", data=2 * fields()), r=2)


def test_equations_on_a_few_rows_give_the_numbers_that_they_gave(tmp_path):
    shutil.unpack_archive(RELEASED / "format-4-lspg.zip", tmp_path)
    expected = np.load(tmp_path / "expected.npz")["z"]
    reduced = qm.rom.load(
        tmp_path / "lspg", equations=lambda rows: (lambda t, s, k: -k * s**2, rows)
    )
    found = reduced.predict(expected[:, 0], np.linspace(0, 1, 11), parameters=1.8)
    np.testing.assert_allclose(found, expected, atol=1e-4)
