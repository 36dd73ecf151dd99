"""Each private name that reading relies on. A failure here means that a dependency has changed."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from xarray.backends import netCDF4_

from qmdask.snapshots.formats import internals
from tests.snapshots.forms import dataset


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_listing_and_another_fill_value(tmp_path, zarr_format):
    array = zarr.create_group(tmp_path, zarr_format=zarr_format).create_array(
        "u", shape=(4,), chunks=(2,), dtype="f8"
    )
    array[:2] = 1
    keys = [array.metadata.encode_chunk_key((i,)) for i in range(2)]
    assert [key in internals.stored_keys(array) for key in keys] == [True, False]
    assert internals.with_fill_value(array, np.float64(7))[:].tolist() == [1, 1, 7, 7]


def test_what_lies_behind_lazy_objects(tmp_path):
    dataset().to_zarr(tmp_path, consolidated=False)
    lazy, chunked = (xr.open_zarr(tmp_path, consolidated=False, chunks=c).u for c in (None, {}))
    for source in (lazy, chunked, 2 * da.from_zarr(tmp_path / "u")):
        assert (12, 7, 5) in [array.shape for array in internals.zarr_arrays_behind(source)]
    assert not internals.is_loaded(lazy.variable)
    assert internals.is_loaded(lazy.load().variable)


@pytest.mark.parametrize("engine", ["zarr", "netcdf4", "scipy"])
def test_the_file_behind_a_lazy_object(tmp_path, engine):
    if engine == "zarr":
        dataset().to_zarr(path := tmp_path / "s", consolidated=False)
    else:
        pytest.importorskip("netCDF4")
        dataset().to_netcdf(path := tmp_path / "s", engine=engine)
    options = {"engine": engine} | ({"consolidated": False} if engine == "zarr" else {})
    with xr.open_dataset(path, **options) as lazy:
        chunked = lazy.u.chunk().data
        [(key, original)] = internals.originals(chunked).items()
        for array in (lazy.u.variable, original):
            assert internals.file_behind(array) == str(path / "u" if engine == "zarr" else path)
        assert (internals.with_originals(chunked, {key: np.ones(chunked.shape)}) == 1).all()
        assert internals.file_behind(lazy.u.variable.load()) is None


def test_the_lock_is_the_one_that_xarray_reads_under(tmp_path):
    pytest.importorskip("netCDF4")
    dataset().to_netcdf(tmp_path / "s.nc")
    store = netCDF4_.NetCDF4DataStore.open(str(tmp_path / "s.nc"))
    assert store.lock is internals.NETCDF_LOCK
    store.close()
