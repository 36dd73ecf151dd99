import collections
import logging
import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from zarr.storage import LocalStore

from qmdask.base.location import Location
from qmdask.errors import InputError, ResourceError, StoreError
from qmdask.snapshots import open_like, open_snapshots
from qmdask.snapshots.matrix import copying
from qmdask.snapshots.staging import needs_staging, stage
from tests.snapshots.forms import FORMS, MATRIX, dataset, ingest, values


@pytest.fixture
def small_files(monkeypatch):
    """Shrink the copy's files, so that a small matrix needs several."""
    monkeypatch.setattr(copying, "SHARD_BYTES", 8 * 2400)


def shards(folder):
    return sorted(folder.glob("copy-*/snapshots/c.*"))


def steps(folder, calls):
    """Snapshots from a file a step, whose reader counts its calls."""
    folder.mkdir()
    for i in range(12):
        np.save(folder / f"s{i}.npy", MATRIX[:, i])

    def reader(path):
        calls[path] += 1
        return np.load(path)

    return open_snapshots(folder, reader=reader)


def test_every_form_can_be_staged(saved, tmp_path, small_files):
    chosen = saved[:, 1:]
    staged = stage(chosen, Location.of(tmp_path / "staged"), 8)
    assert_array_equal(values(staged), MATRIX[:, 1:])
    assert_array_equal(
        staged[:, [7, 2]].blocks([slice(5, 61)])[0].delayed().compute(), MATRIX[5:61, [8, 3]]
    )
    assert (staged.layout, staged.dtype) == (chosen.layout, chosen.dtype)
    assert staged.fingerprint() == chosen.fingerprint()
    assert not needs_staging(staged, 8)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("numpy_array", False),
        ("npy_big_endian", False),
        ("npy_steps", False),
        ("zarr_sharded", False),
        ("xarray_chunked", False),
        ("zarr_group", True),
        ("npz_compressed", True),
        ("matlab_5", True),
        ("csv_steps", True),
        ("reader_on_folders", True),
    ],
)
def test_what_needs_staging(tmp_path, name, expected):
    source, options = FORMS[name](tmp_path)
    snapshots = open_snapshots(source, **options)
    assert needs_staging(snapshots, 8) == expected
    assert not needs_staging(snapshots, 70)


def test_large_sources_that_need_staging(tmp_path):
    assert needs_staging(open_snapshots(da.zeros((10**6, 600), chunks=(-1, 1))), 10**4)
    assert not needs_staging(open_snapshots(da.zeros((10**6, 600), chunks=(10**4, 50))), 10**4)
    np.save(tmp_path / "f.npy", np.zeros((100, 200, 3), order="F"))
    assert needs_staging(open_snapshots(tmp_path / "f.npy", time_axis=2), 1000)
    for i in range(40):
        np.save(tmp_path / f"s{i}.npy", np.zeros(100))
    assert needs_staging(open_snapshots(tmp_path / "s*.npy"), 10)


def test_a_snapshot_larger_than_a_file_is_read_once_and_cut_up(tmp_path, monkeypatch):
    monkeypatch.setattr(copying, "SHARD_BYTES", 200)
    calls, place = collections.Counter(), tmp_path / "staged"
    snapshots = steps(tmp_path / "steps", calls)
    calls.clear()
    assert_array_equal(values(stage(snapshots, Location.of(place), 8)), MATRIX)
    assert set(calls.values()) == {1}
    assert len(shards(place)) == 12 * 3


@pytest.mark.parametrize("chunks", [(1, 7, 5), (3, 7, 5), (12, 7, 5), (2, 2, 3)])
def test_staging_reads_each_chunk_once(tmp_path, monkeypatch, small_files, chunks):
    zarr.create_array(tmp_path / "s.zarr", data=dataset().u.values, chunks=chunks)
    snapshots = open_snapshots(tmp_path / "s.zarr", time_axis=0)
    reads, get = collections.Counter(), LocalStore.get

    async def counting(self, key, *args, **kwargs):
        reads[key] += key.startswith("c/")
        return await get(self, key, *args, **kwargs)

    monkeypatch.setattr(LocalStore, "get", counting)
    stage(snapshots, Location.of(tmp_path / "staged"), 4)
    assert max(reads.values()) == 1


def test_staging_resumes_and_says_what_it_does(tmp_path, small_files, caplog):
    calls, place = collections.Counter(), tmp_path / "staged"
    snapshots = steps(tmp_path / "steps", calls)
    calls.clear()
    with caplog.at_level(logging.INFO, "qmdask"):
        stage(snapshots, Location.of(place), 8)
    assert "12 files" in caplog.text
    assert list(calls.values()) == [1] * 12
    assert len(shards(place)) == 3

    lost = shards(place)[1]
    lost.rename(f"{lost}.partial")
    calls.clear()
    staged = stage(snapshots, Location.of(place), 8)
    assert len(shards(place)) == 3
    assert sum(calls.values()) == 4
    assert_array_equal(values(staged), MATRIX)


def test_a_copy_of_other_data_is_not_reused(tmp_path):
    stage(open_snapshots(MATRIX), Location.of(tmp_path / "staged"), 8)
    staged = stage(open_snapshots(-MATRIX), Location.of(tmp_path / "staged"), 8)
    assert_array_equal(values(staged), -MATRIX)


def test_free_disk_is_checked_before_anything_is_written(tmp_path):
    huge = open_snapshots(da.zeros((10**12, 1000), chunks=(-1, 1)))
    with pytest.raises(ResourceError, match="needs 8 PB"):
        stage(huge, Location.of(tmp_path / "staged"), 10**4)
    assert not (tmp_path / "staged").exists()


def test_staging_on_other_processes(tmp_path, small_files, client):
    source, options = FORMS["csv_steps"](tmp_path)
    staged = stage(open_snapshots(source, **options), Location.of(tmp_path / "staged"), 8)
    assert_array_equal(values(staged), MATRIX)


def test_an_ingested_copy_stands_alone(tmp_path):
    path, options = FORMS["zarr_group"](tmp_path)
    ingest(open_snapshots(path, **options), tmp_path / "copy.zarr")
    shutil.rmtree(path)
    copy = open_snapshots(tmp_path / "copy.zarr")
    xr.testing.assert_identical(copy.to_xarray(), dataset())
    assert_array_equal(values(open_snapshots(tmp_path / "copy.zarr", variables="p")), MATRIX[35:])
    other = open_snapshots(dataset()[["p", "u"]].transpose())
    assert_array_equal(values(open_like(tmp_path / "copy.zarr", other.layout)[0]), values(other))
    [array] = tmp_path.glob("copy.zarr/copy-*/snapshots")
    assert_array_equal(zarr.open_array(array)[:].T, MATRIX)


@pytest.mark.parametrize("damage", ["flip", "flip index", "cut", "delete"])
def test_a_damaged_copy_is_an_error(tmp_path, damage):
    ingest(MATRIX, tmp_path)
    victim = shards(tmp_path)[0]
    data = bytearray(victim.read_bytes())
    data[-20 if "index" in damage else 100] ^= 1
    victim.write_bytes(data if "flip" in damage else data[:50])
    if damage == "delete":
        victim.unlink()
    with pytest.raises(InputError, match="Cannot read"):
        values(open_snapshots(tmp_path))


def failing():
    return da.from_array(MATRIX, (70, 1)).map_blocks(lambda block: 1 // 0, meta=np.empty((0, 0)))


def test_an_unfinished_copy_does_not_open(tmp_path):
    with pytest.raises(ZeroDivisionError):
        ingest(failing(), tmp_path)
    with pytest.raises(StoreError, match="unfinished"):
        open_snapshots(tmp_path)
    assert_array_equal(values(ingest(MATRIX, tmp_path)), MATRIX)
    assert len(list(tmp_path.glob("copy-*"))) == 1


def test_a_copy_is_replaced_only_on_request_and_only_by_a_whole_one(tmp_path):
    ingest(MATRIX, tmp_path)
    with pytest.raises(StoreError, match="overwrite=True"):
        ingest(-MATRIX, tmp_path)
    with pytest.raises(ZeroDivisionError):
        ingest(failing(), tmp_path, overwrite=True)
    assert_array_equal(values(open_snapshots(tmp_path)), MATRIX)
    ingest(open_snapshots(tmp_path)[:, ::2], tmp_path, overwrite=True)
    assert_array_equal(values(open_snapshots(tmp_path)), MATRIX[:, ::2])


def test_nothing_else_is_replaced(tmp_path):
    path, _ = FORMS["zarr_2"](tmp_path)
    (tmp_path / "notes").write_text("keep")
    for target in (path, tmp_path, tmp_path / "notes"):
        with pytest.raises(StoreError, match="not a copy of snapshots"):
            ingest(MATRIX, target, overwrite=True)
