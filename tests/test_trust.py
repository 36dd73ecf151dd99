"""What a default fit holds out, what it reports, and when it warns."""

import warnings

import numpy as np
import pytest
import xarray as xr

import qmdask as qm
from benchmarks.families import NAMES, family
from benchmarks.public_files import FILES, open_public
from qmdask.cli import main
from qmdask.core.solve import tuning
from tests.core.solve.problems import wave
from tests.literal import algorithm_1, assert_same_model, pulse, quadratic, relative

pytestmark = pytest.mark.filterwarnings("error::qmdask.QmdaskWarning")

RUNS = [wave(k=40, width=width) for width in (0.06, 0.10, 0.14)]


def quiet_error(model, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qm.QmdaskWarning)
        return model.relative_error(data)


@pytest.mark.parametrize("name", NAMES)
def test_the_default_holds_between_its_runs(name):
    runs, between, r = family(name, seed=0)
    spectrum = qm.decompose([qm.open_snapshots(run, time_axis=1) for run in runs])
    model, pod = qm.fit(spectrum, r=r), qm.fit(spectrum, r=r, method="pod")
    assert model.settings["holdout"] == "runs"
    limit = 0.5 if name in ("speed", "height", "front") else 1.2
    assert model.relative_error(between) < limit * pod.relative_error(between)


@pytest.mark.parametrize("name", ["KdV_sine", "KS_chaotic"])
def test_later_times_are_safe_with_the_tail_and_get_a_warning_without(shared_data, name):
    data = open_public(shared_data, name)
    k = 3 * data.shape[1] // 4
    spectrum, later = qm.decompose(data[:, :k]), data[:, k:]
    pod = quiet_error(qm.fit(spectrum, r=10, method="pod"), later)
    assert quiet_error(qm.fit(spectrum, r=10, holdout="tail"), later) < 1.5 * pod
    with pytest.warns(qm.QmdaskWarning, match="far outside"):
        qm.fit(spectrum, r=10).encode(later)


@pytest.mark.parametrize("name", FILES)
def test_snapshots_between_the_training_ones_get_no_warning(shared_data, name):
    data = open_public(shared_data, name)
    spectrum = qm.decompose(data[:, ::2])
    for r in FILES[name][2]:
        pod = qm.fit(spectrum, r=r, method="pod").relative_error(data[:, 1::2])
        assert qm.fit(spectrum, r=r).relative_error(data[:, 1::2]) < 1.02 * pod


@pytest.mark.parametrize("holdout", ["runs", "tail"])
def test_the_held_out_errors_are_those_of_a_fit_to_the_rest(holdout):
    data = np.hstack(RUNS)
    history = qm.fit(RUNS, r=3, gamma=1e-2, holdout=holdout).history
    held = history["held_out_snapshots"]
    expected = np.r_[40:80] if holdout == "runs" else np.r_[30:40, 70:80, 110:120]
    np.testing.assert_array_equal(held, expected)
    rest, test = np.delete(data, held, axis=1), data[:, held]
    literal = algorithm_1(rest, 3, 1e-2, 30)
    assert history["held_out_error"][-1] == pytest.approx(relative(literal.reconstruct(test), test))
    mean = rest.mean(axis=1, keepdims=True)
    modes = np.linalg.svd(rest - mean)[0][:, :3]
    pod = relative(mean + modes @ modes.T @ (test - mean), test)
    assert history["held_out_pod_error"][-1] == pytest.approx(pod)


def test_an_estimate_from_fewer_snapshots_is_close(monkeypatch):
    spectrum = qm.decompose(qm.open_snapshots(wave(k=600, noise=1e-3), time_axis=1))
    exact = qm.fit(spectrum, r=4, gamma=100.0).history["held_out_error"]
    monkeypatch.setattr(tuning, "_TRIAL_SNAPSHOTS", 120)
    assert qm.fit(spectrum, r=4, gamma=100.0).history["held_out_error"] == pytest.approx(
        exact, 0.02
    )


@pytest.mark.parametrize(
    "options",
    [
        {"r": 4, "method": "pod"},
        {"r": 4, "method": "leading"},
        {"r": 4, "gamma": [1e-4, 1.0]},
        {"r": 4, "method": "refined", "iterations": 8},
        {"r": 4, "method": "alternating", "iterations": 2},
        {"tol": 0.005},
        {"centered_tol": 0.1, "gamma": 1e-3},
    ],
    ids=str,
)
def test_every_summary_leads_with_the_held_out_error(options, tmp_path):
    model = qm.fit(RUNS, store=tmp_path / "m", **options)
    error, pod, how = repr(qm.load(tmp_path / "m")).splitlines()[1:4]
    assert error.split()[:3] == ["held-out", "error", f"{model.history['held_out_error'][-1]:.3e}"]
    assert f"{model.history['held_out_pod_error'][-1]:.3e}" in pod
    assert "runs: 1 of 3" in how


def test_a_small_gain_and_no_evidence_are_said():
    noise = np.random.default_rng(0).standard_normal((100, 60))
    assert "POD, a smaller model, is as accurate" in repr(qm.fit(noise, r=3))
    assert "gain" not in repr(qm.fit(wave(k=100, width=0.1), r=6))
    assert "too few snapshots" in repr(qm.fit(noise[:, :4], r=3))


def test_runs_survive_a_saved_spectrum_an_ingested_copy_and_a_cluster(tmp_path, client):
    # Whole turns, so that only the times tell the runs apart.
    x, t = np.linspace(0, 2 * np.pi, 50)[:, None], 2 * np.pi * np.arange(30) / 30
    dates = np.datetime64("2020-01-01", "ns") + np.arange(30).astype("timedelta64[h]")
    runs = [np.exp(size * np.cos(x - t)) for size in (1, 1.05, 1.1)]
    data = xr.DataArray(np.hstack(runs), {"time": np.tile(dates, 3)}, ("x", "time"), "u")
    data.to_netcdf(tmp_path / "u.nc")
    assert main(["ingest", str(tmp_path / "u.nc"), "-o", str(tmp_path / "copy")]) == 0
    np.testing.assert_array_equal(qm.open_snapshots(tmp_path / "copy").times, data.time)
    qm.decompose(data).save(tmp_path / "spectrum")
    model = qm.fit(qm.Spectrum.load(tmp_path / "spectrum", data=data), r=3)
    assert model.history["run_starts"].tolist() == [0, 30, 60]
    assert_same_model(qm.fit(tmp_path / "copy", r=3), model)


def test_holdouts_that_cannot_be_had_are_refused():
    with pytest.raises(qm.InputError, match="Unknown holdout"):
        qm.fit(RUNS, r=2, holdout="last")
    with pytest.raises(qm.InputError, match="look like one"):
        qm.fit(RUNS[0], r=2, holdout="runs")
    with pytest.raises(qm.InputError, match="Leave out one"):
        qm.fit(RUNS, r=2, holdout="tail", validation=RUNS[0])


def test_a_restart_does_not_flatter_tol():
    once = wave(k=20)
    with pytest.raises(qm.InputError, match="No r up to"):
        qm.fit([once, once[:, 1:]], tol=1e-4)


def test_a_tol_that_holds_only_within_the_runs_says_so():
    with pytest.raises(qm.InputError, match="on held-out runs"):
        qm.fit(RUNS, tol=3e-3, holdout="runs", max_r=12)
    with pytest.warns(qm.QmdaskWarning, match="only between the snapshots of its own runs"):
        assert qm.fit(RUNS, tol=3e-3, max_r=12).settings["holdout"] == "interleaved"


@pytest.mark.parametrize("center", [True, False])
def test_a_large_mean_drowns_tol_and_not_centered_tol(center):
    data = wave(k=200, width=0.1)
    train, test = 1e5 + data[:, ::2], 1e5 + data[:, 1::2]
    with pytest.warns(qm.QmdaskWarning, match="mean alone.*centered_tol=0.01"):
        assert qm.fit(train, tol=0.01, center=center).r == 1
    model = qm.fit(train, centered_tol=0.01, center=center)
    error = model.decode(model.encode(test), lazy=False) - test
    assert 1e-4 < np.linalg.norm(error) / np.linalg.norm(test - train.mean(axis=1)[:, None]) < 0.012


@pytest.mark.parametrize("options", [{"gamma": 1e-3}, {"method": "pod"}])
def test_novelty_is_the_leverage(options, tmp_path):
    qm.fit(pulse(), r=4, store=tmp_path / "m", **options)
    model = qm.load(tmp_path / "m")
    z = model.encode(pulse())
    features, gamma = (quadratic, 1e-3) if "gamma" in options else (np.array, 0)
    h, new = features(z), features(2 * z[::-1])
    expected = np.sum(new * np.linalg.solve(h @ h.T + gamma * np.eye(len(h)), new), axis=0)
    np.testing.assert_allclose(model.novelty(2 * z[::-1]), expected, rtol=1e-6)
    assert model.novelty(2 * z[::-1, 5]) == pytest.approx(expected[5])
    assert model.novelty(z).max() <= 1


@pytest.mark.parametrize("call", ["encode", "relative_error", "errors"])
def test_each_call_warns_once_outside_the_training_data(call):
    data = wave(k=160)
    model = qm.fit(data[:, :100], r=6, guard=False)
    with pytest.warns(qm.QmdaskWarning, match="far outside.*holdout='tail'") as caught:
        getattr(model, call)(data[:, 100:])
    assert [one.filename for one in caught] == [__file__]
    assert ("W h(z) makes the error" in str(caught[0].message)) == (call != "encode")


@pytest.mark.parametrize("method", ["linear", "gauss-newton"])
def test_snapshots_off_the_basis_are_outside_whatever_their_coordinates(method):
    data = np.vstack([wave(k=100, width=0.1), np.zeros(100)])
    model = qm.fit(data, r=5)
    data[-1] = 50
    with pytest.warns(qm.QmdaskWarning, match="100 of 100 .* the basis misses"):
        z = model.encode(data, method=method)
    assert np.median(model.novelty(z)) < 1


def test_a_harmful_correction_is_reported_even_at_familiar_coordinates():
    t = np.linspace(-1, 1, 40)
    parabola = np.array([3 * t, t**2, 0 * t])
    model = qm.fit(qm.open_snapshots(parabola, time_axis=1), r=1, center=False, gamma=0)
    with pytest.warns(qm.QmdaskWarning, match="^The correction .* 2 times"):
        model.relative_error(parabola * [[1], [-1], [1]])


@pytest.mark.parametrize("encoder", ["linear", "gauss-newton"])
def test_errors_by_snapshot_and_variable(encoder, small_blocks):
    u, weights = pulse(n=70, k=30), np.linspace(1, 2, 70)
    u[3] = np.nan
    fields = {"u": u, "psi": u**2 * np.exp(1j * u), "zero": 0 * u}
    data = xr.Dataset(
        {name: (("x", "t"), one) for name, one in fields.items()}, {"t": np.arange(30) / 4}
    )
    model = qm.fit(data, r=3, scale="std", inner_product=weights)
    table = model.errors(data, encoder=encoder)
    assert [*table] == ["snapshot", "time", "variable", "relative_error", "centered_error"]
    decoded = model.decode_fields(model.encode(data, method=encoder))

    def norm(values):
        return np.sqrt(np.nansum(weights[:, None] * np.abs(values) ** 2, axis=0))

    for name in ("u", "psi"):
        rows, values = table[table.variable == name], fields[name]
        error = norm(decoded[name].values - values)
        np.testing.assert_array_equal(rows.time, data.t)
        np.testing.assert_allclose(rows.relative_error, error / norm(values))
        np.testing.assert_allclose(
            rows.centered_error, error / norm(values - values.mean(1)[:, None])
        )
    assert table[table.variable == "zero"].relative_error.isna().all()
