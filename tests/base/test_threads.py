import multiprocessing
import sys
import threading
import time

import dask
import numpy as np
import pytest
from distributed import Client

import qmdask as qm
from qmdask.base import engine
from qmdask.base.threads import helpers
from qmdask.snapshots.formats import steps
from tests.deploy.sample import PATIENCE, wait_until
from tests.literal import pulse


@pytest.fixture
def started(monkeypatch):
    """The threads that start from now on."""
    threads, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda one: threads.append(one) or start(one))
    return threads


def test_no_thread_ends_with_a_task(tmp_path, small_blocks, started):
    np.save(tmp_path / "s.npy", pulse(n=2000, k=20))
    model = qm.fit(tmp_path / "s.npy", r=3, store=tmp_path / "m.zarr")
    for _ in range(20):
        model.encode(tmp_path / "s.npy")
    assert all(one.is_alive() for one in started)
    assert len(started) < 20 + 4 * dask.system.CPU_COUNT  # there were hundreds of tasks


def test_one_thread_drops_every_idle_reader(monkeypatch, started):
    monkeypatch.setattr(steps, "_IDLE_SECONDS", 0.01)
    cache = steps._ReaderCache()
    for _ in range(3):
        cache.value = object()
        cache.expire_soon()
        wait_until(lambda: cache.value is None, "the reader to go")
    assert [one.name for one in started].count("qmdask-reader") == 1


def test_helpers_are_no_more_than_asked_for_and_end_with_their_block():
    running, counts = set(), []

    def work(number):
        running.add(number)
        counts.append(len(running))
        time.sleep(0.002)
        running.remove(number)

    with helpers(3) as submit:
        for number in range(40):
            submit(work, number)
    assert (len(counts), running) == (40, set())
    assert max(counts) <= 3


def compute():
    assert engine.compute([engine.task("add", sum, (1, 2))], "add") == [3]


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:This process.*multi-threaded")
def test_a_forked_process_gets_threads_of_its_own():
    compute()
    child = multiprocessing.get_context("fork").Process(target=compute, daemon=True)
    child.start()
    child.join(PATIENCE)
    assert child.exitcode == 0


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="only Python 3.11 has the fault")
def test_a_worker_of_the_users_own_stops_sampling_its_tasks():
    def is_sampling(dask_worker):
        return dask_worker.periodic_callbacks["profile"].is_running()

    with (
        dask.config.set({"distributed.worker.profile.enabled": True}),
        Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client,
    ):
        assert all(client.run(is_sampling).values())
        compute()
        assert not any(client.run(is_sampling).values())
