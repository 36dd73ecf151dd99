"""The held-out errors that stand beside a model's own, against plain NumPy."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import qmdask as qm
from qmdask.cli import main
from tests.core.solve.problems import wave
from tests.literal import algorithm_1, pulse, relative

DATA = wave(n=250, k=240, width=0.08)
HELD = np.arange(2, 239, 5)  # enough for one fold
REST = np.delete(DATA, HELD, axis=1)


def pod_errors(train, test):
    mean = train.mean(axis=1, keepdims=True)
    modes = np.linalg.svd(train - mean, full_matrices=False)[0]
    firsts = (modes[:, :m] for m in range(1, 41))
    return np.array([relative(mean + v @ (v.T @ (test - mean)), test) for v in firsts])


def timed(values, times):
    return xr.DataArray(values, {"time": times}, ("x", "time"))


@pytest.mark.parametrize("validation", [None, pulse(n=250)[:, 10:50] / 1.1])
def test_it_counts_the_pod_modes_that_are_as_accurate(validation, tmp_path, capsys):
    model = qm.fit(DATA, r=5, validation=validation, store=tmp_path)
    pod = pod_errors(REST, DATA[:, HELD]) if validation is None else pod_errors(DATA, validation)
    assert_allclose(model.history["held_out_pod_error_by_r"][:20], pod[:20], rtol=1e-7)
    modes = 1 + np.argmax(pod <= model.history["held_out_error"][-1] * (1 + 1e-9))
    assert f"needs {modes} modes; this model has 5 coordinates and stores 20 columns" in repr(model)
    assert main(["info", str(tmp_path), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["pod_modes_as_accurate"], found["columns"]) == (modes, 20)


def test_a_compact_model_counts_the_columns_that_it_keeps():
    model = qm.fit(DATA, r=10, compact=True)
    kept = int(model._table()[1]["compact"].split()[4])
    assert kept < 55
    assert f"stores {10 + kept} columns" in repr(model)
    assert "POD as accurate" not in repr(qm.fit(DATA, r=3, method="pod"))


def test_held_out_errors_against_r_are_those_of_fits_without_those_snapshots():
    models = [algorithm_1(REST, r, 1e-4, 12) for r in range(1, 5)]
    expected = [relative(one.reconstruct(DATA[:, HELD]), DATA[:, HELD]) for one in models]
    options = {"gamma": 1e-4, "candidates": 12}
    assert_allclose(qm.fit(DATA, r=4, **options).history["held_out_error_by_r"], expected, 1e-6)
    table = qm.decompose(DATA).errors([1, 2, 3, 4], method=["greedy", "pod"], **options)
    assert_allclose(
        table["held_out_error"], [*expected, *pod_errors(REST, DATA[:, HELD])[:4]], 1e-6
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gamma": 1e-4},
        {"holdout": "tail"},
        {"method": "leading"},
        {"method": "refined", "iterations": 16},
        {"method": "alternating", "iterations": 3},
        {"features": "full-quadratic"},
        {"features": "kernel", "kernel": {"function": "matern", "width": 1, "scaling": "none"}},
    ],
)
def test_a_sweep_reports_the_held_out_error_that_a_fit_does(options):
    spectrum = qm.decompose(DATA[:, ::3])
    history = qm.fit(spectrum, r=3, **options).history
    linear, closest = spectrum.errors(
        3, encoder=["linear", "gauss-newton"], **options
    ).held_out_error
    assert linear == history["held_out_error"][-1] == history["held_out_error_by_r"][-1]
    assert closest <= 1.01 * linear
    assert len(history["held_out_error_by_r"]) == 3


def test_a_sweep_has_no_held_out_error_where_too_few_snapshots_are_left():
    errors = qm.decompose(DATA[:, :240:30]).errors([2, 7], method="pod")["held_out_error"]
    assert errors.isna().tolist() == [False, True]


def test_plots_show_held_out_errors():
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    model = qm.fit(DATA, r=4)
    ax = qm.plotting.errors(model, ax=Figure().subplots())
    curves = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_allclose(curves["POD (held out)"], pod_errors(REST, DATA[:, HELD])[:4])
    assert curves["held out"][-1] == model.history["held_out_error"][-1]
    table = qm.decompose(DATA).errors([2, 4])
    ax = qm.plotting.errors(table, ax=Figure().subplots())
    assert ax.get_ylabel() == "relative held-out error"
    assert_allclose(ax.lines[0].get_ydata(), table["held_out_error"])


def line_error(times, values, at, truth):
    return relative(np.array([np.interp(at, times, row) for row in values]), truth)


@pytest.mark.parametrize("kind", ["none", "uneven", "dates"])
def test_interpolating_between_the_neighbours_of_held_out_snapshots(kind):
    t = np.arange(240) if kind == "none" else np.cumsum(1 + np.arange(240) % 3)
    data = {"none": DATA, "uneven": timed(DATA, t), "dates": timed(DATA, t.astype("M8[s]"))}[kind]
    model = qm.fit(qm.open_snapshots(data, time_axis=1), r=3)
    expected = line_error(np.delete(t, HELD), REST, t[HELD], DATA[:, HELD])
    assert model.history["held_out_neighbour_error"] == pytest.approx(expected)
    assert f"{expected:.3e}, between each snapshot" in repr(model)


def test_validation_snapshots_are_interpolated_only_if_their_times_lie_between():
    data = timed(DATA, np.arange(240.0))
    train, between = data[:, ::2], data[:, 1::2]
    found = qm.fit(train, r=3, validation=between).history["held_out_neighbour_error"]
    assert found == pytest.approx(line_error(train.time, train, between.time[:-1], DATA[:, 1:-1:2]))
    for options in (
        {"validation": between.values},
        {"validation": 1.1 * train},
        {"validation": between.assign_coords(time=between.time + 500)},
        {"holdout": "tail"},
    ):
        assert "held_out_neighbour_error" not in qm.fit(train, r=3, **options).history


def test_no_line_is_drawn_from_one_run_to_the_next():
    t = np.arange(52.0)
    runs = [timed(np.outer(pulse()[:, i], 5 + t), t) for i in (0, 30, 59)]
    model = qm.fit(runs, r=2, holdout="interleaved")
    assert model.history["held_out_neighbour_error"] < 1e-13


@pytest.mark.parametrize("features", ["quadratic", "full-quadratic", "kernel"])
@pytest.mark.parametrize("seed", range(3))
def test_points_between_a_few_snapshots_are_not_called_far_outside(features, seed):
    def field(p):
        return np.exp(-(((np.linspace(0, 1, 100)[:, None] - 0.3 - 0.4 * p) / 0.12) ** 2))

    p = np.random.default_rng(seed).random(20)
    model = qm.fit(field(p), r=3, features=features)
    with warnings.catch_warnings(action="error"):
        model.encode(qm.open_snapshots(field(np.linspace(p.min(), p.max(), 200)), time_axis=1))
    with pytest.warns(qm.QmdaskWarning, match="far outside"):
        model.encode(field(np.linspace(1.2, 1.5, 20)))


def test_the_settings_name_the_inner_product():
    data = qm.open_snapshots(xr.DataArray(DATA, {"x": np.arange(250.0) ** 2}, ("x", "time")))
    for given, shown in (("volume", "volume"), (np.ones(250), True), (None, False)):
        assert qm.fit(data, r=2, inner_product=given).settings["inner_product"] == shown
