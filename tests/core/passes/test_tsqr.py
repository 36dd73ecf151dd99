import dask
import numpy as np
import pytest

import qmdask as qm
from qmdask.core.passes import gram, modes, tsqr
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.gram import cholesky_factor
from tests.literal import assert_same_model, singular_values, with_spectrum


def test_the_spectrum_is_resolved_to_1e_minus_14(small_blocks):
    values = np.logspace(0, -14, 29)
    found = qm.decompose(with_spectrum(2000, 40, values)).singular_values
    np.testing.assert_allclose(found, values, rtol=1e-12, atol=5e-16)


def test_blocks_that_take_different_routes_merge():
    rng = np.random.default_rng(0)
    data = np.vstack([rng.standard_normal((512, 16)), 1e6 * with_spectrum(512, 16, [1, 1e-3])])
    with dask.config.set({"qmdask.block-size": 128 * 16 * 8}):
        found = qm.decompose(data).singular_values
    np.testing.assert_allclose(found, singular_values(data)[:15], rtol=1e-10)


def test_a_large_constant_variable_hides_no_mode():
    data = np.vstack([np.full((50, 12), 1e13 / 3), with_spectrum(50, 12, [1e-3, 1e-6])])
    np.testing.assert_allclose(qm.decompose(data).singular_values, [1e-3, 1e-6], rtol=1e-9)


@pytest.mark.parametrize("shape", ["mirror", "periodic"])
def test_signs_and_equal_singular_values_survive_a_change_of_blocks(shape):
    x, t = np.arange(256)[:, None] / 256, np.arange(32) / 32
    if shape == "mirror":  # right singular vectors with entries of equal size and a zero sum
        data = np.exp(-(((x - 0.5 + 1 / 512 - 0.4 * (t - t.mean())) / 0.1) ** 2))
    else:  # singular values in exact pairs
        data = sum(np.cos(2 * np.pi * j * (x - t)) / j for j in (1, 2, 3))
    expected = qm.fit(data, r=4, method="pod")
    for size in ("2kB", "9kB", "30kB"):
        with dask.config.set({"qmdask.block-size": size}):
            assert_same_model(qm.fit(data, r=4, method="pod"), expected)


@pytest.fixture
def passes(monkeypatch):
    """The checkpoint prefix of each pass, with small matrices taking the routes of large ones."""
    made, reduce = [], CentredBlocks.reduce

    def recorded(*args, **prefix):
        made.append(prefix.get("prefix", args[-1]))
        return reduce(*args, **prefix)

    monkeypatch.setattr(CentredBlocks, "reduce", recorded)
    monkeypatch.setattr(tsqr, "LARGE_PASS", 0)
    with dask.config.set({"qmdask.block-size": 1024 * 80 * 8}):
        yield made


@pytest.mark.parametrize("decades", [2, 4, 5, 5.5, 6, 6.5, 7, 8, 13])
@pytest.mark.parametrize("copies", [1, 16], ids=["different blocks", "equal blocks"])
def test_measured_gram_matrices_keep_every_singular_value_to_1e_minus_4(passes, decades, copies):
    values = np.logspace(0, -decades, 79)
    data = np.tile(with_spectrum(16384 // copies, 80, values), (copies, 1)) / np.sqrt(copies)
    found = qm.decompose(data).singular_values
    np.testing.assert_allclose(found, values, rtol=1e-4 if decades < 7 else 1e-11, atol=1e-15)


def test_blocks_that_fail_the_plain_test_need_no_slower_route(passes, monkeypatch):
    data, held = np.split(with_spectrum(16384, 100, np.logspace(0, -5, 99)) + 3, [80], axis=1)
    assert cholesky_factor(data[:1024] - data[:1024].mean(axis=1)[:, None], 80, True) is None
    monkeypatch.setattr(tsqr, "orthogonal_factor", None)
    model = qm.fit(data, r=8, gamma=1e-9, validation=held)
    assert passes == ["gram"]
    for name, snapshots in (("training_error", data), ("validation_error", held)):
        assert model.history[name][-1] == pytest.approx(model.relative_error(snapshots), rel=1e-6)


def test_errors_that_add_up_over_blocks_are_caught_and_mended(passes, monkeypatch):
    values = np.logspace(0, -6.5, 79)
    monkeypatch.setattr(gram, "_TALL", 10**6)  # so that no block measures its own error
    monkeypatch.setattr(gram, "_HOPELESS", 0)
    data = np.tile(with_spectrum(1024, 80, values), (16, 1)) / 4
    np.testing.assert_allclose(qm.decompose(data).singular_values, values, rtol=1e-9)
    assert passes == ["gram", "rows"]


@pytest.mark.parametrize("size", [1e-40, 1, 1e40])
@pytest.mark.parametrize(("decades", "single"), [(1, True), (4, False)])
def test_only_a_compact_fit_of_well_conditioned_data_is_single(passes, size, decades, single):
    values = size * np.logspace(0, -decades, 79)
    data = with_spectrum(16384, 80, values)
    whole, compact = (qm.fit(data, r=8, gamma=size**4 * 1e-6, compact=c) for c in (False, True))
    off = [np.abs(model.singular_values / values - 1).max() for model in (whole, compact)]
    assert off[0] < 1e-9
    assert (1e-9 < off[1] < 1e-5) if single else off[1] < 1e-9
    assert compact.relative_error(data) <= 1.02 * whole.relative_error(data)


def test_a_whole_fit_never_resumes_from_single_precision(passes, tmp_path):
    data = with_spectrum(32768, 80, np.logspace(0, -1, 79))
    with pytest.raises(qm.InputError, match="No r"):  # which keeps the decomposition
        qm.fit(data, tol=1e-9, max_r=1, compact=True, store=tmp_path / "m")
    options = {"r": 2, "gamma": 1e-6}
    assert_same_model(qm.fit(data, store=tmp_path / "m", **options), qm.fit(data, **options), 0)


@pytest.mark.parametrize("cholesky", [True, False])
def test_a_wide_factor_keeps_its_spectrum_and_orthogonal_coordinates(monkeypatch, cholesky):
    values = np.logspace(0, -14, 29)
    data = with_spectrum(40, 2000, values)
    snapshots = qm.open_snapshots(data, time_axis=1)
    expected = qm.fit(snapshots, r=8, method="pod")
    monkeypatch.setattr(modes, "_LARGE", 0)
    if not cholesky:
        monkeypatch.setattr(modes, "cholesky_factor", lambda *_: None)
    svd = modes.truncated_svd(data, 2000, 0)
    np.testing.assert_allclose(svd.singular_values, values, rtol=1e-12, atol=5e-16)
    right = svd.coordinates / svd.singular_values[:, None]
    np.testing.assert_allclose(right @ right.T, np.eye(29), atol=1e-14)
    assert np.sqrt(svd.outside.sum()) < 3e-15
    assert_same_model(qm.fit(snapshots, r=8, method="pod"), expected)


@pytest.mark.parametrize("repeats", [0, 1])
def test_blocks_shorter_than_wide_add_up_their_gram_matrices(passes, repeats):
    data = with_spectrum(1000, 200, np.logspace(0, -2, 199))
    data = np.hstack([data, data[:, :repeats]])
    expected = np.linalg.svd(data - data.mean(axis=1)[:, None], compute_uv=False)[:199]
    with dask.config.set({"qmdask.block-size": 128 * 200 * 8}):
        np.testing.assert_allclose(qm.decompose(data).singular_values, expected, rtol=1e-9)
    assert passes == ["gram", "rows"][: 1 + repeats]


def test_validation_snapshots_may_repeat_training_ones(passes):
    data, held = np.split(with_spectrum(16384, 90, np.logspace(0, -2, 89)), [80], axis=1)
    held = np.hstack([held, data[:, :2]])
    model = qm.fit(data, r=4, gamma=1e-6, validation=held)
    assert passes == ["gram"]
    assert model.history["validation_error"][-1] == pytest.approx(model.relative_error(held))
