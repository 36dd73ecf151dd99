"""The shell scripts, with stand-ins for the commands that they start."""

import os
import shutil
import subprocess
from types import SimpleNamespace

import pytest

from tests.deploy.sample import DEPLOY, ROOT

AWKWARD = ["my runs/a b.zarr", "$(touch ran)", "it's *", '"; touch ran; "', ""]
SCRIPTS = [*sorted(DEPLOY.rglob("*.sh")), DEPLOY / "slurm/fit.sbatch", ROOT / "tests/cluster/run"]


@pytest.fixture
def run(tmp_path):
    """Runs a script, and returns the words that it gave to srun or dask."""
    folder = tmp_path / "my {jobs} folder"
    folder.mkdir()
    for name in ("srun", "dask"):
        (tmp_path / name).write_text('#!/bin/sh\nprintf "%s\\0" "$@"\nexit 3\n')
        (tmp_path / name).chmod(0o755)
    slurm = {"SLURM_CPUS_PER_TASK": "2", "SLURM_JOB_ID": "7"}
    env = os.environ | slurm | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}

    def run(script, *words):
        command = ["bash", DEPLOY / script, *words]
        done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (3, "")
        assert not list(folder.iterdir())
        return done.stdout.split("\0")[:-1]

    return run


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_syntax(script):
    shell = script.read_text("utf-8").splitlines()[0].removeprefix("#!")
    assert subprocess.run([shell, "-n", script]).returncode == 0


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_sbatch_script_passes_words_on_as_they_are(run):
    words = run("slurm/fit.sbatch", *AWKWARD)
    *srun, launcher, private = words[: -len(AWKWARD)]
    assert words[-len(AWKWARD) :] == AWKWARD
    assert "--cpus-per-task=2" in srun
    assert "/my {jobs} folder/.qmdask-7-" in private
    compile(launcher, "launcher", "exec")


@pytest.mark.parametrize("script", ["hosts/scheduler.sh", "hosts/worker.sh"])
def test_the_hosts_scripts_pass_words_on_as_they_are(run, script):
    words = run(script, "my key.pem", "node1", *AWKWARD)
    assert words[-len(AWKWARD) :] == AWKWARD
    assert words[words.index("--tls-cert") + 1] == "my key.pem"


@pytest.mark.parametrize(
    ("given", "gibibytes"),
    [
        ({"SLURM_MEM_PER_NODE": "0"}, 32),  # the job's 16 cores have all of the node
        ({"SLURM_MEM_PER_NODE": "65536"}, 16),
        ({"SLURM_MEM_PER_CPU": "2048"}, 8),
        ({}, 8),  # other jobs have the other 48 cores
    ],
)
def test_a_slurm_worker_takes_its_share_of_a_node(given, gibibytes):
    environ = {"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "16", **given}
    sizes = {"SC_PHYS_PAGES": 2**25, "SC_PAGE_SIZE": 4096}
    node = SimpleNamespace(
        environ=environ, getenv=environ.get, sysconf=sizes.get, cpu_count=lambda: 64
    )
    script = (DEPLOY / "slurm" / "fit.sbatch").read_text("utf-8")
    exec(script[script.index("cores = int(") : script.index("keys = {")], found := {"os": node})
    assert found["memory"] == gibibytes * 2**30
