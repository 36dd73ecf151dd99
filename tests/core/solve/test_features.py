from types import SimpleNamespace

import cloudpickle
import numpy as np
import pytest

from qmdask.core.solve.named_maps import feature_map
from qmdask.errors import InputError

NAMES = ["quadratic", "polynomial-2", "polynomial-4", "powers-3", "none"]
SINES = SimpleNamespace(values=np.sin, jacobian=lambda z: np.cos(z).T[:, :, None] * np.eye(len(z)))
SPECS = [*NAMES, lambda z: np.vstack([np.tanh(z), z[:1] * z]), SINES]
Z = np.random.default_rng(0).standard_normal((4, 7))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("quadratic", [4, 6, 10, 9, 15, 25]),
        ("powers-3", [4, 9, 25, 8, 27, 125]),
        ("polynomial-3", [4, 6, 10, 9, 15, 25, 8, 12, 20, 18, 30, 50, 27, 45, 75, 125]),
        ("none", []),
    ],
)
def test_order_of_features(name, expected):
    assert feature_map(name).values(np.array([[2], [3], [5]]))[:, 0].tolist() == expected


@pytest.mark.parametrize("spec", SPECS)
def test_shapes_and_derivatives_survive_pickling(spec):
    features = cloudpickle.loads(cloudpickle.dumps(feature_map(spec)))
    assert features.values(Z).shape == (features.size(4), 7)
    steps = 1e-6 * np.eye(4)[:, :, None]
    slopes = [(features.values(Z + step) - features.values(Z - step)).T / 2e-6 for step in steps]
    jacobian = np.stack(slopes, axis=2)
    np.testing.assert_allclose(features.jacobian(Z), jacobian, atol=1e-7)
    cotangent = np.cos(features.values(Z))
    expected = np.einsum("kpr,pk->rk", jacobian, cotangent)
    np.testing.assert_allclose(features.pullback(Z, cotangent), expected, atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_added_features_make_up_the_whole_and_only_append(name):
    features = feature_map(name)
    np.testing.assert_allclose(
        np.sort(features.in_mode_order(Z), axis=0), np.sort(features.values(Z), axis=0)
    )
    for fewer, more in zip(features.added(Z[:2]), features.added(Z[:3]), strict=True):
        np.testing.assert_array_equal(fewer, more[: len(fewer)])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_differences_follow_the_units(unit):
    found = feature_map(lambda z: z**3).jacobian(unit * Z)
    expected = feature_map("powers-3").jacobian(unit * Z)[:, 4:]
    np.testing.assert_allclose(found, expected, atol=1e-8 * unit**2)


@pytest.mark.parametrize("spec", ["cubic", "polynomial-1", "powers-99", "custom", 3, None, {}])
def test_unknown_specs_are_refused(spec):
    with pytest.raises(InputError, match="quadratic"):
        feature_map(spec)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda z: z.T, "one column for each"),
        (lambda z: z[0], "one column for each"),
        (lambda z: z * np.nan, "NaN"),
        (lambda z: z * 1j, "real numbers"),
        (lambda z: z[9], "every r"),
    ],
)
def test_a_users_mistakes_are_named(function, message):
    with pytest.raises(InputError, match=message):
        feature_map(function).values(Z)


def test_a_jacobian_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match=r"\(7, 4, 4\)"):
        feature_map(SimpleNamespace(values=np.sin, jacobian=np.cos)).jacobian(Z)


def test_a_users_map_cannot_change_its_input():
    z = Z.copy()
    feature_map(lambda z: np.square(z, out=z)).values(z)
    np.testing.assert_array_equal(z, Z)


def signature(features, r):
    return features.to_record(r)["feature_signature"]


def test_signature_is_fixed_and_tells_maps_apart():
    # Stored models hold these numbers, so the probes may never change.
    assert signature(feature_map(lambda z: z), 2)[:, 0].tolist() == [261.5 / 512, 389.5 / 512]
    assert not np.allclose(signature(feature_map(np.abs), 3), signature(feature_map(np.array), 3))
