"""Whole runs at other parameters, and under other inputs."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg

import qmdask as qm
from qmdask.cli import main
from tests.rom.systems import X, predict

T, RATES = np.arange(40) / 4, np.array([1.0, 1.3, 1.5, 2.0])
PLANE = np.column_stack([np.sin(X), np.cos(X)])

pytestmark = pytest.mark.filterwarnings("error::qmdask.QmdaskWarning")


def operator(mu):
    """A step that is exactly linear in its parameter."""
    return np.array([[0.95, -0.1 * mu], [0.1 * mu, 0.95]])


def run(mu, inputs=0 * T, start=(1.0, 0.0)):
    z = [np.array(start)]
    for u in inputs[:-1]:
        z.append(operator(mu) @ z[-1] + [0, 0.1 * u])
    return 3 + PLANE @ np.transpose(z)


def timed(values, times=T):
    return xr.DataArray(values, {"time": times}, ("x", "time"), name="s")


def widening(width, t=T):
    return np.exp(-(((X[:, None] - 2 - 0.2 * t) / width) ** 2))


RUNS = [run(mu) for mu in RATES]
SWITCHED = np.random.default_rng(0).uniform(-1, 1, (4, 10)).repeat(4, axis=1)


@pytest.fixture(scope="module")
def plane():
    return qm.fit(RUNS, r=2, method="pod")


@pytest.fixture(scope="module")
def learnt(plane):
    table, forced = pd.DataFrame({"mu": RATES}), list(map(run, RATES, SWITCHED))
    return qm.rom.learn(plane, forced, 0.25, parameters=table, inputs=[*SWITCHED], step="linear")


def test_a_run_that_is_linear_in_its_parameters_is_interpolated_exactly(plane, tmp_path):
    starts = np.array([[1, 0], [2, 0.5], [1.5, 2], [0.5, 1], [1.2, 0.9]])
    reduced = qm.rom.interpolate(plane, [timed(run(1, start=one)) for one in starts], starts)
    new = [[1.1, 0.7], [1.4, 1.2]]
    truth = [run(1, start=one) for one in new]
    assert plane.relative_error(truth[0], z=reduced.predict(new[0])) < 1e-7
    assert plane.relative_error(truth, z=reduced.predict(new)) < 1e-7
    assert "200 snapshots in 5 runs" in repr(reduced)
    reduced.save(tmp_path)
    loaded = qm.rom.load(tmp_path)
    np.testing.assert_array_equal(loaded.predict(new), reduced.predict(new))
    np.testing.assert_array_equal(loaded.times, T)
    assert repr(loaded) == repr(reduced)


def test_three_runs_report_the_line_between_the_outer_two_and_beat_it(plane):
    reduced = qm.rom.interpolate(plane, [run(1), run(1.2), run(1.4)], [1, 1.2, 1.4])
    line = linalg.norm((run(1) + run(1.4)) / 2 - run(1.2)) / linalg.norm(run(1.2))
    assert reduced.held_out_error == pytest.approx(line, rel=1e-3)
    by_hand = linalg.norm((run(1) + run(1.2)) / 2 - run(1.1)) / linalg.norm(run(1.1))
    assert plane.relative_error(run(1.1), z=reduced.predict(1.1)) < by_hand
    assert plane.relative_error(run(1.2), z=reduced.predict(1.2)) < 1e-3 * line
    with pytest.warns(qm.QmdaskWarning, match=r"outside the training data.*\[1\.7\]"):
        reduced.predict(1.7)


@pytest.mark.parametrize("order", ["by run", "by time", "shuffled"])
def test_rows_of_parameter_and_time_are_judged_by_whole_runs(order):
    widths = np.array([0.4, 0.55, 0.75, 1.0])
    data, rows = np.hstack([*map(widening, widths)]), np.c_[widths.repeat(40), np.tile(T, 4)]
    columns = {
        "by run": np.arange(160),
        "by time": np.argsort(rows[:, 1], kind="stable"),
        "shuffled": np.random.default_rng(0).permutation(160),
    }[order]
    model = qm.fit(np.split(data, 4, axis=1), r=12, method="pod")
    reduced = qm.rom.interpolate(model, data[:, columns], rows[columns])
    error = model.relative_error(widening(0.65), z=reduced.predict(np.c_[np.full(40, 0.65), T]))
    assert error < reduced.held_out_error < 0.05


@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_repeated_settings_stay_on_one_side(jitter):
    widths, rng = np.linspace(0.3, 1.2, 5), np.random.default_rng(0)
    once = np.hstack([widening(one, T[:1]) for one in widths])
    model = qm.fit(once, r=4, method="pod")
    settings = widths.repeat(2) + jitter * rng.uniform(-1, 1, 10)
    twice = qm.rom.interpolate(model, once.repeat(2, axis=1), settings)
    new = np.hstack([widening(one, T[:1]) for one in widths[1:] - 0.11])
    assert model.relative_error(new, z=twice.predict(widths[1:] - 0.11)) < twice.held_out_error


def test_two_runs_cannot_vouch_for_a_third(plane):
    reduced = qm.rom.interpolate(plane, RUNS[:2], np.c_[RATES[:2].repeat(40), np.tile(T, 2)])
    assert plane.relative_error(RUNS[1][:, 4], z=reduced.predict([1.3, 1.0])) < 1e-4
    with pytest.warns(qm.QmdaskWarning, match=r"No value of parameter 0 was held out.*1\.1"):
        reduced.expected_error([1.1, 1.0])


def test_a_step_with_a_parameter_and_an_input_is_exact(plane, learnt, tmp_path):
    wave = 0.8 * np.sin(T**2 / 5)
    truth = run(1.75, wave, start=(0.5, 0.3))
    z0 = plane.encode(truth[:, 0])
    z = learnt.predict(z0, T, parameters={"mu": 1.75}, inputs=wave)
    assert plane.relative_error(truth, z=z) < 1e-9
    np.testing.assert_array_equal(learnt.predict(z0, T, parameters=1.75, inputs=wave[:-1]), z)
    held = learnt.predict(z0, T[::3], parameters=1.75, inputs=wave[::3])
    assert (
        plane.relative_error(run(1.75, wave[::3].repeat(3)[:40], (0.5, 0.3))[:, ::3], z=held) < 1e-9
    )
    learnt.save(tmp_path)
    loaded = qm.rom.load(tmp_path, model=plane)
    np.testing.assert_array_equal(loaded.predict(z0, T, parameters=1.75, inputs=wave), z)
    assert repr(loaded) == repr(learnt)


def test_a_step_may_vary_with_the_reciprocal(plane):
    reduced = qm.rom.learn(
        plane, np.hstack(RUNS), parameters=(100 / RATES).repeat(40), step="linear"
    )
    z = reduced.predict(plane.encode(RUNS[0][:, 0]), range(40), parameters=100 / 1.75)
    assert plane.relative_error(run(1.75), z=z) < 1e-9
    assert "in 4 runs" in repr(reduced)


def test_frequencies_and_growth_rates(plane, learnt):
    exponent = np.log(0.95 + 0.175j) / 0.25
    expected = [[sign * exponent.imag / (2 * np.pi), exponent.real] for sign in (1, -1)]
    np.testing.assert_allclose(learnt.frequencies(1.75)[["frequency", "growth_rate"]], expected)
    assert "frequencies" in repr(qm.rom.learn(plane, RUNS[0], step="linear"))
    with pytest.raises(qm.InputError, match="Only a linear step"):
        qm.rom.learn(plane, RUNS[0], step="quadratic").frequencies()


def test_the_jump_that_an_input_causes_is_learnt_from(plane):
    kicks = np.zeros(40)
    kicks[[8, 17, 26]] = 9, -7, 8
    table = pd.DataFrame({"time": T, "kick": kicks, "push": SWITCHED[0]})
    reduced = qm.rom.learn(plane, run(1, kicks + 2 * SWITCHED[0]), inputs=table, step="linear")
    new = table[["push", "kick"]].assign(kick=np.roll(kicks, 2))
    z = reduced.predict(plane.encode(RUNS[0][:, 0]), range(40), inputs=new)
    assert plane.relative_error(run(1, np.roll(kicks, 2) + 2 * SWITCHED[0]), z=z) < 1e-9


def test_it_warns_of_inputs_outside_their_range(plane, learnt):
    z0 = plane.encode(RUNS[0][:, 0])
    with pytest.warns(qm.QmdaskWarning, match=r"1 of the inputs lie outside.*\[2\.0\]"):
        learnt.predict(z0, T[:3], parameters=1.2, inputs=[0, 2, 0])


def bent(mu, start=0.1):
    """A logistic step whose parameter stands only in its nonlinear term."""
    values = [start]
    for _ in range(29):
        values.append(1.3 * values[-1] - 0.3 * mu * values[-1] ** 2)
    return np.outer(np.sin(X), values)


def test_the_nonlinear_terms_may_depend_on_the_parameters(tmp_path):
    runs = [*map(bent, RATES)]
    model = qm.fit(runs, r=1, method="pod")
    reduced = qm.rom.learn(model, runs, parameters=RATES, step="quadratic")
    z = reduced.predict(model.encode(runs[0][:, 0]), range(30), parameters=1.75)
    assert model.relative_error(bent(1.75), z=z) < 1e-7
    reduced.save(tmp_path)
    loaded = qm.rom.load(tmp_path)
    np.testing.assert_array_equal(loaded.predict(z[:, 0], range(30), parameters=1.75), z)
    assert "linear in the parameters, in all terms" in repr(loaded)


def test_a_step_without_a_dependence_does_not_pretend_to_have_one(plane):
    runs = [*map(run, np.random.default_rng(1).uniform(1, 1.3, 7))]
    with pytest.warns(qm.QmdaskWarning, match="No step that depends on the parameters"):
        reduced = qm.rom.learn(plane, runs, parameters=range(7), step="linear")
    z0 = plane.encode(runs[0][:, 0])
    with pytest.raises(qm.InputError, match="differ only by their parameters"):
        reduced.predict(z0, range(9), parameters=2)
    assert reduced.predict(z0, range(9)).shape == (2, 9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": RATES[:3]}, "160 snapshots in 4 runs"),
        ({"parameters": [1, 1, 2, 2]}, "three different values"),
        ({"parameters": np.arange(160)}, "as inputs="),
        ({"parameters": 1e200 * RATES}, r"size 2e\+200. Give them in other units"),
        ({"parameters": np.c_[RATES, 1e-200 * RATES]}, "size 2e-200"),
        ({"inputs": SWITCHED[0]}, r"shape \(40,\), and there are 160 snapshots in 4 runs"),
        ({"inputs": [*SWITCHED[:3], T[:9]]}, "run 3 has 40 snapshots"),
        ({"inputs": [*SWITCHED[:3], SWITCHED[:2]]}, "the same 1 input"),
        ({"inputs": np.ones(160)}, "input 0 never changes"),
        ({"inputs": np.full(160, np.nan)}, "finite real numbers"),
    ],
)
def test_bad_training_input(plane, options, message):
    with pytest.raises(qm.InputError, match=message):
        qm.rom.learn(plane, RUNS, **options)


def test_bad_requests(plane, learnt):
    z0, plain = plane.encode(RUNS[0][:, 0]), qm.rom.learn(plane, RUNS[0], step="linear")
    for reduced, times, options, message in (
        (learnt, T, {"inputs": 0 * T}, "learnt with parameters"),
        (learnt, T, {"parameters": 1}, "learnt with inputs"),
        (learnt, T, {"parameters": [1, 2], "inputs": 0 * T}, "one point, not 2"),
        (learnt, T / 2, {"parameters": 1, "inputs": 0 * T}, "multiples of dt = 0.25"),
        (plain, T, {"parameters": 1}, "learnt without parameters"),
    ):
        with pytest.raises(qm.InputError, match=message):
            reduced.predict(z0, times, **options)


@pytest.fixture
def cases(plane, tmp_path, monkeypatch):
    """A folder of runs that are named by their parameter, each with two snapshots of start-up."""
    monkeypatch.chdir(tmp_path)
    plane.save("m")
    for mu, inputs in zip(RATES, SWITCHED, strict=True):
        for folder, values in (("runs", run(mu)), ("forced", run(mu, inputs))):
            (case := tmp_path / folder / f"Re{50 * mu:g}").mkdir(parents=True)
            np.save(case / "s.npy", np.c_[values[:, :2] + 1, values])
        np.savetxt(f"u{50 * mu:g}.csv", np.r_[0, 0, inputs], header="u", comments="")
    pd.DataFrame({"Re": 50 * RATES}).to_csv("runs/re.csv", index=False)


def test_parameters_go_to_the_runs_that_they_were_meant_for(plane, cases):
    alphabet = ["runs/Re100", "runs/Re50", "runs/Re65", "runs/Re75"]
    with warnings.catch_warnings(action="ignore"):
        z = qm.rom.interpolate(plane, alphabet, [2, 1, 1.3, 1.5]).predict(1)
    assert plane.relative_error(RUNS[0], z=z[:, 2:]) < 1e-4
    with pytest.raises(qm.InputError, match=r"Re50.* the parameter 100.*50, 65, 75, 100"):
        qm.rom.interpolate(plane, "runs", [100, 50, 65, 75])


def test_the_command_line(plane, cases, capsys):
    study = "--skip 2 --parameters runs/re.csv --at 70"
    assert not predict(f"m runs {study} -o a.npy --save between")
    assert not predict("m between --at 70 -o b.npy")
    between = qm.rom.interpolate(plane, RUNS, RATES)
    expected = plane.decode(between.predict(1.4))
    assert f"expected relative error: {between.expected_error(1.4):.4g}" in capsys.readouterr().out
    for name in ("a.npy", "b.npy"):
        np.testing.assert_allclose(np.load(name), expected, atol=1e-6)
    np.save("new.npy", wave := 0.5 * np.cos(T))
    inputs = "--inputs u50.csv u65.csv u75.csv u100.csv --under new.npy --step linear"
    assert not predict(f"m forced {study} {inputs} --start-step 40 --until 83 -o c.npy --save step")
    assert "continuing from snapshot 2 of run 1 (" in capsys.readouterr().out
    start = "--start runs/Re50 --start-step 2 --until 41"
    assert not predict(f"m step {start} --at 70 --under new.npy -o d.npy")
    for name in ("c.npy", "d.npy"):
        np.testing.assert_allclose(np.load(name), run(1.4, wave), atol=1e-8)
    for line, message in (
        ("between --at 60 70", "A file holds one run"),
        (f"step {start} --under new.npy", "--at"),
        ("runs --until 200 --dt 1e-320", "Check --until and --dt"),
        ("runs --skip 42 --until 200", "leaves nothing of run 0"),
        ("runs --until 200 --inputs u50.csv", "--inputs needs --under"),
    ):
        assert predict(f"m {line} -o e.npy") == 1
        assert message in capsys.readouterr().err


def test_a_new_parameter_starts_where_the_nearest_run_does(cases, capsys):
    line = "m runs --skip 2 --parameters runs/re.csv --at 74 --step linear"
    assert not predict(f"{line} --until 125 -o a.npy")
    said = capsys.readouterr()
    assert "snapshot 2 of run 2 (" in said.out
    assert "other parameters" not in said.err
    np.testing.assert_allclose(np.load("a.npy"), run(1.48), atol=1e-8)
    with warnings.catch_warnings(action="default"):
        assert not predict(f"{line} --start-step 5 --until 20 -o b.npy")
    assert "of a run with other parameters" in capsys.readouterr().err
    assert main(["evaluate", "m", "runs/Re75", "--skip", "2", "--z", "a.npy"]) == 1
    assert "a.npy holds fields" in capsys.readouterr().err


def test_on_a_cluster_with_a_mask_and_weights(client, small_blocks):
    mask, weights = np.where(X < 1, np.nan, 1)[:, None], 1 + X
    runs = [one * mask for one in RUNS]
    model = qm.fit(runs, r=2, method="pod", inner_product=weights)
    reduced = qm.rom.learn(model, runs, parameters=RATES, step="linear")
    z = reduced.predict(model.encode(runs[0][:, 0]), range(40), parameters=1.4)
    assert model.relative_error(run(1.4) * mask, z=z) < 1e-9
    z = qm.rom.interpolate(model, runs, RATES).predict(1.4)
    assert model.relative_error(run(1.4) * mask, z=z) < 1e-3


def test_the_square_cylinder(shared_data):
    runs = np.load(shared_data / "square_cylinder.npz")["U"].reshape(4, 100, -1).transpose(0, 2, 1)
    training, reynolds = [runs[0], runs[1], runs[3]], [70, 100, 140]
    model = qm.fit(training, r=6)
    between = qm.rom.interpolate(model, training, reynolds).predict(115)
    step = qm.rom.learn(model, training, parameters=reynolds)
    stepped = step.predict(model.encode(runs[2][:, 0]), range(100), parameters=115)
    assert model.relative_error(runs[2], z=between, centered=True) < 0.065
    assert model.relative_error(runs[2], z=stepped, centered=True) < 0.06
