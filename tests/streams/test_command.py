import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import qmdask as qm
from qmdask.cli import main
from tests import meshes
from tests.literal import assert_same_model, pulse

DATA, FIXED = pulse(n=80, k=12), {"r": 2, "gamma": 1e-3}


@pytest.fixture(autouse=True)
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def write(*steps):
    for step in steps:
        np.save(f"out/u_{step}.npy", DATA[:, step])


def test_only_new_files_are_added_and_none_is_deleted(out, capsys):
    write(*range(5))
    assert not main(["stream", "s", "out", "--rank", "20"])
    (out / "u_0.npy").unlink()
    write(*range(5, 12))
    for added in (7, 0):
        capsys.readouterr()
        assert not main(["stream", "s", "out"])
        assert f"added {added} snapshots" in capsys.readouterr().out
    assert len(list(out.iterdir())) == 11
    assert not main(["info", "s", "--json"])
    assert json.loads(capsys.readouterr().out)["snapshots"] == 12
    assert not main(["fit", "s", "-o", "m", "-r", "2", "--gamma", "1e-3"])
    assert_same_model(qm.load("m"), qm.fit(DATA, **FIXED), 1e-7)


def test_the_files_before_a_bad_one_go_in(capsys):
    write(*range(12))
    np.save("out/u_7.npy", DATA[:9, 7])
    assert main(["stream", "s", "out", "--rank", "20"]) == 1
    assert "u_7.npy" in capsys.readouterr().err
    assert qm.Stream("s").shape == (80, 7)


def test_a_growing_collection_keeps_its_mesh_and_times(out):
    steps = {0.1 * step: [meshes.flow(meshes.box(), 0.1 * step)] for step in range(8)}
    flags = "--variable U --variable p --rank 9 --inner-product volume"
    for count in (3, 8):
        path = meshes.write_pvd(out, dict(list(steps.items())[:count]))
        assert not main(["stream", "s", str(path), *flags.split()])
    assert main(["stream", "s", str(path), "--variable", "p"]) == 1
    model = qm.fit("s", **FIXED)
    whole = qm.open_snapshots(path, variables=["U", "p"])
    assert_same_model(model, qm.fit(whole, inner_product="volume", **FIXED), 1e-6)
    model.write_fields(model.encode(path), "decoded.pvd")
    np.testing.assert_allclose(qm.Stream("s").times, list(steps))


def wait_for(count):
    for _ in range(1200):
        if qm.Stream("s").shape[1] == count:
            return
        time.sleep(0.05)
    raise TimeoutError(count)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_watching_takes_no_half_written_step(out, stop):
    qm.Stream("s", rank=20)
    command = [sys.executable, "-m", "qmdask", "stream", "s", "out", "--watch", "--settle", "0.1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watcher:
        try:
            write(0, 1, 2)
            wait_for(3)
            step = np.lib.format.open_memmap("out/u_3.npy", "w+", float, (80,))  # zeros so far
            write(4)
            time.sleep(1)
            assert qm.Stream("s").shape[1] == 3
            step[:] = DATA[:, 3]
            del step
            wait_for(5)
            watcher.send_signal(stop)
            assert "added 5 snapshots" in watcher.communicate(timeout=60)[0]
        finally:
            watcher.kill()
    assert watcher.returncode == 0
    assert_same_model(qm.fit("s", **FIXED), qm.fit(DATA[:, :5], **FIXED), 1e-7)
