import os
import pickle
import shutil
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from qmdask.errors import InputError
from qmdask.snapshots import open_snapshots
from qmdask.snapshots.formats import npy
from tests.snapshots.forms import FORMS, MATRIX, dataset, values

SPANS = [slice(0, 1), slice(3, 41), slice(33, 70), slice(9, 9)]


def test_every_form_gives_the_same_matrix(saved):
    assert saved.shape == MATRIX.shape
    assert saved.dtype.isnative
    assert_array_equal(saved.to_dask(), MATRIX)
    for columns in (slice(None), slice(1, None, 4), [11, 0, 5, 5, 6]):
        blocks = dask.compute(*(tile.delayed() for tile in saved[:, columns].blocks(SPANS)))
        for span, block in zip(SPANS, blocks, strict=True):
            assert block.dtype == saved.dtype
            assert_array_equal(block, MATRIX[span, columns])
    assert saved.fingerprint() == saved.fingerprint() != saved[:, 1:].fingerprint()


def test_every_form_is_read_by_other_processes(saved, client):
    client.run(saved.access_check())
    blocks = client.gather(client.compute([tile.delayed() for tile in saved[:, ::2].blocks(SPANS)]))
    for span, block in zip(SPANS, blocks, strict=True):
        assert_array_equal(block, MATRIX[span, ::2])
    assert_array_equal(saved.to_dask(), MATRIX)


@settings(max_examples=150)
@given(data=st.data())
def test_any_rows_and_columns_of_any_array(data, tmp_path_factory):
    shape = data.draw(st.lists(st.integers(1, 6), min_size=2, max_size=5))
    time = data.draw(st.permutations(range(len(shape))))[: data.draw(st.integers(1, 2))]
    array = np.arange(np.prod(shape), dtype=float).reshape(shape)
    moved = np.moveaxis(array, time, range(-len(time), 0))
    expected = moved.reshape(-1, np.prod([shape[axis] for axis in time]))
    source = path = tmp_path_factory.getbasetemp() / "any.npy"
    np.save(path, np.asarray(array, order=data.draw(st.sampled_from("CF"))))
    if data.draw(st.booleans()):
        source = da.from_array(array, [data.draw(st.integers(1, size)) for size in shape])
    n, k = expected.shape
    rows = slice(*sorted(data.draw(st.tuples(st.integers(0, n), st.integers(0, n)))))
    columns = data.draw(st.lists(st.integers(0, k - 1), min_size=1, max_size=8))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(npy, "PAGE_BYTES", data.draw(st.sampled_from([8, 100, 2**15])))
        batch = time[0] if len(time) == 2 else None
        snapshots = open_snapshots(source, time_axis=time[-1], batch_axis=batch)
        [block] = snapshots[:, columns].blocks([rows])
        assert_array_equal(block.delayed().compute(scheduler="sync"), expected[rows, columns])


def test_split_interleaves():
    parts = open_snapshots(MATRIX).split()
    for part, columns in zip(parts, ([0, 2, 4, 6, 8, 10], [1, 5, 9], [3, 7, 11]), strict=True):
        assert_array_equal(values(part), MATRIX[:, columns])


@pytest.mark.parametrize("key", [3, np.s_[:5, :], np.s_[:, 99], np.s_[:, 5:5], np.s_[:, [0.5]]])
def test_bad_index(key):
    with pytest.raises(InputError, match="ick"):
        open_snapshots(MATRIX)[key]


@pytest.mark.parametrize(
    ("stored", "read"), [("f4", "f4"), (">f8", "f8"), ("i2", "f4"), ("i8", "f8"), (">c8", "c8")]
)
def test_dtypes(stored, read):
    array = np.arange(12).reshape(4, 3).astype(stored)
    block = values(open_snapshots(array))
    assert block.dtype == read
    assert_array_equal(block, array)


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: da.from_array(a, (9, 5), asarray=False)])
def test_masked_values_become_nan(wrap):
    masked = np.ma.masked_greater(MATRIX, 5)
    assert_array_equal(values(open_snapshots(wrap(masked))), masked.filled(np.nan))


def test_a_block_of_an_array_in_memory_is_no_copy():
    assert np.shares_memory(values(open_snapshots(MATRIX)[:, ::2]), MATRIX)


@pytest.mark.parametrize("order", "CF")
def test_a_block_of_a_file_takes_its_own_memory_only(tmp_path, order):
    np.save(tmp_path / "s.npy", np.ones((40_000, 50), order=order))
    [tile] = open_snapshots(tmp_path / "s.npy").blocks([slice(5000, 15_000)])
    tracemalloc.start()
    block = tile.read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * block.nbytes


def test_the_list_of_files_is_not_in_every_task(tmp_path):
    for i in range(100):
        np.save(tmp_path / f"step{i}.npy", np.ones(50))
    task = open_snapshots(tmp_path).blocks([slice(0, 5)])[0].delayed()
    assert task.key.startswith("read-")
    assert len(pickle.dumps(task.dask[task.key])) < 1000


def test_nothing_is_computed_until_asked_and_a_slice_computes_little():
    calls = []

    def step(i):
        calls.append(i)
        return np.full((600, 500), float(i))

    steps = [da.from_delayed(dask.delayed(step)(i), (600, 500), float) for i in range(6)]
    snapshots = open_snapshots(xr.DataArray(da.stack(steps), dims=("time", "x", "y"), name="<u>"))
    fields = snapshots.to_xarray()
    assert "x=600" in repr(snapshots)
    assert "&lt;u&gt;" in snapshots._repr_html_()
    assert calls == []
    assert (fields["<u>"].isel(time=4, x=2).values == 4).all()
    assert calls == [4]


def test_to_xarray_gives_the_dataset_back():
    original = dataset().transpose("x", "time", "y")
    xr.testing.assert_identical(open_snapshots(original).to_xarray(), original)


def test_chunk_rows(tmp_path):
    assert open_snapshots(MATRIX).chunk_rows == 1
    assert open_snapshots(dataset().chunk(x=2)).chunk_rows == 10
    assert open_snapshots(FORMS["zarr_2"](tmp_path)[0]).chunk_rows == 16
    assert open_snapshots(FORMS["npz_compressed"](tmp_path)[0]).chunk_rows == 70


def test_fingerprint_follows_contents_and_choices(tmp_path):
    changed = MATRIX.copy()
    changed[-1, -1] += 1
    assert open_snapshots(MATRIX).fingerprint() == open_snapshots(MATRIX.copy()).fingerprint()
    assert open_snapshots(MATRIX).fingerprint() != open_snapshots(changed).fingerprint()

    path, _ = FORMS["zarr_group"](tmp_path)
    prints = [open_snapshots(path, variables=v).fingerprint() for v in ("u", "p", ["u", "p"], "u")]
    assert len(set(prints)) == 3
    zarr.open_array(path / "u", mode="r+")[5, 0, 0] = 99
    assert open_snapshots(path, variables="u").fingerprint() != prints[0]
    assert open_snapshots(path, variables="p").fingerprint() == prints[1]

    np.save(tmp_path / "s.npy", MATRIX)
    before = open_snapshots(tmp_path / "s.npy").fingerprint()
    os.utime(tmp_path / "s.npy", (1, 1))
    assert open_snapshots(tmp_path / "s.npy").fingerprint() != before


@pytest.mark.parametrize("name", ["zarr_2", "zarr_group", "npy_steps", "netcdf_3"])
def test_input_that_a_worker_cannot_see_is_an_error(tmp_path, name):
    (folder := tmp_path / "gone").mkdir()
    source, options = FORMS[name](folder)
    snapshots = open_snapshots(source, **options)
    check = pickle.loads(pickle.dumps(snapshots.access_check()))
    check()
    shutil.rmtree(folder)
    for attempt in (check, lambda: values(snapshots)):
        with pytest.raises(InputError, match=r"Cannot read .*gone"):
            attempt()


def test_relative_paths_survive_a_change_of_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = zarr.create_array("s.zarr", data=MATRIX)
    opened = [open_snapshots("s.zarr"), open_snapshots(array)]
    monkeypatch.chdir("/")
    for snapshots in opened:
        assert_array_equal(values(snapshots), MATRIX)
