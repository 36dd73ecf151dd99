"""Runs and inputs that keep their own times."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import quad

import qmdask as qm
from qmdask.rom.signals import held_means
from tests.rom.systems import X, predict

SPEEDS, EVEN = np.linspace(0.8, 1.2, 6), np.linspace(0, 4, 41)

pytestmark = pytest.mark.filterwarnings("error::qmdask.QmdaskWarning")


def wave(speed, t):
    return 3 + np.sin(X[:, None] - speed * t)


def run(speed, t, labels=None):
    return xr.DataArray(wave(speed, t), {"time": t if labels is None else labels}, ("x", "time"))


def adaptive(seed, end=4.0):
    t = np.append(0, np.random.default_rng(seed).uniform(0.04, 0.2, 100).cumsum())
    return np.append(t[t < end - 0.02], end)


TIMES = {
    "adaptive": [adaptive(i) for i in range(6)],
    "three steps": [np.linspace(0, 4, k) for k in (41, 21, 51, 41, 21, 51)],
    "steps that differ by 1%": [np.linspace(0, 4 + 0.04 * (i % 2), 41) for i in range(6)],
    "one crashed": [EVEN[: 6 if i == 2 else 41] for i in range(6)],
    "a last step of almost nothing": [np.append(EVEN, 4 + 1e-9)] * 6,
    "other starts": [EVEN[i:] for i in (0, 3, 0, 1, 2, 0)],
}


@pytest.fixture(scope="module")
def plane():
    return qm.fit(wave(1, np.linspace(0, 6, 50)), r=2, method="pod")


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("kind", TIMES)
def test_runs_on_their_own_times_predict_the_whole_span(plane, kind, noise):
    runs, rng = [*map(run, SPEEDS, TIMES[kind])], np.random.default_rng(0)
    runs = [one + noise * rng.standard_normal(one.shape) for one in runs]
    study = qm.rom.interpolate(plane, runs, SPEEDS)
    assert (study.times[0], len(study.times) >= 39, study.times[-1] > 3.9) == (0, True, True)
    assert plane.relative_error(wave(1, study.times), z=study.predict(1)) < 1e-3
    step = qm.rom.learn(plane, runs, parameters=SPEEDS, step="linear")
    z = step.predict(plane.encode(wave(1, 0)[:, 0]), EVEN, parameters=1)
    assert plane.relative_error(wave(1, EVEN), z=z) < 1e-3
    assert ("resampled" in repr(step)) == (kind in [*TIMES][:3])


def test_a_short_run_serves_only_its_own_times(plane, tmp_path):
    runs = [*map(run, SPEEDS, TIMES["one crashed"])]
    study = qm.rom.interpolate(plane, runs, SPEEDS)
    runs[2] = runs[2] + 1e-5 * np.sin(X)[:, None]
    z, moved = (one.predict(1) for one in (study, qm.rom.interpolate(plane, runs, SPEEDS)))
    assert np.abs(z - moved)[:, :6].max(axis=0).min() > 1e-6
    assert plane.relative_error(wave(1, EVEN[6:]), z=moved[:, 6:]) < 1e-4
    assert "lack 35 of those snapshots" in repr(study)
    study.save(tmp_path)
    assert repr(qm.rom.load(tmp_path)) == repr(study)


def test_the_expected_error_knows_where_a_run_was_short(plane):
    whole, cut = (
        qm.rom.interpolate(plane, [run(s, EVEN[: k if s > 1.15 else 41]) for s in SPEEDS], SPEEDS)
        for k in (41, 6)
    )
    true = plane.relative_error(
        wave(1.19, EVEN), z=cut._regression(np.array([[1.19]])).reshape(2, -1)
    )
    assert cut.expected_error(1.19) > max(3 * whole.expected_error(1.19), true / 3)


def test_dates_are_resampled_too(plane):
    times = TIMES["adaptive"]
    dates = [np.datetime64("2026-01-01") + (1e6 * t).astype("m8[ms]") for t in times]
    study = qm.rom.interpolate(plane, [*map(run, SPEEDS, times, dates)], SPEEDS)
    t = (study.times - dates[0][0]) / np.timedelta64(1000, "s")
    assert plane.relative_error(wave(1, t), z=study.predict(1)) < 1e-3
    assert "resampled" in repr(study)


@pytest.mark.parametrize("make", [qm.rom.interpolate, qm.rom.learn])
@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.delete(adaptive(0), np.s_[5:28]), r"run 3 has no snapshot between the times 0\.3"),
        (np.array([0, 4.0]), "too wide a gap to bridge"),
    ],
)
def test_a_wide_gap_is_refused(plane, make, times, message):
    runs = [run(speed, times if i == 3 else EVEN) for i, speed in enumerate(SPEEDS)]
    with pytest.raises(qm.InputError, match=message):
        make(plane, runs, parameters=SPEEDS)


def test_no_run_is_counted_and_left_unused(plane):
    runs = [run(speed, EVEN + 9 * (i == 3)) for i, speed in enumerate(SPEEDS)]
    with pytest.raises(
        qm.InputError, match="times of run 3, from 9 to 13, are not those of 1 other"
    ):
        qm.rom.interpolate(plane, runs, SPEEDS)
    runs[3] = runs[3][:, :1]
    with pytest.raises(qm.InputError, match="No snapshot of run 3 follows another"):
        qm.rom.learn(plane, runs, parameters=SPEEDS)
    with pytest.raises(qm.ResourceError, match="Resampling to dt=1e-12"):
        qm.rom.learn(plane, run(1, adaptive(0)), dt=1e-12)


def test_held_means_against_an_integral():
    times, wanted = adaptive(0), adaptive(1)
    values = np.sin(7 * times)

    def held(t):
        return values[np.searchsorted(times, t, side="right") - 1]

    spans = pairwise(wanted)
    expected = [quad(held, a, b, points=times)[0] / (b - a) for a, b in spans]
    np.testing.assert_allclose(held_means(times, values[None], wanted)[0, :-1], expected, atol=1e-9)


VALVE, OTHER = np.random.default_rng(0).random((2, 41))
LOG = pd.DataFrame({"time": EVEN, "valve": VALVE})


def forced(signal, is_timed=True):
    amplitude = [0j]
    for push in signal[:-1]:
        amplitude.append(0.9 * np.exp(0.5j) * amplitude[-1] + push)
    values = 3 + (np.exp(1j * X[:, None]) * amplitude).real
    return xr.DataArray(values, {"time": EVEN}, ("x", "time")) if is_timed else values


@pytest.mark.parametrize(
    "arrange",
    [
        lambda log: log[::-1],
        lambda log: log.sample(frac=1, random_state=0),
        lambda log: log.set_index("time"),
        lambda log: log.set_index("time")["valve"],
        lambda log: log.set_index("time")["valve"].to_xarray(),
        lambda log: log.set_axis(["T", "VALVE"], axis=1),
        lambda log: pd.concat([log.assign(time=EVEN - 4.1), log, log.assign(time=EVEN + 0.05)]),
        lambda log: log.assign(step=range(41)),
        lambda log: log.rename(columns={"valve": "step"}),
        lambda log: log[["valve"]].rename(columns={"valve": "cycle"}),
    ],
    ids=[
        *("backwards", "shuffled", "index", "series", "xarray", "capitals", "longer and finer"),
        *("counter", "named step", "named cycle"),
    ],
)
def test_inputs_are_matched_by_their_times(plane, arrange):
    reduced = qm.rom.learn(plane, forced(VALVE), inputs=arrange(LOG), step="linear")
    z = reduced.predict(
        [*plane.encode(np.full(len(X), 3))], EVEN, inputs=arrange(LOG.assign(valve=OTHER))
    )
    assert plane.relative_error(forced(OTHER), z=z) < 1e-9


def test_a_table_with_times_serves_several_runs_and_any_times(plane):
    logs = pd.concat([LOG, LOG.assign(valve=OTHER)])
    reduced = qm.rom.learn(plane, [forced(VALVE), forced(OTHER)], inputs=logs, step="linear")
    truth = forced(OTHER)[:, 10::5]
    z = reduced.predict(plane.encode(truth[:, 0]), EVEN[10::5], inputs=logs[41:])
    assert plane.relative_error(truth, z=z) < 1e-9


@pytest.mark.parametrize("is_timed", [True, False])
@pytest.mark.parametrize(
    ("log", "message"),
    [
        (LOG.drop(5), r"no line for the time (0\.5|5)\."),
        (LOG[1:], "no line for the time 0"),
        (LOG[:30], "no line for the time 3"),
        (LOG.drop(5)[["valve"]], r"shape \(40, 1\), and there are 41 snapshots"),
    ],
)
def test_a_missing_line_is_refused(plane, is_timed, log, message):
    with pytest.raises(qm.InputError, match=message):
        qm.rom.learn(plane, forced(VALVE, is_timed), inputs=log)


def test_an_empty_cell_in_a_single_column_is_refused(plane, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plane.save("m")
    np.save("s.npy", forced(VALVE, False))
    LOG.to_csv("in.csv", index=False)
    (tmp_path / "u.csv").write_text(
        "\n".join(["valve", *map(str, OTHER[:5]), "", *map(str, OTHER[6:])])
    )
    assert predict("m s.npy --inputs in.csv --under u.csv --start-step 0 --until 40 -o o.npy") == 1
    assert "Line 7 of" in capsys.readouterr().err
