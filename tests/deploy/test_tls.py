"""deploy/hosts on loopback."""

import shutil

import pytest

from qmdask.cli import main
from tests.deploy.sample import DEPLOY, assert_same_model, fit_arguments, wait_until

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
HOSTS = DEPLOY / "hosts"


def test_a_key_is_private_and_never_replaced(start, tmp_path):
    key = tmp_path / "my key.pem"
    start(HOSTS / "make-key.sh", key).finish()
    first = key.read_text("utf-8")
    assert key.stat().st_mode & 0o077 == 0
    assert start(HOSTS / "make-key.sh", key).wait() != 0
    assert key.read_text("utf-8") == first


def test_only_the_holder_of_the_key_can_fit(start, port, data, expected, tmp_path, capsys):
    key, other, file = (str(tmp_path / name) for name in ("my key.pem", "other.pem", "s.json"))
    for path in (key, other):
        start(HOSTS / "make-key.sh", path).finish()
    web = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start(HOSTS / "scheduler.sh", key, "127.0.0.1", "--port", port, "--scheduler-file", file, *web)
    size = ["--nworkers", 1, "--nthreads", 1, "--no-nanny"]
    start(HOSTS / "worker.sh", key, "--scheduler-file", file, "--host", "127.0.0.1", *size)
    wait_until((tmp_path / "s.json").exists, "the scheduler")
    store = tmp_path / "model.zarr"
    fit = ["fit", *fit_arguments(data, store), "--workers", "1"]

    assert main([*fit, "--scheduler-file", file]) == 1
    address = ["--scheduler", f"tls://127.0.0.1:{port}"]
    assert main([*fit, *address, "--tls-ca-file", other, "--tls-cert", other]) == 1
    assert capsys.readouterr().err.count("qmdask: error: Cannot connect") == 2
    assert not store.exists()

    assert main([*fit, "--scheduler-file", file, "--tls-ca-file", key, "--tls-cert", key]) == 0
    assert_same_model(store, expected)
