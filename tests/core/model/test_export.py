"""What write_fields and the commands write, read back by each format's own library."""

from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask.cli import main
from qmdask.core.passes.rows import ModelRows
from tests import meshes
from tests.meshes import box, flow, read, stacked, to_numpy, write_pvd

TIMES = [0.5, 1.0, 2.5, 3.0, 3.25]


@pytest.fixture(params=[False, True], ids=["hexahedra", "polyhedra"])
def run(request, tmp_path, monkeypatch):
    """A collection, its stored model and its coordinates, in the current folder."""
    monkeypatch.chdir(tmp_path)
    steps = {t: [flow(box(polyhedra=request.param), t)] for t in TIMES}
    data = qm.open_snapshots(write_pvd(tmp_path, steps), variables=["U", "p"])
    qm.fit(data, r=3, gamma=1e-3, store="m.zarr", inner_product="volume")
    model = qm.load("m.zarr")
    np.save("z.npy", model.encode(data))
    return model, np.load("z.npy"), [parts[0] for parts in steps.values()]


def listed(path):
    sets = ElementTree.parse(path).iter("DataSet")
    return {float(one.get("timestep")): read(one.get("file")) for one in sets}


def cells(mesh):
    found = (mesh.GetCell(i) for i in range(mesh.GetNumberOfCells()))
    return [
        (one.GetCellType(), one.GetNumberOfFaces(), to_numpy(one.GetPoints().GetData()).tolist())
        for one in found
    ]


def test_vtk_reads_the_same_cells_values_and_times(run, small_blocks):
    model, z, truth = run
    assert main(["decode", "m.zarr", "z.npy", "-o", "out.pvd", "--original", "run.pvd"]) == 0
    steps = listed("out.pvd")
    assert list(steps) == TIMES
    for mesh, original, decoded in zip(
        steps.values(), truth, model.decode(z).compute().T, strict=True
    ):
        assert cells(mesh) == cells(original)
        assert_allclose(stacked(mesh), decoded, atol=1e-13)
        p, before, error = (
            to_numpy(mesh.GetCellData().GetArray(f"p{end}")) for end in ("", "_original", "_error")
        )
        assert_array_equal(before, stacked(original)[-24:])
        assert_allclose(error, p - before, atol=1e-15)
    assert_allclose(model.encode("out.pvd"), z, atol=1e-12)


def test_the_mean_and_the_modes(run):
    model, _, truth = run
    for suffix in ("vtu", "npy"):
        assert main(["modes", "m.zarr", "-o", f"modes.{suffix}"]) == 0
    mesh = read("modes.vtu")
    assert cells(mesh) == cells(truth[0])
    assert_array_equal(to_numpy(mesh.GetCellData().GetArray("p_mean")), model.mean[-24:])
    assert_array_equal(
        to_numpy(mesh.GetPointData().GetArray("U_mode_2")).ravel(), model.basis[:-24, 2]
    )
    assert_array_equal(np.load("modes.npy"), np.c_[model.mean.compute(), model.basis.compute()])


@pytest.fixture
def grid():
    """Complex, masked, with dates, and with x as its slowest axis."""
    axes = {
        "time": np.datetime64("2020-01-01", "ns") + np.arange(6).astype("m8[h]"),
        "x": [0.0, 1, 3, 7],
        "y": [0.0, 2, 4],
    }
    values = np.random.default_rng(0).random((6, 4, 3))
    values[:, 1, 2] = np.nan
    dims = ("time", "x", "y")
    return xr.Dataset({'u<"1">': (dims, values), "psi": (dims, values * np.exp(1j * values))}, axes)


@pytest.mark.parametrize("name", ["out.nc", "out.zarr", "out"])
def test_formats_of_arrays_keep_times_and_originals(grid, tmp_path, name, small_blocks, client):
    model = qm.fit(grid, r=5, method="pod", store=tmp_path / "m")
    model.write_fields(model.encode(grid), tmp_path / name, original=grid.chunk(time=1))
    options = {"auto_complex": True} if name == "out.nc" else {"engine": "zarr"}
    with xr.open_dataset(tmp_path / name, **options) as found:
        xr.testing.assert_allclose(found[[*grid]], grid)
        assert_array_equal(found.psi_original, grid.psi)
        assert np.nanmax(abs(found.psi_error)) < 1e-13


def test_a_matrix_by_path_and_by_url(tmp_path, small_blocks):
    data = np.random.default_rng(0).random((3000, 6))
    model = qm.fit(data, r=5, method="pod")
    z = model.encode(data)
    model.write_fields(z, tmp_path / "new" / "all.npy")
    assert_allclose(np.load(tmp_path / "new" / "all.npy"), data)
    model.write_fields(z[:, 2], url := f"memory://{tmp_path.name}.npy")
    assert_allclose(qm.open_snapshots(url).to_dask()[:, 0], data[:, 2])


def test_a_grid_goes_to_vtk_with_each_value_at_its_place(grid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = qm.fit(grid, r=5, method="pod")
    z = model.encode(grid)
    model.write_fields(z, "out.pvd", times=grid.time)
    model.write_fields(z[:, 1], "one.vtu")
    steps = listed("out.pvd")
    assert list(steps) == [3600 * i for i in range(6)]
    for mesh in (steps[3600], read("one.vtu")):
        x, y, _ = (xr.DataArray(one) for one in np.transpose([mesh.GetPoint(i) for i in range(12)]))
        expected = grid.isel(time=1).sel(x=x, y=y)
        assert_allclose(to_numpy(mesh.GetPointData().GetArray('u<"1">')), expected['u<"1">'])
        assert_allclose(
            to_numpy(mesh.GetPointData().GetArray("psi_imag")),
            expected.psi.imag.where(expected.psi.notnull()),
        )


@pytest.mark.parametrize("name", ["out.pvd", "out.vtu", "out.nc", "out.npy", "out.zarr"])
def test_nothing_is_replaced_unasked_or_by_half(tmp_path, name, monkeypatch):
    data = qm.open_snapshots(np.random.default_rng(0).random((24, 6)), mesh=meshes.box())
    model = qm.fit(data, r=2, method="pod")
    z = np.zeros((2, 1 if name == "out.vtu" else 3))

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    model.write_fields(z, tmp_path / name)
    model.write_fields(z, tmp_path / name, overwrite=True)
    assert len(list(tmp_path.iterdir())) == 1 + (name == "out.pvd")
    before = contents()
    with pytest.raises(qm.StoreError, match="overwrite=True"):
        model.write_fields(z, tmp_path / name)
    monkeypatch.setattr("qmdask.core.passes.weights.combine", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model.write_fields(z, tmp_path / name, overwrite=True)
    assert contents() == before


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.h5", {}, r"writes no \.h5"),
        ("out.vtk", {}, r"writes no \.vtk"),
        ("out.vtu", {}, "one snapshot"),
        ("out.pvd", {"times": [1, 2]}, "needs 3"),
        ("out.pvd", {"times": [1, 2, 1]}, "same time"),
        ("out.nc", {"original": np.ones((9, 2))}, "has 2 snapshots"),
        ("out.npy", {"original": np.ones((9, 3))}, "one matrix"),
    ],
)
def test_what_cannot_be_written_leaves_nothing(tmp_path, name, options, message):
    model = qm.fit(np.random.default_rng(0).random((9, 5)), r=2, method="pod")
    with pytest.raises(qm.InputError, match=message):
        model.write_fields(np.zeros((2, 3)), tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_a_mesh_can_be_given_when_writing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pvd(tmp_path, {0.0: [box()]})
    data = np.random.default_rng(0).random((24, 8))
    model = qm.fit(data, r=2, gamma=1.0, store="m.zarr")
    np.save("z.npy", z := model.encode(data))
    with pytest.warns(qm.QmdaskWarning, match="has no mesh"):
        model.write_fields(z, "line.pvd")
    options = ["--mesh", "run.pvd", "--steps", "3:4", "--times", "1:0.5"]
    assert main(["decode", "m.zarr", "z.npy", "-o", "out.pvd", *options]) == 0
    assert main(["modes", "m.zarr", "-o", "modes.vtu", *options[:2]]) == 0
    [(time, mesh)] = listed("out.pvd").items()
    assert time == 2.5
    assert cells(mesh) == cells(read("modes.vtu")) == cells(box())
    assert_allclose(to_numpy(mesh.GetCellData().GetArray(0)), model.decode(z[:, 3]))


@pytest.mark.parametrize("name", ["out.pvd", "out.nc", "out.npy", "out.zarr"])
def test_the_model_is_read_once_however_many_steps(tmp_path, small_blocks, monkeypatch, name):
    rng, rows, read = np.random.default_rng(0), [], ModelRows.read
    data = qm.open_snapshots(rng.random((300, 8)), mesh=rng.random((300, 3)))
    model = qm.fit(data, r=2, gamma=1.0, store=tmp_path / "m")

    def counting(self, array):
        rows.append(len(self) * (array == "weights"))
        return read(self, array)

    monkeypatch.setattr(ModelRows, "read", counting)
    model.write_fields(rng.random((2, 40)) / 10, tmp_path / name)
    assert sum(rows) == 300


@pytest.mark.parametrize("k", [20, 200])
def test_what_is_written_at_once_does_not_grow_with_the_steps(tmp_path, small_blocks, k):
    rng = np.random.default_rng(0)
    model, z = qm.fit(rng.random((300, 8)), r=1, gamma=1.0), rng.random((1, k)) / 10
    model.write_fields(z, tmp_path / "out.zarr")
    written = xr.open_zarr(tmp_path / "out.zarr").state
    assert_allclose(written, model.decode(z))
    assert written.data.chunksize[0] * k * 8 <= 8000
