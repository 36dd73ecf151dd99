import itertools
import os

import pytest

from tests.cluster.faults import Gate
from tests.cluster.forked import Fit
from tests.deploy.sample import ENVIRONMENT, Processes, contents, fit_arguments, write_pulse


@pytest.fixture(scope="session", autouse=True)
def _isolated():
    if os.getenv("QMDASK_TRIALS") != "isolated":
        pytest.skip("start the trials with tests/cluster/run, which isolates them")
    os.environ.update(ENVIRONMENT)


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "the user's $(pulse) pulse.zarr"
    write_pulse(path)
    return path


@pytest.fixture(scope="session")
def fit(data, tmp_path_factory):
    """Starts a fit of the data into a store."""
    logs, numbers = tmp_path_factory.mktemp("fits"), itertools.count()

    def start(store, *flags, r=4, fault=None, source=data):
        return Fit([*fit_arguments(source, store, r), *flags], logs / f"{next(numbers)}.log", fault)

    return start


@pytest.fixture(scope="session")
def local_store(fit, tmp_path_factory):
    """An undisturbed fit on local threads."""
    store = tmp_path_factory.mktemp("local") / "model.zarr"
    fit(store).finish()
    return store


@pytest.fixture(scope="session")
def expected(local_store):
    return contents(local_store)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "a model.zarr"


@pytest.fixture
def start(tmp_path):
    with Processes(tmp_path) as processes:
        yield processes


@pytest.fixture
def gate(tmp_path):
    gate = Gate(tmp_path / "gate")
    gate.folder.mkdir()
    gate.open()
    yield gate
    gate.open()
