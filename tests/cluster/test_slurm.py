"""deploy/slurm under a real Slurm of two nodes, which share one machine and its network."""

import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from distributed import Client, Security

from tests.cluster.faults import PASS_2
from tests.deploy.sample import DEPLOY, Processes, assert_same_model, fit_arguments, wait_until

pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, ["slurmctld", "slurmd", "sbatch", "munged", "openssl"])),
    reason="needs slurmctld, slurmd, slurm-client, munge and openssl",
)

# A requeued job waits for its old credential to expire, hence cred_expire.
CONFIGURATION = """
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=/run/munge.socket,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation=/run/slurm-state
SlurmdSpoolDir=/run/slurm-spool-%n
SlurmdPidFile=/run/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
SlurmdTimeout=10
ReturnToService=2
NodeName=DEFAULT CPUs=4 RealMemory=16000
NodeName=first NodeHostname=localhost NodeAddr=127.0.0.1 Port=6821
NodeName=second NodeHostname=localhost NodeAddr=127.0.0.1 Port=6822
PartitionName=main Nodes=first,second Default=YES State=UP
"""


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()


@pytest.fixture(scope="module", autouse=True)
def nodes(tmp_path_factory):
    """The process of each node, which ends with all that runs there."""
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(CONFIGURATION)
    Path("/run/munge.key").touch(mode=0o600)
    Path("/run/munge.key").write_bytes(os.urandom(128))
    with Processes(folder) as start, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = [f"--{name}-file=/run/munge.{name}" for name in ("key", "pid", "seed")]
        start("munged", "--foreground", "--socket=/run/munge.socket", *files)
        wait_until(Path("/run/munge.socket").exists, "munge")
        start("slurmctld", "-D")
        apart = "unshare", "--pid", "--fork", "--mount-proc", "--kill-child"
        found = {"first": start("slurmd", "-D", "-N", "first")}
        found["second"] = start(*apart, "slurmd", "-D", "-N", "second")
        wait_until(lambda: output_of("sinfo", "--noheader", "--format=%t") == "idle", "the nodes")
        yield found


class Job:
    """The shipped script, made small by sbatch's flags alone."""

    def __init__(
        self, start, tasks, arguments, env=None, more=("--mem-per-cpu=2G", "--nodelist=first")
    ):
        flags = ["--parsable", f"--ntasks={tasks}", "--cpus-per-task=1", *more]
        env = {"QMDASK_INTERFACE": "lo", **(env or {})}
        submission = start("sbatch", *flags, DEPLOY / "slurm/fit.sbatch", *arguments, env=env)
        self.id = submission.finish().strip()
        self.log = start.folder / f"slurm-{self.id}.out"

    def field(self, name):
        return re.search(rf"\b{name}=(\S+)", output_of("scontrol", "show", "job", self.id))[1]

    def has_ended(self):
        return self.field("JobState") in ("COMPLETED", "FAILED")

    def reach(self, gate):
        wait_until(lambda: gate.held() or self.has_ended(), "the job to reach the gate")
        assert gate.held(), self.log.read_text("utf-8")

    def finish(self, state="COMPLETED"):
        wait_until(self.has_ended, "the job")
        assert self.field("JobState") == state, self.log.read_text("utf-8")
        return self.log.read_text("utf-8")


def test_the_model_is_that_of_a_local_fit(start, gate, data, store, expected):
    gate.close(PASS_2)
    job = Job(start, 4, fit_arguments(data, store), gate.environment)
    job.reach(gate)
    (private,) = start.folder.glob(".qmdask-*")
    assert private.stat().st_mode & 0o077 == 0
    cert, key = str(private / "cert.pem"), str(private / "key.pem")
    security = Security(tls_ca_file=cert, tls_client_cert=cert, tls_client_key=key)
    address = json.loads((private / "scheduler.json").read_text("utf-8"))["address"]
    with Client(address, security=security) as client:
        workers = client.scheduler_info()["workers"]
    assert all(name.startswith("tls://") for name in [address, *workers])
    assert [(w["nthreads"], w["memory_limit"]) for w in workers.values()] == [(1, 2 * 2**30)] * 2
    gate.open()

    log = job.finish()
    assert_same_model(store, expected)
    assert re.search(r"^\d\d:\d\d:\d\d lift: [\d.]+ s$", log, re.MULTILINE)
    assert "Traceback" not in log
    assert b"\r" not in job.log.read_bytes()
    assert not private.exists()


@pytest.mark.parametrize("memory", ["6G", "0"])
def test_memory_may_be_asked_for_by_the_node(start, data, store, expected, memory):
    Job(start, 3, fit_arguments(data, store), more=[f"--mem={memory}"]).finish()
    assert_same_model(store, expected)


def test_near_its_time_limit_the_job_requeues_and_resumes(start, gate, data, store, expected):
    gate.close(PASS_2)
    job = Job(start, 3, fit_arguments(data, store), gate.environment)
    job.reach(gate)
    subprocess.run(["scancel", "--batch", "--signal=USR1", job.id], check=True)
    wait_until(lambda: job.field("JobState") == "PENDING", "the requeue")
    first = gate.held()
    (only_worker,) = wait_until(lambda: gate.held() - first, "the second attempt")
    os.kill(only_worker, signal.SIGKILL)  # so the job ends only if that worker is restarted
    gate.open()

    log = job.finish()
    assert job.field("Restarts") == "1"
    assert "selection: resumed" in log
    assert_same_model(store, expected)
    assert not list(start.folder.glob(".qmdask-*"))


@pytest.mark.parametrize(
    ("flag", "message"), [("--misspelt", "unrecognized"), ("--gamma=-1", "qmdask: error:")]
)
def test_a_failed_fit_fails_the_job(start, data, store, flag, message):
    job = Job(start, 3, [*fit_arguments(data, store), flag])
    assert message in job.finish("FAILED")


NOTEBOOK = """
import sys
import qmdask
from notebook_cluster import connect

client = connect(2, cores=1, processes=1, memory="2GiB", interface="lo")
client.wait_for_workers(2)
qmdask.fit(sys.argv[1], r=4, store=sys.argv[2])
client.shutdown()
"""


def test_a_notebook_gets_its_workers_from_slurm(start, data, store, expected):
    shutil.copy(DEPLOY / "slurm/notebook_cluster.py", start.folder)
    start("python", "-c", NOTEBOOK, data, store).finish()
    assert_same_model(store, expected)
    wait_until(lambda: not output_of("squeue", "--noheader"), "the workers' jobs to end")


def test_a_job_on_two_nodes_outlives_one_of_them(nodes, start, gate, data, store, expected):
    """It comes last, since the node stays down."""
    gate.close(PASS_2)
    size = "--mem-per-cpu=2G", "--nodes=1-2"
    job = Job(start, 4, fit_arguments(data, store), gate.environment, size)
    job.reach(gate)
    assert job.field("NumNodes") == "2"
    nodes["second"].destroy()
    wait_until(lambda: job.field("Restarts") == "1", "the requeue")
    gate.open()

    assert "selection: resumed" in job.finish()
    assert job.field("NodeList") == "first"
    assert_same_model(store, expected)
