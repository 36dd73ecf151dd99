"""Implicit steps on a few weighted rows."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, sparse

import qmdask as qm
from examples import burgers_square, reaction_front
from examples.reaction_front import from_full
from qmdask.rom import cubature, row_choice
from tests.rom.systems import BUMP, CURVATURE, KINDS, SLOPE, N, X, error, fit, solved

DT, T, RATES = 0.02, np.linspace(0, 1, 51), [0.5, 0.75, 1.0, 1.25, 1.5]

pytestmark = pytest.mark.filterwarnings("error::qmdask.QmdaskWarning")


def f(t, s, parameters):
    return 0.05 * CURVATURE @ s - SLOPE @ s - parameters[0] * s**2 + 0.2 * np.sin(3 * t)


def run(rate):
    return solved(lambda t, s: f(t, s, [rate]), times=T)


RUNS, TRUTH, EQUATIONS = [*map(run, RATES)], run(0.9), from_full(f, CURVATURE)


def lspg(model, equations=EQUATIONS, runs=RUNS, **options):
    return qm.rom.lspg(model, runs, equations, DT, **{"parameters": RATES, **options})


@pytest.fixture(scope="module")
def model():
    return qm.fit(RUNS, r=5, gamma=1e-6)


@pytest.fixture(scope="module")
def reduced(model):
    return lspg(model, rows=40)


def test_a_step_minimises_the_weighted_residual():
    weights, masses = 1 + X, 2 + np.sin(X)
    model = qm.fit(RUNS, r=3, gamma=1e-3, inner_product=weights)
    mass, z0 = sparse.diags_array(masses), model.encode(BUMP)
    equations = from_full(lambda *state: masses * f(*state), CURVATURE)
    reduced, s0 = lspg(model, equations, mass=mass, rows=20), model.decode(z0, lazy=False)
    rows = reduced.rows

    def residual(z):
        s = model.decode(z, lazy=False)
        whole = s - s0 - DT / 2 * (f(0, s0, [1.1]) + f(DT, s, [1.1]))
        return np.sqrt(reduced.row_weights * weights[rows]) * whole[rows]

    expected = optimize.least_squares(residual, z0, xtol=1e-14, gtol=1e-14, ftol=1e-14).x
    found = reduced.predict(z0, [0, DT], parameters=1.1)[:, 1]
    assert np.linalg.norm(found - expected) < 3e-3 * np.linalg.norm(expected - z0)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_predicts_a_new_parameter(kind, tmp_path):
    model = fit(kind, RUNS)
    reduced = lspg(model, rows=50)
    z = reduced.predict(model.encode(BUMP), T, parameters=0.9)
    assert error(model, z, TRUTH) < 3 * reduced.held_out_error < 0.02
    assert len(reduced.rows) <= 50
    assert (reduced.row_weights > 0).all()
    reduced.save(tmp_path)
    bare = qm.rom.load(tmp_path)
    assert repr(bare) == repr(reduced)
    with pytest.raises(qm.InputError, match="pass equations="):
        bare.predict(z[:, 0], T, parameters=0.9)
    loaded = qm.rom.load(tmp_path, equations=EQUATIONS)
    np.testing.assert_array_equal(loaded.predict(z[:, 0], T, parameters=0.9), z)


def test_the_reported_error_is_that_of_a_run_that_did_not_choose_the_rows(model, reduced):
    z = reduced.predict(model.encode(RUNS[2][:, 0]), T, parameters=RATES[2])
    assert reduced.held_out_error == pytest.approx(error(model, z[:, 1:], RUNS[2][:, 1:]), rel=1e-4)
    other = lspg(model, runs=[*RUNS[:2], RUNS[2] + 1e-3, *RUNS[3:]], rows=40)
    np.testing.assert_array_equal(other.rows, reduced.rows)


def test_one_noisy_run_with_coarse_times_and_no_parameters():
    noise = 1e-3 * np.random.default_rng(0).standard_normal((N, 26))
    data = xr.DataArray(TRUTH[:, ::2] + noise, {"time": T[::2]}, ("x", "time"))
    model, equations = (
        qm.fit(data, r=6, method="pod"),
        from_full(lambda t, s, _: f(t, s, [0.9]), CURVATURE),
    )
    reduced = qm.rom.lspg(model, data, equations, DT)
    z = reduced.predict(model.encode(BUMP), T[[0, 7, 50]])
    assert error(model, z, TRUTH[:, [0, 7, 50]]) < 3e-3
    assert "the last quarter" in repr(reduced)


def test_complex_states_with_masked_points():
    mask = np.where(X < 1, np.nan, 1)[:, None]

    def turning(rate):
        return mask * BUMP[:, None] * np.exp(1j * rate * np.outer(BUMP**2, T) / 4)

    def equations(rows):
        return lambda t, s, rate: 0.25j * rate * np.abs(s) ** 2 * s, rows

    runs = [*map(turning, RATES)]
    model = qm.fit(runs, r=5, method="pod")
    reduced = lspg(model, equations, runs, rows=20)
    assert (X[reduced.rows] >= 1).all()
    z = reduced.predict(model.encode(runs[0][:, 0]), T, parameters=0.9)
    assert model.relative_error(turning(0.9), z=z) < 1e-3


def test_blocks_compose_and_a_cluster_chooses_the_same_rows(model, tmp_path, monkeypatch, request):
    monkeypatch.setattr(row_choice, "_BLOCK", 1)
    model.save(tmp_path)
    stored, options = qm.load(tmp_path), {"mass": sparse.eye_array(N), "rows": 14}
    here = lspg(stored, **options)
    request.getfixturevalue("client")
    np.testing.assert_array_equal(lspg(stored, **options).rows, here.rows)
    assert error(model, here.predict(model.encode(BUMP), T, parameters=0.9), TRUTH) < 0.02


def test_a_rule_integrates_polynomials_on_few_points():
    x = np.linspace(-1, 1, 900)
    columns = np.polynomial.legendre.legvander(x, 11).T
    halves = (np.arange(900)[half] for half in (np.s_[:400], np.s_[400:]))
    parts = [cubature.reduced(one, columns[:, one], columns[:, one].sum(1), 24) for one in halves]
    points, weights = cubature.final_rule(cubature.merged(24, *parts), 12)
    assert len(points) <= 12
    assert weights @ np.exp(x[points]) == pytest.approx(np.exp(x).sum(), rel=1e-4)


def test_it_warns_far_from_the_runs(model, reduced):
    with pytest.warns(qm.QmdaskWarning, match=r"far from it. That at \[2\.5\]"):
        reduced.predict(model.encode(BUMP), T[:3], parameters=2.5)


def test_a_step_without_a_solution_is_a_prediction_error():
    runs = [np.outer(BUMP, 1 / (1 - rate * T / 4)) for rate in RATES]
    model = qm.fit(runs, r=1, method="pod")
    reduced = lspg(
        model, lambda rows: (lambda t, s, k: k / 4 * s**2 / BUMP[rows, None], rows), runs
    )
    with pytest.raises(qm.rom.PredictionError, match="does not converge") as caught:
        reduced.predict(model.encode(BUMP), [0, 5], parameters=1)
    assert caught.value.time == pytest.approx(4, abs=0.1)


def changed(change):
    def equations(rows):
        own, stencil = EQUATIONS(rows)
        return lambda *state: change(own(*state)), stencil

    return equations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equations": f}, r"must return \(f, stencil\)"),
        ({"equations": lambda rows: (f, rows[::-1])}, "sorted and each once"),
        ({"equations": lambda rows: (f, rows[1:])}, "the given rows among them"),
        ({"equations": lambda rows: (f, rows)}, "failed at t = 0"),
        ({"equations": changed(lambda values: values[:, 0])}, r"values of shape \(120,\)"),
        ({"equations": changed(lambda values: np.log(values))}, "NaN or infinity in row"),
        ({"equations": from_full(f, sparse.eye_array(N, k=1))}, "stencil is too small"),
        ({"mass": np.eye(N)}, "a SciPy sparse matrix"),
        ({"mass": sparse.eye_array(N - 1)}, "the model has 120 rows"),
        ({"rows": 3}, "cannot fix 5 coordinates"),
        ({"parameters": RATES[1:]}, "255 snapshots in 5 runs"),
    ],
)
def test_bad_equations(model, options, message):
    with pytest.raises(qm.InputError, match=message):
        lspg(model, **options)


def test_the_examples_restrict_their_own_equations():
    rng, front = np.random.default_rng(0), reaction_front.Front(8)
    s, rows = rng.random((128, 1)), np.unique(rng.choice(128, 40))
    own, stencil = burgers_square.restricted(8)(rows)
    whole = burgers_square.rates(s.reshape(2, 8, 8), 4.5, 0.02).ravel()
    np.testing.assert_allclose(own(0, s[stencil], (4.5, 0.02))[:, 0], whole[rows], atol=1e-12)
    own, stencil = front.sliced(rows := rows[rows < 64])
    np.testing.assert_allclose(own(0, s[stencil], (1, 2)), front.f(0, s[:64], (1, 2))[rows])


def test_a_front_in_finite_elements_needs_few_rows():
    front = reaction_front.Front(30)
    table, times = reaction_front.TRAINING[::2], reaction_front.TIMES
    runs, truth = [*map(front.simulate, table)], front.simulate(reaction_front.TEST)
    model, errors = qm.fit(runs, r=20, method="pod"), []
    for rows in (200, 900):
        options = {"parameters": table, "mass": front.mass, "rows": rows}
        reduced = qm.rom.lspg(model, runs, front.sliced, reaction_front.DT, **options)
        z = reduced.predict(model.encode(front.start), times, parameters=reaction_front.TEST)
        errors.append(model.relative_error(truth, z=z))
    assert errors[0] < 1.5 * errors[1] < 0.02
