"""A client and workers with different files at one path: nothing is silently wrong or lost."""

import itertools
import logging
import os
import shutil
import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask.base import engine, stalls, workers
from qmdask.cli import main
from qmdask.core.passes import tsqr
from qmdask.snapshots.matrix.tiles import sighting_of
from tests.deploy.sample import wait_until
from tests.literal import assert_same_model, pulse

S, FIXED = pulse(n=2000, k=20), {"r": 3, "gamma": 1e-6}


def as_zarr(path, values, chunks=(500, 20)):
    zarr.create_array(path, data=values, chunks=chunks, compressors=None)


def as_series(path, values):
    os.mkdir(path)
    for step, column in enumerate(values.T):
        np.save(f"{path}/u{step}.npy", column)


def as_dataset(path, values):
    dataset = xr.Dataset({"u": (("x", "time"), values)})
    dataset.to_netcdf(path, engine="scipy") if path.endswith("nc") else dataset.to_zarr(path)


def reopened(path, **options):
    return xr.open_dataset(path, **options, engine="scipy" if path.endswith("nc") else "zarr").u


FORMS = {
    "a file": ("s.npy", np.save, str),
    "a series": ("steps", as_series, str),
    "a series with a reader": ("steps", as_series, lambda p: qm.open_snapshots(p, reader=np.load)),
    "a Zarr store": ("s.zarr", as_zarr, str),
    "Dask on Zarr": ("s.zarr", as_zarr, lambda path: 1 * da.from_zarr(path)),
    "Dask on open Zarr": ("s.zarr", as_zarr, lambda path: da.from_zarr(zarr.open_array(path))),
    "xarray on Zarr": ("s.zarr", as_dataset, reopened),
    "xarray and Dask on Zarr": ("s.zarr", as_dataset, lambda path: reopened(path, chunks=500)),
}


@pytest.fixture
def model(hosts):
    return qm.fit(S, store=hosts.shared / "m.zarr", **FIXED)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("theirs", ["nothing", "other values", "a true copy"])
@pytest.mark.parametrize("form", FORMS)
def test_workers_read_what_the_client_opened(hosts, model, form, theirs):
    name, write, opened = FORMS[form]
    write(str(hosts.mine / name), S)
    if theirs == "other values":
        write(str(hosts.theirs / name), 2 * S)
    elif theirs == "a true copy":
        shutil.copytree(hosts.mine, hosts.theirs, dirs_exist_ok=True)
    data = opened(f"{hosts.own}/{name}")
    if theirs == "a true copy":
        return assert_allclose(model.encode(data), model.encode(S), atol=1e-12)
    problem = "holds other data" if theirs == "other values" else "cannot be read"
    # Only a fit asks the workers beforehand. Otherwise each task does, as on a late worker.
    for call in (
        model.encode,
        qm.decompose,
        lambda one: qm.open_snapshots(one).to_dask().compute(),
    ):
        with pytest.raises(qm.ResourceError, match=f"{problem}.*write dask::"):
            call(data)


def test_a_file_that_a_solver_still_writes_to_is_the_same_file(client, tmp_path):
    np.save(file := tmp_path / "s.npy", S)
    sighting = sighting_of(qm.open_snapshots(file).matrix.containers)
    time.sleep(0.02)
    with file.open("ab") as log:
        log.write(b"more")
    assert client.submit(sighting.confirm).result() is None


def test_a_model_on_the_clients_disk_is_refused_for_that_and_can_be_copied(hosts, model):
    model.save(f"{hosts.own}/m.zarr")
    mine = qm.load(f"{hosts.own}/m.zarr")
    for call in (lambda: mine.encode(S), mine.basis.compute):
        with pytest.raises(qm.StoreError, match=r"is not there on worker.*save a copy") as refusal:
            call()
        assert "damaged" not in str(refusal.value)
    mine.save(f"{hosts.far}/m.zarr")
    assert_same_model(qm.load(hosts.theirs / "m.zarr"), model, 0)


def test_data_stored_by_step_is_staged_where_all_see_it(hosts, model, capsys):
    as_zarr(data := hosts.shared / "steps.zarr", S, chunks=(len(S), 1))
    assert_allclose(z := model.encode(data), model.encode(S), atol=1e-12)
    assert qm.decompose(data).singular_values[:3] == pytest.approx(model.singular_values[:3])
    model.write_fields(z, hosts.shared / "out.zarr", original=data)
    assert_array_equal(xr.open_zarr(hosts.shared / "out.zarr").state_original, S)
    assert sorted(os.listdir(hosts.shared)) == ["m.zarr", "out.zarr", "steps.zarr"]
    assert not os.listdir(hosts.mine)


def test_without_a_shared_place_the_error_asks_for_scratch(hosts, monkeypatch):
    monkeypatch.setattr(os, "getcwd", lambda: hosts.own)
    monkeypatch.setattr("qmdask.snapshots.matrix.copying._BAND_BYTES", 0)
    model, data = qm.fit(S, **FIXED), da.from_array(S, chunks=(-1, 1))
    with pytest.raises(qm.ResourceError, match=r"Give scratch= a place.*dask::"):
        model.encode(data)
    assert_allclose(model.encode(data, scratch=hosts.far), model.encode(S), atol=1e-12)


@pytest.mark.parametrize("command", ["decode", "report"])
def test_commands_take_scratch(hosts, model, command, capsys):
    pytest.importorskip("matplotlib")
    as_zarr(data := hosts.shared / "steps.zarr", S, chunks=(len(S), 1))
    np.save("z.npy", model.encode(S))
    own = ["z.npy", "--original", data, "-o", hosts.shared / "out.zarr"]
    own = own if command == "decode" else ["--data", data, "-o", "out.html"]
    words = [command, hosts.shared / "m.zarr", *own, "--scratch", hosts.shared / "here"]
    assert main([*map(str, words)]) == 0
    assert f"at {hosts.shared}/here/qmdask-" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:The model has no mesh")
@pytest.mark.parametrize("name", ["out.zarr", "out.npy", "out.pvd", "copy.zarr", "data.zarr"])
def test_a_late_worker_without_the_mount_publishes_nothing(hosts, model, monkeypatch, name):
    pytest.importorskip("vtkmodules")
    monkeypatch.setattr(workers, "_require", lambda *_: None)  # as if it joined after the checks
    monkeypatch.setattr(os.path, "realpath", lambda path, **_: path)
    path = f"{hosts.own}/{name}"
    np.save(data := hosts.shared / "s.npy", S)
    if name == "copy.zarr":
        assert main(["ingest", str(data), "-o", path]) == 1
        with pytest.raises(qm.StoreError, match="unfinished"):
            qm.open_snapshots(path)
    else:
        write = qm.datasets.parabola().write
        with pytest.raises(qm.StoreError, match="is not there on worker"):
            write(path) if name == "data.zarr" else model.write_fields(np.ones((3, 4)), path)
        assert not os.listdir(hosts.mine)
    assert not os.listdir(hosts.theirs)


@pytest.mark.parametrize(
    ("name", "writer"),
    [
        ("out.zarr", "qmdask.storage.datasets._put"),
        ("out.npy", "qmdask.core.model.export.raw._for_writing_only"),
        ("out.pvd", "qmdask.core.model.export.paraview._write"),
    ],
)
@pytest.mark.filterwarnings("ignore:The model has no mesh")
def test_an_output_with_lost_writes_does_not_appear(
    tmp_path, tmp_path_factory, monkeypatch, name, writer
):
    pytest.importorskip("vtkmodules")
    (elsewhere := tmp_path_factory.mktemp("another disk") / "file").touch()
    monkeypatch.setattr(writer, lambda *_: os.open(elsewhere, os.O_WRONLY) if "npy" in name else 0)
    with pytest.raises(qm.StoreError, match=r"that workers wrote .* are not there"):
        qm.fit(S, **FIXED).write_fields(np.ones((3, 4)), tmp_path / name)
    assert not os.listdir(tmp_path)


def test_netcdf_with_an_original_in_the_workers_memory(hosts, model):
    pytest.importorskip("netCDF4")
    held = (da.from_array(S, chunks=(500, -1)) + 0).persist()
    model.write_fields(model.encode(held), f"{hosts.own}/out.nc", original=held)
    assert_array_equal(xr.load_dataset("out.nc").state_original, S)


@pytest.fixture
def in_process():
    """Two workers in this process, so that a test can patch what they run."""
    places = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    sizes = {"n_workers": 2, "threads_per_worker": 2, "processes": False}
    with LocalCluster(**places, **sizes) as cluster, Client(cluster) as client:
        yield client


def test_a_lost_worker_costs_no_group_that_has_a_checkpoint(in_process, tmp_path, monkeypatch):
    np.save(tmp_path / "s.npy", data := pulse(n=64 * 32, k=16))
    leaf, reads, lost, count = tsqr._leaf, [], [], itertools.count(1)

    def unfinished_saves():  # a task stays until the client has its result
        return sum("save-checkpoint" in key for key in list(in_process.cluster.scheduler.tasks))

    def saved():
        return {int(file.name.split("-")[1]) for file in tmp_path.glob("m/work-*/rows-*.npz")}

    def _leaf(k, centred, block):
        from distributed import get_worker

        reads.append(block.span.start)
        if next(count) == 64:  # the last block waits until the other groups are done
            wait_until(lambda: len(saved()) == 3 and unfinished_saves() == 1, "three checkpoints")
            lost.append(saved())
            (other,) = in_process.nthreads().keys() - {get_worker().address}
            in_process.sync(in_process.cluster.scheduler.remove_worker, other, stimulus_id="lost")
        return leaf(k, centred, block)

    _leaf.__module__, _leaf.__qualname__ = tsqr.__name__, "_leaf"
    options = {"inner_product": np.linspace(1, 2, len(data)), **FIXED}
    with dask.config.set({"qmdask.block-size": 32 * 16 * 8}):
        with dask.config.set(scheduler="threads"):
            expected = qm.fit(data, **options)
        monkeypatch.setattr(tsqr, "_leaf", _leaf)
        assert_same_model(qm.fit(tmp_path / "s.npy", store=tmp_path / "m", **options), expected, 0)
    assert len(lost[0]) == 3
    assert not [start for start in reads[64:] if start // 512 * 512 in lost[0]]


def test_workers_that_cannot_reach_each_other_are_named(in_process, monkeypatch, caplog):
    from distributed import Worker

    said, get_data = threading.Event(), Worker.get_data

    async def refusing(self, comm, **options):
        if options.get("who") and not said.is_set():
            raise OSError("no route")
        return await get_data(self, comm, **options)

    for worker in in_process.cluster.workers.values():
        monkeypatch.setitem(worker.handlers, "get_data", refusing.__get__(worker))
    monkeypatch.setattr(stalls, "_PATIENCE", 0.2)
    monkeypatch.setattr(logging.getLogger("qmdask"), "filters", [lambda _: said.set() or True])
    parts = [in_process.submit(int, 1, workers=[one], pure=False) for one in in_process.nthreads()]
    assert engine.run([engine.task("add", sum, parts)], "add", []) == [2]
    assert "Waiting for worker tcp" in caplog.text
    assert all(address in caplog.text for address in in_process.nthreads())


def test_a_worker_gets_only_its_rows_of_the_weights(in_process, monkeypatch):
    centre, sizes = qm.core.passes.centring.Centring.centre, set()

    def counting(self, *block):
        sizes.update([len(self.inner_product), len(self.center)])
        return centre(self, *block)

    counting.__module__, counting.__qualname__ = centre.__module__, centre.__qualname__
    options = {"inner_product": np.linspace(1, 2, len(S)), "center": S[:, 3], **FIXED}
    with dask.config.set(scheduler="threads"):
        expected = qm.fit(S, **options)
    monkeypatch.setattr(qm.core.passes.centring.Centring, "centre", counting)
    with dask.config.set({"qmdask.block-size": "64kB"}):
        assert_same_model(qm.fit(S, **options), expected, 1e-7)
    assert 0 < max(sizes) <= 400
