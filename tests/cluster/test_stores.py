"""A disk fills, or two jobs write one store."""

import errno
import subprocess

import pytest

import qmdask
from tests.cluster.faults import PASS_1, PASS_2
from tests.deploy.sample import PATIENCE, assert_same_model, contents, wait_until


@pytest.fixture
def disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder], check=True)
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(disk):
    with pytest.raises(OSError, match=f"Errno {errno.ENOSPC}"):
        (disk / "ballast").write_bytes(bytes(2**24))


def test_a_disk_that_is_too_small_is_refused_at_once(fit, disk):
    fill(disk)
    assert "Not enough disk" in fit(disk / "model.zarr").finish(1)
    assert not (disk / "model.zarr").exists()


@pytest.mark.parametrize("moment", [PASS_1, PASS_2, "/singular_values", "/claim-.*partial"])
def test_a_disk_that_fills_is_a_clear_error_and_the_fit_resumes(fit, disk, gate, expected, moment):
    store = disk / "model.zarr"
    gate.close(moment)
    job = fit(store, fault=gate)
    wait_until(gate.held, "the fit to reach the gate")
    fill(disk)
    gate.open()

    log = job.finish(1)
    assert log.splitlines()[-1].startswith("qmdask: error: The disk or quota is full")
    assert "Traceback" not in log
    with pytest.raises(qmdask.QmdaskError, match="unfinished"):
        qmdask.load(store)

    (disk / "ballast").unlink()
    log = fit(store).finish()
    assert moment == PASS_1 or "selection: resumed" in log
    assert_same_model(store, expected)


@pytest.mark.parametrize("moment", [PASS_1, PASS_2, "/claim-.*partial"])
def test_a_job_that_is_overtaken_leaves_the_winner_alone(fit, store, gate, expected, moment):
    gate.close(moment)
    slow = fit(store, r=3, fault=gate)
    wait_until(gate.held, "the first job to reach the gate")
    fit(store).finish()
    gate.open()

    assert "Traceback" not in (log := slow.finish(1))
    assert "other job" in log.splitlines()[-1]
    assert_same_model(store, expected)


def test_a_job_that_is_overtaken_by_its_twin_leaves_the_model_whole(fit, store, gate, expected):
    gate.close(PASS_2)
    slow = fit(store, fault=gate)
    wait_until(gate.held, "the first job to reach the gate")
    fit(store).finish()
    gate.open()

    slow.join(PATIENCE)
    assert slow.exitcode == 0 or "other job" in slow.finish(1)
    assert_same_model(store, expected)


@pytest.mark.parametrize("ranks", [(3, 4), (4, 4)])
def test_jobs_that_commit_together_leave_one_whole_model(fit, store, gate, tmp_path, ranks):
    gate.close("/claim-.*partial")
    jobs = {fit(store, r=r, fault=gate): r for r in ranks}
    wait_until(lambda: len(gate.held()) == 2, "both jobs to reach their commit")
    gate.open()
    for job in jobs:
        job.join(PATIENCE)

    (winner,) = {r for job, r in jobs.items() if job.exitcode == 0}
    for job in jobs:
        assert "Traceback" not in job.log.read_text("utf-8")
        assert job.exitcode == 0 or "other job" in job.finish(1)
    fit(tmp_path / "alone.zarr", r=winner).finish()
    assert_same_model(store, contents(tmp_path / "alone.zarr"))
