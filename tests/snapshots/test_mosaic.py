"""Files that are parts of the same steps: joined by their coordinates or their index, or named."""

import itertools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask import InputError, QmdaskWarning, open_snapshots
from tests.snapshots.formats import writers
from tests.snapshots.forms import values

pytestmark = pytest.mark.filterwarnings("error::qmdask.QmdaskWarning")
pytest.importorskip("netCDF4")

FIELDS = np.random.default_rng(0).integers(999, size=(2, 6, 9, 16)) / 8
LINES = {"time": np.arange(6.0), "y": np.linspace(3, 1, 9), "x": np.arange(16.0) ** 1.2}
WHOLE = xr.Dataset({name: ([*LINES], one) for name, one in zip("up", FIELDS, strict=True)}, LINES)
MATRIX, BOTH = FIELDS.reshape(2, 6, -1).transpose(0, 2, 1).reshape(-1, 6), {"variables": ["u", "p"]}
XS, YS = [slice(i, i + 4) for i in range(0, 16, 4)], [slice(4), slice(4, 9)]


def write(folder, name, xs=XS, ys=(slice(None),), times=(slice(None),), names=("up",), **options):
    for i, (x, y, t, own) in enumerate(itertools.product(xs, ys, times, names)):
        part = WHOLE[[*own]].isel(x=x, y=y, time=t).assign(rank=i)
        part.to_netcdf(folder / name.format(i), **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("prog.nc.{:04}", {"ys": YS}),
        ("state.t{:03}.nc", {"format": "NETCDF3_64BIT", "xs": XS[::-1]}),
        ("out_{}.nc", {"times": [slice(2), slice(2, 6)], "ys": YS}),
        ("halos_{}.nc", {"xs": [slice(9), slice(7, 16)]}),
        ("variable{}.nc", {"xs": [slice(None)], "names": "up"}),
        ("all_{}.nc", {"times": [slice(3), slice(3, 6)], "names": "up"}),
    ],
)
def test_tiles_and_variables_are_joined(tmp_path, name, options):
    write(tmp_path, name, **options)
    for source in (tmp_path, tmp_path / "*", sorted(tmp_path.iterdir())):
        snapshots = open_snapshots(source, **BOTH)
        assert_array_equal(values(snapshots), MATRIX)
    assert_array_equal(values(snapshots[:, 1::2]), MATRIX[:, 1::2])
    xr.testing.assert_equal(snapshots.to_xarray(), WHOLE)
    assert "1 run, 6 steps" in repr(snapshots)


def test_a_fit_of_tiles_on_a_cluster_is_that_of_the_whole(tmp_path, client):
    write(tmp_path, "prog.nc.{:04}", ys=YS)
    model, plain = (qm.fit(open_snapshots(one, **BOTH), r=3) for one in (tmp_path, WHOLE))
    assert_allclose(model.encode(tmp_path), plain.encode(WHOLE), atol=1e-9)


@pytest.mark.parametrize("ys", [YS, [slice(None)]])
def test_a_missing_tile(tmp_path, ys):
    write(tmp_path, "prog.nc.{:04}", ys=ys)
    (tmp_path / "prog.nc.0002").unlink()
    with pytest.raises(InputError, match="one seems to be missing"):
        open_snapshots(tmp_path, variables="u")
    with pytest.warns(QmdaskWarning, match="missing"):
        found = values(open_snapshots(tmp_path, variables="u", strict=False))
    assert np.isin(found[~np.isnan(found)], FIELDS[0]).all()


@pytest.mark.parametrize("name", ["BOUT.dmp.{}.nc", "prog.nc.{:04}", "run_rank{}.nc"])
def test_ranks_without_coordinates_are_named_as_parts(tmp_path, name):
    for rank, x in enumerate(XS):
        WHOLE.isel(x=x).drop_vars(["x", "y"]).to_netcdf(tmp_path / name.format(rank))
    with pytest.raises(InputError, match="count the parts of a mesh"):
        open_snapshots(tmp_path, variables="u")


@pytest.mark.parametrize("other", [WHOLE.x + 0.1, WHOLE.x.shift(x=-1, fill_value=99)])
def test_runs_on_other_grids_are_no_tiles(tmp_path, other):
    WHOLE.to_netcdf(tmp_path / "a1.nc")
    WHOLE.assign_coords(x=other).to_netcdf(tmp_path / "a2.nc")
    with pytest.raises(InputError, match=r"Coordinate 'x' .* differs"):
        open_snapshots(tmp_path, variables="u")


def test_tiles_in_other_units_are_not_joined(tmp_path):
    for i, units in enumerate(["Pa", "kPa"]):
        WHOLE.p.isel(x=XS[i]).assign_attrs(units=units).to_netcdf(tmp_path / f"p{i}.nc")
    with pytest.raises(InputError, match="in kPa"):
        open_snapshots(tmp_path)


def test_bare_files_of_variables_are_named_as_parts(tmp_path):
    for name, field in zip("up", FIELDS, strict=True):
        np.save(tmp_path / f"{name}.npy", field)
    with pytest.raises(InputError, match=r"u\.npy and p\.npy seem to be parts"):
        open_snapshots([tmp_path / "u.npy", tmp_path / "p.npy"], time_axis=0)


@pytest.mark.parametrize(("name", "parts"), [("pvd", 1), ("pvd", 3), ("vtu_series", 1)])
def test_an_index_beside_its_pieces_gives_their_times(tmp_path, name, parts):
    writers.WRITERS[name](series := writers.Series(tmp_path, [0.5, 1, 2.5], parts))
    for source in (tmp_path, tmp_path / "*.vtu"):
        snapshots = open_snapshots(source)
        assert_array_equal(values(snapshots), series.matrix)
        assert snapshots.times.tolist() == series.times


def test_an_index_that_lacks_a_piece_loses_none(tmp_path):
    writers.pvd(writers.Series(tmp_path, [0, 1]))
    writers.vtu(series := writers.Series(tmp_path, [0, 1, 2]), 2, 0)
    assert_array_equal(values(open_snapshots(tmp_path)), series.matrix)
