"""features="full-quadratic", against a complete quadratic polynomial that is fitted plainly."""

import json
import warnings

import dask
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask.cli import main
from qmdask.core.solve.exchange import exchange_objectives
from qmdask.core.solve.full_quadratic import FULL_QUADRATIC
from tests.core.solve.problems import coordinates, wave
from tests.literal import assert_same_model, pulse, quadratic, relative

FULL = {"features": "full-quadratic"}
DATA = wave(k=161, width=0.08)
TRAIN, TEST = DATA[:, ::2], DATA[:, 1::2]


def polynomial(values, modes, gamma, constant=True):
    """The fit of the other modes by 1, z and z⊗z, with a ridge on the last, and its objective."""

    def terms(z):
        return np.vstack([np.ones((int(constant), z.shape[1])), z, quadratic(z)])

    z, rest = values[modes], values.copy()
    rest[modes] = 0
    penalty = np.sqrt(gamma) * np.eye(len(terms(z)))[constant + len(z) :]
    matrix, target = np.vstack([terms(z).T, penalty]), np.pad(rest.T, ((0, len(penalty)), (0, 0)))
    weights = np.linalg.lstsq(matrix, target)[0]
    return lambda z: weights.T @ terms(z), np.sum((matrix @ weights - target) ** 2)


@pytest.fixture(scope="module")
def model():
    return qm.fit(TRAIN, r=4, gamma=1e-6, **FULL)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("gamma", [1e-6, 1.0])
def test_it_is_the_greedy_fit_of_a_complete_polynomial(center, gamma):
    data, new = pulse(), pulse(seed=1)
    mean = data.mean(axis=1, keepdims=True) * center
    modes = np.linalg.svd(data - mean, full_matrices=False)[0]
    values, chosen, objectives = modes.T @ (data - mean), [], []
    for _ in range(5):
        tried = [j for j in range(60) if j not in chosen][:12]
        scores = [polynomial(values, [*chosen, j], gamma, center)[1] for j in tried]
        chosen.append(tried[np.argmin(scores)])
        objectives.append(min(scores))
    found = qm.fit(data, r=5, gamma=gamma, candidates=12, center=center, **FULL)
    assert found.indices.tolist() == chosen
    assert_allclose(found.history["objective"], objectives, rtol=1e-7)
    z = modes[:, chosen].T @ (new - mean)
    expected = mean + modes[:, chosen] @ z + modes @ polynomial(values, chosen, gamma, center)[0](z)
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(found.decode(found.encode(new)), expected, atol=1e-7)
    assert found.weights.shape == (300, 15)
    if not center:
        assert not found.decode(np.zeros(5), lazy=False).any()


def test_exchanges_are_priced_as_complete_polynomials():
    values, chosen, others = coordinates(pulse())[0].values, [0, 3, 4], [1, 2, 7]
    terms = FULL_QUADRATIC.regressors(values)
    found = exchange_objectives(values, np.array(chosen), np.array(others), terms, 1e-3)
    sets = [[[*np.delete(chosen, i), j] for j in others] for i in range(3)]
    assert_allclose(
        found, [[polynomial(values, one, 1e-3)[1] for one in row] for row in sets], 1e-7
    )


def test_it_follows_a_centred_parabola_which_the_papers_map_cannot():
    t = np.linspace(-1, 2, 40)
    data = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 2)))[0] @ [9 * t, t**2]
    errors = [qm.fit(data, r=1, **one).relative_error(data) for one in ({}, FULL)]
    assert errors[1] < errors[0] / 10


def test_the_history_holds_the_errors_of_shorter_models():
    spectrum = qm.decompose(TRAIN, validation=TEST)
    options = {"gamma": 1e-6, "candidates": 20, **FULL}
    history = qm.fit(spectrum, r=4, **options).history
    for r in range(1, 5):
        shorter = qm.fit(spectrum, r=r, **options)
        assert history["training_error"][r - 1] == pytest.approx(shorter.relative_error(TRAIN))
        assert history["validation_error"][r - 1] == pytest.approx(shorter.relative_error(TEST))


@pytest.mark.parametrize("method", ["leading", "greedy", "refined", "alternating"])
def test_every_method_gains_and_reports_its_true_error(method):
    spectrum = qm.decompose(TRAIN, validation=TEST)
    budget = {"iterations": 24} if method in ("refined", "alternating") else {}
    paper, full = (qm.fit(spectrum, r=4, method=method, **budget, **one) for one in ({}, FULL))
    assert full.relative_error(TEST) == pytest.approx(full.history["held_out_error"][-1])
    assert full.relative_error(TEST) < paper.relative_error(TEST)


@pytest.mark.parametrize("gamma", ["auto", 1e-9])
def test_a_sample_of_many_snapshots_judges_it_rightly(gamma):
    data = wave(k=17_001, n=40, width=0.15)
    found = qm.fit(qm.open_snapshots(data, time_axis=1), r=5, gamma=gamma, **FULL)
    error = found.history["training_error"][-1]
    assert error < 1e-4
    assert found.history["held_out_error"][-1] == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("unit", [1e-50, 1e50])
def test_it_has_no_units(unit):
    one, other = (qm.fit(pulse() * size, r=4, **FULL) for size in (1, unit))
    assert_array_equal(one.indices, other.indices)
    assert one.relative_error(pulse()) == pytest.approx(other.relative_error(pulse() * unit))


def test_a_tolerance():
    found = qm.fit(TRAIN, tol=1e-3, **FULL)
    assert found.relative_error(TEST) < 1e-3
    assert found.r <= qm.fit(TRAIN, tol=1e-3).r


def test_the_jacobian_gauss_newton_and_novelty(model):
    z, steps = model.encode(TEST[:, 30]), 1e-3 * np.eye(4)
    slopes = (model.decode(z[:, None] + steps) - model.decode(z[:, None] - steps)) / 2e-3
    assert_allclose(model.jacobian(z, lazy=False), slopes, atol=1e-8)
    moved = model.decode(z, lazy=False)
    moved += 0.05 * np.linalg.svd(model.jacobian(z, lazy=False))[0][:, 4:].sum(axis=1) / 14
    assert_allclose(model.encode(moved, method="gauss-newton"), z, atol=1e-6)
    assert model.novelty(model.encode(TRAIN)).max() <= 1
    with pytest.warns(qm.QmdaskWarning, match="far outside"):
        model.encode(3 * TRAIN)


@pytest.mark.parametrize("compact", [False, True])
def test_its_store_has_format_3_and_keeps_the_trend(model, tmp_path, compact):
    model.save(tmp_path, compact=compact)
    assert zarr.open_group(tmp_path, mode="r").attrs["qmdask_format"] == 3
    for options in ({}, FULL, {"features": "auto"}):
        error = qm.load(tmp_path, **options).relative_error(TEST)
        assert error == pytest.approx(model.relative_error(TEST), rel=0.02 if compact else 1e-9)
    with pytest.raises(qm.InputError, match=r"not the feature map \(full-quadratic\)"):
        qm.load(tmp_path, features="quadratic")


def test_a_fit_resumes_with_its_trend(model, tmp_path, monkeypatch):
    options = {"r": 4, "gamma": 1e-6, "store": tmp_path, **FULL}
    with monkeypatch.context() as patch:
        patch.setattr("qmdask.core.job.run.lift_to_store", None)
        with pytest.raises(TypeError):
            qm.fit(TRAIN, **options)
    monkeypatch.setattr("qmdask.core.job.solving.solve_and_judge", None)
    assert_array_equal(qm.fit(TRAIN, **options).decode(np.ones(4)), model.decode(np.ones(4)))


def test_masks_weights_and_complex_values_on_a_cluster(client, small_blocks):
    data = wave(k=80, noise=1e-3) * (1 + 2j)
    data[5] = np.nan
    options = {"r": 3, "inner_product": np.linspace(1, 9, 200), **FULL}
    there = qm.fit(data, **options)
    assert there.relative_error(data) == pytest.approx(there.history["training_error"][-1])
    with dask.config.set(scheduler="threads"):
        assert_same_model(there, qm.fit(data, **options), tolerance=0)


def test_a_stream_gives_the_model_of_its_snapshots(model, tmp_path):
    with qm.Stream(tmp_path, rank=60) as stream:
        for batch in np.array_split(TRAIN, 3, axis=1):
            stream.add(batch)
    found = qm.fit(tmp_path, r=4, gamma=1e-6, **FULL)
    assert found.relative_error(TEST) == pytest.approx(model.relative_error(TEST), rel=1e-5)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_sensors_gain_the_constant(tmp_path, noise):
    options = {"r": 3, "sensors": 6, "noise": noise}
    paper, full = qm.fit_sensors(TRAIN, **options), qm.fit_sensors(TRAIN, **options, **FULL)
    assert full.relative_error(TEST) < paper.relative_error(TEST)
    full.save(tmp_path)
    assert "full-quadratic" in repr(again := qm.load(tmp_path))
    assert again.relative_error(TEST) == pytest.approx(full.relative_error(TEST))
    assert zarr.open_group(tmp_path, mode="r").attrs["qmdask_format"] == 3


def test_projected_equations_follow_a_travelling_wave(tmp_path):
    x, t = np.linspace(0, 2 * np.pi, 128, endpoint=False)[:, None], np.linspace(0, 3, 120)
    speeds = 1j * np.fft.fftfreq(128, 1 / 128)[:, None]
    transport = -np.fft.ifft(speeds * np.fft.fft(np.eye(128), axis=0), axis=0).real
    data = np.exp(np.sin(x - t))
    found = qm.fit(data, r=4, **FULL)
    qm.rom.galerkin(found, operator=transport).save(tmp_path)
    assert zarr.open_group(tmp_path, mode="r").attrs["qmdask_format"] == 3
    for reduced in (qm.rom.load(tmp_path), qm.rom.learn(found, data, t[1])):
        z = reduced.predict(found.encode(data[:, 0]), t)
        assert relative(found.decode(z, lazy=False), data) < 1e-3


def test_auto_prefers_it_to_a_kernel_that_is_no_better():
    z = np.random.default_rng(0).uniform(-1, 1, (2, 20)) * [[30], [20]]
    z = np.hstack([z * signs for signs in ([[1], [1]], [[1], [-1]], [[-1], [1]], -1)])
    rows = np.vstack([z, 0.01 * quadratic(z)])
    data = np.linalg.qr(np.random.default_rng(1).standard_normal((100, 5)))[0] @ rows
    found = qm.fit(data, r=2, features="auto", validation=data[:, :9])
    assert found.settings["features"] == "full-quadratic"
    assert found.history["held_out_error"][-1] < 1e-13


def test_the_summary_mentions_it_only_where_it_gains():
    spectrum = qm.decompose(TRAIN, validation=TEST)
    paper, full = (qm.fit(spectrum, r=5, method="leading", gamma=1e-8, **one) for one in ({}, FULL))
    promised = paper.history["held_out_full_quadratic_error"][0]
    assert promised == pytest.approx(full.relative_error(TEST))
    assert f'features="full-quadratic", whose held-out error is about {promised:.2g}' in repr(paper)
    assert "full-quadratic" not in repr(qm.fit(wave(k=80, noise=0.1), r=5))


@pytest.mark.parametrize("k", [2, 3, 4, 6])
def test_a_handful_of_snapshots(k):
    data = DATA[:, : 10 * k : 10]
    for gamma in ("auto", 0):
        found = qm.fit(data, r=1, gamma=gamma, **FULL)
        assert found.relative_error(data) == pytest.approx(found.history["training_error"][-1])


def test_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("s.npy", TRAIN)
    for line in ("sensors s.npy -o probes -r 3 --count 6", "fit s.npy -o m -r 3"):
        assert main([*line.split(), "--features", "full-quadratic"]) == 0
        assert "full-quadratic" in capsys.readouterr().out
    assert main(["evaluate", "m", "s.npy", "--json"]) == 0
    error = json.loads(capsys.readouterr().out)["relative_error"]
    assert error == pytest.approx(qm.fit(TRAIN, r=3, **FULL).history["training_error"][-1])
