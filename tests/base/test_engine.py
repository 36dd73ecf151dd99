import pickle
import sys
import threading
import time
import warnings

import numpy as np
import pytest

import qmdask as qm
from qmdask.base import engine
from qmdask.base.progress import showing
from qmdask.snapshots import Tile
from tests.literal import pulse


def test_no_task_runs_on_after_an_error():
    started, finished = threading.Event(), []

    def slow():
        started.set()
        time.sleep(0.2)
        finished.append(True)

    def fail():
        started.wait(2)
        raise qm.InputError("bad")

    with pytest.raises(qm.InputError):
        engine.compute([engine.task("slow", slow), engine.task("fail", fail)], "stage")
    assert bool(finished) == started.is_set()


def test_a_large_constant_raises_no_warning_and_outlives_its_workers(client):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        shared = engine.share(np.ones(3_000_000))
        assert engine.compute([engine.task("add", np.sum, shared)], "add") == [3e6]
        client.restart_workers(list(client.nthreads()))
        assert engine.compute([engine.task("add", np.sum, shared)], "add") == [3e6]


def test_an_interrupt_cancels_the_work_on_a_cluster(client, monkeypatch):
    def interrupt(self, stage, done, total):
        if done:
            raise KeyboardInterrupt

    monkeypatch.setattr(engine.Bars, "__call__", interrupt)
    naps = [engine.task("nap", time.sleep, 0.1) for _ in range(2000)]
    with showing(True), pytest.raises(KeyboardInterrupt) as kept:
        engine.compute(naps, "nap")
    deadline = time.monotonic() + 30
    while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
        assert time.monotonic() < deadline, kept
        time.sleep(0.1)


@pytest.mark.parametrize("progress", [True, False, None])
def test_bars_show_when_asked_and_not_in_a_log(capsys, small_blocks, monkeypatch, progress):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    qm.fit(pulse(), r=2, gamma=1.0, progress=progress)
    shown = capsys.readouterr().err
    assert ("decompose" in shown and "lift" in shown) if progress else shown == ""


def test_a_worker_drops_a_parcel_with_its_task_and_gets_it_again_for_a_repeat(client):
    def held(dask_worker):
        return len(pickle.dumps([one.run_spec for one in dask_worker.state.tasks.values()]))

    opened = engine.task("open", Tile.read, Tile(engine.Parcel(np.ones(100_000))))
    total = client.compute(engine.task("add", np.sum, opened))
    assert total.result() == 100_000
    assert max(client.run(held).values()) < 100_000
    client.restart_workers(list(client.who_has(total)[total.key]))
    assert total.result() == 100_000
