"""Whatever stops a writer, the stream is as it was before the batch or after it."""

import multiprocessing
import random
import shutil
import time
from pathlib import Path

import dask
import numpy as np
import pytest

import qmdask as qm
from tests.literal import assert_same_model, pulse
from tests.storage.test_power_cut import cuts

DATA, FIXED = pulse(n=48, k=240), {"r": 3, "gamma": 1e-3}

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="it needs Linux")


def add(path, start, stop):
    with qm.Stream(path, rank=24) as stream:
        return stream.add(DATA[:, start:stop], times=np.arange(start, stop))


@pytest.mark.parametrize(("before", "after"), [(0, 5), (8, 10), (8, 30)], ids=str)
def test_a_power_cut(tmp_path, before, after):
    (tmp_path / "disk").mkdir()
    for start in range(0, before, 4):
        add(tmp_path / "disk/s", start, start + 4)
    shutil.copytree(tmp_path / "disk", tmp_path / "whole")
    add(tmp_path / "whole/s", before, after)
    expected, seen = qm.decompose(tmp_path / "whole/s").singular_values, set()
    with dask.config.set(num_workers=1):
        for folder, ended in cuts(tmp_path, lambda disk: add(disk / "s", before, after)):
            seen.add(new := add(folder / "s", before, after))
            assert not (new and ended)
            np.testing.assert_array_equal(qm.decompose(folder / "s").singular_values, expected)
    assert seen == {0, after - before}


def solver(path, started):
    """It goes back to the batch before the last, as one that restarts from a checkpoint does."""
    first = max(qm.Stream(path, rank=24).shape[1] - 8, 0)
    for start in range(first, 240, 4):
        add(path, start, start + 4)
        if start == first + 4:
            started.set()


def test_twenty_kills_end_in_the_same_model(tmp_path):
    context, chance = multiprocessing.get_context("forkserver"), random.Random(0)
    context.set_forkserver_preload(["qmdask.streams.stream", "pytest"])

    def launch(name):
        started = context.Event()
        process = context.Process(target=solver, args=(tmp_path / name, started))
        process.start()
        assert started.wait(120)
        return process

    # The pace is a child's, since this process is slower while coverage traces it.
    process, clock = launch("calm"), time.perf_counter()
    process.join()
    assert process.exitcode == 0
    pace = (time.perf_counter() - clock) / 58
    for _ in range(20):
        process = launch("s")
        time.sleep(chance.uniform(0, 3 * pace))
        process.kill()  # if the machine has sped up since, the last few may have ended already
        process.join()
        assert qm.Stream(tmp_path / "s").shape[1] % 4 == 0
    solver(tmp_path / "s", context.Event())
    assert_same_model(qm.fit(tmp_path / "s", **FIXED), qm.fit(tmp_path / "calm", **FIXED), 0)
    assert len(list((tmp_path / "s").iterdir())) == len(list((tmp_path / "calm").iterdir()))
