"""Several files or objects, joined in time."""

import warnings

import fsspec
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import qmdask as qm
from qmdask import InputError, QmdaskWarning, open_snapshots
from tests.snapshots.forms import MATRIX, dataset, doubted, values, write_mat73

pytestmark = pytest.mark.filterwarnings("error::qmdask.QmdaskWarning")
pytest.importorskip("netCDF4")


def steps(folder, names):
    for name, column in zip(names, MATRIX.T, strict=False):
        (folder / name).parent.mkdir(exist_ok=True)
        np.save(folder / name, column)
    return [folder / name for name in names]


def test_the_order_of_a_list(tmp_path):
    files = steps(tmp_path, ["s3.npy", "s1.npy", "s2.npy"])
    with pytest.warns(QmdaskWarning, match="keep_order=True"):
        assert_array_equal(values(open_snapshots(files)), MATRIX[:, [1, 2, 0]])
    assert_array_equal(values(open_snapshots(files, keep_order=True)), MATRIX[:, :3])


def test_numbers_that_may_be_fractions_or_counters(tmp_path):
    files = steps(tmp_path, ["a0.7.npy", "a0.12.npy", "a0.35.npy"])
    assert_array_equal(values(open_snapshots(files)), MATRIX[:, :3])
    with pytest.warns(QmdaskWarning, match="seem to be fractions"):
        assert_array_equal(values(open_snapshots(tmp_path)), MATRIX[:, [1, 2, 0]])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["u_0.npy", "u_1.npy", "p_0.npy", "p_1.npy"], r"p_\*\.npy and u_\*\.npy"),
        (["u_0.npy", "u_1.npy", "x.npy"], "x.npy"),
        ([f"u_P{p}T{t}.npy" for p in (0, 1) for t in (0, 1)], "parts of a mesh"),
        ([f"processor{p}/u{t}.npy" for p in (0, 1) for t in (0, 1)], "parts of a mesh"),
    ],
)
def test_files_that_are_no_steps_of_one_variable(tmp_path, names, message):
    steps(tmp_path, names)
    with doubted(message):
        open_snapshots(tmp_path / "**" / "*.npy")


@pytest.mark.parametrize("name", ["case{}_t{}.npy", "mu{}/u{}.npy", "out_202{}_0{}.npy"])
def test_runs_and_dates_are_no_mixture(tmp_path, name):
    steps(tmp_path, [name.format(a, b) for a in (0, 1) for b in (1, 2, 3)])
    assert_array_equal(values(open_snapshots(tmp_path / "**" / "*.npy")), MATRIX[:, :6])


def test_brackets_in_names(tmp_path):
    steps(tmp_path, ["run[1]/u[m]0.npy", "run[1]/u[m]1.npy", "run1/u0.npy", "run2/u0.npy"])
    for pattern, columns in (("run[1]/u*", [0, 1]), ("*/u[m]*", [0, 1]), ("run[12]/u*", [2, 3])):
        assert_array_equal(values(open_snapshots(tmp_path / pattern)), MATRIX[:, columns])


def test_times_decide_the_order_whatever_they_count_from(tmp_path):
    for i, month in enumerate(["jan", "feb", "mar"]):
        time = ("time", np.arange(4), {"units": f"days since 2020-0{i + 1}-01"})
        part = dataset().u.isel(time=slice(4 * i, 4 * i + 4))
        part.assign_coords(time=time).to_netcdf(tmp_path / f"{month}.nc")
    snapshots = open_snapshots(tmp_path)
    assert_array_equal(values(snapshots), MATRIX[:35])
    assert snapshots.times[5] == np.datetime64("2020-02-02")


def test_listed_sources_whose_times_overlap_are_runs():
    run = dataset()
    assert open_snapshots([run, run]).shape == (70, 24)
    listed = open_snapshots([run.isel(time=slice(8)), run.isel(time=slice(3, None))])
    assert "2 runs, 17 steps" in repr(listed)


def test_units_that_differ():
    kelvin, celsius, spelt = (dataset().u.assign_attrs(units=u) for u in ("K/s", "degC/s", "K s-1"))
    model = qm.fit([kelvin, spelt], r=2, method="pod")
    for call in (lambda: open_snapshots([kelvin, celsius]), lambda: model.encode(celsius)):
        with doubted("in degC/s, and in K/s"):
            call()


@pytest.mark.parametrize("reader", [None, xr.load_dataset])
@pytest.mark.parametrize("large", [False, True])
def test_points_of_a_later_file_in_another_order(tmp_path, monkeypatch, reader, large):
    if large:
        monkeypatch.setattr(qm.snapshots.snapshots, "_CHUNK_BYTES", 32)
    for i, column in enumerate(MATRIX.T[:3]):
        step = xr.Dataset({"u": ("cell", column)}, {"lon": ("cell", np.arange(70.0))})
        step.roll(cell=i // 2, roll_coords=True).to_netcdf(tmp_path / f"s{i}.nc")
    with pytest.raises(InputError, match=r"'lon' of .*s2\.nc is in another order"):
        values(open_snapshots(tmp_path, reader=reader))


def test_a_warning_from_a_worker_reaches_the_client(tmp_path, client):
    for i in range(2):
        (tmp_path / f"s{i}.csv").write_text(f"x,p\n{i},5\n20,6\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values(open_snapshots(tmp_path))
        client.submit(int).result()  # events come in order with results
    assert any("points move" in str(one.message) for one in caught)


def labelled(part):
    return xr.Dataset({"u": (("x", "time"), part)})


def packed(model):
    def write(path, part):  # each file with an offset of its own
        packing = {
            "dtype": "i2",
            "scale_factor": 1 / 64,
            "add_offset": part[0, 0],
            "_FillValue": -9999,
        }
        labelled(part).to_netcdf(path, format=model, encoding={"u": packing})

    return write


def hdf5(path, part):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file.create_dataset("u", data=part, compression="gzip")


# Each form's suffix, how to write it, and how to open it as an object.
WRITERS = {
    "npy": (".npy", np.save, lambda path: np.load(path, mmap_mode="r")),
    "npz": (".npz", np.savez, lambda path: np.load(path)["arr_0"]),
    "compressed npz": (".npz", np.savez_compressed, lambda path: np.load(path)["arr_0"]),
    "text": (".txt", np.savetxt, lambda path: np.loadtxt(path, ndmin=2)),
    "matlab 5": (
        ".mat",
        lambda path, part: scipy.io.savemat(path, {"u": part}),
        lambda path: scipy.io.loadmat(path)["u"],
    ),
    "matlab 7.3": (
        ".mat",
        lambda path, part: write_mat73(path, u=part),
        lambda path: pytest.importorskip("h5py").File(path)["u"][:].T,
    ),
    "hdf5": (".h5", hdf5, lambda path: pytest.importorskip("h5py").File(path)["u"]),
    "netcdf 3": (
        ".nc",
        packed("NETCDF3_64BIT"),
        lambda path: xr.load_dataset(path, mask_and_scale=False),
    ),
    "netcdf 4": (".nc", packed("NETCDF4"), xr.load_dataset),
    "zarr": (
        ".zarr",
        lambda path, part: zarr.create_array(path, data=part, chunks=(3, 2)),
        zarr.open_array,
    ),
}


@pytest.mark.filterwarnings("ignore:The first (row|column)")
@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=12)
@given(
    n=st.integers(2, 9),
    widths=st.lists(st.integers(2, 5), min_size=1, max_size=3),
    way=st.sampled_from(["path", "url", "object", "reader"]),
    seed=st.integers(0, 9),
)
def test_one_matrix_in_every_form_and_by_every_way(tmp_path_factory, form, n, widths, way, seed):
    matrix = np.random.default_rng(seed).integers(1, 640, (n, sum(widths))) / 64
    (suffix, write, load), folder = WRITERS[form], tmp_path_factory.mktemp("form")
    paths = [folder / f"part{9 + i}{suffix}" for i in range(len(widths))]
    for path, part in zip(paths, np.split(matrix, np.cumsum(widths)[:-1], axis=1), strict=True):
        write(path, part)
    source = [load(path) for path in paths] if way == "object" else f"{folder}/part*"
    if way == "url":
        fsspec.filesystem("memory").put(str(folder), str(folder), recursive=True)
        source = f"memory://{source}"
    reader = load if way == "reader" else None
    assert_array_equal(values(open_snapshots(source, time_axis=1, reader=reader)), matrix)


def test_a_list_of_named_runs_keeps_its_order_whatever_their_times(tmp_path):
    files = [tmp_path / f"{name}.npz" for name in ("base", "high", "low")]
    for file, run, start in zip(files, np.split(MATRIX, 3, axis=1), (20, 0, 10), strict=True):
        np.savez(file, u=run, t=start + np.arange(4.0))
    assert_array_equal(values(open_snapshots(files)), MATRIX)


def test_names_that_give_no_order(tmp_path):
    files = steps(tmp_path, ["u_Jan.npy", "u_Feb.npy", "u_Mar.npy"])
    with doubted("Neither names nor times"):
        open_snapshots(tmp_path)
    assert_array_equal(values(open_snapshots(files)), MATRIX[:, :3])


@pytest.mark.parametrize("day", ["2020010", "2020-01-0"])
def test_days_and_hours_are_no_parts_of_a_mesh(tmp_path, day):
    steps(tmp_path, [f"u_{day}{d}_{h:02}.npy" for d in (1, 2, 3) for h in (0, 6, 12, 18)])
    assert_array_equal(values(open_snapshots(tmp_path)), MATRIX)


def test_unmarked_positions_in_another_order(tmp_path):
    for i, way in enumerate((1, 1, -1)):
        np.savez(tmp_path / f"s{i}.npz", u=MATRIX[::way, i], x=np.arange(70.0)[::way])
    with doubted(r"'x' of .*s2\.npz .* in another order"):
        values(open_snapshots(tmp_path))
