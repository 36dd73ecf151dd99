"""Workers on hosts of their own die, join, are cut off, or do not share a disk."""

import os
import shutil
import signal

import dask
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import qmdask
from tests.cluster.faults import PASS_1, PASS_2
from tests.cluster.hosts import Hosts
from tests.deploy.sample import assert_same_model, contents, fit_arguments, wait_until, write_pulse

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")


@pytest.fixture
def hosts(start, gate):
    with Hosts(start, gate) as hosts:
        hosts.add_scheduler()
        yield hosts


def wait_until_held(gate, worker):
    wait_until(lambda: worker.pid in gate.held(), f"{worker.host} to be at work")


def test_a_worker_that_is_cut_off_changes_nothing(hosts, gate, fit, store, expected):
    workers = [hosts.add_worker() for _ in range(3)]
    gate.close(PASS_2)
    job = fit(store, *hosts.flags, "--workers", 3)
    held = wait_until(gate.held, "a worker to be at work")
    hosts.cut_off(next(worker for worker in workers if worker.pid in held))
    gate.open()  # it still has the disk, and writes a block that another will write too

    job.finish()
    assert_same_model(store, expected)


def test_workers_that_die_and_join_in_each_pass_change_nothing(hosts, gate, fit, store, expected):
    workers = [hosts.add_worker() for _ in range(2)]
    gate.close(PASS_1)
    job = fit(store, *hosts.flags, "--workers", 2)
    for victim, next_stop in zip(workers, [PASS_2, "^$"], strict=True):
        wait_until_held(gate, victim)
        victim.kill()
        wait_until_held(gate, hosts.add_worker())
        gate.close(next_stop)

    job.finish()
    assert_same_model(store, expected)


def test_a_path_that_is_local_to_a_node_is_refused(hosts, fit, data, tmp_path):
    local = tmp_path / "local"
    source = shutil.copytree(data, local / "pulse.zarr")
    hosts.add_worker()
    hosts.add_worker(own_folder=local)

    log = fit(local / "model.zarr", *hosts.flags, "--workers", 2).finish(1)
    assert "192.0.2.4" in log
    assert "does not share" in log
    assert len(log.splitlines()) == 2  # the wait for the workers and the error, but no stage
    assert not (local / "model.zarr").exists()

    log = fit(tmp_path / "model.zarr", *hosts.flags, source=source).finish(1)
    assert "cannot read the input" in log
    assert not (tmp_path / "model.zarr").exists()


def test_a_late_worker_without_the_disk_leaves_no_holes(hosts, gate, fit, tmp_path, expected):
    (tmp_path / "local").mkdir()
    store = tmp_path / "local" / "model.zarr"
    first = hosts.add_worker()
    gate.close(PASS_2)
    job = fit(store, *hosts.flags, "--workers", 1)
    wait_until_held(gate, first)
    late = hosts.add_worker(own_folder=store.parent)
    log = job.finish(1)
    assert log.splitlines()[-1].startswith("qmdask: error:")
    with pytest.raises(qmdask.QmdaskError, match="unfinished"):
        qmdask.load(store)

    late.destroy()
    gate.open()
    fit(store, *hosts.flags).finish()
    assert_same_model(store, expected)


NOTEBOOK = """
import os, sys
import dask, qmdask as qm
from distributed import Client, Security
from qmdask.cli import main

address, key, folder = sys.argv[1:]
assert not os.listdir(folder)
dask.config.set({"qmdask.block-size": "16MiB"})
with Client(address, security=Security(tls_ca_file=key, tls_client_cert=key)):
    data = f"dask::{folder}/pulse.zarr"
    qm.fit(data, r=4, store=f"dask::{folder}/model.zarr")
    model = qm.load(f"dask::{folder}/model.zarr")
    model.write_fields(model.encode(data), f"dask::{folder}/fields.npy")
    assert main(["info", f"{folder}/model.zarr"]) == 1
assert not os.listdir(folder)
"""


def test_a_laptop_that_mounts_nothing_gets_only_small_results(hosts, tmp_path):
    folder = tmp_path / "scratch"
    write_pulse(folder / "pulse.zarr", blocks=2400, compressors=None)
    data = zarr.open_array(folder / "pulse.zarr")
    hosts.add_worker()
    hosts.add_worker()
    command = "python", "-c", NOTEBOOK, hosts.address, hosts.key, folder
    laptop = hosts.add_laptop(*command, unmounted=folder)

    assert f"write dask::{folder}/model.zarr" in laptop.finish()
    print(f"the laptop's traffic is {hosts.traffic(laptop) / data.nbytes:.2%} of the data")
    assert hosts.traffic(laptop) < data.nbytes / 100
    with dask.config.set({"qmdask.block-size": "16MiB"}), threadpool_limits(1):
        qmdask.fit(data, r=4, store=tmp_path / "local.zarr")
    assert_same_model(folder / "model.zarr", contents(tmp_path / "local.zarr"))
    model = qmdask.load(folder / "model.zarr")
    assert_allclose(np.load(folder / "fields.npy"), model.decode(model.encode(data)), atol=1e-12)
    shutil.rmtree(folder)


def test_workers_that_cannot_reach_each_other_are_named(hosts, fit, store, expected):
    workers = [hosts.add_worker() for _ in range(2)]
    hosts.part(*workers)
    job = fit(store, *hosts.flags, "--workers", 2)
    wait_until(
        lambda: job.log.exists() and "cannot reach each other" in job.log.read_text("utf-8"),
        "the warning",
    )
    workers[0].kill()
    job.finish()
    assert_same_model(store, expected)


def test_a_fit_outlasts_sigterm_and_a_dead_scheduler(hosts, gate, fit, store, expected):
    worker = hosts.add_worker()
    gate.close(PASS_2)
    job = fit(store, *hosts.flags, "--workers", 1)
    wait_until_held(gate, worker)
    job.terminate()
    assert "Traceback" not in job.finish(128 + signal.SIGTERM)  # though a task is still running

    job = fit(store, *hosts.flags)
    wait_until(
        lambda: job.log.exists() and "selection: resumed" in job.log.read_text("utf-8"), "pass 2"
    )
    hosts.scheduler.kill()
    log = job.finish(1)
    assert log.splitlines()[-1].startswith("qmdask: error: The scheduler"), log
    worker.destroy()

    assert "selection: resumed" in fit(store).finish()
    assert_same_model(store, expected)


def test_ctrl_c_stops_local_worker_processes(start, gate, fit, data, store, expected):
    gate.close(PASS_2)
    job = start("qmdask", "fit", *fit_arguments(data, store), "--workers", 2, env=gate.environment)
    workers = wait_until(gate.held, "a worker to be at work")
    os.killpg(job.pid, signal.SIGINT)  # as a terminal does
    log = job.finish(128 + signal.SIGINT)
    assert "Traceback" not in log
    wait_until(lambda: not any(os.path.exists(f"/proc/{pid}") for pid in workers), "their end")

    assert "selection: resumed" in fit(store).finish()
    assert_same_model(store, expected)
