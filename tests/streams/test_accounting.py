"""A stream cannot take anything back, so what goes in must not depend on how it came."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask.cli import main
from tests.literal import pulse
from tests.snapshots.formats import writers

S, TIMES = pulse(n=80, k=50), np.linspace(0, 1, 50) ** 1.2


def run(*words):
    return main(["stream", *map(str, words)])


def table(file, step, end=None):
    file.write_text(("x,u\n" + "".join(f"{i},{u}\n" for i, u in enumerate(S[:, step])))[:end])


def test_a_half_written_text_waits_with_all_later_ones(tmp_path, capsys):
    for i in range(5):
        table(tmp_path / f"a_{i}.csv", i, -6 if i == 3 else None)
    for _ in range(2):
        assert run(tmp_path / "s", tmp_path / "a_*.csv", "--rank", 9) != 0
        assert "a_3.csv stops in the middle of a line" in capsys.readouterr().err
        assert qm.Stream(tmp_path / "s").shape == (80, 3)
    table(tmp_path / "a_3.csv", 3)
    assert run(tmp_path / "s", tmp_path / "a_*.csv") == 0
    assert_allclose(qm.fit(tmp_path / "s", r=1, method="pod").mean, S[:, :5].mean(axis=1))


def test_add_refuses_a_half_written_text_too(tmp_path):
    table(tmp_path / "a.csv", 0)
    table(tmp_path / "b.csv", 1, -6)
    with qm.Stream(tmp_path / "s", rank=9) as stream:
        stream.add(tmp_path / "a.csv")
        with pytest.raises(qm.InputError, match=r"b\.csv stops in the middle of a line"):
            stream.add(tmp_path / "b.csv")
    assert stream.shape == (80, 1)


def test_a_program_that_never_ends_its_last_line(tmp_path):
    for i in range(3):
        table(tmp_path / f"a_{i}.csv", i, -1)
    assert run(tmp_path / "s", tmp_path / "a_*.csv", "--rank", 9) == 0
    table(tmp_path / "later.csv", 3, -1)
    assert run(tmp_path / "s", tmp_path / "later.csv") == 0
    assert qm.Stream(tmp_path / "s").shape == (80, 4)


@pytest.mark.parametrize("size", [1, 10])
def test_shuffled_batches_give_the_model_of_the_sorted_ones(tmp_path, size):
    with qm.Stream(tmp_path / "s", rank=50) as stream:
        for start in size * np.random.default_rng(1).permutation(50 // size):
            stream.add(S[:, start : start + size], times=TIMES[start : start + size])
    assert_array_equal(stream.times, TIMES)
    found, expected = (
        qm.fit(stream, r=3),
        qm.fit(xr.DataArray(S, {"time": TIMES}, ("x", "time")), r=3),
    )
    assert_allclose(found.history["training_z"], expected.history["training_z"], atol=1e-8)
    assert_allclose(found.weights, expected.weights, atol=1e-8)


def test_runs_without_names_are_not_sorted_into_each_other(tmp_path):
    times = np.concatenate([TIMES[::2], TIMES[1::2]])
    with qm.Stream(tmp_path / "s", rank=9) as stream:
        stream.add(S, times=times)
    assert_array_equal(stream.times, times)


def test_a_restarts_overlap_counts_once_however_it_comes(tmp_path):
    steps = np.r_[:12, 8:20]
    for name, batches in {"together": [steps], "apart": np.split(steps, 2)}.items():
        with qm.Stream(tmp_path / name, rank=20) as stream:
            for batch in batches:
                stream.add(S[:, batch], times=TIMES[batch])
        assert_array_equal(stream.times, TIMES[:20])


def test_runs_from_one_state_each_keep_it(tmp_path):
    steps, times = np.r_[:6, 0, 11:16], np.tile(np.arange(6), 2)
    for count in (1, 2):
        with qm.Stream(tmp_path / str(count), rank=20) as stream:
            for batch in 2 * np.split(np.arange(12), count):
                stream.add(S[:, steps[batch]], times=times[batch])
        assert_array_equal(stream.times, times)


@pytest.mark.parametrize("start", [np.datetime64("2020-01-01", "ns"), np.timedelta64(0, "ns")])
def test_times_keep_their_nanoseconds(tmp_path, start):
    times = start + np.arange(40) * np.timedelta64(7, "ns")
    with qm.Stream(tmp_path / "s", rank=5) as stream:
        counts = [
            stream.add(S[:, [0] * 20 if i else slice(20)], times=times[i : i + 20])
            for i in (0, 20, 20)
        ]
    assert counts == [20, 20, 0]
    assert_array_equal(qm.Stream(tmp_path / "s").times, times)


def test_other_values_for_a_time_are_refused_unless_a_new_run_has_begun(tmp_path):
    with qm.Stream(tmp_path / "s", rank=9) as stream:
        stream.add(S[:, :8], times=np.arange(8))
        stream.add(S[:, 10:14], times=np.arange(4))
        stream.add(S[:, 14:18], times=np.arange(4, 8))
        with pytest.raises(qm.InputError, match="Time 7 is in the stream already"):
            stream.add(S[:, 30], times=7)


def test_a_growing_file_whose_times_repeat_loses_no_step(tmp_path):
    for times in ([0, 1], [0, 1, 1, 2]):
        (tmp_path / "s.vtkhdf").unlink(missing_ok=True)  # VTK 9.4 still has it open, and locked
        file = tmp_path / writers.vtkhdf(writers.Series(tmp_path, times))[0]
        assert run(tmp_path / "s", file, "--rank", 3) == 0
    assert qm.Stream(tmp_path / "s").times.tolist() == [0, 1, 1, 2]


def test_a_rewritten_file_without_times_is_refused(tmp_path, capsys):
    for i in range(3):
        table(tmp_path / f"a_{i}.csv", i)
    assert run(tmp_path / "s", tmp_path / "a_*.csv", "--rank", 9) == 0
    table(tmp_path / "a_0.csv", 9)
    assert run(tmp_path / "s", tmp_path / "a_*.csv") == 1
    assert "a_0.csv was added before, with other values" in capsys.readouterr().err


@pytest.mark.parametrize(("kind", "noise"), [("f8", 1e-16), ("f4", 1e-7)])
def test_scaling_does_not_magnify_round_off_and_keeps_a_small_variable(tmp_path, kind, noise):
    smooth = pulse(n=80, k=50, noise=0)
    w = noise * np.random.default_rng(0).standard_normal(S.shape)
    fields = {"u": smooth, "w": w, "trace": noise * smooth[::-1] ** 2}
    data = xr.Dataset({name: (("x", "time"), one.astype(kind)) for name, one in fields.items()})
    with pytest.warns(qm.QmdaskWarning, match="'w' holds only round-off"):  # noqa: PT031
        with qm.Stream(tmp_path / "s", rank=30, scale="std") as stream:
            stream.add(data)
        model = qm.fit(stream, r=20, method="pod", center=True)
    decoded = model.decode_fields(model.encode(data)).compute()
    assert_allclose(decoded.u, data.u, rtol=0.01)
    assert_allclose(decoded.trace, data.trace, rtol=0.01)
