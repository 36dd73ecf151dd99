"""deploy/mpi under a real mpirun."""

import shutil

import pytest

from tests.deploy.sample import DEPLOY, assert_same_model, fit_arguments

pytestmark = pytest.mark.skipif(not shutil.which("mpirun"), reason="needs openmpi-bin")


@pytest.fixture
def mpirun(start):
    pytest.importorskip("dask_mpi")

    def launch(ranks, arguments):
        mpi = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", ranks]
        mpi += ["--mca", "oob_tcp_if_include", "lo"]
        size = ["--threads", 1, "--memory", "2GiB", "--interface", "lo"]
        return start(*mpi, "python", DEPLOY / "mpi/fit.py", *size, *arguments)

    return launch


def test_the_model_is_that_of_a_local_fit(mpirun, data, store, expected):
    log = mpirun(4, fit_arguments(data, store)).finish()
    assert "Traceback" not in log
    assert_same_model(store, expected)


def test_a_failed_fit_ends_the_job_with_its_status(mpirun, store):
    log = mpirun(3, fit_arguments("absent.zarr", store)).finish(1)
    assert "qmdask: error:" in log
