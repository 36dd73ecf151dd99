import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import qmdask as qm
from tests.literal import algorithm_1, assert_same_model, pulse, relative, singular_values

DATA, TIMES = pulse(n=200, k=60), 0.1 * np.arange(60)
FIXED = {"r": 4, "gamma": 1e-3}


def fed(path, data=DATA, sizes=(25,), **options):
    """A stream that got the data in batches of these sizes, over and over."""
    ends = np.cumsum(np.resize(sizes, data.shape[1]))
    with qm.Stream(path, **{"rank": 64} | options) as stream:
        for part in np.split(np.arange(data.shape[1]), ends[ends < data.shape[1]]):
            assert stream.add(data[:, part], times=0.1 * part) == len(part)
    return stream


@pytest.fixture(scope="module")
def stream(tmp_path_factory):
    """Its last snapshots are still in the buffer."""
    return fed(tmp_path_factory.mktemp("stream"), sizes=(50, 4))


@given(sizes=st.lists(st.integers(1, 60), min_size=3, max_size=4).filter(lambda s: sum(s) > 40))
def test_any_batches_give_the_singular_values_of_the_whole(tmp_path_factory, sizes):
    found = qm.decompose(fed(tmp_path_factory.mktemp("any"), sizes=sizes, rank=59))
    np.testing.assert_allclose(found.singular_values, singular_values(DATA)[:59], rtol=1e-8)
    assert found.discarded_energy < 1e-25


def test_the_fit_is_the_papers(stream):
    model, literal = qm.fit(stream, candidates=20, **FIXED), algorithm_1(DATA, 4, 1e-3, 20)
    assert model.indices.tolist() == literal.indices
    np.testing.assert_allclose(model.mean, literal.mean, atol=1e-13)
    assert relative(model.decode(model.encode(DATA)), literal.reconstruct(DATA)) < 1e-10
    np.testing.assert_array_equal(stream.times, TIMES)
    assert stream.shape == DATA.shape


@pytest.mark.parametrize(
    "options",
    [
        {"r": 4},
        {"r": 3, "method": "refined"},
        {"r": 3, "method": "alternating", "gamma": 1e-3, "iterations": 3},
        {"r": 2, "features": "kernel"},
        {"tol": 1e-2},
        {**FIXED, "compact": True},
        {**FIXED, "center": False},
        {**FIXED, "center": DATA[:, 0]},
        {**FIXED, "scale": "std", "inner_product": np.linspace(1, 3, 200)},
        {"r": 4, "validation": pulse(n=200, k=15, seed=1)},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_option_gives_what_the_whole_matrix_does(stream, options, small_blocks):
    whole = xr.DataArray(DATA, {"time": TIMES}, ("dim_0", "time"))
    model, expected = qm.fit(stream, **options), qm.fit(whole, **options)
    assert model.relative_error(DATA) == pytest.approx(expected.relative_error(DATA), rel=1e-3)
    for name in ("training_error", "held_out_error"):
        assert model.history[name][-1] == pytest.approx(expected.history[name][-1], rel=1e-3)


def test_variables_masks_weights_and_complex_values(tmp_path, small_blocks):
    values = DATA.T.reshape(60, 20, 10).copy()
    values[:, 3, 4] = np.nan
    dims, coords = ("time", "x", "y"), {"time": TIMES, "x": np.linspace(0, 1, 20) ** 2}
    fields = xr.Dataset({"p": (dims, 1e5 * values), "psi": (dims, np.exp(1j * values))}, coords)
    weights = {"scale": "std", "inner_product": 1 + fields.x}
    with qm.Stream(tmp_path, rank=64, **weights) as stream:
        stream.add(fields.isel(time=slice(10)))
        stream.add(fields[["psi", "p"]].isel(time=slice(10, 59)).transpose("y", "time", "x"))
        stream.add(fields.isel(time=59))
    model = qm.fit(tmp_path, **FIXED)
    assert_same_model(model, qm.fit(fields, **FIXED, **weights), 1e-7)
    np.testing.assert_array_equal(model.history["training_times"], TIMES)
    assert np.isnan(model.decode_fields(np.zeros(4)).p[3, 4])


@pytest.mark.parametrize("sizes", [(7,), (40,)])
def test_what_was_discarded_counts_and_warns(tmp_path, sizes):
    data = pulse(n=200, k=120, noise=0)
    stream = fed(tmp_path, data, sizes, rank=6)
    spectrum, centred = qm.decompose(stream), singular_values(data)
    kept = spectrum.singular_values @ spectrum.singular_values
    assert spectrum.discarded_energy == pytest.approx(1 - kept / (centred @ centred))
    with pytest.warns(qm.QmdaskWarning, match="stream's rank limits"):
        model = qm.fit(stream, r=4)
    assert model.history["training_error"][-1] == pytest.approx(model.relative_error(data), rel=0.2)


def test_what_was_discarded_also_moves_the_coordinates(tmp_path):
    data = qm.datasets.advecting_wave(points=1024, snapshots=800).train.s.values
    stream = fed(tmp_path, data, (40,), rank=120)
    for gamma in ("auto", 1e-16):
        with pytest.warns(qm.QmdaskWarning):
            model = qm.fit(stream, r=20, gamma=gamma)
        with warnings.catch_warnings(action="ignore"):
            true = model.relative_error(data)
        assert true / 3 < model.history["training_error"][-1] < 3 * true


def test_a_tolerance_keeps_fewer(tmp_path):
    stream = fed(tmp_path, sizes=(30,), rank=50, tol=0.01)
    spectrum = qm.decompose(stream)
    assert 0.003 < spectrum.discarded_energy**0.5 <= 0.01
    assert len(spectrum.singular_values) < 20


def test_named_runs_are_held_out_whole(tmp_path):
    with qm.Stream(tmp_path, rank=40) as stream:
        for run in range(4):
            for half in np.split(pulse(n=100, k=20, seed=run), 2, axis=1):
                stream.add(half, run=run)
    model = qm.fit(stream, r=3)
    assert model.settings["holdout"] == "runs"
    assert model.history["run_starts"].tolist() == [0, 20, 40, 60]


def test_a_spectrum_keeps_its_state_while_the_stream_goes_on(tmp_path):
    stream = fed(tmp_path, DATA[:, :30], (30,))
    spectrum = qm.decompose(stream)
    stream.add(DATA[:, 30:], times=TIMES[30:])
    stream.add(DATA[:, :40] + 1, times=9 + TIMES[:40])
    assert_same_model(qm.fit(spectrum, **FIXED), qm.fit(DATA[:, :30], **FIXED), 1e-7)
    del spectrum
    stream.add(DATA[:, 0] + 2, times=20.0)
    assert len(list(tmp_path.glob("state-*"))) == 1


def test_a_repeat_is_left_out(tmp_path):
    stream = fed(tmp_path, DATA[:, :50], (40, 10))
    assert stream.add(DATA[:, 40:50], times=TIMES[40:50]) == 0
    assert stream.add(DATA[:, 10:12], times=TIMES[10:12]) == 0
    assert stream.add(DATA[:, 5:45:7], times=TIMES[5:45:7]) == 0
    assert stream.add(DATA[:, 45:], times=TIMES[45:]) == 10
    assert_same_model(qm.fit(stream, **FIXED), qm.fit(DATA, **FIXED), 1e-7)
    assert stream.add(DATA[:, 59], times=6.0) == 1  # a steady state


def test_a_repeat_without_times_is_a_warning(tmp_path):
    with qm.Stream(tmp_path, rank=5) as stream:
        stream.add(DATA[:, :5])
        with pytest.warns(qm.QmdaskWarning, match="taken for a repeat"):
            assert stream.add(DATA[:, :5]) == 0


@pytest.mark.parametrize(
    ("batch", "options", "message"),
    [
        (DATA[:199, :3], {}, "199"),
        (np.where(np.eye(200, 3, -7), np.nan, DATA[:, :3]), {}, "row 7"),
        (np.where(np.eye(200, 40), np.inf, DATA[:, :40]), {}, "row 0"),
        (1e200 * DATA[:, :3], {}, "units"),
        (1j * DATA[:, :3], {}, "complex"),
        (DATA[:, :3], {"times": [1, 2]}, "3 finite numbers"),
        (DATA[:, :3], {"run": ["a"]}, "a name or a number"),
        (DATA[:, :3], {}, "Give this batch times"),
        ("absent.npy", {}, "absent"),
    ],
)
def test_a_bad_batch_changes_nothing(stream, batch, options, message):
    def files():
        return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}

    folder = Path(stream._location.url)
    before = files()
    with stream, pytest.raises(qm.InputError, match=message):
        stream.add(batch, **options)
    assert files() == before


def test_one_writer_at_a_time(tmp_path):
    with qm.Stream(tmp_path, rank=5) as stream:
        stream.add(DATA[:, :9])
        with pytest.raises(qm.StoreError, match="has a writer already"):
            qm.Stream(tmp_path).add(DATA[:, 9])
        assert qm.fit(qm.Stream(tmp_path), r=1).settings["snapshots"] == 9
    assert qm.Stream(tmp_path).add(DATA[:, 9]) == 1


def test_mistakes_in_opening(stream, tmp_path):
    with pytest.raises(qm.InputError, match="give its rank="):
        qm.Stream(tmp_path / "new")
    with pytest.raises(qm.InputError, match="another rank="):
        qm.Stream(stream._location, rank=3)
    with pytest.raises(qm.InputError, match="no snapshots yet"):
        qm.fit(qm.Stream(tmp_path / "empty", rank=3), r=1)
    qm.fit(stream, store=tmp_path / "model", **FIXED)
    with pytest.raises(qm.StoreError, match=r"qmdask\.load"):
        qm.Stream(tmp_path / "model", rank=3)
    with pytest.raises(qm.StoreError, match=r"qmdask\.Stream"):
        qm.load(stream._location)
    with pytest.raises(qm.StoreError):
        qm.fit(DATA, store=stream._location, overwrite=True, **FIXED)
    with pytest.raises(qm.InputError, match="Stream"):
        qm.load(tmp_path / "model").encode(stream)


def test_weights_are_not_forgotten_before_the_first_batch(tmp_path):
    qm.Stream(tmp_path, rank=3, inner_product=np.ones(200))
    with pytest.raises(qm.InputError, match="started with inner_product="):
        qm.Stream(tmp_path).add(DATA)


def test_the_next_commit_clears_what_a_dead_writer_left(tmp_path):
    fed(tmp_path, sizes=(60,))
    (tmp_path / "state-2-0123456789ab").mkdir()
    (tmp_path / "commit-2.json").touch()
    assert qm.Stream(tmp_path).shape == DATA.shape
    with qm.Stream(tmp_path) as stream:
        assert (tmp_path / "state-2-0123456789ab").exists()  # its writer may be on another node
        assert stream.add(2 * DATA[:, 0], times=1e3) == 1
    assert not (tmp_path / "state-2-0123456789ab").exists()


def test_a_cluster_gives_the_same_bits(client, small_blocks, tmp_path):
    model = qm.fit(fed(tmp_path / "workers", rank=20), **FIXED)
    with dask.config.set(scheduler="threads"):
        assert_same_model(model, qm.fit(fed(tmp_path / "threads", rank=20), **FIXED), 0)
