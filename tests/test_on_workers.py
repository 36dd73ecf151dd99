"""Paths with dask:: in front, from a client that sees none of those files."""

import json
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask.base.remote import call_at, this_machine
from qmdask.cli import main
from tests import meshes
from tests.deploy.sample import PATIENCE, wait_until
from tests.literal import assert_same_model, pulse

S, FIXED = pulse(n=2000, k=20), {"r": 3, "gamma": 1e-6}


@pytest.fixture
def model(hosts):
    np.save(hosts.theirs / "s.npy", S)
    np.save(hosts.mine / "s.npy", -S)  # so that a look at the wrong side would show
    return qm.fit(f"{hosts.far}/s.npy", store=f"{hosts.far}/m.zarr", **FIXED)


def test_a_fit_is_that_of_a_client_with_the_files(hosts, model):
    with dask.config.set(scheduler="threads"):
        expected = qm.fit(S, **FIXED)
    assert os.listdir(hosts.mine) == ["s.npy"]
    assert f"{hosts.far}/m.zarr" in repr(model)
    for found in (model, qm.load(f"{hosts.far}/m.zarr"), qm.load(hosts.theirs / "m.zarr")):
        assert_same_model(found, expected, 0)
    assert_allclose(z := model.encode(f"{hosts.far}/s.npy"), expected.encode(S), atol=1e-12)
    assert model.relative_error(f"{hosts.far}/s.npy") == pytest.approx(expected.relative_error(S))
    rows = {"rows": [5, 1999], "lazy": False}
    assert_array_equal(model.decode(z, **rows), expected.decode(z, **rows))


def test_a_fit_resumes_under_either_spelling(hosts, monkeypatch, caplog):
    np.save(data := hosts.shared / "s.npy", pulse(n=20_000, k=20))
    with monkeypatch.context() as patch:
        patch.setattr("qmdask.storage.draft.Draft.commit", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            qm.fit(data, store=hosts.shared / "m", **FIXED)
    with caplog.at_level("INFO", "qmdask"):
        found = qm.fit(f"dask::{data}", store=f"dask::{hosts.shared}/m", **FIXED)
    assert "lift: resuming with 53 of 53 blocks" in caplog.text
    assert_same_model(found, qm.fit(data, **FIXED), 0)


def test_one_worker_makes_all_calls_however_busy_it_is(client):
    first = call_at(True, this_machine)
    for _ in range(20):  # calls that are known to be short are worth stealing
        call_at(True, this_machine)
    # An idle worker looks for tasks to steal once a second.
    busy = client.submit(time.sleep, 1.5, workers=[first.removeprefix("worker ")], pure=False)
    assert {call_at(True, this_machine) for _ in range(10)} == {first}
    busy.result()


def test_another_worker_makes_the_calls_once_the_first_has_left():
    options = {"processes": False, "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        client.retire_workers([call_at(True, this_machine).removeprefix("worker ")])
        assert [call_at(True, this_machine).removeprefix("worker ")] == list(client.nthreads())


@pytest.mark.parametrize("size", [0, 50_000])  # a large call travels as tasks of its own
def test_a_new_worker_makes_the_calls_once_none_was_left(size):
    def call(_=bytes(size)):
        return this_machine()

    options = {"processes": False, "dashboard_address": "127.0.0.1:0"}
    with (
        ThreadPoolExecutor() as pool,
        Client(n_workers=1, threads_per_worker=1, **options) as client,
    ):
        first, scheduler = call_at(True, call), client.cluster.scheduler
        client.cluster.scale(0)
        wait_until(lambda: not scheduler.workers, "the worker to leave")
        second = pool.submit(call_at, True, call)
        wait_until(lambda: scheduler.unrunnable or scheduler.queued, "the call to find no worker")
        client.cluster.scale(1)
        assert second.result(PATIENCE) != first


def test_a_fit_leaves_no_errors_in_the_workers_logs(hosts):
    def failures():
        return str(hosts.client.get_worker_logs()).count("Compute Failed")

    before = failures()
    qm.fit(S, store=f"{hosts.far}/m.zarr", **FIXED)
    with pytest.raises(qm.InputError, match="does not exist"):
        qm.open_snapshots(f"{hosts.far}/nowhere.npy")
    assert failures() == before


def test_relative_paths_are_the_workers(hosts, model):
    assert qm.open_snapshots("dask::s.npy").to_dask()[0, 0] == S[0, 0]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["s.zarr", "s.nc", "s.h5", "steps", "t*.csv", "copy.zarr"])
def test_formats_of_arrays(hosts, name):
    for module in ("h5py", "netCDF4"):
        pytest.importorskip(module)
    small, path = S[:200], hosts.theirs / name
    dataset = xr.Dataset({"u": (("x", "time"), small)}, {"x": np.arange(200.0), "time": range(20)})
    if name in ("steps", "t*.csv"):
        (hosts.theirs / "steps").mkdir()
        for i, column in enumerate(small.T):
            np.save(hosts.theirs / f"steps/u{i}.npy", column)
            np.savetxt(hosts.theirs / f"t{i}.csv", column)
    else:
        dataset.to_zarr(hosts.theirs / "s.zarr")
        dataset.to_netcdf(hosts.theirs / ("s.nc" if name == "s.nc" else "s.h5"))
        assert main(["ingest", f"{hosts.far}/s.zarr", "-o", f"{hosts.far}/copy.zarr"]) == 0
    far, near = qm.open_snapshots(f"{hosts.far}/{name}"), qm.open_snapshots(path)
    xr.testing.assert_identical(far.to_xarray(), near.to_xarray())
    assert_same_model(qm.fit(far, **FIXED), qm.fit(small, **FIXED), 1e-7)


def test_a_mesh_series_from_files_to_pictures_and_paraview(hosts):
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    from qmdask import plotting

    steps = {t: [meshes.flow(meshes.box(), t)] for t in (0.5, 1.0, 2.5, 3.0, 3.25)}
    near = meshes.write_pvd(hosts.theirs, steps)
    data = qm.open_snapshots(f"{hosts.far}/run.pvd", variables=["U", "p"])
    model = qm.fit(data, inner_product="volume", store=f"{hosts.far}/m.zarr", **FIXED)
    z = model.encode(f"{hosts.far}/run.pvd")
    assert_allclose(z, model.encode(near), atol=1e-12)
    axes = plotting.reconstruction(model, data, z=z[:, 0], ax=Figure().subplots(3))
    assert axes[1].collections

    model.write_fields(z, f"{hosts.far}/out.pvd", original=data)
    assert_allclose(model.encode(hosts.theirs / "out.pvd"), z, atol=1e-12)
    first = next(name for name in sorted(os.listdir(hosts.theirs)) if name.endswith(".vtu"))
    placed = qm.open_snapshots(np.ones((24, 2)), mesh=f"{hosts.far}/{first}")
    assert "24 cells" in repr(placed)
    assert not os.listdir(hosts.mine)


def test_a_series_of_timed_files_is_opened_by_tasks_from_a_worker(hosts, model):
    pytest.importorskip("vtkmodules")
    with pytest.warns(qm.QmdaskWarning, match="has no mesh"):
        model.write_fields(np.eye(3), f"{hosts.far}/out.pvd", times=[0.5, 2, 4])
    assert qm.open_snapshots(f"{hosts.far}/out-*/*.vtr").times.tolist() == [0.5, 2, 4]


@pytest.mark.filterwarnings("ignore:The model has no mesh")
@pytest.mark.parametrize(
    ("side", "name"),
    [
        *(("theirs", name) for name in ("out.zarr", "out.npy", "out.nc", "out.pvd")),
        *(("mine", name) for name in ("out.npy", "out.nc", "out.pvd")),
    ],
)
def test_fields_go_to_either_side(hosts, model, monkeypatch, side, name):
    for module in ("vtkmodules", "netCDF4"):
        pytest.importorskip(module)
    monkeypatch.setattr(os.path, "realpath", lambda path: path)  # which would name a shared path
    z, original = model.encode(S), None if name == "out.npy" else f"{hosts.far}/s.npy"
    folder = hosts.far if side == "theirs" else hosts.own
    model.write_fields(z, f"{folder}/{name}", original=original)
    assert not [one for one in os.listdir(getattr(hosts, side)) if one.startswith("qmdask-")]
    expected = (
        {None: model.decode(z)}
        if original is None
        else {"state": model.decode(z), "state_original": S}
    )
    for variable, values in expected.items():
        written = qm.open_snapshots(getattr(hosts, side) / name, variables=variable, **AXES[name])
        assert_allclose(written.to_dask(), values, atol=1e-12)


AXES = {"out.zarr": {"time_axis": "snapshot"}, "out.nc": {"time_axis": "snapshot"}}
AXES |= {"out.npy": {}, "out.pvd": {}}


def test_spectra_streams_sensors_and_reduced_models(hosts, model):
    far, data = hosts.far, f"{hosts.far}/s.npy"
    qm.decompose(data).save(f"{far}/spectrum")
    assert_same_model(qm.fit(qm.Spectrum.load(f"{far}/spectrum", data=data), **FIXED), model, 0)
    with qm.Stream(f"{far}/stream", rank=20) as stream:
        assert stream.add(qm.open_snapshots(data)[:, :18]) + stream.add(S[:, 18:]) == 20
    assert_same_model(qm.fit(f"{far}/stream", **FIXED), model, 1e-6)
    qm.fit_sensors(data, r=2, sensors=4, store=f"{far}/sensors")
    sensors = qm.load(f"{far}/sensors")
    assert_array_equal(sensors.read(data), S[sensors.rows])
    (reduced := qm.rom.interpolate(model, data, np.arange(20.0))).save(f"{far}/rom")
    assert_array_equal(qm.rom.load(f"{far}/rom").predict(3.5), reduced.predict(3.5))
    model.save(f"{far}/compact", compact=True)
    assert qm.load(f"{far}/compact").relative_error(data) < 1.03 * model.relative_error(data)
    assert os.listdir(hosts.mine) == ["s.npy"]


def test_the_commands(hosts, capsys):
    pytest.importorskip("matplotlib")

    def run(line):
        status = main(line.replace("@", f"{hosts.far}/").split())
        assert status == 0, capsys.readouterr().err
        return capsys.readouterr().out

    np.save(hosts.theirs / "s.npy", S)
    np.save(hosts.theirs / "w.npy", weights := np.linspace(1, 2, len(S)))
    run("fit @s.npy -o @m -r 3 --gamma 1e-6 --inner-product @w.npy --validation @s.npy")
    assert_same_model(
        model := qm.load(hosts.theirs / "m"), qm.fit(S, inner_product=weights, **FIXED), 1e-7
    )
    assert json.loads(run("info @m --json"))["r"] == 3
    run("encode @m @s.npy -o @z.npy")
    run("decode @m @z.npy -o @out.npy")
    assert_allclose(np.load(hosts.theirs / "out.npy"), model.decode(model.encode(S)))
    run("evaluate @m @s.npy -o @errors.csv")
    run("modes @m -o @modes.zarr")
    run("report @m --data @s.npy -o report.html")
    run("generate parabola @parabola.zarr")
    assert "added 20 snapshots" in run("stream @stream @s.npy --rank 8")
    assert "added 0 snapshots" in run("stream @stream @s.npy")
    assert os.listdir(hosts.mine) == ["report.html"]
    assert {"errors.csv", "modes.zarr", "parabola.zarr"} <= {*os.listdir(hosts.theirs)}


def test_a_workers_warning_is_given_at_the_users_line(hosts):
    for name in ("a.npy", "b.npy"):
        np.save(hosts.theirs / name, S)
    with pytest.warns(qm.QmdaskWarning, match="seems to hold 20 snapshots") as caught:
        qm.open_snapshots([f"{hosts.far}/a.npy", f"{hosts.far}/b.npy"], strict=False)
    assert [one.filename for one in caught] == [__file__]


def test_a_plain_path_that_only_the_workers_have_names_the_prefix(hosts, model, capsys):
    shutil.copy(hosts.theirs / "s.npy", hosts.theirs / "far.npy")
    calls = {"far.npy": qm.open_snapshots, "f*.npy": qm.open_snapshots, "m.zarr": qm.load}
    calls["m.zarr/stream"] = qm.Stream
    for name, call in calls.items():
        with pytest.raises(qm.QmdaskError) as refusal:
            call(f"{hosts.own}/{name}")
        assert str(refusal.value).endswith(f"write {hosts.far}/{name}")
    assert main(["decode", f"{hosts.far}/m.zarr", f"{hosts.own}/far.npy", "-o", "out.npy"]) == 1
    assert f"write {hosts.far}/far.npy" in capsys.readouterr().err
    with pytest.raises(qm.InputError, match=r"does not exist\. Check the path\.$"):
        qm.open_snapshots(f"{hosts.own}/nowhere.npy")


def test_a_list_has_the_prefix_throughout_or_not_at_all(hosts, model):
    np.save(near := hosts.shared / "s.npy", 2 * S)
    with pytest.raises(qm.InputError, match="Only some sources"):
        qm.open_snapshots([f"{hosts.far}/s.npy", near])
    both = qm.open_snapshots([qm.open_snapshots(f"{hosts.far}/s.npy"), qm.open_snapshots(near)])
    assert_array_equal(both.to_dask(), np.c_[S, 2 * S])


def test_the_prefix_needs_a_cluster():
    with pytest.raises(qm.ResourceError, match="no cluster is connected"):
        qm.load("dask::/scratch/model.zarr")
