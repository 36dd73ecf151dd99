import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, expm_multiply

import qmdask as qm
from tests.rom.systems import (
    ADVECTED,
    ADVECTION,
    BUMP,
    CURVATURE,
    FORWARD,
    KINDS,
    SLOPE,
    TIMES,
    N,
    X,
    error,
    fit,
    solved,
)

MASS = (4 * sparse.eye_array(N) + FORWARD + FORWARD.T) / 6
SHAPES = np.column_stack([np.sin(X), np.cos(2 * X)]) / 20
WEIGHTS = 2 + np.sin(X)
EARLY = TIMES[:16]

pytestmark = pytest.mark.filterwarnings("ignore:The prediction leaves")


def amplitudes(t):
    return np.array([np.cos(t), t])


def plain(model, f, z0, mass=None, weights=1.0, known=slice(None)):
    """The projection as it is written, with whole vectors at every step."""

    def rate(t, z):
        slopes = model.jacobian(z, lazy=False)
        tests = (slopes.conj().T * weights)[:, known]
        inertia = np.nan_to_num(slopes) if mass is None else mass @ slopes
        force = f(t, np.nan_to_num(model.decode(z, lazy=False)))
        return np.linalg.solve((tests @ inertia[known]).real, (tests @ force[known]).real)

    return solved(rate, z0, EARLY)


@pytest.fixture(scope="module")
def model():
    return qm.fit(ADVECTED, r=4, gamma=1e-2, inner_product=WEIGHTS)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_follows_the_solution(kind, tmp_path):
    model = fit(kind, store=tmp_path / "m")
    reduced, z0 = qm.rom.galerkin(model, operator=ADVECTION), model.encode(BUMP)
    with warnings.catch_warnings(action="error"):
        z = reduced.predict(z0, TIMES)
    assert error(model, z, ADVECTED) < 10 * model.relative_error(ADVECTED) < 0.01
    reduced.save(tmp_path / "r")
    np.testing.assert_array_equal(qm.rom.load(tmp_path / "r").predict(z0, TIMES), z)
    by_function = qm.rom.galerkin(model, rhs=lambda t, s: ADVECTION @ s).predict(z0, TIMES)
    np.testing.assert_allclose(by_function, z, atol=1e-4)
    assert "ds/dt = A s + b" in repr(reduced)


@pytest.mark.parametrize("wrap", [sparse.coo_matrix, aslinearoperator, lambda a: a.toarray()])
@pytest.mark.parametrize("forcing", ["constant", "pair", "function"])
def test_forcing_mass_and_weights_against_the_plain_projection(model, wrap, forcing, small_blocks):
    given, b = {
        "constant": (SHAPES[:, 0], lambda t: SHAPES[:, 0]),
        "pair": ((SHAPES, amplitudes), lambda t: SHAPES @ amplitudes(t)),
        "function": (lambda t: SHAPES @ amplitudes(t),) * 2,
    }[forcing]
    reduced = qm.rom.galerkin(model, operator=wrap(ADVECTION), forcing=given, mass=wrap(MASS))
    z0 = model.encode(BUMP)
    expected = plain(model, lambda t, s: ADVECTION @ s + b(t), z0, MASS, WEIGHTS)
    np.testing.assert_allclose(reduced.predict(z0, EARLY), expected, atol=1e-5)


def test_a_linear_operator_beside_a_sparse_mass_matrix(model, small_blocks):
    reduced, z0 = (
        qm.rom.galerkin(model, operator=aslinearoperator(ADVECTION), mass=MASS),
        model.encode(BUMP),
    )
    expected = plain(model, lambda t, s: ADVECTION @ s, z0, MASS, WEIGHTS)
    np.testing.assert_allclose(reduced.predict(z0, EARLY), expected, atol=1e-5)


@pytest.mark.parametrize("method", ["DOP853", "RK45", "Radau", "BDF", "LSODA"])
def test_the_integrators_keep_their_tolerance(model, method):
    reduced, z0 = qm.rom.galerkin(model, operator=ADVECTION), model.encode(BUMP)
    expected = plain(model, lambda t, s: ADVECTION @ s, z0, weights=WEIGHTS)
    loose, tight = (
        np.abs(reduced.predict(z0, EARLY, method=method, rtol=rtol) - expected).max()
        for rtol in (1e-3, 1e-9)
    )
    assert tight < min(1e-6, loose)


def test_the_default_integrator_keeps_the_digits_of_a_sharply_curved_manifold():
    operator, times = 0.01 * CURVATURE - SLOPE, np.linspace(0, 4, 81)
    exact = expm_multiply(operator, np.exp(-8 * (X - 2) ** 2), 0, 4, len(times)).T
    model = qm.fit(exact, r=8)
    z = qm.rom.galerkin(model, operator=operator).predict(model.encode(exact[:, 0]), times)
    assert error(model, z, exact) < 1e-5


def test_stiff_equations_stall_an_explicit_method_and_not_the_default():
    model = qm.fit(np.column_stack([np.sin(X), np.sin(40 * X)]), r=2, method="pod", center=False)
    start = np.sin(X) + np.sin(40 * X)
    reduced = qm.rom.galerkin(model, operator=-(CURVATURE @ CURVATURE @ CURVATURE @ CURVATURE))
    rate = ((2 - 2 * np.cos(X[1])) / X[1] ** 2) ** 4
    z = reduced.predict(model.encode(start), [0, 1])
    assert error(model, z[:, 1], np.exp(-rate) * np.sin(X)) < 1e-3
    with pytest.raises(qm.rom.PredictionError, match=r"stalls at t = .*LSODA"):
        reduced.predict(model.encode(start), [0, 1], method="RK23")


def test_complex_values_and_masked_points():
    operator, known = ADVECTION + 0.1j * CURVATURE, np.arange(N) != 7
    data = solved(lambda t, s: operator @ s, BUMP + 0j)
    data[~known] = np.nan
    model = qm.fit(data, r=4, gamma=1.0, guard=False)  # the forcing drives it off the data
    z0, pair = model.encode(data[:, 0]), (SHAPES, lambda t: 1j * amplitudes(t))

    def f(t, s):
        return operator @ s + SHAPES @ pair[1](t)

    expected = plain(model, f, z0, known=known)
    with pytest.warns(qm.QmdaskWarning, match="refers to masked points"):
        linear = qm.rom.galerkin(model, operator=operator, forcing=pair)
    for reduced in (linear, qm.rom.galerkin(model, rhs=lambda t, s: f(t, np.nan_to_num(s)))):
        np.testing.assert_allclose(reduced.predict(z0, EARLY), expected, atol=1e-5)
    with pytest.raises(qm.InputError, match="Masked points are NaN"):
        qm.rom.galerkin(model, rhs=f).predict(z0, EARLY)


def test_only_the_stencil_is_decoded(tmp_path):
    def burgers(t, s):
        return 0.2 * CURVATURE @ s - s * (SLOPE @ s)

    truth, rows, sizes = solved(burgers), np.arange(0, N, 4), set()
    stencil, model = (
        np.concatenate([(rows - 1) % N, rows, rows + 1]),
        qm.fit(truth, r=5, gamma=1e-4),
    )

    def sampled(t, s):
        sizes.add(len(s))
        left, middle, right = s.reshape(3, -1)
        return 0.2 * (left + right - 2 * middle) / X[1] ** 2 - middle * (right - left) / (2 * X[1])

    z0, options = model.encode(BUMP), {"rhs": sampled, "sample_rows": rows, "stencil": stencil}
    reduced = qm.rom.galerkin(model, mass=MASS, **options)
    expected = plain(model, burgers, z0, MASS, known=rows)
    np.testing.assert_allclose(reduced.predict(z0, EARLY), expected, atol=1e-5)
    qm.rom.galerkin(model, **options).save(tmp_path)
    assert error(model, qm.rom.load(tmp_path, rhs=sampled).predict(z0, TIMES), truth) < 2e-3
    assert sizes == {90}
    with pytest.raises(qm.InputError, match="Pass its function again, as rhs="):
        qm.rom.load(tmp_path)
    with pytest.raises(qm.InputError, match="stencil= must hold every row"):
        qm.rom.galerkin(model, mass=MASS @ MASS, **options)


def test_a_cluster_gives_the_same_bits_from_a_store(client, small_blocks, tmp_path):
    model = fit("quadratic", store=tmp_path)
    there = qm.rom.galerkin(model, operator=ADVECTION, forcing=BUMP)
    with dask.config.set(scheduler="threads"):
        here = qm.rom.galerkin(model, operator=ADVECTION, forcing=BUMP)
    np.testing.assert_array_equal(there._projected.operator, here._projected.operator)


@pytest.mark.parametrize("method", ["auto", "LSODA", "RK45", "Radau"])
def test_a_blow_up_gives_its_time(method):
    model = qm.fit(np.outer(np.ones(N), [1.0, 2]), r=1, method="pod", center=False)
    reduced = qm.rom.galerkin(model, rhs=lambda t, s: s**2)  # s = 1/(1 − t)
    with pytest.raises(qm.rom.PredictionError, match=r"blows up at t = 0\.99") as caught:
        reduced.predict(model.encode(np.ones(N)), [0, 2], method=method)
    assert caught.value.time == pytest.approx(1, abs=0.01)
    with pytest.warns(qm.QmdaskWarning, match=r"leaves the training data at t = 0\.6"):
        reduced.predict(model.encode(np.ones(N)), [0, 0.4, 0.6, 0.8], method=method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of"),
        ({"operator": np.sin}, "Give a function of t and s as rhs="),
        ({"operator": ADVECTION[1:]}, r"shape \(119, 120\), and the model has 120 rows"),
        ({"operator": 1j * ADVECTION}, "real numbers, as the model is real"),
        ({"operator": np.nan * ADVECTION}, "operator= must hold finite"),
        ({"operator": ADVECTION, "forcing": X[1:]}, "forcing= has shape"),
        ({"operator": ADVECTION, "forcing": (SHAPES.T, amplitudes)}, r"Give \(120, m\)"),
        ({"operator": ADVECTION, "forcing": (SHAPES, np.cos)}, r"numbers of shape \(2,\)"),
        ({"operator": ADVECTION, "mass": 0 * MASS}, "mass= is singular"),
        ({"operator": ADVECTION, "stencil": [1]}, "are for rhs="),
        ({"rhs": np.add, "sample_rows": [1]}, "go together"),
        ({"rhs": np.add, "sample_rows": [1], "stencil": [1]}, "cannot fix 4 coordinates"),
        ({"rhs": np.add, "sample_rows": [1] * 5, "stencil": [1] * 5}, "Add rows where"),
        ({"rhs": np.add, "sample_rows": [N], "stencil": [1]}, "sample_rows= asks for row 120"),
        ({"rhs": lambda s: s}, "rhs= failed at t = 0: TypeError"),
    ],
)
def test_bad_equations(model, options, message):
    with pytest.raises(qm.InputError, match=message):
        qm.rom.galerkin(model, **options).predict(np.ones(4), [0, 1])


@pytest.mark.parametrize(
    ("z0", "times", "options", "message"),
    [
        (np.ones((4, 2)), [0, 1], {}, "one starting point"),
        (BUMP, [0, 1], {}, r"z0 must be real, with shape \(4,\)"),
        (np.ones(4), 1.0, {}, "a list of numbers"),
        (np.ones(4), [1, 0], {}, "rise"),
        (np.ones(4), [0, 1], {"method": "euler"}, "Unknown method"),
        (np.ones(4), [0, 1], {"rtol": 0}, "rtol= must be a number above 0"),
    ],
)
def test_bad_predictions(model, z0, times, options, message):
    with pytest.raises(qm.InputError, match=message):
        qm.rom.galerkin(model, operator=ADVECTION).predict(z0, times, **options)


@pytest.mark.parametrize("method", ["auto", "LSODA", "Radau"])
@pytest.mark.parametrize(
    ("times", "options"),
    [
        (np.linspace(0, 10, 101), {}),
        (np.r_[0, np.geomspace(1e-6, 5, 20), np.linspace(5.1, 10, 50)], {}),
        (np.array([0, 10.0]), {"max_step": 0.1}),
    ],
    ids=["even", "logarithmic", "max_step"],
)
def test_a_pulse_of_forcing_is_not_stepped_over(method, times, options):
    model = qm.fit(np.outer(BUMP, TIMES), r=1, method="pod", center=False)
    forcing = BUMP, lambda t: float(7 <= t < 7.25)
    reduced = qm.rom.galerkin(model, operator=-0.1 * sparse.eye_array(N), forcing=forcing)
    z = reduced.predict([0], times, method=method, **options)
    exact = 10 * (np.exp(-0.275) - np.exp(-0.3)) * BUMP
    assert error(model, z[:, -1], exact) < 1e-5


@pytest.mark.parametrize("change", ["higher", "noisy"])
def test_a_start_off_the_training_curve_beats_pod(change):
    operator, times = 0.01 * CURVATURE - SLOPE, np.linspace(0, 4, 81)
    start, noise = np.exp(-8 * (X - 2) ** 2), np.random.default_rng(0).standard_normal(N)
    other = 1.02 * start if change == "higher" else start + 1e-3 * noise
    train, truth = (expm_multiply(operator, one, 0, 4, len(times)).T for one in (start, other))
    errors = []
    for model in (qm.fit(train, r=8), qm.fit(train, r=8, method="pod")):
        with warnings.catch_warnings(action="ignore"):
            z = qm.rom.galerkin(model, operator=operator).predict(model.encode(other), times)
        errors.append(error(model, z, truth))
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("form", ["consistent", "lumped", "divided", "operator"])
def test_volumes_count_once_beside_a_mass_matrix(form):
    """Linear elements for a wave between walls, on a graded mesh. They conserve sᵀMs."""
    h = np.geomspace(1, 30, 59) / 500
    volumes, half = np.convolve(h, [0.5, 0.5]), np.full(59, 0.5)
    own = sparse.diags_array([h / 6, 2 * volumes / 3, h / 6], offsets=[-1, 0, 1])
    own = sparse.diags_array(volumes) if form == "lumped" else own
    slope = sparse.diags_array([-half, np.r_[-0.5, np.zeros(58), 0.5], half], offsets=[-1, 0, 1])
    mass, operator = (
        sparse.block_diag([own, own]),
        sparse.block_array([[None, slope.T], [-slope, None]]),
    )
    x, times = np.r_[0, h.cumsum()], np.linspace(0, 2, 60)
    rate = np.linalg.solve(mass.toarray(), operator.toarray())
    states = expm_multiply(rate, np.r_[np.exp(-50 * (x - 0.4) ** 2), 0 * x], 0, 2, 60).T
    data = xr.Dataset(
        {
            "p": (("x", "time"), states[:60], {"units": "Pa"}),
            "u": (("x", "time"), states[60:], {"units": "m/s"}),
        },
        {"x": x},
    )
    model = qm.fit(data, r=8, method="pod", center=False)
    assert (model.settings["scale"], model.settings["inner_product"]) == ("auto", "auto")
    terms = {"operator": operator, "mass": aslinearoperator(mass) if form == "operator" else mass}
    if form == "divided":
        model = qm.fit(data, r=8, method="pod", center=False, scale=None)
        terms = {name: sparse.diags_array(1 / np.tile(volumes, 2)) @ terms[name] for name in terms}
    z = qm.rom.galerkin(model, **terms).predict(model.encode(data)[:, 0], 5 * times)
    s = model.decode(z, lazy=False)
    energy = (s * (mass @ s)).sum(axis=0)
    np.testing.assert_allclose(energy, energy[0], rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "LSODA"])
def test_very_stiff_equations_leave_a_state_of_rest(method):
    model = qm.fit(np.outer(BUMP, TIMES), r=1, method="pod", center=False)
    forcing = 1e9 * BUMP, np.sin
    reduced = qm.rom.galerkin(model, operator=-1e9 * sparse.eye_array(N), forcing=forcing)
    z = reduced.predict([0], [0, 1, 2], method=method)
    assert error(model, z, np.outer(BUMP, np.sin([0, 1, 2]))) < 1e-6
