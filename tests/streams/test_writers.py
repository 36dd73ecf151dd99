"""Two writers that locks do not keep apart lose nothing that either was told is stored."""

import errno
import itertools
import multiprocessing
import os
import shutil
from contextlib import suppress

import numpy as np
import pytest

import qmdask as qm
from qmdask.base.location import Location
from tests.literal import pulse, singular_values

fcntl = pytest.importorskip("fcntl")

DATA = pulse(n=64, k=60)


def add(path, start, stop):
    """The times that the stream has confirmed."""
    with suppress(qm.QmdaskError), qm.Stream(path, rank=60) as stream:
        stream.add(DATA[:, start:stop], times=np.arange(start, stop))
        return set(range(start, stop))
    return set()


def interrupted_at_each_step(monkeypatch, work, other):
    """Yields the results of both, with ``other`` run before each of the work's renames in turn."""
    for moment in itertools.count():
        calls, results = itertools.count(), []

        def hooked(real, moment=moment, calls=calls, results=results):
            def call(*args):
                if next(calls) == moment:
                    results.append(other(moment))
                return real(*args)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(fcntl, "flock", lambda *_: None)
            patch.setattr(os, "replace", hooked(os.replace))
            patch.setattr(os, "link", hooked(os.link))
            own = work(moment)
        if not results:
            return
        yield moment, own, results[0]


def refuse_links(*_):
    raise OSError(errno.EPERM, "no hard links")


@pytest.mark.filterwarnings("ignore:Time steps backwards")
@pytest.mark.parametrize("links", [True, False], ids=["hard links", "none"])
@pytest.mark.parametrize("batches", [0, 2], ids=["the other only opens it", "it adds two batches"])
@pytest.mark.parametrize("stop", [22, 50], ids=["buffered", "folded"])
def test_a_writer_on_a_node_with_locks_of_its_own(tmp_path, monkeypatch, links, batches, stop):
    def work(moment):
        return add(shutil.copytree(tmp_path / "seed", tmp_path / str(moment)), 20, stop)

    def other(moment):
        with qm.Stream(path := tmp_path / str(moment)):
            return {time for i in range(batches) for time in add(path, 50 + i, 51 + i)}

    add(tmp_path / "seed", 0, 20)
    if not links:
        monkeypatch.setattr(os, "link", refuse_links)
    outcomes = list(interrupted_at_each_step(monkeypatch, work, other))
    assert len(outcomes) > 2
    for moment, ours, theirs in outcomes:
        stream = qm.Stream(tmp_path / str(moment))
        assert ours or theirs
        assert {*range(20), *ours, *theirs} <= set(stream.times)
        expected = singular_values(DATA[:, stream.times.astype(int)])[:10]
        assert qm.decompose(stream).singular_values[:10] == pytest.approx(expected)


def test_a_job_that_starts_at_any_step_of_another_leaves_one_whole_model(tmp_path, monkeypatch):
    models = {r: qm.fit(DATA, r=r, method="pod") for r in (1, 2, 3)}

    def save(r, moment):
        with suppress(qm.StoreError):
            models[r].save(tmp_path / str(moment), overwrite=True)
            return r

    def work(moment):
        shutil.copytree(tmp_path / "seed", tmp_path / str(moment))
        return save(2, moment)

    models[1].save(tmp_path / "seed")
    for moment, *saved in interrupted_at_each_step(monkeypatch, work, lambda m: save(3, m)):
        found = qm.load(tmp_path / str(moment))
        assert found.r in saved
        np.testing.assert_array_equal(found.basis, models[found.r].basis)


def test_a_commit_that_seems_to_fail_and_arrives_later(tmp_path, monkeypatch):
    add(tmp_path, 0, 20)
    write, late = Location.write, []

    def timing_out(self, data, exclusive=False):
        if self.name.startswith("commit-"):
            late.append((self, data))
            raise qm.StoreError("timed out")
        write(self, data, exclusive)

    with monkeypatch.context() as patch:
        patch.setattr(Location, "write", timing_out)
        assert not add(tmp_path, 20, 60)
    write(*late[0])
    assert qm.decompose(tmp_path).singular_values[:10] == pytest.approx(singular_values(DATA)[:10])


@pytest.mark.filterwarnings("ignore:This process.*multi-threaded")
def test_a_forked_child_neither_keeps_nor_ends_the_lock(tmp_path):
    with qm.Stream(tmp_path, rank=4), multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply(os.getpid)
        with pytest.raises(qm.StoreError, match="has a writer already"):
            qm.Stream(tmp_path).add(DATA)
    with qm.Stream(tmp_path):
        pool = multiprocessing.get_context("fork").Pool(1)
    with pool:
        assert qm.Stream(tmp_path).add(DATA) == 60
