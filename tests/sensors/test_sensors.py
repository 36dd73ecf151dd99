import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from matplotlib.figure import Figure
from scipy import linalg

import qmdask as qm
from qmdask.cli import main
from qmdask.storage.draft import Draft
from tests import meshes
from tests.literal import assert_same_model, relative

X = np.linspace(0, 1, 240)


def bumps(t):
    return 1 + np.exp(-60 * (X[:, None] - 0.3 - 0.4 * t) ** 2)


TRAIN, TEST = bumps(np.linspace(0, 1, 150)), bumps(np.linspace(0.02, 0.98, 41))


def fields(data):
    """Two variables on 20 × 12 points, of which one is masked."""
    values = data.T.reshape(-1, 20, 12).copy()
    values[:, 10, 3] = np.nan
    dims, coords = ("time", "x", "y"), {"x": np.arange(20) / 10, "y": 5 + np.arange(12.0)}
    return xr.Dataset({"p": (dims, 1e5 * values), "u": (dims, values**2)}, coords)


def noisy(readings, noise):
    return readings + noise * np.random.default_rng(0).standard_normal(readings.shape)


def error(model, readings, truth=TEST):
    return relative(model.decode(model.encode(readings), lazy=False), truth)


def best_gappy_pod(count, noise):
    mean = TRAIN.mean(axis=1, keepdims=True)
    modes = np.linalg.svd(TRAIN - mean, full_matrices=False)[0][:, :count]
    rows = linalg.qr(modes.T, pivoting=True, mode="r")[1][:count]
    readings = noisy(TEST[rows], noise) - mean[rows]
    bases = (modes[:, :size] for size in range(1, count + 1))
    return min(relative(mean + one @ np.linalg.pinv(one[rows]) @ readings, TEST) for one in bases)


@pytest.fixture(scope="module")
def model():
    return qm.fit_sensors(TRAIN, r=4, sensors=6, noise=0)


def test_a_manifold_needs_fewer_sensors_than_gappy_pod(model):
    found = error(model, TEST[model.rows])
    assert found < best_gappy_pod(6, 0) / 30
    assert model.relative_error(TEST) == pytest.approx(found, rel=1e-6)
    assert model.history["held_out_error"][0] == pytest.approx(found, rel=0.5)
    assert model.history["training_error"][0] == pytest.approx(
        model.relative_error(TRAIN), rel=1e-4
    )
    assert model.encode(TEST[model.rows, 3].tolist()).shape == (4,)
    np.testing.assert_array_equal(model.encode(TEST), model.encode(TEST[model.rows]))


@pytest.mark.parametrize("noise", [1e-4, 1e-2, 0.1])
def test_declared_noise_is_allowed_for(noise, small_blocks):
    model = qm.fit_sensors(TRAIN, r=4, sensors=8, noise=noise)
    many = np.tile(TEST, 20)
    found = error(model, noisy(many[model.rows], noise), many)
    assert found < 1.05 * best_gappy_pod(8, noise)
    assert model.history["held_out_error"][0] == pytest.approx(found, rel=0.25)


@pytest.mark.parametrize(("r", "count"), [(4, 6), (6, 8), (8, 16)])
def test_sensors_that_are_told_no_noise_bear_some(r, count):
    untold, told = (qm.fit_sensors(TRAIN, r=r, sensors=count, noise=one) for one in (None, 1e-3))
    with warnings.catch_warnings(action="ignore"):
        errors = [error(one, noisy(TEST[one.rows], 1e-3)) for one in (untold, told)]
        assert errors[0] < 5 * errors[1]
        assert error(untold, 1.02 * TEST[untold.rows], 1.02 * TEST) < 0.05
    assert error(untold, TEST[untold.rows]) < 1e-4


@pytest.mark.parametrize("noise", [None, 0])
def test_readings_between_few_snapshots_are_not_called_novel(noise):
    x = np.linspace(0, 2 * np.pi, 400, endpoint=False)[:, None]
    train, between = (np.exp(np.sin(x - 0.37 * (np.arange(30) + lag))) for lag in (0, 0.5))
    with warnings.catch_warnings(action="error"):
        assert qm.fit_sensors(train, r=4, sensors=20, noise=noise).relative_error(between) < 1e-5


def test_with_sensors_to_spare_the_map_is_linear(tmp_path):
    qm.fit_sensors(TRAIN, r=2, sensors=30, noise=0, store=tmp_path, compact=True)
    model = qm.load(tmp_path)
    assert model.weights.shape[1] == 0
    assert error(model, TEST[model.rows]) < 1e-10


def test_allowed_and_masked_points_and_the_table(small_blocks):
    data = fields(TRAIN)
    allowed = {"u": (data.x > 0.55) & (data.x < 1.45)}
    model = qm.fit_sensors(data, r=4, sensors=107, allowed=allowed, scale="std", noise={"u": 1e-3})
    table = model.table
    assert set(table["variable"]) == {"u"}
    assert len(set(model.rows)) == 107
    at = {axis: xr.DataArray(table[axis], dims="sensor") for axis in "xy"}
    np.testing.assert_array_equal(model.read(data), data.u.sel(at).T)
    assert np.isfinite(model.read(data)).all()
    with pytest.raises(qm.InputError, match="from 1 to 107"):
        qm.fit_sensors(data, r=4, sensors=108, allowed=allowed)


def test_units_do_not_matter():
    data, options = fields(TRAIN), {"r": 3, "sensors": 5, "scale": "std"}
    first = qm.fit_sensors(data, noise={"p": 100.0, "u": 0.01}, **options)
    second = qm.fit_sensors(
        data.assign(p=data.p / 2**17), noise={"p": 100 / 2**17, "u": 0.01}, **options
    )
    np.testing.assert_array_equal(first.rows, second.rows)
    assert first.history["held_out_error"] == pytest.approx(second.history["held_out_error"])


def test_own_rows_positions_and_tables():
    data = fields(TRAIN)
    placed = qm.fit_sensors(data, r=2, sensors=[[1.21, 7.2], [0.7, 16]])
    assert placed.rows.tolist() == [146, 386, 95, 335]
    for same in (placed.rows, placed.table, placed.table.drop(columns="row")):
        assert_same_model(qm.fit_sensors(data, r=2, sensors=same), placed, 0)
    assert qm.fit_sensors(data, r=1, sensors=[[0.7, 16]], allowed="u").rows.tolist() == [335]


def test_positions_on_a_mesh(tmp_path):
    steps = {t: [meshes.flow(meshes.box(), t)] for t in np.linspace(0, 1, 12)}
    path, centres = meshes.write_pvd(tmp_path, steps), meshes.positions(meshes.box(), "cell")
    model = qm.fit_sensors(
        qm.open_snapshots(path, variables=["U", "p"]), r=2, sensors=centres[[5, 1, 3]], allowed="p"
    )
    np.testing.assert_allclose(model.table[["x", "y", "z"]], centres[[5, 1, 3]], atol=1e-6)
    np.testing.assert_allclose(model.read(path)[:, -1], np.cos(centres[[5, 1, 3]] @ [1, 2, 3]))
    drawn = qm.plotting.sensors(model, at={"z": centres[5, 2]}, ax=Figure().subplots())
    np.testing.assert_allclose(
        drawn.collections[-1].get_offsets(), centres[[5, 1, 3], :2], atol=1e-6
    )
    labels = {number: label.xy for label in drawn.texts for number in label.get_text().split(",")}
    np.testing.assert_allclose([labels[i] for i in "012"], centres[[5, 1, 3], :2], atol=1e-6)


def test_complex_values_validation_streams_and_spectra(tmp_path):
    train, test = (np.exp(2j * one) for one in (TRAIN, TEST))
    options = {"r": 4, "sensors": [70, 100, 130, 160], "noise": 0}
    with qm.Stream(tmp_path, rank=60) as stream:
        stream.add(train[:, :140])
        stream.add(train[:, 140:])
    errors = [
        qm.fit_sensors(data, **options).relative_error(test)
        for data in (train, stream, qm.decompose(train))
    ]
    assert errors == pytest.approx([errors[0]] * 3, rel=0.01)
    judged = qm.fit_sensors(train, validation=test, **options)
    assert judged.history["held_out_error"][0] == pytest.approx(
        judged.relative_error(test), rel=1e-3
    )
    assert errors[0] < 1e-3


def test_a_failed_sensor(model):
    readings = TEST[model.rows]
    readings[2, 5:] = np.nan
    with pytest.warns(qm.QmdaskWarning, match=r"\[2\] read NaN in 36 of 41"):
        assert error(model, readings) < 1e-4
    readings[:, 7] = np.nan
    with pytest.raises(qm.InputError, match="In snapshot 7"):
        model.encode(readings)


def test_only_chunks_with_a_sensor_are_read(model, tmp_path):
    zarr.create_array(tmp_path, data=np.tile(TEST, 1000), chunks=(1, 41_000))
    data = qm.open_snapshots(tmp_path, time_axis=1)
    for row in np.setdiff1d(np.arange(239), model.rows):
        (tmp_path / f"c/{row}/0").write_bytes(b"unreadable")
    np.testing.assert_array_equal(model.read(data)[:, :41], TEST[model.rows])


def test_a_compact_copy(tmp_path):
    model = qm.fit_sensors(TRAIN, r=6, sensors=8, noise=1e-4)
    model.save(tmp_path, compact=True)
    copy, readings = qm.load(tmp_path), noisy(TEST[model.rows], 1e-4)
    assert "columns of" in repr(copy)
    assert error(copy, readings) == pytest.approx(error(model, readings), rel=0.02)


def test_a_cluster_and_a_resume_give_the_same_bits(
    client, small_blocks, tmp_path, monkeypatch, caplog
):
    options = {"r": 3, "sensors": 5, "noise": 1e-3}
    with dask.config.set(scheduler="threads"):
        expected = qm.fit_sensors(TRAIN, **options)
    with monkeypatch.context() as patch:
        patch.setattr(Draft, "commit", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            qm.fit_sensors(TRAIN, store=tmp_path, **options)
    with caplog.at_level("INFO", "qmdask"):
        assert_same_model(qm.fit_sensors(TRAIN, store=tmp_path, **options), expected, 0)
    assert "sensors: resumed" in caplog.text
    with pytest.raises(qm.StoreError):
        qm.fit_sensors(TRAIN, store=tmp_path, **options | {"noise": 0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensors": 1}, "Lower r"),
        ({"sensors": 2.5}, "whole number"),
        ({"sensors": [3, 3, 4]}, "twice"),
        ({"sensors": [3, 480]}, "480"),
        ({"sensors": [3, 123]}, "masked"),
        ({"sensors": [3, 4], "allowed": "u"}, "not allowed"),
        ({"sensors": [[1.0, 70.0]]}, "outside the data"),
        ({"sensors": pd.DataFrame({"x": [1.0]})}, "y is missing"),
        ({"sensors": 4, "allowed": "v"}, "the variables are"),
        ({"sensors": 4, "allowed": np.arange(480)}, "True and False"),
        ({"sensors": 4, "noise": -1}, "standard deviation"),
        ({"sensors": 4, "noise": {"p": 1}}, "no entry for 'u'"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(qm.InputError, match=message):
        qm.fit_sensors(fields(TEST), r=2, **options)


@pytest.mark.parametrize("k", [6, 9])
def test_a_table_has_its_sensors_along_either_axis_and_in_any_order(model, k):
    readings = TEST[model.rows, :k]
    table, z = pd.DataFrame(readings.T).add_prefix("p").iloc[:, ::-1], model.encode(readings)
    by_row = pd.DataFrame(readings.T, columns=model.rows).sort_index(axis=1)
    for one in (table, table.T, table.assign(time=np.arange(k)), by_row.assign(t=np.arange(k))):
        np.testing.assert_allclose(model.encode(one), z)
    np.testing.assert_allclose(model.encode(table.iloc[2]), z[:, 2])


@pytest.mark.parametrize("spoil", [lambda y: 1000 * y, lambda y: y + 101325, lambda y: -999])
def test_one_wild_reading_is_named(model, spoil):
    readings = TEST[model.rows]
    readings[4, 7] = spoil(readings[4, 7])
    with pytest.warns(qm.QmdaskWarning, match="In snapshot 7, sensor 4 reads .* Check the units"):
        model.encode(readings)


def test_swapped_sensors_warn_though_each_reading_is_in_range():
    def waves(t):
        return sum(np.sin(j * (6 * X[:, None] - t)) for j in (1, 2, 3, 4))

    rng = np.random.default_rng(0)
    model = qm.fit_sensors(waves(rng.uniform(0, 7, 100)), r=2, sensors=8, noise=0.01)
    readings = noisy(waves(rng.uniform(0, 7, 50))[model.rows], 0.01)
    with warnings.catch_warnings(action="error"):
        model.encode(readings)
    with pytest.warns(qm.QmdaskWarning, match="unlike any in training. Check .* order"):
        model.encode(readings[[1, 0, 3, 2, 4, 5, 6, 7]])


def test_every_sensor_may_fail_once(model):
    readings = TEST[model.rows]
    readings[range(6), range(10, 16)] = np.nan
    with pytest.warns(qm.QmdaskWarning, match="read NaN in 6 of 41"):
        assert error(model, readings) < 1e-3


def test_a_mask_of_points_serves_every_component():
    vectors = xr.DataArray(TRAIN.T.reshape(-1, 120, 2), dims=("time", "cell", "component"))
    near = np.arange(120) // 3 == 20
    for allowed in (near, {"U": near}):
        model = qm.fit_sensors(vectors.rename("U"), r=2, sensors=6, allowed=allowed)
        assert sorted(model.rows) == list(range(120, 126))


def test_a_position_inside_a_body_warns():
    x, y = (one.ravel() for one in np.meshgrid(np.arange(-10.0, 11), np.arange(-10.0, 11)))
    points = np.column_stack([x, y])[np.hypot(x, y) >= 4]
    values = np.sin(points[:, :1] + points[:, 1:] / 3 + np.arange(12) / 2)
    data = qm.open_snapshots(values, time_axis=1, mesh=points)
    with warnings.catch_warnings(action="error"):
        qm.fit_sensors(data, r=1, sensors=[[5.5, 5.5], [-3.9, 0.4]])
    with pytest.warns(qm.QmdaskWarning, match="is 4 away from the nearest point"):
        qm.fit_sensors(data, r=1, sensors=[[5.5, 5.5], [0.0, 0.0]])


def test_bad_uses(model, tmp_path):
    pd.DataFrame(TEST[model.rows].T).add_prefix("p").to_csv(tmp_path / "y.csv", index=False)
    untimed = pd.DataFrame(TEST[model.rows, :2].T).assign(time=[0, np.nan])
    for use, message in (
        (lambda: model.encode(TEST[model.rows].T), r"Give \(6,\) or \(6, k\)"),
        (lambda: model.encode(pd.DataFrame(TEST[model.rows, :6])), "table is square"),
        (lambda: model.encode(pd.DataFrame(TEST[:, :6])), "could be snapshots or readings"),
        (lambda: model.encode(untimed), "'time' has no value for reading 1"),
        (lambda: model.encode(np.full(6, np.inf)), "finite"),
        (lambda: model.encode([1, 1, 1e30, 1, 1, 1]), "sensor 2 reads 1e.30, which cannot be"),
        (lambda: model.encode(tmp_path / "y.csv"), "pandas.read_csv"),
        (lambda: model.relative_error(TEST, encoder="gauss-newton"), "linear encoder alone"),
        (lambda: qm.rom.learn(model, TRAIN), "Sensors cannot"),
    ):
        with pytest.raises(qm.InputError, match=message):
            use()


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fields(TRAIN).to_zarr("flow.zarr", consolidated=False)
    place = (
        "sensors flow.zarr --variable p --variable u -r 3 --scale std --noise p=1 --noise u=1e-5"
    )
    assert not main(f"{place} --count 6 -o m --table s.csv".split())
    assert not main(f"{place} --at s.csv -o same".split())
    assert_same_model(model := qm.load("m"), qm.load("same"), 0)
    readings = pd.DataFrame(model.read(fields(TEST)).T, columns=range(1, 7)).add_prefix("sensor ")
    readings["Time (s)"] = np.arange(41) / 8
    (tmp_path / "y.csv").write_text(readings.iloc[:, ::-1].to_csv(index=False) + ",,,,,,\n")
    assert not main(["reconstruct", "m", "y.csv", "-o", "out.zarr"])
    found = xr.open_zarr("out.zarr")
    np.testing.assert_allclose(found.u, fields(TEST).u, atol=0.01)
    np.testing.assert_array_equal(found.time, np.arange(41) / 8)
    np.save("mask.npy", np.arange(240).reshape(20, 12) % 12 == 5)
    assert not main(f"{place} --count 6 --allowed u --allowed mask.npy -o line".split())
    assert set(qm.load("line").table[["variable", "y"]].itertuples(index=False)) == {("u", 10)}
    assert not main(["report", "m", "--data", "flow.zarr", "-o", "report.html"])
    assert "The sensors of variable u" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["CO2_{}", "{}_CO2", "rake3 probe {:02} [m/s2]"])
def test_columns_go_by_the_one_number_in_which_they_differ(model, name):
    readings = TEST[model.rows]
    table = pd.DataFrame(readings.T).rename(columns=name.format).iloc[:, ::-1]
    np.testing.assert_allclose(model.encode(table), model.encode(readings), atol=1e-9)
