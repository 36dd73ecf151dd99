"""Tasks that take several blocks, and read and write beside their arithmetic."""

import threading
import time
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest

import qmdask as qm
from qmdask.base import engine
from qmdask.core.passes import blocking
from qmdask.core.passes.mapping import BlockMap
from qmdask.errors import warn
from qmdask.snapshots import Tile, open_snapshots
from tests.literal import assert_same_model, pulse

SPANS = [slice(i, i + 1) for i in range(12)]


def source(read):
    return lambda spans: [Tile(read, [span.start]) for span in spans]


def as_series(data, folder):
    for i, column in enumerate(data.T):
        np.save(folder / f"s_{i}.npy", column)
    return open_snapshots(folder / "s_*.npy")


@pytest.mark.parametrize(
    "form",
    [
        lambda data, _: data,
        lambda data, _: np.asfortranarray(data),
        lambda data, _: np.asfortranarray(data * np.exp(1j * data)),
        lambda data, _: da.from_array(data.astype("f4"), chunks=(64, 5)),
        as_series,
    ],
)
def test_batches_change_no_bit_of_a_model(tmp_path, monkeypatch, form):
    data, results = pulse(n=7000, k=12), []
    data[::97] = np.nan
    options = {"r": 3, "gamma": 1e-3, "inner_product": np.linspace(1, 2, len(data))}
    data = form(data, tmp_path)
    scale = 1 + (data.dtype.kind == "c")
    monkeypatch.setattr(blocking, "_SMALLEST_BLOCK", 0)
    monkeypatch.setattr("qmdask.snapshots.matrix.copying.PAGE_BYTES", 0)
    for batch in (1, 2, 3, 24):

        def batched(found, *_, batch=batch):
            assert found.band > 1
            return replace(found, batch=batch)

        monkeypatch.setattr(blocking, "_batched", batched)
        with dask.config.set({"qmdask.block-size": 864 * 12 * 8 * scale**2}):
            model = qm.fit(data, **options, store=tmp_path / f"m{batch}")
            results.append((model, model.relative_error(data), model.encode(data)))
    for model, error, z in results[1:]:
        assert_same_model(model, results[0][0], tolerance=0)
        assert error == results[0][1]
        assert np.array_equal(z, results[0][2])


@pytest.mark.parametrize(("batch", "reads"), [(6, [5, 5, 2]), (3, [3, 2, 3, 2, 2]), (1, [1] * 12)])
def test_a_task_reads_its_blocks_of_a_band_in_one_piece(batch, reads):
    asked = []

    def rows(spans):
        asked.extend(span.stop - span.start for span in spans)
        return [Tile(partial(np.arange, span.start, span.stop)) for span in spans]

    work = BlockMap("test", lambda span, values: (span, *values), [rows], batch, band=5)
    assert work.run(SPANS) == [(span, span.start) for span in SPANS]
    assert asked == reads


def test_a_few_tasks_with_a_large_constant_go_straight_to_all_workers(client):
    kernel = partial(lambda *_: time.sleep(0.2) or engine.worker_address(), np.zeros(10**5))
    stealing = client.cluster.scheduler.extensions["stealing"]
    client.sync(stealing.stop)
    try:
        assert len(set(BlockMap("test", kernel, []).run(SPANS[:4]))) == 2
    finally:
        client.sync(stealing.start)


def test_the_next_block_is_read_and_the_last_written_while_one_is_computed():
    read, writing, computed = ([threading.Event() for _ in SPANS] for _ in range(3))

    def kernel(span, i):
        overlaps = read[min(i + 1, 11)].wait(10) and (i == 0 or writing[i - 1].wait(10))
        ahead = sum(event.is_set() for event in read) - i - 1
        computed[i].set()
        return i, overlaps and ahead <= 1

    def sink(result):
        writing[result[0]].set()
        return result[0], result[1] and computed[min(result[0] + 1, 11)].wait(10)

    work = BlockMap("test", kernel, [source(lambda i: read[i].set() or i)], batch=12)
    assert work.run(SPANS, partial(nullcontext, sink)) == [(i, True) for i in range(12)]


def test_values_that_come_through_the_graph_are_not_batched():
    lazy, held = open_snapshots(da.ones((12, 3), chunks=(1, 3))), open_snapshots(np.ones((12, 3)))
    sizes = [BlockMap("test", max, [one.blocks], 4).tasks(SPANS, max)[0] for one in (lazy, held)]
    assert sizes == [1, 4]


@pytest.mark.parametrize("failing", ["read", "kernel", "sink"])
def test_an_error_ends_every_batch_and_nothing_is_written_later(failing):
    written = []

    def step(name, i):
        if name == failing and i == 1:
            raise qm.InputError(name)
        time.sleep(0.05 * (i >= 100))
        return written.append(i) if name == "sink" else i

    reads = source(lambda i: step("read", i))
    work = BlockMap("test", lambda _, i: step("kernel", i), [reads], batch=100)
    with dask.config.set(num_workers=2), pytest.raises(qm.InputError, match=failing):
        work.run([slice(i, i + 1) for i in range(200)], partial(nullcontext, partial(step, "sink")))
    assert len(written) < 100
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("qmdask-io")]


def test_a_warning_from_a_workers_reading_thread_reaches_the_user(client, recwarn):
    def read(i):
        warn("from the reader")
        return engine.current_client() is None

    work = BlockMap("test", lambda _, alone: alone, [source(read)], batch=4)
    assert work.run(SPANS) == [True] * 12
    deadline = time.monotonic() + 10  # it travels apart from the results
    while not recwarn.list and time.monotonic() < deadline:
        time.sleep(0.05)
    assert "from the reader" in str(recwarn.pop(qm.QmdaskWarning).message)
