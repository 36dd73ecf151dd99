"""Files that lack data, change after opening, or pass a limit."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from zarr.codecs import ShardingCodec, TransposeCodec
from zarr.core import codec_pipeline

import qmdask as qm
from qmdask import InputError, QmdaskWarning, ResourceError, open_snapshots
from qmdask.base import memory
from qmdask.base.location import Location
from tests.snapshots.forms import MATRIX, dataset, doubted, values

h5py = pytest.importorskip("h5py")
INNER = ShardingCodec(chunk_shape=(10, 6))


@pytest.fixture(params=[name for name in dir(codec_pipeline) if name.endswith("edCodecPipeline")])
def every_pipeline(request):
    with zarr.config.set({"codec_pipeline.path": f"{codec_pipeline.__name__}.{request.param}"}):
        yield


@pytest.mark.usefixtures("every_pipeline")
def test_a_chunk_lost_after_opening(tmp_path):
    zarr.create_array(tmp_path, data=MATRIX, chunks=(10, 6))
    snapshots = open_snapshots(tmp_path)
    (tmp_path / "c/3/1").unlink()
    with pytest.raises(InputError, match="c/3/1 is missing"):
        values(snapshots)


@pytest.mark.usefixtures("every_pipeline")
@pytest.mark.filterwarnings("ignore:Combining a `sharding_indexed`")
@pytest.mark.parametrize("dtype", ["f8", "i1"])
@pytest.mark.parametrize(
    "codecs",
    [
        {"serializer": INNER, "compressors": None},
        {"serializer": INNER},
        {"serializer": INNER, "compressors": None, "filters": [TransposeCodec(order=(0, 1))]},
        {"serializer": ShardingCodec(chunk_shape=(70, 6), codecs=[INNER]), "compressors": None},
    ],
)
def test_a_gap_in_the_middle_of_a_shard(tmp_path, codecs, dtype):
    data = np.where(MATRIX > 9, 113, np.where(MATRIX < -9, -12345, 20 + MATRIX)).astype(dtype)
    array = zarr.create_array(tmp_path, shape=(70, 12), chunks=(70, 12), dtype=dtype, **codecs)
    array[:30], array[40:] = data[:30], data[40:]
    with pytest.raises(InputError, match="has no data for chunk"):
        values(open_snapshots(tmp_path))
    array[30:40] = data[30:40]
    assert_array_equal(values(open_snapshots(tmp_path)), data)


def test_a_lost_chunk_that_would_become_a_mask_warns_and_the_mask_is_logged(tmp_path, caplog):
    encoding = {"u": {"fill_value": np.nan}}
    dataset().u.chunk(x=2).to_zarr(tmp_path, consolidated=False, encoding=encoding)
    (tmp_path / "u/c/0/1/0").unlink()
    with pytest.warns(QmdaskWarning, match="c/0/1/0"), caplog.at_level("INFO", "qmdask"):
        qm.decompose(tmp_path)
    assert "10 of 35 points are NaN in every snapshot" in caplog.text


def test_snapshots_that_were_allocated_and_never_written(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("S", (70, 12), "f8")[:, :8] = MATRIX[:, :8]
    with pytest.warns(QmdaskWarning, match="from snapshot 8 on"):
        assert_array_equal(values(open_snapshots(tmp_path / "s.h5")), MATRIX[:, :8])
    data = dataset().copy(deep=True)
    data.p[[0, 5, 6]] = 0  # the first may be a start from rest
    with pytest.raises(InputError, match=r"'p' is wholly zero in 2 .* from number 5"):
        qm.decompose(data)


@pytest.fixture
def virtual(tmp_path):
    layout = h5py.VirtualLayout((70, 12), "f8")
    for i in range(2):
        with h5py.File(tmp_path / f"rank{i}.h5", "w") as file:
            file["S"] = MATRIX[35 * i : 35 * i + 35]
        layout[35 * i : 35 * i + 35] = h5py.VirtualSource(f"rank{i}.h5", "S", (35, 12))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("S", layout)
    return tmp_path / "all.h5"


@pytest.mark.parametrize("harm", ["file", "dataset", "unwritten", "shorter"])
@pytest.mark.parametrize("early", [True, False])
def test_a_virtual_dataset_needs_all_of_its_sources(virtual, harm, early):
    snapshots, source = open_snapshots(virtual), virtual.with_name("rank1.h5")
    assert_array_equal(values(snapshots), MATRIX)
    before = snapshots.fingerprint()
    with h5py.File(source, "w") as file:
        if harm == "unwritten":
            file.create_dataset("S", (35, 12), "f8")
        if harm == "shorter":
            file["S"] = MATRIX[:20]
    if harm == "file":
        source.unlink()
    assert snapshots.fingerprint() != before
    with pytest.raises(InputError, match="would be read as 0"):
        open_snapshots(virtual) if early else values(snapshots)


def test_links_by_url_and_links_that_are_broken(tmp_path, virtual):
    with h5py.File(tmp_path / "index.h5", "w") as file:
        file["u"], file["S"] = h5py.ExternalLink("rank1.h5", "S"), MATRIX[:35]
    remote = Location.of(f"memory://{tmp_path.name}")
    for file in tmp_path.iterdir():
        (remote / file.name).write(file.read_bytes())
    assert_array_equal(values(open_snapshots(f"{remote}/index.h5", variables="u")), MATRIX[35:])
    with pytest.raises(InputError, match="cannot follow from a URL"):
        open_snapshots(f"{remote}/all.h5")
    (tmp_path / "rank1.h5").unlink()
    with pytest.raises(InputError, match=r"rank1\.h5, which is missing"):
        open_snapshots(tmp_path / "index.h5", variables="u")
    with doubted(r"rank1\.h5, which is missing.* 'S' is meant"):
        assert_array_equal(values(open_snapshots(tmp_path / "index.h5")), MATRIX[:35])


@pytest.mark.parametrize("name", ["s.h5", "s.nc"])
def test_a_solver_can_write_while_a_file_is_read(tmp_path, name):
    pytest.importorskip("netCDF4")
    dataset().to_netcdf(tmp_path / name)
    snapshots = open_snapshots(tmp_path / name, variables="u")
    code = "import sys, h5py; h5py.File(sys.argv[1], 'a')['more'] = [1.0]"
    with snapshots.matrix.containers[0].open():
        subprocess.run([sys.executable, "-c", code, tmp_path / name], check=True)
    assert_array_equal(values(snapshots), MATRIX[:35])


def test_a_filter_comes_from_hdf5plugin_or_is_named(tmp_path):
    plugin = pytest.importorskip("hdf5plugin")
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("S", data=MATRIX, **plugin.Zstd())
    code = "import sys, qmdask; {}; print(qmdask.decompose(sys.argv[1]).singular_values.size)"
    found, absent = (
        subprocess.run(
            [sys.executable, "-c", code.format(line), tmp_path / "s.h5"],
            capture_output=True,
            text=True,
            env=os.environ | {"HDF5_PLUGIN_PATH": str(tmp_path / "none")},  # netCDF4 sets it
        )
        for line in ("0", "sys.modules['hdf5plugin'] = None")
    )
    assert found.stdout == "11\n"
    assert "pip install hdf5plugin" in absent.stderr


def packed(path, data):
    encoding = {"dtype": "i2", "scale_factor": float(abs(data).max()) / 640, "_FillValue": -999}
    xr.Dataset({"u": (("x", "time"), data)}).to_netcdf(path, encoding={"u": encoding})


@pytest.mark.parametrize(
    ("name", "write", "other"),
    [
        ("s.npy", np.save, MATRIX[:, :8]),
        ("s.npy", np.save, MATRIX.astype("f4")),
        ("s.npz", np.savez, MATRIX[:60]),
        ("s.npz", np.savez_compressed, MATRIX[:, :8]),
        ("s.txt", np.savetxt, MATRIX[:, :8]),
        ("s.zarr", lambda path, data: zarr.create_array(path, data=data, overwrite=True), MATRIX.T),
        ("s.nc", packed, 2 * MATRIX),
    ],
)
def test_a_file_that_is_rewritten_after_opening(tmp_path, name, write, other):
    write(tmp_path / name, MATRIX)
    snapshots = open_snapshots(tmp_path / name)
    write(tmp_path / name, other)
    with pytest.raises(InputError, match=name):
        values(snapshots)


def test_groups_nested_beyond_the_limit(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["/".join("g" * 3000)] = MATRIX
    with pytest.raises(InputError, match="nested more than 100 deep"):
        open_snapshots(tmp_path / "s.h5")


def test_links_that_multiply_are_not_all_followed(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["S"], group = MATRIX, file
        for _ in range(50):
            group["b"] = inner = group.create_group("a")
            group = inner
    assert_array_equal(values(open_snapshots(tmp_path / "s.h5")), MATRIX)


def test_a_compressed_array_larger_than_memory(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "s.npz", S=np.zeros((2**20, 4)))
    monkeypatch.setattr(memory, "free_memory", lambda: 2**24)
    with pytest.raises(ResourceError, match=r"s\.npz .* 33\.6 MB of memory.* without compression"):
        open_snapshots(tmp_path / "s.npz")


def test_a_change_that_keeps_the_form(tmp_path):
    np.save(tmp_path / "s.npy", MATRIX)
    array = zarr.create_array(tmp_path / "s.zarr", data=MATRIX, chunks=(70, 1))
    rewritten, grown = open_snapshots(tmp_path / "s.npy"), open_snapshots(tmp_path / "s.zarr")
    np.save(tmp_path / "s.npy", 2 * MATRIX)
    os.utime(tmp_path / "s.npy", (0, 0))
    array.append(MATRIX, axis=1)
    with pytest.raises(InputError, match="written to since it was opened"):
        values(rewritten)
    with pytest.warns(QmdaskWarning, match="has grown"):
        assert_array_equal(values(grown), MATRIX)


@pytest.mark.parametrize("form", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_every_netcdf_3_opens_whole_and_not_truncated(tmp_path, form):
    netcdf4, path = pytest.importorskip("netCDF4"), tmp_path / "s.nc"
    with netcdf4.Dataset(path, "w", format=f"NETCDF3_{form}") as file:
        file.createDimension("time", None), file.createDimension("x", 70)
        file.createVariable("u", "f8", ("time", "x"))[:] = MATRIX.T
    assert_array_equal(values(open_snapshots(path)), MATRIX)
    os.truncate(path, path.stat().st_size - 16)
    with xr.open_dataset(path, engine="netcdf4") as opened:
        for source in (path, opened):
            with pytest.raises(InputError, match="truncated"):
                open_snapshots(source)
