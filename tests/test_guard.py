"""The guard: against its plain formula, off the training curve, and through every way out."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import qmdask as qm
from qmdask.cli import main
from qmdask.estimator import QuadraticManifoldTransformer
from qmdask.opinf import QuadraticManifoldBasis
from tests.core.solve.problems import wave
from tests.literal import pulse, quadratic, relative

pytestmark = pytest.mark.filterwarnings("ignore::qmdask.QmdaskWarning")

X, T = np.linspace(0, 1, 600)[:, None], np.linspace(0, 1, 600)
PULSE = np.exp(-((X - T - 0.15) ** 2) / 1e-3)
TRAIN, TEST = PULSE[:, ::2], PULSE[:, 3::4]
NOISY = TEST + 1e-3 * TEST.std() * np.random.default_rng(1).standard_normal(TEST.shape)
GROWING = np.exp(np.sin(6 * X - np.arange(160) / 40) * (1 + np.arange(160) / 320))
MAPS = ["quadratic", "full-quadratic", "polynomial-3", "powers-4", "kernel", np.square]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    qm.fit(TRAIN, r=12, store=(path := tmp_path_factory.mktemp("guard") / "model"))
    return path


@pytest.fixture(scope="module")
def model(store):
    return qm.load(store)


def plain_guard(training, gamma, limit, h):
    """The formula, from the eigenvectors of H·Hᵀ + γ·I, one vector at a time."""
    sizes, turn = np.linalg.eigh(training @ training.T + gamma * np.eye(len(h)))
    d, q = np.sqrt(sizes[::-1]), turn[:, ::-1]
    u = q.T @ h / d
    c = np.cumsum(u**2)
    b = 1 + (limit - 1) * min(1, limit / c[-1])
    return q @ (np.minimum(1, b / c) * u * d)


@pytest.mark.parametrize("stretch", [1, 1.2, 2, 50])
def test_the_features_are_those_of_the_plain_formula(stretch, tmp_path):
    model = qm.fit(pulse(), r=4, gamma=1e-3, store=tmp_path)
    root, z = zarr.open_group(tmp_path, mode="r"), model.encode(pulse())
    limit, point = root[root.attrs["current"]]["novelty_limits"][0], stretch * z[::-1, 20]
    expected = plain_guard(quadratic(z), 1e-3, limit, quadratic(point))
    np.testing.assert_allclose(model.feature_values(point), expected, atol=1e-7)
    assert model.novelty(50 * z[::-1, 20]) > 100 * limit


@pytest.mark.parametrize("features", MAPS)
def test_every_map_keeps_its_bits_within_and_is_bounded_without(features):
    data, options = wave(k=150), {"r": 4, "features": features}
    model, bare = qm.fit(data, **options), qm.fit(data, guard=False, **options)
    z = model.encode(data)
    np.testing.assert_array_equal(model.decode(z, lazy=False), bare.decode(z, lazy=False))
    far = z * np.logspace(0, 8, 150)
    correction = model.weights.compute() @ model.feature_values(far)
    assert np.linalg.norm(correction, axis=0).max() < 2 * np.linalg.norm(data)


@pytest.mark.parametrize("features", MAPS)
@pytest.mark.parametrize("stretch", [1, 1.5, 4])
def test_the_jacobian_is_that_of_what_is_decoded(features, stretch):
    model = qm.fit(pulse(), r=3, features=features, gamma=1e-4)
    z, steps = stretch * model.encode(pulse())[:, 30], 1e-6 * np.eye(3)
    ahead, behind = (model.decode(z[:, None] + one, lazy=False) for one in (steps, -steps))
    np.testing.assert_allclose(model.jacobian(z), (ahead - behind) / 2e-6, atol=1e-5)


def test_a_pulse_holds_off_its_curve(model, store):
    single = model.encode(TEST).astype("f4")
    assert model.relative_error(TEST) < 2e-6
    assert model.relative_error(TEST, z=single) < 3e-4
    assert model.relative_error(NOISY) < 0.03
    assert model.relative_error(1.02 * TEST) < 0.2
    assert model.relative_error(3 * TEST) < 1
    assert model.relative_error(NOISY, encoder="gauss-newton") < 2e-3
    assert qm.load(store, guard=False).relative_error(NOISY) > 10


def test_decoding_is_continuous_at_the_limit(model):
    z = model.encode(TEST[:, 40])[:, None] + np.geomspace(1e-12, 1e-2, 4000)
    assert model.novelty(z[:, 0]) < 1 < 1e10 < model.novelty(z[:, -1])
    decoded = model.decode(z, lazy=False)
    moves, away = (
        np.linalg.norm(one, axis=0) for one in (np.diff(decoded), decoded.T[1:].T - decoded[:, :1])
    )
    assert (moves < 0.1 * np.maximum.accumulate(away) + 1e-7).all()


@pytest.mark.parametrize("features", ["quadratic", "full-quadratic"])
def test_exact_data_keeps_its_digits_half_a_step_past_its_end(features):
    data = wave(k=200)
    errors = [
        qm.fit(data[:, ::2], r=12, features=features, guard=guard).relative_error(data[:, 1::2])
        for guard in (True, False)
    ]
    assert errors[0] == errors[1] < 1e-4


def test_every_way_out_decodes_alike(model, tmp_path):
    z = model.encode(NOISY)
    expected = (
        model.mean[:, None] + model.basis @ z + model.weights @ model.feature_values(z)
    ).compute()
    model.write_fields(z, tmp_path / "fields.npy")
    basis = QuadraticManifoldBasis.from_model(model)
    estimator = QuadraticManifoldTransformer(12).fit(TRAIN.T)
    for found in (
        model.decode(z),
        model.decode_fields(z).state,
        np.load(tmp_path / "fields.npy"),
        basis.decompress(z),
        estimator.inverse_transform(z.T).T,
    ):
        np.testing.assert_allclose(found, expected, atol=1e-6)
    assert model.relative_error(NOISY) == pytest.approx(relative(expected, NOISY), rel=1e-4)
    assert QuadraticManifoldTransformer(12, guard=False).fit(TRAIN.T).score(NOISY.T) < -10


def test_compact_models_and_streams_are_guarded(model, tmp_path):
    model.save(tmp_path / "compact", compact=True)
    with qm.Stream(tmp_path / "stream", rank=120) as stream:
        stream.add(TRAIN)
    for one in (qm.load(tmp_path / "compact"), qm.fit(stream, r=12)):
        assert one.relative_error(NOISY) < 0.05


@pytest.mark.parametrize("guard", [True, False])
def test_reported_errors_are_those_of_what_is_decoded(guard):
    options = {"r": 12, "gamma": 1e-12, "guard": guard}
    model = qm.fit(TRAIN, validation=NOISY, **options)
    table = qm.decompose(TRAIN, validation=NOISY).errors(**options)
    reported = model.history["validation_error"][-1], model.history["held_out_error"][-1]
    true = model.relative_error(NOISY)
    assert [*reported, table.validation_error[0]] == pytest.approx([true] * 3, rel=1e-2)
    assert (true < 0.03) == guard


def test_a_held_out_tail_is_judged_behind_the_guard():
    data, options, errors = GROWING, {"r": 6, "gamma": 1e-12}, []
    for guard in (True, False):
        reported = qm.fit(data, holdout="tail", guard=guard, **options).history["held_out_error"][
            -1
        ]
        true = qm.fit(data[:, :120], guard=guard, **options).relative_error(data[:, 120:])
        assert reported == pytest.approx(true, rel=1e-3)
        errors.append(true)
    assert errors[0] != pytest.approx(errors[1], rel=0.5)


def test_a_store_keeps_its_choice_and_load_overrides_it(tmp_path):
    fitted = qm.fit(pulse(), r=4, guard=False, store=tmp_path)
    far = 20 * fitted.encode(pulse())[:, 5]
    np.testing.assert_array_equal(qm.load(tmp_path).feature_values(far), quadratic(far))
    assert "without the guard" in repr(qm.load(tmp_path))
    assert (
        np.abs(qm.load(tmp_path, guard=True).feature_values(far)).max() < quadratic(far).max() / 10
    )


def test_older_stores_are_guarded_if_they_have_the_triangle(tmp_path):
    released = Path(__file__).parent / "storage/released"
    for name in ("format-1", "format-3"):
        shutil.unpack_archive(released / f"{name}.zip", tmp_path / name)
    first, third = qm.load(tmp_path / "format-1/model"), qm.load(tmp_path / "format-3/model")
    far = np.full(first.r, 1e4)
    np.testing.assert_array_equal(first.feature_values(far), quadratic(far))
    assert np.abs(third.feature_values(np.full(third.r, 1e8))).max() < 1e8
    with pytest.raises(qm.InputError, match="nothing to guard it by"):
        qm.load(tmp_path / "format-1/model", guard=True)


def test_the_command_line(store, tmp_path, capsys):
    np.save(tmp_path / "noisy.npy", NOISY)
    errors = []
    for flags in ([], ["--no-guard"]):
        assert main(["evaluate", str(store), str(tmp_path / "noisy.npy"), "--json", *flags]) == 0
        errors.append(json.loads(capsys.readouterr().out)["relative_error"])
    assert errors[0] < 0.03 < 10 < errors[1]


@pytest.mark.parametrize("options", [{"method": "pod"}, {"method": "leading", "gamma": 1e-3}, {}])
def test_the_error_at_later_times_is_that_of_a_fit_to_the_start(options):
    data = GROWING
    history = (model := qm.fit(data, r=5, **options)).history
    pod, own = (
        qm.fit(data[:, :120], r=5, **one).relative_error(data[:, 120:])
        for one in ({"method": "pod"}, options)
    )
    assert history["later_pod_error"][0] == pytest.approx(pod, rel=0.02)
    assert history["later_error"][0] == pytest.approx(own, rel=0.05 if options else 0.5)
    assert "at later times" in repr(model)


def test_samples_in_no_order_have_no_later_times():
    shuffled = np.random.default_rng(0).permutation(wave(k=100), axis=1)
    assert "later_error" not in qm.fit(shuffled, r=4).history


def test_a_run_without_times_has_later_ones_however_coarse_its_steps():
    assert "later_error" in qm.fit(np.exp(np.sin(6 * X - 2.0 * np.arange(60))), r=4).history
