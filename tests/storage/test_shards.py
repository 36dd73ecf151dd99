"""Models with so many chunks that several share a file. Here the limit is made tiny."""

import json
import math

import dask
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

import qmdask as qm
from qmdask.base.location import Location
from qmdask.core.passes import blocking
from qmdask.storage.arrays import Spec, StoredArray
from tests.literal import assert_same_model, pulse

DATA, FIXED = pulse(n=1110, k=12), {"r": 3, "gamma": 1e-3}


@pytest.fixture
def few_files(monkeypatch):
    """35 blocks, of which 7 share a file."""
    monkeypatch.setattr(blocking, "_CHUNK_BYTES", 400)
    monkeypatch.setattr(blocking, "_MOST_FILES", 5)
    with dask.config.set({"qmdask.block-size": 32 * 12 * 8}):
        yield


def files_of(store, name="weights"):
    return sorted(store.glob(f"model-*/{name}/c.*"))


@pytest.mark.parametrize("k", [20, 600, 2000])
@pytest.mark.parametrize("r", [5, 30, 60])
def test_a_billion_rows_make_at_most_50000_files(k, r):
    p = r * (r + 1) // 2
    blocks = blocking.Blocking.choose(10**9, 8 * max(k, r + p), blocking.block_bytes())
    specs = [blocks.model_spec(np.dtype(float), *width) for width in ([r], [p], [], [], [])]
    assert sum(math.ceil(10**9 / spec.file[0]) for spec in specs) < 49_000


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("way", ["fit", "save from memory", "save from a store"])
def test_the_model_is_the_same_and_plain_zarr_reads_it(tmp_path, few_files, way, compact):
    store, expected = tmp_path / "m", qm.fit(DATA, compact=compact, **FIXED)
    if way == "fit":
        qm.fit(DATA, store=store, compact=compact, **FIXED)
    else:
        expected.save(tmp_path / "first")
        (expected if way == "save from memory" else qm.load(tmp_path / "first")).save(store)
    assert_same_model(qm.load(store), expected, 0)
    assert 0 < len(files_of(store, "basis")) <= 5
    root = zarr.open_group(store, mode="r")
    assert root.attrs["qmdask_format"] == 3
    for name in ("basis", "mean", *([] if compact else ["weights"])):
        assert_array_equal(root[root.attrs["current"]][name][:], getattr(expected, name))


def test_a_small_model_keeps_the_first_format(tmp_path):
    qm.fit(DATA, store=tmp_path, **FIXED)
    assert json.loads((tmp_path / "zarr.json").read_bytes())["attributes"]["qmdask_format"] == 1


def test_a_resume_writes_again_the_shards_that_are_not_whole(
    tmp_path, few_files, monkeypatch, caplog
):
    with monkeypatch.context() as patch:
        patch.setattr("qmdask.storage.draft.Draft.commit", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            qm.fit(DATA, store=tmp_path, **FIXED)
    first, *_, last = files_of(tmp_path)
    first.write_bytes(b"\xff" + first.read_bytes()[1:])
    last.unlink()
    with caplog.at_level("INFO", "qmdask"):
        found = qm.fit(DATA, store=tmp_path, **FIXED)
    assert "lift: resuming with 21 of 35 blocks" in caplog.text
    assert_same_model(found, qm.fit(DATA, **FIXED), 0)


def test_workers_write_the_same_shards(hosts, few_files):
    with dask.config.set(scheduler="threads"):
        expected = qm.fit(DATA, **FIXED)
    assert_same_model(qm.fit(DATA, store=f"{hosts.far}/fit", **FIXED), expected, 0)
    expected.save(f"{hosts.far}/saved")
    assert_same_model(qm.load(hosts.theirs / "saved"), expected, 0)
    assert len(files_of(hosts.theirs / "fit")) == 5


def test_a_bucket_takes_shards(tmp_path, few_files):
    found = qm.fit(DATA, store=f"memory://{tmp_path.name}", **FIXED)
    assert_same_model(found, qm.fit(DATA, **FIXED), 0)


def test_large_chunks_begin_on_pages_and_a_broken_shard_never_appears(tmp_path):
    values = np.random.default_rng(0).random((2500, 131))
    spec = Spec.by_rows(values.shape, "float64", 1001, 3003)
    (tmp_path / "zarr.json").write_bytes(spec.metadata(None))
    array = StoredArray(Location.of(tmp_path), spec)

    def write(*spans):
        with array.appending() as append:
            for span in spans:
                append(span, values[span])

    with pytest.raises(TypeError):
        write(slice(0, 1001), slice(1001, None))
    assert [file.name for file in tmp_path.iterdir()] == ["zarr.json"]
    write(slice(0, 1001), slice(1001, 2500))
    assert_array_equal(array[:], values)
    assert_array_equal(zarr.open_array(tmp_path)[:], values)
    offsets = np.frombuffer((tmp_path / "c.0.0").read_bytes()[-52:-4], "<u8")[::2]
    assert not (offsets % 4096).any()
