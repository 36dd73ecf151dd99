"""Clusters whose workers come and go, down to none at all."""

import logging
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import qmdask as qm
from tests.deploy.sample import BLOCK_SIZE, assert_same_model, contents, wait_until, write_pulse

LONGEST_WAIT = 60  # seconds for one fit or encode
FIXED = {"r": 4, "gamma": 1e-8}


@pytest.fixture(scope="module", autouse=True)
def _small_blocks():
    with dask.config.set({"qmdask.block-size": BLOCK_SIZE}):
        yield


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """Calls that each assert that they have the bits of local threads."""
    folder = tmp_path_factory.mktemp("adaptive")
    data, local, store = (folder / name for name in ("pulse.zarr", "local.zarr", "model.zarr"))
    write_pulse(data, blocks=20)  # more than one group of checkpoints
    model = qm.fit(data, store=local, **FIXED)
    expected, z = contents(local), model.encode(data)

    def fit(prefix):
        qm.fit(f"{prefix}{data}", store=f"{prefix}{store}", overwrite=True, **FIXED)
        assert_same_model(f"{prefix}{store}", expected)

    def encode(prefix):
        np.testing.assert_array_equal(qm.load(f"{prefix}{local}").encode(f"{prefix}{data}"), z)

    return [(job, prefix) for prefix in ("dask::", "") for job in (fit, encode)]


@contextmanager
def cluster_of(workers):
    """Yields a cluster, and a function that makes a call and fails if that takes too long."""
    closed = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "security": True}
    with (
        ThreadPoolExecutor(1) as pool,
        LocalCluster(
            n_workers=workers, threads_per_worker=1, silence_logs=logging.CRITICAL, **closed
        ) as cluster,
        Client(cluster),
    ):
        yield cluster, lambda *call: pool.submit(*call).result(LONGEST_WAIT)


def test_an_adaptive_cluster_starts_a_worker_for_each_call(jobs):
    with cluster_of(0) as (cluster, call):
        cluster.adapt(minimum=0, maximum=2, interval="200ms", wait_count=2)
        for job in jobs * 2:
            call(*job)
            wait_until(lambda: not cluster.scheduler.workers, "the cluster to shrink")


def test_a_soak_between_no_workers_and_three_beside_busy_processes(jobs, start):
    for _ in range(2):
        start(sys.executable, "-c", "while True: pass")
    ended, sizes, waits = threading.Event(), set(), []

    def rescale(cluster):
        random = np.random.default_rng(0)
        while not ended.is_set():
            for size in random.permutation(4).tolist():
                cluster.scale(size)
                wait_until(lambda size=size: len(cluster.scheduler.workers) == size, "the workers")
                sizes.add(size)
                if ended.wait(random.uniform(10, 20) if size else random.uniform(0, 2)):
                    return

    with cluster_of(1) as (cluster, call), ThreadPoolExecutor(1) as pool:
        scaling = pool.submit(rescale, cluster)
        try:
            for number in np.random.default_rng(1).integers(len(jobs), size=200):
                began = time.monotonic()
                call(*jobs[number])
                waits.append(time.monotonic() - began)
        finally:
            ended.set()
        scaling.result()
    print(f"the longest of {len(waits)} calls took {max(waits):.0f} s")
    assert sizes == {0, 1, 2, 3}
