import json
import re
import signal
import subprocess
import sys
import time
import weakref
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import qmdask as qm
from qmdask.base import memory
from qmdask.base.engine import current_client
from qmdask.cli import main, parser
from qmdask.cli.cluster import connected
from qmdask.cli.messages import in_flags
from qmdask.cli.parser import build_parser
from tests.literal import assert_same_model, pulse


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        code = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert code == status, err
        if status:
            assert err.splitlines()[-1].startswith("qmdask: error: ")
        return err if status else out

    return run


@pytest.fixture
def fields(tmp_path):
    values = pulse().T.reshape(60, 20, 15)
    dims = ("time", "x", "y")
    fields = xr.Dataset(
        {"p": (dims, 1e4 * values, {"units": "Pa"}), "u": (dims, values**2)},
        coords={"x": np.linspace(0, 1, 20)},
    )
    fields.to_zarr(tmp_path / "flow.zarr", consolidated=False)
    return fields


def test_from_fields_to_a_model_and_back(run, fields):
    fit = "fit flow.zarr -o m.zarr -r 4 --variable p --variable u --scale std --gamma 1e-3,1 --json"
    summary = json.loads(run(fit))
    model = qm.load("m.zarr")
    assert_same_model(
        model,
        qm.fit(qm.open_snapshots(fields, variables=["p", "u"]), r=4, scale="std", gamma=[1e-3, 1]),
    )
    assert json.loads(run("info m.zarr --json")) == summary
    assert "p, u" in run("info m.zarr")
    error = json.loads(run("evaluate m.zarr flow.zarr --json"))["relative_error"]
    assert error == pytest.approx(summary["training_error"])

    run("encode m.zarr flow.zarr -o z.npy")
    np.testing.assert_allclose(np.load("z.npy"), model.encode(fields), atol=1e-10)
    run("decode m.zarr z.npy -o out.zarr")
    run("decode m.zarr z.npy -o out.zarr --overwrite")
    decoded = xr.open_zarr("out.zarr")
    assert (decoded.p.dims, decoded.p.units) == (fields.p.dims, "Pa")
    xr.testing.assert_allclose(decoded, model.decode_fields(np.load("z.npy")))
    stacked = model.decode(np.load("z.npy")).compute()
    np.testing.assert_allclose(decoded.u.values.reshape(60, 300).T, stacked[300:])

    run("report m.zarr -o r.html --data flow.zarr")
    assert Path("r.html").read_text("utf-8").count("<img") == 11
    run("ingest flow.zarr -o rows.zarr --variable p --variable u")
    assert json.loads(run("evaluate m.zarr rows.zarr --json"))["relative_error"] == pytest.approx(
        error
    )

    assert "--overwrite" in run(fit, status=1)
    assert "--overwrite" in run("encode m.zarr flow.zarr -o z.npy", status=1)
    assert "not the output of decode" in run(
        "decode m.zarr z.npy -o flow.zarr --overwrite", status=1
    )


def test_a_dry_run_prints_the_plan_and_writes_nothing(run, fields):
    line = "fit flow.zarr -o m.zarr -r 3 --variable u --dry-run"
    assert json.loads(run(f"{line} --json"))["shape"] == [300, 60]
    assert "worker memory" in run(line)
    assert not Path("m.zarr").exists()


def test_a_compact_model_tells_what_it_gave_up(run, fields):
    found = json.loads(run("fit flow.zarr -o m.zarr -r 4 --variable u --compact --json"))
    assert found["compact"]["dtype"] == "int8"
    assert found["compact"]["columns"] <= found["p"] == 10
    assert f"adds up to {found['compact']['cost']:.1%} to the errors" in run("info m.zarr")
    error = json.loads(run("evaluate m.zarr flow.zarr --json"))["relative_error"]
    assert 1 < error / found["training_error"] < 1.015


def test_the_plan_of_a_large_fit_mentions_compact(run):
    np.lib.format.open_memmap("wide.npy", "w+", "f4", (400_000, 40))[::997] = 1
    line = "fit wide.npy -o m.zarr --dry-run -r"
    assert "Pass --compact to" in run(line, 30)
    assert "Pass --compact to" not in run(line, 30, "--compact") + run(line, 3)


def test_local_workers_and_a_scheduler_give_the_model_of_threads(run, cluster):
    np.save("s.npy", pulse())
    np.save("w.npy", np.linspace(1, 2, 300))
    expected = qm.fit(pulse(), r=3, inner_product=np.load("w.npy"), center=False)
    line = "fit s.npy -o m.zarr -r 3 --inner-product w.npy --center none --overwrite"
    for where in ("--workers 1 --memory-limit 2GiB", f"--scheduler {cluster.scheduler_address}"):
        run(f"{line} {where}")
        assert_same_model(qm.load("m.zarr"), expected, tolerance=0)


def test_local_workers_take_a_key_and_share_out_the_memory(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 3 * 2**30)  # as a cgroup would
    line = "fit s.npy -o m.zarr -r 3 --workers 2"
    with connected(build_parser().parse_args(line.split())):
        client = current_client()
        workers, scheduler = client.scheduler_info()["workers"], client.cluster.scheduler
        assert all(one.startswith("tls://127.0.0.1:") for one in [scheduler.address, *workers])
        assert [one["memory_limit"] for one in workers.values()] == [3 * 2**29] * 2
        with pytest.raises(TypeError, match="TLS expects"):
            Client(client.scheduler.address, set_as_default=False)
        with closing(HTTPConnection("127.0.0.1", scheduler.http_server.port)) as web:
            web.request("GET", "/json/identity.json")
            assert web.getresponse().status == 404


def test_a_batch_log_has_one_plain_line_for_each_stage(tmp_path, capsys):
    np.save(tmp_path / "s.npy", pulse())
    assert main(["fit", str(tmp_path / "s.npy"), "-o", str(tmp_path / "m.zarr"), "-r", "2"]) == 0
    lines = capsys.readouterr().err.splitlines()
    stages = [re.fullmatch(r"\d\d:\d\d:\d\d (.+): \d+\.\d s", line)[1] for line in lines]
    assert stages == ["decompose", "small SVD", "solve", "lift", "fit"]


def test_steps_keep_a_test_set_and_evaluate_tells_each_variable(run, fields):
    flags = "--variable p --variable u --steps 10:50:2"
    summary = json.loads(run(f"fit flow.zarr -o m.zarr -r 3 {flags} --holdout tail --json"))
    model = qm.load("m.zarr")
    assert_same_model(model, qm.fit(fields.isel(time=slice(10, 50, 2)), r=3, holdout="tail"))
    assert summary["holdout"] == "tail"
    assert summary["held_out_error"] == model.history["held_out_error"][-1]
    assert run("info m.zarr").splitlines()[1].startswith("  held-out error")

    test = fields.isel(time=slice(11, 49, 2))
    found = json.loads(run("evaluate m.zarr flow.zarr --steps 11:-11:2 -o e.csv --json"))
    decoded = model.decode_fields(model.encode(test))
    for name in "pu":
        expected = np.linalg.norm(decoded[name] - test[name]) / np.linalg.norm(test[name])
        assert found["variables"][name]["relative_error"] == pytest.approx(expected)
    table = model.errors(test)
    pd.testing.assert_frame_equal(
        pd.read_csv("e.csv"), table.assign(snapshot=11 + 2 * table.snapshot)
    )
    printed = run("evaluate m.zarr flow.zarr").splitlines()
    assert [line.split()[0] for line in printed] == ["relative", "p", "u"]

    judged = f"fit flow.zarr -o v.zarr -r 3 {flags} --validation flow.zarr --validation-steps 50:"
    assert "10 validation snapshots" in run(judged)


def test_a_name_in_the_table_is_no_formula(run):
    np.save("s.npy", pulse())
    run("fit s.npy -o m.zarr -r 2 --variable =1+1=0:100 --variable u=100:300")
    run("evaluate m.zarr s.npy -o e.csv")
    assert set(pd.read_csv("e.csv").variable) == {"'=1+1", "u"}


def test_decode_warns_once_outside_the_training_data(run, capsys):
    z = qm.fit(pulse(), r=3, store="m.zarr").encode(pulse())
    for factor, count in ((1, 0), (5, 1)):
        np.save("z.npy", factor * z)
        assert main(["decode", "m.zarr", "z.npy", "-o", f"{factor}.zarr"]) == 0
        assert capsys.readouterr().err.count("far outside the training data") == count


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.npy -o m.zarr -r 2", "absent.npy"),
        ("fit flow.zarr -o m.zarr -r 2", "--variable"),
        ("fit flow.zarr -o m.zarr -r 2 --variable u --method best", "Unknown method"),
        ("fit flow.zarr -o m.zarr -r 2 --variable u --memory-limit lots", "4GiB"),
        ("fit flow.zarr -o m.zarr -r 2 --variable u --center state.npy", "state.npy"),
        ("fit flow.zarr -o flow.zarr -r 2 --variable u --overwrite", "never replaced"),
        ("fit flow.zarr -o m.zarr -r 2 --variable u --steps 60:", "none of the 60"),
        ("fit flow.zarr -o m.zarr -r 2 --variable u --validation-steps :9", "--validation"),
        ("info flow.zarr", "not a qmdask store"),
    ],
)
def test_bad_input_is_one_line_and_a_failure(run, fields, line, message):
    [printed] = run(line, status=1).splitlines()
    assert message in printed


def test_keywords_become_flags_and_file_names_do_not():
    text = "Pass overwrite=True, store= or svd='randomized' (rank=20) for rank=3.h5 in time_axis=."
    expected = (
        "Pass --overwrite, --output or --svd randomized (--rank 20) for rank=3.h5 in --time-axis."
    )
    assert in_flags(text) == expected


def test_generate_offers_every_data_set(run):
    assert parser._DATA_SETS == qm.datasets.NAMES
    run("generate advecting-wave w.zarr --size small")
    assert (
        json.loads(run("fit w.zarr/train --validation w.zarr/validation -o m -r 2 --json"))["n"]
        == 512
    )


def test_the_demo_prints_the_three_errors(run):
    pod, leading, greedy = map(float, run("demo").splitlines()[-1].split()[-3:])
    assert (pod, leading) == pytest.approx((0.56, 0.093), rel=0.02)
    assert greedy < 2e-7


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "qmdask", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "evaluate" in done.stdout
    assert not re.search(r"\| +(dask|numpy|zarr)\b", done.stderr)


COMBUSTION = " ".join(f"--variable v{i}={535 * i}:{535 * (i + 1)}" for i in range(9))


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("opinf_combustion.npy", "", (1.295173793e7, 4.741180823e6, 3.868378002e6)),
        (
            "opinf_combustion.npy",
            f"{COMBUSTION} --scale std",
            (254.3017254, 217.1259887, 190.5721831),
        ),
        ("ezyrb_vx.npy", "--time-axis 0", (161.9446149, 63.79613067, 29.74682063)),
        (
            "AIRFOIL.h5",
            "--variable DATASET/FIELDS/cp/value --time-axis 1",
            (181.1730055, 122.9858270, 12.68858917),
        ),
        ("NLS.mat", "", (117.0485276, 114.6753900, 17.17086380)),
        ("velocity_csv", "--variable U:0 --variable U:1", (122.4436820, 46.04170068, 34.35154399)),
    ],
)
def test_public_files_give_their_singular_values(run, shared_data, name, flags, expected):
    summary = json.loads(run(f"fit -o m.zarr -r 5 --json {flags}", shared_data / name))
    np.testing.assert_allclose(summary["singular_values"][:3], expected, rtol=1e-8)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_arrives_in_a_finalizer_still_stops_the_command(monkeypatch, stop):
    def command(args):
        weakref.finalize(set(), signal.raise_signal, stop)
        time.sleep(30)

    monkeypatch.setattr("qmdask.cli.fitting.info", command)
    assert main(["info", "model.zarr"]) == 128 + stop
