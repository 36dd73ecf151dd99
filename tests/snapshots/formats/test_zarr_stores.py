import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import qmdask as qm
from qmdask.snapshots.formats.zarr_stores import holds_plain_rows
from tests.snapshots.forms import doubted

VALUES = np.random.default_rng(0).random((23, 3, 5))


def saved(path, zarr_format=3, values=VALUES, **options):
    options = {"chunks": (7, 3, 5), "compressors": None, **options}
    return zarr.create_array(path, data=values, zarr_format=zarr_format, **options)


@pytest.mark.parametrize(
    ("zarr_format", "dtype", "options", "plain"),
    [
        (3, "f8", {}, True),
        (2, ">f4", {}, True),
        (3, "f8", {"serializer": zarr.codecs.BytesCodec(endian="big")}, False),
        (2, "f8", {"order": "F"}, False),
        (3, "f8", {"chunks": (7, 3, 2)}, False),
        (3, "f8", {"compressors": "auto"}, False),
    ],
)
def test_any_rows_are_those_that_zarr_reads(tmp_path, zarr_format, dtype, options, plain):
    saved(tmp_path, zarr_format, VALUES.astype(dtype), **options)
    array = zarr.open_array(tmp_path)
    assert holds_plain_rows(array) == plain
    spans = [slice(0, 69), slice(20, 22), slice(4, 65), slice(63, 69)]
    for span, tile in zip(
        spans, qm.open_snapshots(tmp_path, time_axis=2).blocks(spans), strict=True
    ):
        np.testing.assert_array_equal(tile.read(), array[:].reshape(69, 5)[span])


def test_a_short_chunk_is_an_error(tmp_path):
    saved(tmp_path)
    (tmp_path / "c/1/0/0").write_bytes(b"\0" * 80)
    with pytest.raises(qm.InputError, match=tmp_path.name):
        qm.decompose(qm.open_snapshots(tmp_path, time_axis=2))


@pytest.mark.parametrize("through", ["dask", "xarray", "xarray without dask"])
def test_a_gap_behind_a_lazy_object_is_not_read_in_silence(tmp_path, through):
    zarr.create_group(tmp_path)
    saved(tmp_path / "u", dimension_names=("x", "y", "time"))
    (tmp_path / "u/c/1/0/0").unlink()
    source = 2 * da.from_zarr(tmp_path / "u")
    if through != "dask":
        source = xr.open_zarr(
            tmp_path, consolidated=False, chunks={} if through == "xarray" else None
        )
    with doubted("no data for chunk c/1/0/0"):
        qm.open_snapshots(source, time_axis=2)
