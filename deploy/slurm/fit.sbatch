#!/bin/bash
# Runs `qmdask fit` across a Slurm allocation. From a folder on shared storage, with qmdask and its
# extra "jobqueue" in the active Python environment:
#
#     sbatch --mem-per-cpu=2G [SBATCH OPTIONS] fit.sbatch snapshots.zarr -r 20 -o model.zarr
#
# Task 0 is the scheduler, task 1 the client, and every other task a worker. Set QMDASK_INTERFACE
# to the fast network, such as ib0. Near its time limit the job requeues itself, and then resumes.
# The script asks for no memory itself, since sbatch would then refuse --mem.
#
#SBATCH --job-name=qmdask
#SBATCH --ntasks=10
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# For the client's small SVD. On workers qmdask holds BLAS to one thread a task.
cores=$SLURM_CPUS_PER_TASK
export OMP_NUM_THREADS=$cores OPENBLAS_NUM_THREADS=$cores MKL_NUM_THREADS=$cores
export DASK_LOGGING__DISTRIBUTED=${DASK_LOGGING__DISTRIBUTED:-warning}
export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False # it can hang or crash Python 3.11
# Dask's web servers ask for no key, so they get nothing to serve.
export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES="[]" DASK_DISTRIBUTED__WORKER__HTTP__ROUTES="[]"

# A new folder for each attempt: a requeued job keeps its id, and would find the old address.
private=$(mktemp -d "$PWD/.qmdask-$SLURM_JOB_ID-XXXXXX")
trap 'rm -rf "$private"' EXIT

# Without a key, any user of the cluster could run code through the scheduler.
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 -subj /CN=qmdask \
    -keyout "$private/key.pem" -out "$private/cert.pem" 2> >(grep -v '^[-.+*]*$' >&2)

launcher=$(cat <<'PYTHON'
import logging
import os
import sys

from dask_jobqueue.slurm import SLURMRunner
from distributed import Client, Security

from qmdask.cli import main

private, *arguments = sys.argv[1:]
cores = int(os.environ["SLURM_CPUS_PER_TASK"])
cores_on_node = int(os.environ["SLURM_CPUS_ON_NODE"])
whole_node = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
if megabytes := int(os.getenv("SLURM_MEM_PER_NODE", 0)):  # --mem, which a node's tasks share
    memory = megabytes * 2**20 * cores // cores_on_node
elif megabytes := int(os.getenv("SLURM_MEM_PER_CPU", 0)):
    memory = megabytes * 2**20 * cores
elif "SLURM_MEM_PER_NODE" in os.environ:  # --mem=0, which is all that the node has
    memory = whole_node * cores // cores_on_node
else:  # the site does not count memory, and other jobs may have the node's other cores
    memory = whole_node * cores // max(os.cpu_count(), cores_on_node)

keys = {"tls_ca_file": f"{private}/cert.pem"}
for role in ("scheduler", "worker", "client"):
    keys |= {f"tls_{role}_cert": f"{private}/cert.pem", f"tls_{role}_key": f"{private}/key.pem"}
security = Security(require_encryption=True, **keys)
network = {
    "protocol": "tls",
    "security": security,
    "interface": os.getenv("QMDASK_INTERFACE"),
    "dashboard_address": "127.0.0.1:0",
}

runner = SLURMRunner(  # returns on the client alone
    scheduler_file=f"{private}/scheduler.json".replace("{", "{{").replace("}", "}}"),
    scheduler_options={**network, "dashboard": False},
    worker_class="distributed.Nanny",  # restarts a worker that dies
    worker_options={**network, "nthreads": cores, "memory_limit": memory},
)
client = Client(runner.scheduler_address, security=security)
client.wait_for_workers(runner.n_workers, timeout=600)
try:
    status = main(["fit", *arguments])
except SystemExit as usage:
    status = usage.code
sys.stdout.flush()
if status < 128:  # after a signal, Slurm is stopping the other tasks already
    client.run(logging.disable, on_error="ignore")  # workers would report the end as a fault
    client.shutdown()
os._exit(status)  # the runner's own way out does not speak TLS
PYTHON
)

requeue() {
    if ((${SLURM_RESTART_COUNT:-0} < 10)); then scontrol requeue "$SLURM_JOB_ID"; fi
}
trap requeue USR1

# In the background, because bash runs no trap while it waits for a foreground command.
srun --cpus-per-task="$cores" --kill-on-bad-exit python -c "$launcher" "$private" "$@" &
step=$!
until wait "$step"; do
    status=$?
    kill -0 "$step" 2>/dev/null || exit "$status"
done
