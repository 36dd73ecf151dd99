import dask
import dask.array as da
import numpy as np
import pytest

import qmdask as qm
from qmdask.base import workers
from qmdask.core.job import plan
from qmdask.core.job.inputs import DecompositionOptions, Inputs, Output
from qmdask.core.job.run import Job
from qmdask.core.solve.settings import make_settings
from tests.literal import pulse


def unreadable(n, k):
    """Any attempt to compute this fails, so a refusal must have come before the work."""

    def fail(block):
        raise AssertionError("the data was read")

    array = da.zeros((n, k), chunks=(max(n // 50, 1), k))
    return qm.open_snapshots(array.map_blocks(fail, meta=array._meta), time_axis=1)


def summary(data, store=None, r=10, tol=None, **options):
    inputs = Inputs.open(data, DecompositionOptions(**options), None)
    settings = make_settings(tol=tol, max_r=r) if tol else make_settings(r=r)
    job = Job.prepare(inputs, settings, Output.of(store, False, None, None))
    return job.plan.summary()


@pytest.fixture
def memory(monkeypatch):
    def limit(nbytes):
        for module in (plan, workers):
            monkeypatch.setattr(module, "memory_limit", lambda: int(nbytes))
        monkeypatch.setattr("qmdask.base.threads.local_threads", lambda: 2)

    return limit


def test_what_cannot_fit_is_refused_before_any_work(tmp_path, memory):
    memory(8e9)
    with pytest.raises(qm.ResourceError, match="store="):
        qm.fit(unreadable(10**9, 600), r=30)
    with pytest.raises(qm.ResourceError, match=r"Not enough disk.*Pass compact=True"):
        qm.fit(unreadable(10**13, 600), r=30, store=tmp_path / "m.zarr")
    with pytest.raises(qm.ResourceError, match="degree of the features"):
        qm.fit(unreadable(1000, 600), r=40, features="polynomial-5")
    with pytest.raises(qm.ResourceError, match="svd='randomized'"):
        qm.fit(unreadable(10**5, 30_000), r=5, svd="tsqr")
    assert not (tmp_path / "m.zarr").exists()


def test_bands_shrink_to_fit_and_then_the_job_is_refused(memory):
    data = unreadable(100_000, 600)
    memory(8e9)
    roomy = summary(data)
    memory(7e8)
    tight = summary(data)
    assert tight["worker_memory_bytes"] <= 7e8 < roomy["worker_memory_bytes"]
    memory(3e8)
    with pytest.raises(qm.ResourceError, match="more memory or fewer threads"):
        summary(data)


def test_a_fit_of_many_snapshots_plans_a_sketch_in_little_memory(memory):
    memory(24e9)
    assert summary(unreadable(100_000, 1000))["svd"] == "tsqr"
    assert summary(unreadable(500, 100_000))["svd"] == "tsqr"
    assert summary(unreadable(100_000, 3000), svd="tsqr")["svd"] == "tsqr"
    for k in (3000, 20_000):
        found = summary(unreadable(100_000, k))
        assert (found["svd"], found["passes"]) == ("sketch, rank 165", 3)
        assert found["worker_memory_bytes"] < 3 * 2**30


def test_with_a_tolerance_only_the_checked_sketch_counts_on_few_features(memory):
    memory(24e9)
    data, tolerance = unreadable(100_000, 20_000), {"r": 20, "tol": 1e-3}
    assert summary(data, **tolerance)["svd"] == "sketch, rank 220"
    assert summary(data, **tolerance, svd="randomized")["svd"] == "randomized, rank 430"


def test_a_decomposition_alone_is_randomized_only_where_it_must_be_and_says_so(memory):
    def route(k):
        inputs = Inputs.open(unreadable(100_000, k), DecompositionOptions(), None)
        return Job.prepare(inputs, None, Output()).plan.route

    memory(24e9)
    assert route(3000) == "tsqr"
    with pytest.warns(qm.QmdaskWarning, match="Using a randomized SVD with rank=500"):
        assert route(20_000) == "randomized"


def test_the_plan_counts_passes_and_bytes():
    data, held = pulse(), pulse(k=20)
    found = summary(data, r=3, validation=held, scale="std")
    assert (found["shape"], found["passes"]) == ([300, 60], 2)
    assert found["read_bytes"] == 2 * data.nbytes + held.nbytes
    assert found["written_bytes"] == 300 * 8 * (3 + 6 + 2)


@pytest.mark.parametrize(("count", "idle"), [(1, 0), (3, 2), (64, 246)])
def test_the_plan_says_when_threads_will_be_idle(monkeypatch, caplog, count, idle):
    monkeypatch.setattr(workers.Capacity, "current", lambda: workers.Capacity(count, 4, 10**10))
    data = np.random.default_rng(0).random((1280, 8))
    with dask.config.set({"qmdask.block-size": 128 * 8 * 8}), caplog.at_level("INFO", "qmdask"):
        assert summary(data, r=1)["idle_threads"] == idle
        qm.fit(data, r=1, gamma=1.0)
    assert (f"{idle} of the {4 * count} threads will be idle" in caplog.text) == (count == 64)
