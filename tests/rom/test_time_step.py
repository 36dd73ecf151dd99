import warnings

import h5py
import numpy as np
import pytest
import xarray as xr

import qmdask as qm
from qmdask.cli import main
from tests.rom.systems import ADVECTED, BUMP, KINDS, TIMES, X, error, fit, predict


def spiral(phase=0.0, size=1.0, k=40, growth=-0.01):
    """Exactly linear in two coordinates."""
    t = np.arange(k)
    return 3 + size * np.exp(growth * t) * np.sin(X[:, None] - 0.3 * t + phase)


def timed(data, times):
    return xr.DataArray(data, {"time": times}, ("x", "time"))


@pytest.fixture(scope="module")
def plane():
    return qm.fit(spiral(), r=2, method="pod", center=np.full(len(X), 3.0))


def test_a_linear_system_is_forecast_exactly(plane):
    reduced, truth = qm.rom.learn(plane, spiral()), spiral(k=80)[:, 39:]
    with warnings.catch_warnings(action="error"):
        z = reduced.predict(plane.encode(truth[:, 0]), np.arange(39, 80))
    assert error(plane, z, truth) < 1e-9
    assert reduced.held_out_error < 1e-7
    assert "linear" in repr(reduced)
    between = reduced.predict(z[:, 0], [39, 41.5])[:, 1]
    assert error(plane, between, 3 + np.exp(-0.415) * np.sin(X - 0.3 * 41.5)) < 1e-4


def test_a_quadratic_map_is_found():
    values = [0.2]
    for _ in range(60):
        values.append(values[-1] + 0.2 * values[-1] * (1 - values[-1]))
    data = np.outer(BUMP, values)
    model = qm.fit(data, r=1, method="pod")
    reduced = qm.rom.learn(model, data[:, :24])
    assert "quadratic, with ridge" in repr(reduced)
    assert error(model, reduced.predict(model.encode(data[:, 0]), range(61)), data) < 1e-7


@pytest.mark.parametrize("form", ["list", "stacked", "batch", "times", "same start"])
def test_no_step_is_learnt_across_a_seam(plane, form):
    runs = [spiral(phase, size, 20) for phase, size in ((0, 1), (2, 0.6), (4, 0.8), (1, 0.9))]
    data = {
        "list": runs,
        "stacked": np.hstack(runs),
        "batch": qm.open_snapshots(np.array(runs), batch_axis=0, time_axis=2),
        "times": timed(np.hstack(runs), np.tile(np.arange(20), 4)),
        "same start": [runs[0], runs[1], runs[0][:, :9], runs[2]],
    }[form]
    reduced, unseen = qm.rom.learn(plane, data, step="linear"), spiral(3, 0.7)
    assert error(plane, reduced.predict(plane.encode(unseen[:, 0]), range(40)), unseen) < 1e-9
    assert "in 4 runs" in repr(reduced)


def test_the_reported_error_is_that_of_a_decoded_rollout():
    noisy = spiral(k=41) + 0.01 * np.random.default_rng(0).standard_normal((len(X), 41))
    model = qm.fit(noisy, r=2, gamma=1.0)
    reduced = qm.rom.learn(model, noisy, step="linear")
    z, gamma = model.encode(noisy), reduced._regression.gamma
    x = z[:, :30] - z[:, :30].mean(axis=1, keepdims=True)
    terms = np.vstack([np.ones(30), x / x.std(axis=1).max()])
    step = np.linalg.solve(terms @ terms.T + 30 * gamma * np.eye(3), terms @ np.diff(z[:, :31]).T).T
    states = [z[:, 30]]
    for _ in range(10):
        scaled = (states[-1] - z[:, :30].mean(axis=1)) / x.std(axis=1).max()
        states.append(states[-1] + step @ np.append(1, scaled))
    expected = error(model, np.transpose(states[1:]), noisy[:, 31:])
    assert reduced.held_out_error == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::qmdask.QmdaskWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_predicts_an_unseen_run(kind, tmp_path):
    runs = [timed(size * ADVECTED[:, :46], TIMES[:46]) for size in (0.9, 0.95, 1.05, 1.1)]
    model = fit(kind, runs)
    reduced, z0 = qm.rom.learn(model, runs), model.encode(BUMP)
    z = reduced.predict(z0, TIMES[:46])
    assert reduced.dt == pytest.approx(TIMES[1])
    assert error(model, z, ADVECTED[:, :46]) < max(reduced.held_out_error, 1e-6) * 3 < 0.02
    reduced.save(tmp_path)
    loaded = qm.rom.load(tmp_path, model=model)
    np.testing.assert_array_equal(loaded.predict(z0, TIMES[:46]), z)
    assert repr(loaded) == repr(reduced)


def test_times_that_are_rounded_dates_or_have_a_gap(plane):
    data, z0 = spiral(), plane.encode(spiral()[:, 0])
    dates = np.datetime64("2020-01-01") + np.arange(40) * np.timedelta64(6, "h")
    kept = np.delete(np.arange(40), [11, 12])
    for times, dt in (((np.arange(40) / 3).round(3), 1 / 3), (dates, 21600)):
        reduced = qm.rom.learn(plane, timed(data, times)[:, kept], step="linear")
        assert reduced.dt == pytest.approx(dt, rel=1e-3)
        assert error(plane, reduced.predict(z0, times), data) < 1e-9


def test_a_blow_up_gives_its_time_and_leaving_warns(plane):
    reduced = qm.rom.learn(plane, spiral(growth=0.1, size=0.02), dt=0.5, step="linear")
    z0 = plane.encode(spiral()[:, 0])
    with pytest.warns(qm.QmdaskWarning, match="leaves the training data at t = 25"):
        reduced.predict(z0 / 4, [10, 10.5, 25])
    with pytest.raises(qm.rom.PredictionError, match=r"blows up at t = 45\.0, in step 70"):
        reduced.predict(z0, [10, 100])


def test_a_steady_tail_does_not_vouch_for_the_start(plane):
    settling = spiral(k=12)[:, [0, 9, 3, 7, *[5] * 12]]
    with pytest.warns(qm.QmdaskWarning, match="every prediction stays at its start"):
        reduced = qm.rom.learn(plane, settling, step="linear")
    z0 = plane.encode(settling[:, 0])
    np.testing.assert_array_equal(reduced.predict(z0, [0, 5])[:, 1], z0)


def test_nor_does_a_regular_tail(plane):
    hurried = spiral(phase=4 * np.exp(-np.arange(60) / 4), k=60)
    with pytest.warns(qm.QmdaskWarning, match="cannot repeat its own training runs"):
        reduced = qm.rom.learn(plane, hurried, step="linear", holdout="tail")
    z = reduced.predict(plane.encode(hurried[:, 0]), range(60))
    assert reduced.held_out_error == pytest.approx(error(plane, z[:, 1:], hurried[:, 1:]))
    assert "training rollout error" in repr(reduced).splitlines()[1]


def test_noise_cannot_be_predicted_and_that_is_said():
    data = np.random.default_rng(0).standard_normal((100, 60))
    with pytest.warns(qm.QmdaskWarning, match="hardly better than the mean"):
        qm.rom.learn(qm.fit(data, r=3, method="pod"), data)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (timed(spiral(), np.arange(40)), {"dt": 2}, "not the data's own step, 1"),
        (timed(spiral(), -np.arange(40)), {}, "never rise"),
        (spiral()[:, :3], {}, "too few"),
        (spiral(), {"dt": 0}, "dt= must be a number above 0"),
        (spiral(), {"step": "cubic"}, "Unknown step"),
        (spiral(), {"holdout": "runs"}, "needs several runs"),
    ],
)
def test_bad_input(plane, data, options, message):
    with pytest.raises(qm.InputError, match=message):
        qm.rom.learn(plane, data, **options)


def test_stores_are_not_confused(plane, tmp_path):
    qm.rom.learn(plane, spiral(), step="linear").save(tmp_path / "r")
    plane.save(tmp_path / "m")
    with pytest.raises(qm.StoreError, match=r"holds a reduced model.*qmdask\.rom\.load"):
        qm.load(tmp_path / "r")
    with pytest.raises(qm.StoreError, match="holds a model, not a reduced model"):
        qm.rom.load(tmp_path / "m")
    with pytest.raises(qm.InputError, match="made for another model"):
        qm.rom.load(tmp_path / "r", model=qm.fit(spiral(1), r=2))


def test_the_command_line(plane, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plane.save("m")
    np.save("s.npy", spiral())
    np.save("new.npy", spiral(2, 0.9))
    assert not predict("m s.npy -o a.zarr --dt 0.5 --until 25 --save r")
    found = xr.open_zarr("a.zarr")
    np.testing.assert_allclose(found.state, spiral(k=51)[:, 39:], atol=1e-8)
    np.testing.assert_allclose(found.snapshot, np.arange(39, 51) / 2)
    assert "held-out rollout error" in capsys.readouterr().out
    assert not predict("m r -o b.npy --start new.npy --start-step 0 --until 19.5")
    np.testing.assert_allclose(np.load("b.npy"), spiral(2, 0.9), atol=1e-8)
    assert not predict("m s.npy --steps 10:30 --until 33 -o later.zarr")
    np.testing.assert_allclose(xr.open_zarr("later.zarr").state, spiral()[:, 29:34], atol=1e-8)
    for line, message in (
        ("r --until 9", "needs --start"),
        ("r --at 1", "made by learn"),
        ("s.npy --until 9", "not a step after the start, at 39"),
        ("s.npy --until 50 --parameters p.npy", "--parameters needs --at"),
    ):
        assert main(f"predict m {line} -o c.npy".split()) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(("flags", "unit"), [("--until 35", 1), ("--dt 0.1 --until 3.5", 0.1)])
def test_snapshots_that_steps_skips_count_as_time(plane, tmp_path, monkeypatch, flags, unit):
    monkeypatch.chdir(tmp_path)
    plane.save("m")
    np.save("s.npy", spiral())
    assert not predict(f"m s.npy --steps 5:30:2 {flags} -o a.zarr --save r")
    assert not predict(f"m r --start s.npy --start-step 29 --dt {unit} {flags} -o b.zarr")
    for found in map(xr.open_zarr, ("a.zarr", "b.zarr")):
        np.testing.assert_allclose(found.snapshot, unit * np.arange(29, 36, 2))
        np.testing.assert_allclose(found.state, spiral()[:, 29:36:2], atol=1e-8)


@pytest.mark.parametrize("form", ["files", "dated", "dotted", "ingested", "datasets", "picked"])
def test_no_step_is_learnt_across_a_gap_in_the_numbers(plane, tmp_path, form):
    data, kept = spiral(), np.delete(np.arange(40), [11, 13, 24, 25])
    days = np.datetime_as_string(np.datetime64("2026-01-15") + np.arange(40))
    names = {
        "dated": [one.replace("-", "") for one in days],
        "dotted": [f"1.{i}" for i in range(40)],
    }
    with h5py.File(tmp_path / "run.h5", "w") as file:
        for i in kept:
            np.save(tmp_path / f"u_{names.get(form, range(0, 400, 10))[i]}.npy", data[:, i])
            file[f"u_{i:04}"] = data[:, i]
    source = tmp_path / ("run.h5" if form == "datasets" else "u_*.npy")
    if form == "ingested":
        assert not main(["ingest", str(source), "-o", str(tmp_path / "copy.zarr")])
        source = tmp_path / "copy.zarr"
    source = qm.open_snapshots(data)[:, kept] if form == "picked" else source
    reduced = qm.rom.learn(plane, source, step="linear")
    assert error(plane, reduced.predict(plane.encode(data[:, 0]), range(40)), data) < 1e-9
    assert "36 snapshots in 1 run" in repr(reduced)


def test_a_time_near_a_step_is_not_taken_for_it(plane):
    z = qm.rom.learn(plane, spiral(), step="linear").predict(
        plane.encode(spiral()[:, 0]), [0, 9.015]
    )
    assert error(plane, z[:, 1], 3 + np.exp(-0.09015) * np.sin(X - 0.3 * 9.015)) < 1e-6


def test_dates_and_numbers_are_not_mixed(plane):
    days, z0 = np.datetime64("2020-01-01") + np.arange(70), plane.encode(spiral()[:, 0])
    dated = qm.rom.learn(plane, timed(spiral(), days[:40]), step="linear")
    z = dated.predict(z0, np.arange("2020-01", "2020-03", dtype="M8[M]"))
    assert error(plane, z, spiral()[:, [0, 31]]) < 1e-9
    with pytest.warns(qm.QmdaskWarning, match="taken as seconds, and span 0.00022 steps"):
        dated.predict(z0, range(20))
    with pytest.raises(qm.InputError, match="without dates"):
        qm.rom.learn(plane, spiral(), step="linear").predict(z0, days[:2])
    with pytest.warns(qm.QmdaskWarning, match="dt = 86400 is taken as seconds"):
        qm.rom.learn(plane, timed(spiral(), 86400 * np.arange(40)), step="linear").predict(
            z0, days[:2]
        )


def test_a_repeated_run_does_not_vouch_for_itself(plane):
    runs = [spiral(growth=growth) for growth in (-0.01, -0.02, -0.03)]
    once, twice = (qm.rom.learn(plane, one, step="kernel") for one in (runs, runs + runs))
    assert twice._errors.held_out == pytest.approx(once._errors.held_out, rel=0.2)
