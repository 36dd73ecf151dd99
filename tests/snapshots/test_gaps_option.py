"""``gaps=``, against NumPy's interpolation of each point by itself."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask.cli import main
from tests.literal import pulse
from tests.snapshots.forms import values

TIMES = np.tile(np.arange(20) ** 1.5, 2)  # two runs
GAPPY = pulse(n=90, k=40)
GAPPY[:60][np.random.default_rng(0).random((60, 40)) < 0.1] = np.nan
GAPPY[3, 2:19] = GAPPY[4, :25] = GAPPY[5] = np.nan  # a long gap, a whole run, and a solid


def interpolated():
    expected = GAPPY.copy()
    for row in np.delete(np.arange(90), [4, 5]):
        for own, t in zip(expected[row].reshape(2, 20), TIMES.reshape(2, 20), strict=True):
            own[:] = np.interp(t, t[~np.isnan(own)], own[~np.isnan(own)])
    expected[4] = np.nan
    return expected


@pytest.fixture(params=["memory", "dask", "zarr", "a file a step"])
def source(request, tmp_path):
    data = xr.Dataset({"u": (("x", "time"), GAPPY)}, {"time": TIMES})
    if request.param == "a file a step":
        for i in range(40):
            np.savez_compressed(tmp_path / f"s{i // 20}_{i % 20}.npz", u=GAPPY[:, i], time=TIMES[i])
        return [tmp_path / f"s{i // 20}_{i % 20}.npz" for i in range(40)]
    if request.param == "zarr":
        data.chunk(x=30, time=3).to_zarr(tmp_path / "s.zarr", consolidated=False)
        return tmp_path / "s.zarr"
    return data.chunk(x=30, time=3) if request.param == "dask" else data


def test_interpolation_stays_within_a_run(source):
    count = np.isnan(np.delete(GAPPY, [4, 5], axis=0)).sum()
    with pytest.warns(qm.QmdaskWarning, match=f"fills {count} of .* leaves out 1 of the 89"):
        snapshots = qm.open_snapshots(source, gaps="interpolate", keep_order=True)
    expected = interpolated()
    assert_allclose(values(snapshots), expected, rtol=1e-14)
    assert_allclose(values(snapshots[:, [22, 10]]), expected[:, [22, 10]], rtol=1e-14)
    with dask.config.set({"qmdask.block-size": "4kB"}):
        found = qm.decompose(snapshots).singular_values
    assert_allclose(found[:5], qm.decompose(expected).singular_values[:5])


def test_a_mask_holds_for_any_choice_of_snapshots(source, client, tmp_path):
    masked = np.isnan(GAPPY).any(axis=1)
    with pytest.warns(qm.QmdaskWarning, match=f"leaves out {masked.sum() - 1} of the 89 values"):
        train, validation, test = qm.open_snapshots(source, gaps="mask", keep_order=True).split()
    model = qm.fit(train, r=3, validation=validation, store=tmp_path / "m")
    assert_array_equal(np.isnan(model.mean), masked)
    plain = qm.fit(GAPPY[~masked, ::2], r=3, validation=GAPPY[~masked, 1::4])
    assert model.relative_error(test) == pytest.approx(plain.relative_error(GAPPY[~masked, 3::4]))


def test_the_default_is_an_error_that_names_both_ways(tmp_path, capsys):
    np.save(file := str(tmp_path / "s.npy"), GAPPY)
    words = ["fit", file, "-r", "2", "-o", str(tmp_path / "m")]
    assert main(words) != 0
    assert "--gaps mask or --gaps interpolate" in capsys.readouterr().err
    assert main([*words, "--gaps", "interpolate"]) == 0
    assert main(["evaluate", str(tmp_path / "m"), file, "--gaps", "interpolate"]) == 0
    assert "--gaps interpolate fills" in capsys.readouterr().err


def test_a_run_out_of_order_is_not_interpolated():
    data = xr.DataArray(
        [[0, 8, np.nan, 12, 1, 7]] * 7, {"time": [0, 8, 3, 12, 1, 7]}, ("x", "time")
    )
    with pytest.raises(qm.InputError, match="in the order of its times"):
        qm.open_snapshots(data, gaps="interpolate")


def test_data_without_gaps_stays_as_it_is_and_data_without_a_whole_point_is_refused():
    assert_array_equal(values(qm.open_snapshots(GAPPY[60:], time_axis=1, gaps="mask")), GAPPY[60:])
    with pytest.raises(qm.InputError, match=r"would leave no point.*interpolate"):
        qm.open_snapshots(da.where(np.eye(5), np.nan, 1), time_axis=1, gaps="mask")
