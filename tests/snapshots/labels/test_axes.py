import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask import InputError, open_snapshots
from tests.snapshots.forms import MATRIX, dataset, doubted, values

pytestmark = pytest.mark.filterwarnings("error::qmdask.QmdaskWarning")

LONG = MATRIX.T  # 12 points at 70 times
DATES = pd.date_range("2020", periods=70)


@pytest.mark.parametrize(
    ("array", "vectors", "expected"),
    [
        (LONG.T, {"t": 70}, LONG),
        (LONG.T, {"t_eval": 70}, LONG),
        (MATRIX.T, {"x": 70}, MATRIX),
        (MATRIX, {"y": 12}, MATRIX),
        (MATRIX, {"time_mean": 70}, MATRIX),
        (MATRIX, {"T": 70, "t": 12}, MATRIX),
        (MATRIX, {"T": 70, "x": 70}, MATRIX),
    ],
)
def test_vectors_beside_a_matrix_tell_its_axes(tmp_path, array, vectors, expected):
    beside = {name: np.arange(float(length)) for name, length in vectors.items()}
    scipy.io.savemat(tmp_path / "s.mat", {"usol": array, **beside})
    assert_array_equal(values(open_snapshots(tmp_path / "s.mat")), expected)


@pytest.mark.parametrize("vector", [{"T": np.arange(70.0)}, {"x": np.arange(12.0)}])
def test_a_tall_matrix_is_not_turned_on_a_hint(tmp_path, vector):
    np.savez(tmp_path / "s.npz", u=MATRIX, **vector)
    with doubted("fit its transpose.* time_axis=0"):
        assert_array_equal(values(open_snapshots(tmp_path / "s.npz")), MATRIX)


def test_two_axes_that_may_be_time():
    forecasts = xr.DataArray(np.ones((3, 4, 5)), dims=("valid_time", "step", "x"))
    with doubted("so does 'valid_time'"):
        assert open_snapshots(forecasts).shape == (15, 4)
    assert open_snapshots(forecasts, batch_axis="valid_time").shape == (5, 12)


def test_the_bounds_of_the_times_are_no_field():
    time = "time", np.arange(12), {"bounds": "edges"}
    fields = {"u": (("x", "time"), MATRIX), "edges": (("time", "side"), np.ones((12, 2)))}
    assert_array_equal(values(open_snapshots(xr.Dataset(fields, {"time": time}))), MATRIX)


@pytest.mark.parametrize(
    "source",
    [
        pd.DataFrame(LONG.T, DATES),
        pd.DataFrame(LONG.T, DATES.tz_localize("UTC")).astype("Float64"),
        pd.DataFrame(LONG.T, DATES.to_period()),
        pd.DataFrame(LONG.T, pd.RangeIndex(70, name="time"), list("abcdefghijkl")),
        pd.DataFrame(LONG, columns=DATES),
        pd.DataFrame(LONG.T, pd.MultiIndex.from_product([[1, 2], range(35)], names=["run", "t"])),
        xr.DataArray(LONG.T, dims=("time_counter", "x")),
        xr.Variable(("t", "x"), LONG.T),
        xr.DataArray(LONG.T, {"tau": ("tau", np.arange(70), {"units": "s"})}, ("tau", "x")),
        xr.DataArray(LONG.T, {"time": ("n0", np.arange(70))}, ("n0", "x")),
    ],
    ids=range(10),
)
def test_labels_tell_which_axis_is_time(source):
    assert_array_equal(values(open_snapshots(source)), LONG)


def test_dates_of_any_calendar():
    pytest.importorskip("cftime")
    dates = xr.date_range("1970", periods=70, calendar="360_day", use_cftime=True)
    snapshots = open_snapshots(xr.DataArray(LONG.T, {"when": dates}, ("when", "x")))
    assert_array_equal(values(snapshots), LONG)
    assert_array_equal(snapshots.times, np.arange(70))


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
@pytest.mark.parametrize(
    "make",
    [
        lambda u: u.stack(point=("x", "y")),
        lambda u: (
            u.coarsen(time=6)
            .construct(time=("run", "t"))
            .drop_vars("time")
            .stack(n=("run", "t"))
            .rename(t="time")
        ),
        lambda u: u.assign_coords(x=pd.interval_range(0, 7)),
        lambda u: u.assign_coords(y=pd.Categorical(list("abcde")), note=("x", [{}] * 7)),
        lambda u: u.assign_coords(y=np.arange(5) * 1j, wet=("x", np.ones(7, bool))),
        lambda u: xr.DataArray(u.values, dims=["time", 0, ("a", 1)], name=3),
        lambda u: u.rename(y="snapshot").assign_attrs(odd=object(), nan=np.nan),
        lambda u: xr.DataArray(u.values[:, None, None], dims=("t", "c", "c", "x", "y"), name="u"),
    ],
    ids=range(8),
)
def test_odd_labels_survive_a_stored_model(tmp_path, make):
    qm.fit(make(dataset().u), r=11, method="pod", store=tmp_path / "m")
    model = qm.load(tmp_path / "m")
    z = model.encode(make(dataset().u))
    assert_allclose(model.decode(z), MATRIX[:35], atol=1e-9)
    [field] = model.decode_fields(z).data_vars.values()
    assert field.size == 35 * 12


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (dataset().to_dataframe(), "mixes time with"),
        (pd.DataFrame(LONG.T).assign(when=DATES), "set_index"),
        (xr.DataTree(dataset()), "DataTree"),
        (pd.DataFrame(), "no snapshots"),
    ],
    ids=range(4),
)
def test_objects_that_are_refused_before_a_pass(source, message):
    with pytest.raises(InputError, match=message):
        qm.fit(source, r=2)


def test_what_can_mean_two_things_says_so():
    with doubted("Column 'time' .* a label"):
        open_snapshots(pd.DataFrame(MATRIX).assign(time=np.arange(70)))
    with doubted("time_axis='Re'"):
        open_snapshots([dataset().rename(time="Re")] * 2)
    model = qm.fit(open_snapshots(LONG.T, time_axis=0), r=2, method="pod")
    with doubted("square"):
        assert_allclose(model.encode(LONG[:, :12]), model.encode(LONG)[:, :12])
