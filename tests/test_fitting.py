import doctest
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import qmdask as qm
from qmdask import fitting
from tests.literal import (
    algorithm_1,
    assert_same_model,
    pulse,
    relative,
    singular_values,
    with_spectrum,
)


def test_the_parabola_is_reproduced_to_round_off():
    x = np.linspace(-2, 2, 20)
    parabola = np.array([x, x**2])
    data = qm.open_snapshots(parabola, time_axis=1)
    model = qm.fit(data, r=1, gamma=0, center=False)
    assert model.indices.tolist() == [1]
    np.testing.assert_allclose(model.decode(model.encode(data)), parabola, atol=1e-14)
    between = qm.open_snapshots(np.array([0.9 * x, 0.81 * x**2]), time_axis=1)
    assert qm.fit(data, r=1, validation=between, center=False).relative_error(data) < 1e-6
    assert qm.fit(data, r=1, method="leading", center=False).relative_error(data) > 0.4


@pytest.mark.parametrize(("seed", "gamma"), [(0, 1e-2), (1, 1e-4), (2, 1.0), (3, 1e-6)])
def test_the_model_is_that_of_the_literal_algorithm(small_blocks, seed, gamma):
    data, test = pulse(seed=seed), pulse(seed=seed + 10)
    expected = algorithm_1(data, 5, gamma, candidates=12)
    assert expected.margin > 1e-4
    model = qm.fit(data, r=5, gamma=gamma, candidates=12)
    assert model.indices.tolist() == expected.indices
    np.testing.assert_allclose(
        model.decode(model.encode(test)), expected.reconstruct(test), atol=1e-8
    )


@pytest.mark.parametrize(("gamma", "limit"), [(1e-12, 2e-7), (1e-16, 3e-7)])
def test_the_advecting_wave_through_a_stored_model(wave, tmp_path, gamma, limit):
    spectrum, test = wave
    qm.fit(spectrum, r=20, gamma=gamma, candidates=200, store=tmp_path / "m.zarr")
    assert qm.load(tmp_path / "m.zarr").relative_error(test) <= limit


@pytest.mark.parametrize("block", ["3kB", "40kB", "1MB"])
@pytest.mark.parametrize("chunks", [(300, 60), (7, 60), (300, 1), ((5, 200, 95), (59, 1))])
def test_chunks_and_blocks_do_not_matter(block, chunks):
    data = pulse()
    expected = qm.fit(data, r=4, gamma=1e-3)
    with dask.config.set({"qmdask.block-size": block}):
        assert_same_model(qm.fit(da.from_array(data, chunks), r=4, gamma=1e-3), expected)


@pytest.mark.parametrize("store", [False, True])
def test_a_cluster_gives_the_same_bits_as_threads(client, small_blocks, tmp_path, store):
    np.save(tmp_path / "s.npy", pulse())
    options = {"r": 4, "validation": pulse(k=20, seed=1), "progress": True}
    with dask.config.set(scheduler="threads"):
        expected = qm.fit(tmp_path / "s.npy", **options)
    model = qm.fit(tmp_path / "s.npy", store=tmp_path / "m.zarr" if store else None, **options)
    assert_same_model(model, expected, tolerance=0)
    error = relative(model.decode(model.encode(pulse())).compute(), pulse())
    assert model.relative_error(pulse()) == pytest.approx(error)
    names = client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.task_prefixes))
    assert {"factor", "merge", "solve", "lift", "encode"} <= names


@pytest.mark.parametrize("dtype", ["float32", "int16", "uint8", ">f8"])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_every_number_type_is_computed_on_in_float64(small_blocks, tmp_path, dtype, zarr_format):
    data = (40 * pulse()).astype(dtype)
    zarr.create_array(tmp_path / "s.zarr", data=data, chunks=(70, 25), zarr_format=zarr_format)
    model = qm.fit(tmp_path / "s.zarr", r=3, gamma=1.0)
    assert_same_model(model, qm.fit(data.astype(float), r=3, gamma=1.0))
    assert model.basis.dtype == np.float64


def test_more_snapshots_than_rows(small_blocks):
    data = pulse(n=25, k=200)
    model = qm.fit(qm.open_snapshots(data, time_axis=1), r=3, gamma=1e-3, candidates=8)
    np.testing.assert_allclose(model.singular_values, singular_values(data), rtol=1e-9)
    assert model.indices.tolist() == algorithm_1(data, 3, 1e-3, 8).indices


@pytest.mark.parametrize("method", ["greedy", "leading", "pod", "alternating", "refined"])
def test_every_method_stores_the_errors_that_its_model_has(tmp_path, method):
    data, held = pulse(), pulse(k=30, seed=1)
    model = qm.fit(data, r=3, method=method, validation=held, store=tmp_path / "m.zarr")
    basis, history = model.basis.compute(), model.history
    np.testing.assert_allclose(basis.T @ basis, np.eye(3), atol=1e-11)
    assert history["training_error"][-1] == pytest.approx(model.relative_error(data), rel=1e-6)
    assert history["validation_error"][-1] == pytest.approx(model.relative_error(held), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-30, 1e5, 1e30])
def test_auto_gamma_ignores_units(unit):
    data = pulse(noise=1e-2)
    plain, scaled = qm.fit(data, r=4), qm.fit(unit * data, r=4)
    assert scaled.gamma == pytest.approx(plain.gamma * unit**4, rel=1e-6)
    assert scaled.relative_error(unit * data) == pytest.approx(plain.relative_error(data))


def test_the_data_is_read_twice_and_left_unchanged(small_blocks):
    data, reads = pulse(), []
    data.flags.writeable = False
    counted = da.from_array(data, (100, 60)).map_blocks(
        lambda block: reads.append(1) or block, meta=data[:0]
    )
    qm.fit(counted, r=3)
    assert len(reads) == 2 * 3
    spectrum = qm.decompose(counted)
    spectrum.errors([2, 3], gamma=1.0)
    qm.fit(spectrum, r=3)
    assert len(reads) == 4 * 3


@pytest.mark.parametrize("source", ["numpy", "dask", "reader"])
def test_an_array_that_the_user_holds_is_never_centred_in_place(tmp_path, source):
    data = opened = pulse()
    if source == "dask":
        opened = da.from_array(data, chunks=-1).persist()
    if source == "reader":
        (tmp_path / "run").touch()
        opened = qm.open_snapshots(tmp_path / "run", reader=lambda _: data, time_axis=1)
    qm.fit(opened, r=2, gamma=1.0).encode(opened)
    np.testing.assert_array_equal(opened if source == "dask" else data, pulse())


def test_tol_picks_the_smallest_r_that_reaches_it():
    data, held = pulse(), pulse(seed=1)
    model = qm.fit(data, tol=1e-2, gamma=1e-4, validation=held)
    assert model.relative_error(held) <= 1e-2
    assert qm.fit(data, r=model.r - 1, gamma=1e-4).relative_error(held) > 1e-2
    with pytest.raises(qm.InputError, match="No r up to 2"):
        qm.fit(data, tol=1e-6, max_r=2)


def test_pod_at_the_full_rank_is_exact_despite_its_weak_modes():
    data = with_spectrum(400, 30, 10.0 ** -np.arange(13))
    assert qm.fit(data, r=13, method="pod").relative_error(data) < 1e-13


def test_a_basis_that_cannot_be_lifted_accurately_warns():
    t = np.linspace(-1, 1, 41)
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 2)))[0]
    data = directions @ np.array([t**2, 1e-7 * t])
    with pytest.warns(qm.QmdaskWarning, match="close to round-off"):
        qm.fit(data, r=1, gamma=0, center=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".* is wholly zero")  # the snapshot at t = 0 is
        assert qm.fit(data, r=1, center=False).relative_error(data) < 1e-6


def spoilt(value, row=123, column=7):
    data = pulse()
    data[row, column] = value
    return data


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (spoilt(np.nan), {}, r"NaN in snapshot 7 at .*123"),
        (spoilt(-np.inf), {}, r"infinity in snapshot 7 at .*123"),
        (pulse(), {"validation": spoilt(np.nan)}, r"NaN in validation snapshot 7 at .*123"),
        (spoilt(9.97e99), {}, "fill values"),
        (1e-200 * pulse(), {}, "units"),
        (np.full((90, 8), 0.1), {}, "constant"),
        (np.full((90, 8), 0.1), {"svd": "randomized"}, "constant"),
        (np.full((90, 8), np.nan), {}, "masked"),
        (np.empty((90, 0)), {}, "empty|no "),
        (np.ones((90, 1)), {}, "one snapshot"),
        (1e3 + with_spectrum(90, 20, [3, 2, 1]), {"r": 4}, "rank"),
        (pulse(), {"r": 60}, "rank, 59 at most"),
        (pulse(), {"r": 0}, "at least 1"),
        (pulse(), {"method": "best"}, "Unknown method"),
        (pulse(), {"gamma": -1}, "gamma"),
        (pulse(), {"svd": "fast"}, "svd="),
        (pulse(), {"scale": "max"}, "scale="),
        (pulse(), {"svd": "tsqr", "rank": 5}, "rank="),
        (pulse(), {"svd": "randomized", "rank": 2}, "above rank=2"),
        (pulse(), {"overwrite": "no"}, "overwrite="),
        (pulse(), {"validation": pulse(n=299)}, "299"),
        (pulse(), {"inner_product": np.arange(300)}, "positive"),
        (pulse(), {"inner_product": spoilt(np.nan)[:, 7]}, "inner_product= is nan"),
        (pulse(), {"center": spoilt(np.nan)[:, 7]}, "center= is nan"),
    ],
)
def test_bad_input_names_its_cause(small_blocks, data, options, message):
    with pytest.raises(qm.InputError, match=message) as caught:
        qm.fit(data, **{"r": 3, **options})
    assert isinstance(caught.value, ValueError)


def test_data_that_changes_between_the_passes_is_refused(tmp_path):
    data = pulse()
    spectrum = qm.decompose(data)
    data[200, 3] += 1e-5
    with pytest.raises(qm.InputError, match="changed between the passes"):
        qm.fit(spectrum, r=3, store=tmp_path / "m.zarr")
    assert not (tmp_path / "m.zarr").exists()


def test_the_docstring_example_runs():
    assert doctest.testmod(fitting) == (0, 4)
