"""Tasks that take several blocks, and read and write beside their arithmetic."""

import threading
import time
from contextlib import nullcontext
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


@pytest.mark.parametrize("most", [3, 5, 8])
def test_batches_change_no_bit_of_a_model(tmp_path, monkeypatch, most):
    data, sizes = pulse(n=1100, k=12), set()
    tasks = BlockMap.tasks
    monkeypatch.setattr(BlockMap, "tasks", lambda *args: sizes.add(args[0].batch) or tasks(*args))
    with dask.config.set({"qmdask.block-size": 16 * 12 * 8, "num_workers": 1}):
        monkeypatch.setattr(blocking, "_LARGEST_BATCH", 1)
        expected = qm.fit(data, r=3, gamma=1e-3)
        error = expected.relative_error(data)
        monkeypatch.setattr(blocking, "_LARGEST_BATCH", most)
        found = qm.fit(data, r=3, gamma=1e-3, store=tmp_path / "m")
        assert expected.relative_error(data) == error
    assert sizes == {1, most}
    assert_same_model(found, expected, tolerance=0)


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
