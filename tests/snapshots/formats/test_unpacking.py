"""Missing and packed values, against netCDF4's own decoding."""

import base64
import struct

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from qmdask import open_snapshots
from tests.snapshots.forms import MATRIX, doubted, values

netCDF4 = pytest.importorskip("netCDF4")


@pytest.mark.filterwarnings("ignore:.*never (been )?written")
@pytest.mark.parametrize("way", ["path", "url", "xarray", "undecoded", "reader"])
@pytest.mark.parametrize("model", ["NETCDF4", "NETCDF3_64BIT_OFFSET"])
@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("i2", {"scale_factor": 1 / 64, "add_offset": 3.0}),
        ("i4", {}),
        ("f4", {}),
        ("f4", {"valid_range": np.float32([-5, 5])}),
        ("f8", {"valid_max": 5.0, "missing_value": [MATRIX[0, 0], MATRIX[1, 1]]}),
        ("i2", {"scale_factor": 1 / 64, "valid_min": np.int16(-320)}),
    ],
)
def test_every_way_in_decodes_as_netcdf4_does(tmp_path, dtype, attrs, model, way):
    path = tmp_path / "s.nc"
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.createDimension("x", 70), file.createDimension("time", 12)
        variable = file.createVariable("u", dtype, ("x", "time"))
        variable.setncatts(attrs)
        variable[:, :10] = MATRIX[:, :10]
    with netCDF4.Dataset(path) as file:
        expected = file["u"][:].astype(float).filled(np.nan)
    fsspec.filesystem("memory").pipe_file(f"/{tmp_path.name}.nc", path.read_bytes())
    source = {
        "url": lambda: f"memory://{tmp_path.name}.nc",
        "xarray": lambda: xr.load_dataset(path),
        "undecoded": lambda: xr.load_dataset(path, mask_and_scale=False),
    }.get(way, lambda: path)()
    found = values(open_snapshots(source, reader=xr.load_dataset if way == "reader" else None))
    assert np.isnan(expected[:, 10:]).all()
    assert_allclose(found, expected[:, : 10 if way in ("path", "url") else 12], rtol=1e-7)


@pytest.mark.parametrize(
    "attrs",
    [
        {"_FillValue": "-999"},
        {"_FillValue": [-999]},
        {"_FillValue": base64.b64encode(struct.pack("<d", -999)).decode()},
        {"FillValue": -999.0},
        {"missing_value": "-999.f"},
        {"_FillValue": "NaN", "MissingValue": -999},
    ],
)
def test_every_spelling_of_the_fill_value(tmp_path, attrs):
    zarr.create_array(tmp_path, data=np.where(MATRIX > 5, -999, MATRIX), attributes=attrs)
    assert_array_equal(values(open_snapshots(tmp_path)), np.where(MATRIX > 5, np.nan, MATRIX))


def test_unsigned_bytes_keep_their_whole_range():
    stored = np.arange(256, dtype="u1").reshape(128, 2)
    data = xr.DataArray(stored.view("i1"), dims=("x", "time"), attrs={"_Unsigned": "true"})
    assert_array_equal(values(open_snapshots(data)), stored)


def test_a_valid_range_that_may_be_outdated_masks_nothing():
    celsius = xr.DataArray(MATRIX, dims=("x", "time"), attrs={"valid_range": [200, 350]})
    with doubted("outside its valid range"):
        assert_array_equal(values(open_snapshots(celsius)), MATRIX)
