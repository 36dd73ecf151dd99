"""Exported models, decoded by plain formulas, by onnxruntime and by the C++ example."""

import shutil
import subprocess
import tracemalloc
from functools import cache
from pathlib import Path

import dask
import fsspec
import h5py
import numpy as np
import onnx
import onnxruntime
import pytest
import scipy.io

import qmdask as qm
from qmdask.cli import main
from qmdask.portable import files
from qmdask.portable.arrays import Exported

X, T = np.linspace(0, 1, 150)[:, None], np.linspace(0.3, 0.7, 60)
WAVE = np.where(X < 0.05, np.nan, 2 + np.exp(-40 * (X - T) ** 2))
WEIGHTS = 0.1 + X[:, 0] ** 2
KINDS = {
    "quadratic": {},
    "pod": {"method": "pod"},
    "refined": {"method": "refined", "iterations": 3},
    "full-quadratic": {"features": "full-quadratic"},
    "polynomial": {"features": "polynomial-3"},
    "powers": {"features": "powers-4"},
    "gaussian": {"features": "kernel", "kernel": {"function": "gaussian", "quadratic": False}},
    "matern": {"features": "kernel", "kernel": {"function": "matern", "quadratic": True}},
    "compact": {"compact": True, "r": 4, "gamma": 1e-2},
    "complex": {},
    "sensors": {},
    "complex sensors": {},
}


@cache
def fitted(kind):
    """A model with a mask and weights, and its data."""
    data = WAVE * np.exp(3j * X * T) if "complex" in kind else WAVE
    if "sensors" in kind:
        return qm.fit_sensors(data, r=3, sensors=5, inner_product=WEIGHTS), data
    options = {"r": 3, "gamma": 1e-9, "inner_product": WEIGHTS, "scale": "std"} | KINDS[kind]
    options |= {"gamma": "auto"} if kind == "pod" else {}
    return qm.fit(data, **options), data


def read(path):
    if path.suffix == ".npz":
        return dict(np.load(path))
    if path.suffix == ".mat":
        found = scipy.io.loadmat(path)
        flat = "mean", "metric", "kernel_lengths", "kernel_function", "sensor_rows"
        return found | {name: found[name].ravel() for name in flat if name in found}
    with h5py.File(path) as file:
        return {
            name: (one.asstr() if one.dtype == object else one)[()] for name, one in file.items()
        }


def decoded(a, z):
    """The formulas of docs/export.md, for one z."""
    h = np.prod(z ** a["exponents"].reshape(-1, len(z)), axis=1)
    if "feature_trend" in a:
        h = h - a["feature_trend"] @ np.append(1, z)
    if "kernel_centres" in a:
        d = np.linalg.norm((z - a["kernel_centres"]) / a["kernel_lengths"], axis=1)
        t = np.sqrt(5) * d
        is_gaussian = a["kernel_function"] == "gaussian"
        kernel = np.exp(-(d**2) / 2) if is_gaussian else (1 + t + t**2 / 3) * np.exp(-t)
        h = np.append(np.linalg.solve(a["kernel_triangle"], kernel), a["product_scale"] * h)
    if "guard_limit" in a:
        u, limit = a["guard_whitening"] @ h, a["guard_limit"].item()
        if (c := np.cumsum(u**2))[-1] > limit:
            h = a["guard_colouring"] @ (np.minimum(1, (1 + (limit - 1) * limit / c[-1]) / c) * u)
    return a["mean"] + a["basis"] @ z + a["weights"].reshape(len(X), -1) @ h


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_in_every_format(kind, tmp_path):
    model, data = fitted(kind)
    z = model.encode(data)[:, ::15] * [1, 1.001, 1.1, 3]  # the guard acts on the later ones
    expected = model.decode(z, lazy=False)
    with dask.config.set({"qmdask.block-size": "4kB"}):
        for suffix in (".npz", ".mat", ".h5", ".onnx"):
            model.export(tmp_path / f"m{suffix}")
    for a in map(read, (tmp_path / f"m{suffix}" for suffix in (".npz", ".mat", ".h5"))):
        encoded = (a["encoder"].T @ np.nan_to_num(data - a["mean"][:, None])).real
        np.testing.assert_allclose(encoded, model.encode(data), atol=1e-8)
        np.testing.assert_allclose(np.transpose([decoded(a, one) for one in z.T]), expected, 1e-8)
        np.testing.assert_array_equal(a["metric"], model.metric)

    onnx.checker.check_model(tmp_path / "m.onnx", full_check=True)
    runtime = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    outputs = ["s_real", "s_imag"] if "complex" in kind else ["s"]
    s = np.tensordot([1, 1j][: len(outputs)], runtime.run(outputs, {"z": z.T.copy()}), 1)
    np.testing.assert_allclose(s.T, expected, rtol=1e-8)


def test_the_metric_gives_the_encoder():
    assert qm.fit(WAVE, r=2).metric is None
    model = qm.fit(WAVE, r=3, inner_product=WEIGHTS)
    z = model.basis.T @ np.nan_to_num(model.metric[:, None] * (WAVE - model.mean[:, None]))
    np.testing.assert_allclose(z, model.encode(WAVE), atol=1e-10)


def test_the_cpp_example(tmp_path):
    if not (shutil.which("c++") and shutil.which("pkg-config")):
        pytest.skip("it needs a C++ compiler and pkg-config")
    flags = subprocess.run(
        ["pkg-config", "--cflags", "--libs", "hdf5"], capture_output=True, text=True
    )
    if flags.returncode:
        pytest.skip("it needs HDF5's headers, as in Debian's libhdf5-dev")
    source, program = Path(__file__).parents[2] / "examples/decode.cpp", tmp_path / "decode"
    subprocess.run(
        ["c++", "-Wall", "-Werror", source, "-o", program, *flags.stdout.split()], check=True
    )
    for kind in ("quadratic", "pod", "full-quadratic", "polynomial", "compact"):
        model, data = fitted(kind)
        model.export(tmp_path / "m.h5", overwrite=True)
        z = 1.5 * model.encode(data[:, 7])
        printed = subprocess.check_output([program, tmp_path / "m.h5", *map(repr, z.tolist())])
        np.testing.assert_allclose(np.array(printed.split(), float), model.decode(z), rtol=1e-9)


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
def test_a_stored_model_is_written_in_the_memory_of_a_few_blocks(suffix, tmp_path):
    data = np.random.default_rng(0).standard_normal((40_000, 16))
    with dask.config.set({"qmdask.block-size": "256kB"}):
        model = qm.fit(data, r=8, gamma=1.0, store=tmp_path / "m")
        tracemalloc.start()
        model.export(tmp_path / f"m{suffix}")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < model.weights.nbytes / 4
    np.testing.assert_array_equal(read(tmp_path / f"m{suffix}")["weights"], model.weights)


def test_refusals_come_before_any_work_and_leave_nothing(tmp_path, monkeypatch):
    model, _ = fitted("quadratic")
    (tmp_path / "old.h5").write_text("mine")
    monkeypatch.setattr(files, "_LIMIT", 7000)
    monkeypatch.setattr(Exported, "blocks", None)
    for one, name, kind, message in (
        (model, "m.mat", qm.InputError, r"An array in a .mat file can hold 7 kB.*7.2 kB"),
        (model, "m.onnx", qm.InputError, "Export to .h5"),
        (model, "m.zarr", qm.InputError, "use save"),
        (model, "old.h5", qm.StoreError, "overwrite=True"),
        (qm.fit(WAVE, r=2, features=np.tanh), "m.npz", qm.InputError, "feature map of your own"),
    ):
        with pytest.raises(kind, match=message):
            one.export(tmp_path / name)
    assert [one.name for one in tmp_path.iterdir()] == ["old.h5"]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", ".onnx"])
def test_an_interrupted_export_keeps_the_older_file(suffix, tmp_path, monkeypatch):
    def interrupted(self, name):
        raise KeyboardInterrupt

    (path := tmp_path / f"m{suffix}").write_text("older")
    monkeypatch.setattr(Exported, "blocks", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fitted("quadratic")[0].export(path, overwrite=True)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["older"]


def test_a_store_under_a_files_name_warns_and_still_opens(tmp_path):
    model, _ = fitted("quadratic")
    with pytest.warns(qm.QmdaskWarning, match=r"Zarr folder, not a \.npz file.*model\.export"):
        model.save(tmp_path / "m.npz")
    with pytest.warns(qm.QmdaskWarning, match=r"not a \.onnx file"):
        qm.fit(WAVE, r=3, store=tmp_path / "m.onnx")
    assert qm.load(tmp_path / "m.npz").r == qm.load(tmp_path / "m.onnx").r == 3


def test_the_command_line_and_urls(tmp_path):
    model, _ = fitted("quadratic")
    model.save(tmp_path / "m")
    assert not main(["export", str(tmp_path / "m"), "-o", str(tmp_path / "m.npz")])
    found = read(tmp_path / "m.npz")
    assert (found["features"], found["variables"].tolist()) == ("quadratic", ["state"])
    model.export(f"memory://{tmp_path}/m.npz")
    with fsspec.open(f"memory://{tmp_path}/m.npz") as file:
        np.testing.assert_array_equal(np.load(file)["encoder"], found["encoder"])


@pytest.mark.parametrize(("store", "place"), [("far", "far"), ("far", "own"), (None, "far")])
def test_between_the_client_and_the_workers(hosts, store, place):
    model = qm.fit(WAVE, r=3, gamma=1e-6)
    if store:
        model.save(path := f"{getattr(hosts, store)}/m.zarr")
        model = qm.load(path)
    model.export(f"{getattr(hosts, place)}/m.h5")
    found = read((hosts.theirs if place == "far" else hosts.mine) / "m.h5")
    np.testing.assert_allclose(found["weights"], qm.fit(WAVE, r=3, gamma=1e-6).weights, atol=1e-9)
