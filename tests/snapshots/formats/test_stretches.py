"""Series of raw files, which are read where they lie."""

import os
import resource

import dask
import h5py
import numpy as np
import psutil
import pytest
import xarray as xr

import qmdask as qm
from qmdask.snapshots.staging import needs_staging

K, SHAPE, ROWS = 40, (6, 50, 100), 8192
U = np.random.default_rng(0).integers(-640, 640, (K, *SHAPE)) / 64
MATRIX = U.reshape(K, -1).T
SERIES = {}


def series(function):
    SERIES[function.__name__] = function
    return function


def dumps(folder, dtype="<f4", head=b"", order="C"):
    for i, step in enumerate(U):
        (folder / f"u_{i}.bin").write_bytes(head + step.astype(dtype).tobytes(order))
    return folder / "u_*.bin"


def mapped(path):
    return np.memmap(path, "<f4", "r", shape=SHAPE)


@series
def memory_maps(folder):
    return dumps(folder), {"reader": mapped, "time_axis": "files"}


@series
def big_endian_maps_after_a_header(folder):
    return dumps(folder, ">f8", b"1234"), {"reader": lambda path: np.memmap(path, ">f8", "r", 4)}


@series
def a_dict_of_views(folder):
    return dumps(folder), {"reader": lambda path: {"a": mapped(path)[:2], "b": mapped(path)[2:]}}


@series
def labelled_maps(folder):
    def read(path):
        time = int(path.rpartition("_")[2][:-4]) / 10
        return xr.Dataset({"u": (("z", "y", "x"), mapped(path))}, {"time": time})

    return dumps(folder), {"reader": read}


@series
def npy_files(folder):
    for i, step in enumerate(U):
        np.save(folder / f"u_{i}.npy", step.astype("f4" if i % 2 else "f8"))
    return folder / "u_*.npy", {"time_axis": "files"}


def hdf5(folder, store, **options):
    for i, step in enumerate(U):
        with h5py.File(folder / f"u_{i}.h5", "w", **options) as file:
            file["other"] = np.ones(3 + i)
            store(file, step)
    return folder / "u_*.h5", {"variables": "u", "time_axis": "files"}


@series
def hdf5_with_a_user_block(folder):
    return hdf5(folder, lambda file, step: file.update(u=step), userblock_size=512)


@series
def packed_hdf5(folder):
    def store(file, step):
        file.create_dataset("u", data=(64 * step).astype("i4")).attrs["scale_factor"] = 1 / 64

    return hdf5(folder, store)


@series
def one_hdf5_file_of_steps(folder):
    with h5py.File(folder / "run.h5", "w") as file:
        file.update({f"u_{i}": step for i, step in enumerate(U)})
    return folder / "run.h5", {"variables": "u"}


def opened(name, folder):
    source, options = SERIES[name](folder)
    return qm.open_snapshots(source, **options)


def block(snapshots, rows=slice(7000, 23000)):
    return snapshots.blocks([rows])[0].delayed().compute()


@pytest.fixture
def four_blocks():
    with dask.config.set({"qmdask.block-size": 8 * K * ROWS}):
        yield


@pytest.mark.parametrize("name", SERIES)
def test_a_series_is_fitted_with_no_copy(tmp_path, name, four_blocks):
    snapshots = opened(name, tmp_path)
    np.testing.assert_array_equal(block(snapshots[:, ::-3]), MATRIX[7000:23000, ::-3])
    assert needs_staging(snapshots, 1000)  # those reads would be too small
    (tmp_path / "no folder").touch()
    model = qm.fit(snapshots, r=3, method="pod", scratch=tmp_path / "no folder")
    centred = MATRIX - MATRIX.mean(axis=1, keepdims=True)
    expected = np.linalg.svd(centred, compute_uv=False)[:-1]
    np.testing.assert_allclose(model.singular_values, expected, rtol=1e-12)
    error = model.relative_error(snapshots, centered=True, scratch=tmp_path / "no folder")
    assert error == pytest.approx(np.linalg.norm(expected[3:]) / np.linalg.norm(expected))


def test_workers_read_a_series_to_the_same_bits(tmp_path, four_blocks, client):
    snapshots = opened("big_endian_maps_after_a_header", tmp_path)
    on_workers = qm.decompose(snapshots).singular_values
    with dask.config.set(scheduler="threads"):
        np.testing.assert_array_equal(qm.decompose(snapshots).singular_values, on_workers)


def test_files_with_a_few_steps_each(tmp_path):
    for i in range(K // 4):
        np.save(tmp_path / f"u_{i}.npy", U[4 * i : 4 * i + 4])
    snapshots = qm.open_snapshots(tmp_path / "u_*.npy", time_axis=0)[:, 1::3]
    assert snapshots.matrix.stretches
    np.testing.assert_array_equal(block(snapshots), MATRIX[7000:23000, 1::3])


def test_one_mapped_file_of_many_steps_is_not_read_whole(tmp_path):
    MATRIX.tofile(tmp_path / "run.bin")

    def read(path):
        return np.memmap(path, float, "r", shape=MATRIX.shape)

    snapshots = qm.open_snapshots(tmp_path / "run.bin", reader=read, time_axis=1)
    assert not needs_staging(snapshots, 1000)
    np.testing.assert_array_equal(block(snapshots[:, 1::2]), MATRIX[7000:23000, 1::2])


def through_a_temporary_file(path):
    np.fromfile(path, "f4").tofile(temporary := os.path.dirname(path) + "/temporary")
    return mapped(temporary)


@pytest.mark.parametrize(
    ("order", "reader"),
    [
        ("F", lambda path: np.memmap(path, "f4", "r", shape=SHAPE, order="F")),
        ("C", lambda path: mapped(path) * 1),
        ("C", lambda path: np.memmap(path, "f4", "c", shape=SHAPE)),
        ("C", lambda path: np.array(mapped(path)) if path.endswith("_7.bin") else mapped(path)),
        ("C", through_a_temporary_file),
    ],
    ids=["Fortran order", "computed", "copy on write", "one is no map", "another file"],
)
def test_what_does_not_lie_in_order_in_its_own_file_is_staged(tmp_path, order, reader):
    snapshots = qm.open_snapshots(dumps(tmp_path, order=order), reader=reader)
    assert needs_staging(snapshots, ROWS)
    np.testing.assert_array_equal(block(snapshots), MATRIX[7000:23000])


def test_hdf5_of_a_type_that_numpy_lacks_is_left_to_its_library(tmp_path):
    def store(file, step):
        kind = h5py.h5t.STD_I32LE.copy()
        kind.set_precision(20)
        kind.set_offset(4)
        h5py.h5d.create(file.id, b"u", kind, h5py.h5s.create_simple(SHAPE))
        file["u"][...] = 64 * step

    source, options = hdf5(tmp_path, store)
    np.testing.assert_array_equal(
        block(qm.open_snapshots(source, **options)), 64 * MATRIX[7000:23000]
    )


@pytest.mark.parametrize("name", ["memory_maps", "npy_files", "hdf5_with_a_user_block"])
@pytest.mark.parametrize("remove", [False, True])
def test_a_file_that_is_cut_or_removed_after_opening_is_named(tmp_path, name, remove):
    snapshots, [file] = opened(name, tmp_path), tmp_path.glob("u_17.*")
    file.unlink() if remove else os.truncate(file, file.stat().st_size - 8)
    with pytest.raises(qm.InputError, match="u_17"):
        block(snapshots)


def test_values_that_have_moved_in_their_file_are_found_again(tmp_path):
    snapshots = opened("hdf5_with_a_user_block", tmp_path)
    with h5py.File(tmp_path / "u_17.h5", "w") as file:
        file.update(padding=np.ones(999), u=U[17])
    np.testing.assert_array_equal(block(snapshots), MATRIX[7000:23000])


def test_a_step_of_another_size_and_a_nan_are_refused(tmp_path, four_blocks):
    pattern, options = dumps(tmp_path), {"reader": lambda path: np.memmap(path, "f4", "r")}
    np.memmap(tmp_path / "u_5.bin", "f4")[20_000] = np.nan
    with pytest.raises(qm.InputError, match="NaN in snapshot 5"):
        qm.decompose(qm.open_snapshots(pattern, **options))
    os.truncate(tmp_path / "u_9.bin", 4000)
    with pytest.raises(qm.InputError, match=r"u_9\.bin"):
        qm.open_snapshots(pattern, **options)


def test_few_files_are_open_at_a_time(tmp_path, four_blocks):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    pattern, highest = dumps(tmp_path), psutil.Process().num_fds()
    resource.setrlimit(resource.RLIMIT_NOFILE, (highest + K // 2, limits[1]))
    try:
        assert len(qm.decompose(qm.open_snapshots(pattern, reader=mapped)).singular_values) == K - 1
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
