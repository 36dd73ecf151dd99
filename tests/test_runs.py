"""Runs, from their folders to the errors and the plots."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qmdask as qm
from qmdask.cli import main

X, T = np.linspace(0, 1, 50)[:, None], np.linspace(0, 1, 12)
RUNS = [np.exp(-(((X - 0.2 - 0.6 * T) / width) ** 2)) for width in (0.1, 0.15, 0.2)]
NAMES = "Re70", "Re100", "Re140"


@pytest.fixture(scope="module")
def model():
    return qm.fit(RUNS, r=3, inner_product=1 + X[:, 0])


@pytest.fixture
def folder(tmp_path):
    """Runs whose times follow one another, so that only their folders tell them apart."""
    for i, (name, run) in enumerate(zip(NAMES, RUNS, strict=True)):
        (case := tmp_path / "runs" / name).mkdir(parents=True)
        xr.Dataset({"s": (("x", "time"), run)}, {"time": T + 2 * i}).to_netcdf(case / "out.nc")
    (tmp_path / "runs/parameters.csv").write_text("Re\n70\n100\n140\n")
    (tmp_path / "runs/logs").mkdir()
    (tmp_path / "runs/logs/run.txt").write_text("finished\n")
    return tmp_path / "runs"


def test_a_folder_of_cases_opens_as_its_runs(folder):
    snapshots = qm.open_snapshots(folder)
    np.testing.assert_array_equal(snapshots.to_dask(), np.hstack(RUNS))
    assert "runs: Re70, Re100, Re140" in repr(snapshots)
    assert qm.fit(folder, r=3).history["run_starts"].tolist() == [0, 12, 24]


def test_snapshots_beside_folders_are_still_the_data(folder):
    np.save(folder / "all.npy", RUNS[0])
    (folder / "parameters.csv").unlink()
    assert qm.open_snapshots(folder).shape == (50, 12)


def test_reprs_count_the_runs(model, tmp_path):
    assert "3 runs, 36 steps" in repr(qm.open_snapshots([*map(qm.open_snapshots, RUNS)]))
    for one in (model, qm.fit(RUNS, r=3, validation=RUNS[1])):
        assert "36 snapshots in 3 runs" in repr(one)
    with qm.Stream(tmp_path, rank=5) as stream:
        for name, run in zip(NAMES, RUNS, strict=True):
            stream.add(run, times=T, run=name)
    for one in (qm.decompose(RUNS), stream):
        assert ["runs", "3"] in [line.split() for line in repr(one).splitlines()]


def test_errors_and_plots_part_the_runs(model):
    table = model.errors(RUNS)
    assert table["run"].tolist() == np.repeat(range(3), 12).tolist()
    assert "run" not in model.errors(RUNS[0])
    for ax in (qm.plotting.errors_over_time(table), qm.plotting.coordinates(model)):
        assert np.flatnonzero(np.isnan(ax.lines[0].get_ydata())).tolist() == [12, 25]
        labels = ax.child_axes[0].get_xticklabels()
        assert [label.get_text() for label in labels] == ["run 0", "run 1", "run 2"]


@pytest.mark.parametrize("options", [{}, {"compact": True}, {"features": "kernel"}], ids=str)
def test_any_coordinates_are_scored_in_the_models_norm(options, small_blocks):
    weights, truth = 1 + X, np.where(X < 0.1, np.nan, np.hstack(RUNS))
    model = qm.fit(truth, r=3, inner_product=weights[:, 0], **options)
    z = model.encode(truth) + 0.01 * np.random.default_rng(0).standard_normal((3, 36))
    squared = np.nansum(weights * (model.decode(z, lazy=False) - truth) ** 2, axis=0)
    centred = np.nansum(weights * (truth - truth.mean(axis=1, keepdims=True)) ** 2, axis=0)
    found = model.relative_error(truth, z=z, centered=True)
    assert found == pytest.approx(np.sqrt(squared.sum() / centred.sum()))
    np.testing.assert_allclose(model.errors(truth, z=z)["centered_error"] ** 2, squared / centred)
    with pytest.raises(qm.InputError, match="z has 35 columns, and the data has 36"):
        model.errors(truth, z=z[:, 1:])


def test_the_command_line_skips_the_start_of_each_run(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    assert not main(["fit", "runs", "--skip", "4", "-r", "3", "-o", "m"])
    settled = np.hstack([run[:, 4:] for run in RUNS])
    np.testing.assert_allclose(qm.load("m").mean, settled.mean(axis=1))
    np.save("z.npy", np.zeros((3, 16)))
    line = "evaluate m runs --skip 4 --steps 8: --z z.npy -o e.csv"
    assert not main(line.split())
    table = pd.read_csv("e.csv")
    assert table["snapshot"].tolist() == [*range(16, 24), *range(28, 36)]
    assert table["run"].tolist() == [1] * 8 + [2] * 8
    np.testing.assert_allclose(table["centered_error"], 1)


def staggered(windows):
    """Runs of other heights, each between its own two times."""
    times = [np.arange(*window, dtype=float) for window in windows]
    values = (np.exp((1 + i) * np.sin(6 * X - 0.1 * t)) for i, t in enumerate(times))
    return [xr.DataArray(s, {"time": t}, ("x", "time")) for s, t in zip(values, times, strict=True)]


@pytest.mark.filterwarnings("error:A restart", "ignore:Predictions of held-out")
@pytest.mark.parametrize(
    "runs",
    [
        staggered([(10, 40), (32, 40), (24, 40), (34, 40), (12, 40)]),
        staggered([(10, 40), (32, 48), (20, 36), (30, 50)]),
        np.split(np.hstack(staggered([(0, 45)])), 3, axis=1),
    ],
    ids=["other starts", "other ends too", "untimed pieces"],
)
def test_a_list_decides_the_runs_everywhere(runs):
    model, count = qm.fit(runs, r=3, method="pod"), len(runs)
    lengths = [one.shape[1] for one in runs]
    assert model.history["run_starts"].tolist() == np.cumsum([0, *lengths[:-1]]).tolist()
    assert f"{count} runs" in repr(qm.open_snapshots(runs))
    for one in (model, qm.rom.learn(model, runs, step="linear")):
        assert f"{sum(lengths)} snapshots in {count} runs" in repr(one)
    assert model.errors(runs)["run"].max() == count - 1


def test_runs_that_only_their_values_show_are_found_once(tmp_path):
    data = np.hstack(RUNS)
    assert "run" not in repr(qm.open_snapshots(data))
    qm.decompose(data).save(tmp_path)
    spectrum = qm.Spectrum.load(tmp_path, data=data)
    assert ["runs", "3"] in [line.split() for line in repr(spectrum).splitlines()]
    assert "36 snapshots in 3 runs" in repr(qm.fit(spectrum, r=3))
