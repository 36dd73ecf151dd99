import numpy as np
import pytest
import xarray as xr

import qmdask as qm
from qmdask.core.solve.runs import DistinctRuns
from tests.core.solve.problems import wave
from tests.literal import pulse

RUNS = [wave(k=40, width=width) for width in (0.05, 0.07, 0.09)]
TIMES = np.linspace(0, 1, 40)


def starts(source, columns=slice(None), **options):
    spectrum = qm.decompose(qm.open_snapshots(source, **options)[:, columns])
    return [int(run[0]) for run in DistinctRuns.of(spectrum._modes.training).members]


def timed(values, times):
    return xr.DataArray(values, {"time": times}, ("x", "time"))


def circle(radius):
    """One whole turn, so that the next run starts a usual step away."""
    angles = 2 * np.pi * np.arange(40) / 40
    return radius * np.array([np.cos(angles), np.sin(angles), 0 * angles])


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (RUNS, {}),
        (np.hstack(RUNS), {}),
        (np.array(RUNS), {"batch_axis": 0, "time_axis": 2}),
        ([timed(run, TIMES) for run in RUNS], {}),
        (timed(np.hstack(RUNS), np.arange(120)), {}),
        (list(np.hstack(RUNS).T), {}),
    ],
    ids=["list", "joined", "batch", "times", "counter", "steps"],
)
def test_runs_are_found_however_they_are_passed(source, options):
    assert starts(source, **options) == [0, 40, 80]
    assert starts(source, np.s_[::2], **options) == [0, 20, 40]


def test_labels_tell_runs_apart_that_have_no_jump_between_them():
    runs = [circle(radius) for radius in (1, 1.02, 1.04)]
    dates = np.datetime64("2020-01-01") + np.arange(40).astype("timedelta64[D]")
    assert starts(np.hstack(runs), time_axis=1) == [0]
    assert starts(np.array(runs), batch_axis=0, time_axis=2) == [0, 40, 80]
    assert starts([timed(run, dates) for run in runs]) == [0, 40, 80]


def test_runs_with_long_steps_are_found_by_their_common_start():
    x, t = np.linspace(0, 1, 200)[:, None], np.linspace(0, 1, 30)
    runs = [
        np.exp(-25 * (x - 0.3 - 0.4 * t) ** 2) * np.cos(w * (x - 0.7 * t)) for w in (31, 32, 33)
    ]
    assert starts(np.hstack(runs)) == [0, 30, 60]


def test_runs_may_share_their_first_snapshot():
    x, t = np.linspace(0, 1, 200)[:, None], TIMES
    runs = [np.exp(-200 * (x - 0.2 - speed * t) ** 2) for speed in (0.41, 0.53, 0.67)]
    assert starts(runs) == [0, 41, 81]


ONE = wave(k=120, width=0.08)
SPIKE = ONE + 5 * (np.arange(120) == 50)
KEPT = np.r_[:50, 90:120]


@pytest.mark.parametrize(
    "source",
    [
        np.split(ONE, 4, axis=1),
        [ONE[:, :70], ONE[:, 20:]],
        [timed(ONE[:, part], np.arange(120)[part]) for part in (np.s_[:70], np.s_[50:])],
        np.delete(ONE, range(50, 55), axis=1),
        timed(ONE[:, KEPT], KEPT),
        SPIKE,
        ONE[:, np.random.default_rng(0).permutation(120)],
        timed(ONE[:, ::-1], np.arange(120)[::-1]),
        np.repeat(ONE[:, ::2], 3, axis=1),
        pulse(),
    ],
    ids=[
        "pieces",
        "restart",
        "timed restart",
        "gap",
        "long timed gap",
        "spike",
        "shuffled",
        "backwards",
        "repeated",
        "uneven steps",
    ],
)
def test_one_run_stays_one(source):
    assert starts(source) == [0]
