import socket

import dask
import pytest

import qmdask
from tests.deploy.sample import BLOCK_SIZE, Processes, contents, write_pulse


@pytest.fixture(autouse=True)
def _small_blocks():
    with dask.config.set({"qmdask.block-size": BLOCK_SIZE}):
        yield


@pytest.fixture
def data(tmp_path):
    write_pulse(tmp_path / "pulse.zarr", blocks=4)
    return tmp_path / "pulse.zarr"


@pytest.fixture
def expected(data, tmp_path):
    qmdask.fit(data, r=4, store=tmp_path / "local.zarr")
    return contents(tmp_path / "local.zarr")


@pytest.fixture
def start(tmp_path):
    with Processes(tmp_path) as processes:
        yield processes


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]
