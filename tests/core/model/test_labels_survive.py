"""What a source says of its times, its projection and its names comes out again."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask.snapshots.labels.volumes import volumes
from tests import meshes
from tests.literal import pulse
from tests.snapshots.forms import ingest

pytest.importorskip("netCDF4")
U = pulse(n=200, k=12).T.reshape(12, 10, 20)
Y, X = np.linspace(60, 30, 10), 5.4e6 + np.arange(20.0) ** 1.1


def written(source, path):
    snapshots = qm.open_snapshots(source)
    qm.fit(snapshots, r=11, method="pod", store=path.parent / "m")
    model = qm.load(path.parent / "m")
    model.write_fields(model.encode(snapshots), path, original=snapshots)
    return path


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_calendars_and_grid_mappings(tmp_path, calendar, output):
    dates = xr.date_range("2001-02-25", periods=12, freq="7h", calendar=calendar)
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30.0, 60.0]}
    variables = {"u": (("time", "y", "x"), U, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}
    xr.Dataset(variables, {"time": dates}).to_netcdf(tmp_path / "in.nc")
    copy = ingest(tmp_path / "in.nc", tmp_path / "copy")
    assert_array_equal(copy.to_xarray().time, dates)
    with xr.open_dataset(written(copy, tmp_path / output)) as found:
        assert_array_equal(found.time, dates)
        assert_array_equal(found[found.u.grid_mapping].standard_parallel, [30, 60])


def test_a_calendars_dates_in_paraview_and_a_boolean_attribute_in_netcdf(tmp_path):
    dates = xr.date_range("2001-02-25", periods=12, freq="7h", calendar="noleap")
    data = xr.DataArray(U, {"time": dates, "x": X, "y": Y}, ("time", "y", "x"), "u", {"raw": True})
    found = qm.open_snapshots(written(data, tmp_path / "a/out.pvd"), variables="u")
    assert_array_equal(found.times, 7 * 3600 * np.arange(12))
    with xr.open_dataset(written(data, tmp_path / "b/out.nc")) as found:
        assert found.u.raw == 1


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_names_that_a_format_forbids_are_kept_as_long_names(tmp_path, output):
    data = xr.Dataset(dict.fromkeys((r"$\rho$", "ω x"), (("time", "y", "x"), U)))
    with pytest.warns(qm.QmdaskWarning, match="cannot hold the name"):
        path = written(data, tmp_path / output)
    with xr.open_dataset(path) as found:
        by_name = {one.attrs.get("long_name", name): one for name, one in found.items()}
        for name in data:
            assert_allclose(by_name[name], U, atol=1e-9)


@pytest.mark.parametrize("output", ["out.pvd", "out.vtu"])
def test_a_falling_grid_far_from_the_origin_in_vtk(tmp_path, output):
    data = xr.Dataset({"u": (("time", "y", "x"), U)}, {"x": X, "y": Y})
    model = qm.fit(data, r=11, method="pod")
    model.write_fields(model.encode(data)[:, :1], tmp_path / output)
    found = qm.open_snapshots(tmp_path / output)
    assert_array_equal(found.layout.mesh.centres("point")[:, 1], Y.repeat(20))
    assert_array_equal(found.layout.mesh.centres("point")[:20, 0], X)
    assert_allclose(found.to_dask().reshape(10, 20), U[0], atol=1e-9)
    for file in tmp_path.glob("*/*.vtr"):
        assert_allclose(model.encode(tmp_path / output), model.encode(data)[:, 0], atol=1e-9)
        (reader := meshes.vtk.vtkXMLRectilinearGridReader()).SetFileName(str(file))
        reader.Update()
        place = reader.GetOutput().FindPoint((X[3], Y[2], 0))
        assert reader.GetOutput().GetPointData().GetArray("u").GetValue(place) == pytest.approx(
            U[0, 2, 3]
        )
    assert_allclose(volumes(found.layout).sum(), np.ptp(X) * np.ptp(Y), rtol=1e-12)


def test_to_xarray_has_the_positions_of_cells_and_of_a_given_mesh(tmp_path):
    steps = {time: [meshes.flow(meshes.box(), time)] for time in (0.5, 1.0)}
    fields = qm.open_snapshots(meshes.write_pvd(tmp_path, steps), variables=["U", "p"]).to_xarray()
    for place, prefix in (("point", ""), ("cell", "cell_")):
        found = np.column_stack([fields[prefix + axis] for axis in "xyz"])
        assert_allclose(found, meshes.positions(meshes.box(), place))
    grid = qm.open_snapshots(U[:, :7, :10], time_axis=0, mesh=meshes.image(np.zeros(70)))
    assert_array_equal(grid.to_xarray().y, np.arange(7))
    points = np.random.default_rng(0).random((200, 2))
    fields = qm.open_snapshots(U.reshape(12, 200), time_axis=0, mesh=points).to_xarray()
    assert_array_equal(fields.y, points[:, 1])
