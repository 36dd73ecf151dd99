"""Replacing and resuming, with the job stopped before each of its writes in turn."""

import errno
import itertools
import os
import shutil
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import zarr

import qmdask as qm
from qmdask.base import disk
from qmdask.base.location import Location
from qmdask.core.job import run
from qmdask.core.passes import tree
from qmdask.core.passes.centring import Centring
from tests.literal import assert_same_model, pulse

DATA = pulse(n=96, k=12)
OLD, NEW = {"r": 1, "gamma": 1.0}, {"r": 2, "gamma": 1e-3}


@pytest.fixture(autouse=True)
def six_blocks_in_three_groups(monkeypatch):
    monkeypatch.setattr(tree, "GROUP", 2)
    with dask.config.set({"qmdask.block-size": 16 * 12 * 8, "num_workers": 1}):
        yield


@pytest.fixture
def store(tmp_path):
    return tmp_path / "m.zarr"


class Killed(BaseException):
    pass


def stopped_fit(store, step, **options):
    """Fit, but lose every change to the store from number ``step`` on. True if any was lost."""
    counter = itertools.count()

    def guarded(function):
        def call(*args, **kwargs):
            if next(counter) >= step:
                raise Killed
            return function(*args, **kwargs)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in (
            (Location, "write"),
            (Location, "write_files"),
            (Location, "remove"),
        ):
            patch.setattr(owner, name, guarded(getattr(owner, name)))
        patch.setattr("qmdask.storage.arrays.disk", SimpleNamespace(batch=guarded(disk.batch)))
        try:
            qm.fit(DATA, store=store, **(NEW | options))
        except Killed:
            return True
    return False


@pytest.mark.parametrize("replacing", [False, True])
def test_a_job_stopped_at_any_write_resumes_and_never_shows_a_partial_model(tmp_path, replacing):
    old, new = qm.fit(DATA, store=tmp_path / "old", **OLD), qm.fit(DATA, **NEW)
    for step in itertools.count():
        store = tmp_path / str(step)
        if replacing:
            shutil.copytree(tmp_path / "old", store)
        if not stopped_fit(store, step, overwrite=replacing):
            break
        try:
            found = qm.load(store)
        except qm.StoreError:
            assert not replacing
        else:
            assert_same_model(found, old if found.r == 1 else new, tolerance=0)
        assert_same_model(qm.fit(DATA, store=store, overwrite=replacing, **NEW), new, tolerance=0)
        assert len(os.listdir(store)) == 2
    assert step > 35


def test_a_compact_fit_resumes_to_the_same_bits_and_format(tmp_path):
    options = {"r": 3, "gamma": 1e-3, "compact": True, "overwrite": True}
    new = qm.fit(DATA, **options)
    qm.fit(DATA, store=tmp_path / "old", **OLD)
    for step in itertools.count(0, 2):
        store = shutil.copytree(tmp_path / "old", tmp_path / str(step))
        if not stopped_fit(store, step, **options):
            break
        assert_same_model(qm.fit(DATA, store=store, **options), new, tolerance=0)
        assert '"qmdask_format": 2' in (store / "zarr.json").read_text("utf-8")
    assert step > 35


@pytest.mark.parametrize(("step", "blocks"), [(4, 2 + 6), (7, 6), (10 + 3 * 4, 3)])
def test_finished_work_is_not_done_again(store, monkeypatch, step, blocks):
    stopped_fit(store, step)
    with pytest.raises(qm.StoreError, match="unfinished"):
        qm.load(store)
    seen, centre = [], Centring.centre
    monkeypatch.setattr(Centring, "centre", lambda *args: seen.append(1) or centre(*args))
    if step >= 7:
        monkeypatch.setattr("qmdask.core.job.solving.solve_and_judge", None)
    qm.fit(DATA, store=store, **NEW)
    assert len(seen) == blocks


def test_other_input_or_settings_are_never_resumed_onto(store):
    stopped_fit(store, 22)
    for data, options in ((DATA + 1e-9, {}), (DATA, {"center": False})):
        with pytest.raises(qm.StoreError, match="other settings or input"):
            qm.fit(data, store=store, **(NEW | options))
    assert_same_model(qm.fit(DATA, store=store, **OLD), qm.fit(DATA, **OLD), tolerance=0)


def test_a_change_that_the_file_times_hide_is_caught_by_the_values(store, tmp_path):
    file = tmp_path / "s.npy"
    np.save(file, DATA)
    with pytest.raises(qm.InputError, match="No r"):  # which keeps the decomposition
        qm.fit(file, tol=1e-12, max_r=1, store=store)
    times = file.stat()
    np.save(file, DATA[:, ::-1])
    os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))
    with pytest.raises(qm.QmdaskError, match=r"changed|other settings or input"):
        qm.fit(file, store=store, **NEW)


def test_only_a_qmdask_store_is_replaced_and_only_when_asked(store, tmp_path):
    first = qm.fit(DATA, store=store, **OLD)
    with pytest.raises(qm.StoreError, match="overwrite=True"):
        qm.fit(DATA, store=store, **OLD)
    (store / "notes.txt").write_text("mine")
    assert qm.fit(DATA, store=store, overwrite=True, **NEW).r == qm.load(store).r == 2
    assert (store / "notes.txt").read_text("utf-8") == "mine"
    with pytest.raises(qm.StoreError, match="was replaced"):
        first.basis.compute()

    zarr.create_array(tmp_path / "data.zarr", data=DATA)
    for other in (tmp_path / "data.zarr", store / "notes.txt", tmp_path):
        with pytest.raises(qm.StoreError, match="never replaced"):
            qm.fit(DATA, store=other, overwrite=True, **OLD)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "data.zarr")[:], DATA)


@pytest.mark.parametrize("row", [0, 95])
def test_bad_data_blocks_no_later_fit_and_harms_no_model(store, row):
    bad = DATA.copy()
    bad[row::16, 3] = np.nan
    with pytest.raises(qm.InputError):
        qm.fit(bad, store=store, **NEW)
    assert row or not store.exists()
    old = qm.fit(DATA, store=store, **OLD)
    assert len(os.listdir(store)) == 2
    with pytest.raises(qm.InputError):
        qm.fit(bad, store=store, overwrite=True, **NEW)
    assert_same_model(qm.load(store), old, tolerance=0)


def test_a_read_that_fails_once_loses_no_finished_work(store, monkeypatch):
    seen, centre = [], Centring.centre

    def flaky(*args):
        seen.append(1)
        if len(seen) == 6:
            raise qm.InputError("Cannot read the file: Stale file handle")
        return centre(*args)

    monkeypatch.setattr(Centring, "centre", flaky)
    with pytest.raises(qm.InputError, match="Stale"):
        qm.fit(DATA, store=store, **NEW)
    qm.fit(DATA, store=store, **NEW)
    assert len(seen) == 6 + 2 + 6


@pytest.mark.parametrize("moment", ["lift_to_store", "write_record"])
def test_of_two_jobs_the_first_to_finish_wins(store, monkeypatch, moment):
    original = getattr(run, moment)

    def overtaken(*args):
        monkeypatch.setattr(run, moment, original)
        qm.fit(DATA, store=store, **OLD)
        return original(*args)

    monkeypatch.setattr(run, moment, overtaken)
    with pytest.raises(qm.StoreError, match="Another job"):
        qm.fit(DATA, store=store, **NEW)
    assert_same_model(qm.load(store), qm.fit(DATA, **OLD), tolerance=0)
    assert len(os.listdir(store)) == 2


def test_a_full_disk_is_a_clear_error_and_the_job_resumes(store):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("qmdask.storage.arrays._checksum", full)
        with pytest.raises(qm.ResourceError, match="is full"):
            qm.fit(DATA, store=store, **NEW)
    assert_same_model(qm.fit(DATA, store=store, **NEW), qm.fit(DATA, **NEW), tolerance=0)


@pytest.mark.parametrize("victim", ["work-*/decomposition-*.npz", "model-*/weights/c.*"])
def test_a_resume_makes_again_what_was_damaged_meanwhile(store, victim):
    stopped_fit(store, 10 + 4 * 4)  # four blocks are whole, and Dask decides which
    file = min(store.glob(victim))
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)
    assert_same_model(qm.fit(DATA, store=store, **NEW), qm.fit(DATA, **NEW), tolerance=0)


@pytest.mark.parametrize("code", [errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL])
def test_a_file_system_without_hard_links(store, monkeypatch, code):
    def link(*args):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "link", link)
    store.mkdir()
    (store / "zarr.json").touch()  # as a job leaves it that is killed within its first write
    qm.fit(DATA, store=store, **OLD)
    assert qm.fit(DATA, store=store, overwrite=True, **NEW).r == qm.load(store).r == 2
