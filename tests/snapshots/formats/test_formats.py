import locale
import sys

import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from qmdask.errors import InputError, QmdaskWarning, ResourceError
from qmdask.snapshots import open_snapshots
from tests.snapshots.forms import FORMS, MATRIX, U, dataset, values, write_mat73

LOCALE = locale.setlocale(locale.LC_ALL)


@pytest.mark.parametrize("lost", [20, 400])
@pytest.mark.parametrize(
    "name",
    [
        "npy_big_endian",
        "npz",
        "npz_compressed",
        "hdf5_nested",
        "netcdf_3",
        "netcdf_4_packed",
        "matlab_5",
        "matlab_73",
        "csv_steps",
        "csv_matrix",
        "vtk_steps",
    ],
)
def test_a_truncated_file_is_named(tmp_path, name, lost):
    source, options = FORMS[name](tmp_path)
    victim = max(tmp_path.iterdir())
    victim.write_bytes(victim.read_bytes()[:-lost])
    with pytest.raises(InputError, match=victim.name):
        values(open_snapshots(source, **options))


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [
        ("hdf5_nested", "h5py", "h5py"),
        ("netcdf_3", "netCDF4", "netCDF4"),
        ("vtk_steps", "vtkmodules", "vtk"),
    ],
)
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, name, module, package):
    source, options = FORMS[name](tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ResourceError, match=f'pip install "{package}"'):
        open_snapshots(source, **options)


def test_pickled_arrays_are_never_loaded(tmp_path):
    np.save(tmp_path / "s.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match="object, not numbers"):
        open_snapshots(tmp_path / "s.npy")


@pytest.mark.parametrize(
    "options", [{"zarr_format": 2}, {}, {"shards": (40, 12)}, {"shards": (80, 12)}]
)
def test_missing_zarr_chunks(tmp_path, options):
    array = zarr.create_array(tmp_path, shape=(70, 12), chunks=(10, 6), dtype="f8", **options)
    array[:60] = MATRIX[:60]
    with pytest.raises(InputError, match=r"no data for .* allow_missing_chunks=True"):
        open_snapshots(tmp_path)
    assert_array_equal(values(open_snapshots(tmp_path, allow_missing_chunks=True)), array[:])
    array[60:] = MATRIX[60:]
    assert_array_equal(values(open_snapshots(tmp_path)), MATRIX)


@pytest.mark.parametrize("encoding", [{"dtype": "int16", "scale_factor": 1 / 64}, {"dtype": "f4"}])
@pytest.mark.parametrize("name", ["s.nc", "s.h5", "2.zarr", "3.zarr"])
def test_missing_values_become_nan(tmp_path, name, encoding):
    pytest.importorskip("netCDF4")
    data = dataset().u.where(U < 5).to_dataset()
    encoding = {"u": {**encoding, "_FillValue": -999}}
    if name.endswith("zarr"):
        data.to_zarr(
            tmp_path / name, encoding=encoding, zarr_format=int(name[0]), consolidated=False
        )
    else:
        data.to_netcdf(tmp_path / name, encoding=encoding, engine="netcdf4")
    fields = open_snapshots(tmp_path / name).to_xarray()
    xr.testing.assert_identical(fields, data)


def test_amr_wind_sampling(tmp_path):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "sampling.nc", "w") as file:
        file.createDimension("num_time_steps", None)
        file.createDimension("ndim", 3)
        file.createVariable("time", "f8", ("num_time_steps",))[:] = np.arange(12)
        for name, rows in (("hub", MATRIX[:50]), ("line", MATRIX[50:])):
            group = file.createGroup(name)
            group.createDimension("num_points", len(rows))
            group.createVariable("coordinates", "f8", ("num_points", "ndim"))[:] = rows[:, :3]
            group.createVariable("velocityx", "f8", ("num_time_steps", "num_points"))[:] = rows.T
        file["hub"].createVariable("late", "f4", ("num_time_steps", "num_points"))[:11] = 1
    path = tmp_path / "sampling.nc"
    with pytest.raises(InputError, match="hub/velocityx, line/velocityx"):
        open_snapshots(path, variables="velocityx")
    snapshots = open_snapshots(path, variables=["hub/velocityx", "line/velocityx"])
    assert_array_equal(values(snapshots), MATRIX)
    assert_array_equal(snapshots.to_xarray().line_coordinates, MATRIX[50:, :3])
    with pytest.warns(QmdaskWarning, match="from snapshot 11 on"):
        assert open_snapshots(path, variables="late").shape[1] == 11


def test_matlab_versions_agree_on_complex_data(tmp_path):
    arrays = {"uu": MATRIX[:35] + 1j * MATRIX[35:], "x": np.ones((1, 35))}
    scipy.io.savemat(tmp_path / "old.mat", arrays)
    write_mat73(tmp_path / "new.mat", **arrays)
    for name in ("old.mat", "new.mat"):
        assert_array_equal(values(open_snapshots(tmp_path / name)), arrays["uu"])


@pytest.mark.parametrize(("chunks", "written"), [((70, 1), 11), (None, 0)])
def test_hdf5_data_that_was_never_written(tmp_path, chunks, written):
    with pytest.importorskip("h5py").File(tmp_path / "s.h5", "w") as file:
        dataset = file.create_dataset("S", (70, 12), "f8", chunks=chunks)
        dataset[:, :written] = MATRIX[:, :written]
    with pytest.raises(InputError, match=r"'S' of .*s\.h5 has chunks that were never written"):
        open_snapshots(tmp_path / "s.h5")
    assert not values(open_snapshots(tmp_path / "s.h5", allow_missing_chunks=True))[:, 11].any()


def test_hdf5_links_are_followed(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["S"] = MATRIX
    with h5py.File(tmp_path / "index.h5", "w") as file:
        file["run/S"] = h5py.ExternalLink("data.h5", "S")
        file["run/loop"] = file["run"]
    assert_array_equal(values(open_snapshots(tmp_path / "index.h5")), MATRIX)


@pytest.mark.parametrize("suffix", ["vti", "vtr", "vts", "vtu", "vtp", "vtk"])
def test_vtk_files_as_vtk_writes_them(tmp_path, suffix):
    vtk = pytest.importorskip("vtk")
    from vtkmodules.util.numpy_support import numpy_to_vtk

    mesh = vtk.vtkRectilinearGrid() if suffix == "vtr" else vtk.vtkImageData()
    mesh.SetDimensions(5, 7, 1)
    if suffix == "vtr":
        mesh.SetXCoordinates(numpy_to_vtk(np.arange(5.0), deep=True))
        mesh.SetYCoordinates(numpy_to_vtk(np.arange(7.0), deep=True))
    vectors = np.moveaxis(U[:3], 0, -1)
    for data, name, array in [
        (mesh.GetPointData(), "U", vectors.reshape(35, 3)),
        (mesh.GetPointData(), "p", U[3].ravel()),
        (mesh.GetCellData(), "p", U[4, :6, :4].ravel()),
    ]:
        column = numpy_to_vtk(array, deep=True)
        column.SetName(name)
        data.AddArray(column)
    filters = {"vts": "ImageDataToPointSet", "vtu": "AppendFilter", "vtp": "GeometryFilter"}
    if suffix in filters:
        convert = getattr(vtk, f"vtk{filters[suffix]}")()
        convert.SetInputData(mesh)
        convert.Update()
        mesh = convert.GetOutput()
    writer = vtk.vtkDataSetWriter() if suffix == "vtk" else vtk.vtkXMLDataSetWriter()
    writer.SetFileName(str(path := tmp_path / f"é 0.{suffix}"))
    writer.SetInputData(mesh)
    writer.Write()
    locale.setlocale(locale.LC_ALL, LOCALE)  # VTK 9.4 leaves it at "C"

    fields = open_snapshots(path, variables=["U", "cell/p"]).to_xarray().isel(snapshot=0)
    assert locale.setlocale(locale.LC_ALL) == LOCALE
    x = fields.point_x if suffix == "vts" else fields.x
    assert_array_equal(np.sort(fields.cell_p, axis=None), np.sort(U[4, :6, :4], axis=None))
    assert fields.U.where(x == 2).sum() == vectors[:, 2].sum()
    with pytest.raises(InputError, match="point/p, cell/p"):
        open_snapshots(path, variables="p")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="is truncated"):
        open_snapshots(path, variables="U")


def test_a_reader_may_give_fields_or_runs(tmp_path):
    for i in range(3):
        (tmp_path / f"part{i}").write_text(str(i))

    def run(path):
        i = int(path[-1])
        return dataset().isel(time=slice(*[0, 2, 7, 12][i : i + 2]))

    snapshots = open_snapshots(tmp_path, reader=run)
    xr.testing.assert_identical(snapshots.to_xarray(), dataset())
    steps = open_snapshots(tmp_path, reader=lambda path: {"u": U[int(path[-1])]})
    assert_array_equal(steps.to_xarray().u, U[:3])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda: 1 / 0, r"Cannot read .*part1 \(ZeroDivisionError"),
        (lambda: np.ones(5), "part1 has 5 rows where 4"),
        (lambda: np.ones(4) * 1j, "part1 is complex"),
        (lambda: None, "returned NoneType for .*part1"),
    ],
)
def test_a_reader_that_fails_on_a_later_file(tmp_path, second, message):
    for i in range(2):
        (tmp_path / f"part{i}").touch()
    snapshots = open_snapshots(tmp_path, reader=lambda p: second() if p[-1] == "1" else np.ones(4))
    with pytest.raises(InputError, match=message):
        values(snapshots)
