import gc
import os
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


# Dask's profiler can hang or crash Python 3.11. Processes that the tests start inherit this.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
dask.config.set({"distributed.worker.profile.enabled": False})


def pytest_collection_finish():
    """Spare the garbage collector the many libraries that collecting the tests has imported."""
    gc.freeze()


@pytest.fixture(scope="session")
def shared_data():
    """Public snapshot files that are kept beside the checkout, not in it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public snapshot files are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes on loopback."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster) as client:
        yield client


@pytest.fixture
def hosts(client, tmp_path, monkeypatch):
    """A client and workers that each have another folder at the path ``own``, like a local disk.

    It is their working folder. ``mine`` and ``theirs`` are those two, and all see ``shared``.
    """
    if not os.path.isdir(own := "/proc/self/cwd"):
        pytest.skip("it needs Linux")
    folders = {name: tmp_path / name for name in ("mine", "theirs", "shared")}
    for folder in folders.values():
        folder.mkdir()
    before = next(iter(client.run(os.getcwd).values()))
    client.run(os.chdir, folders["theirs"])
    monkeypatch.chdir(folders["mine"])
    with dask.config.set({"temporary-directory": own, "qmdask.block-size": "64kB"}):
        yield SimpleNamespace(own=own, far=f"dask::{own}", client=client, **folders)
    client.run(os.chdir, before)


@pytest.fixture
def small_blocks():
    """Cut even a test's little matrix into dozens of blocks."""
    with dask.config.set({"qmdask.block-size": "8kB"}):
        yield


@pytest.fixture(scope="session")
def wave():
    """The Spectrum of the paper's advecting wave, and its test snapshots."""
    import qmdask as qm

    data = qm.datasets.advecting_wave()
    return qm.decompose(data.train), data.test.compute()
