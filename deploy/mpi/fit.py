"""Runs `qmdask fit` on the ranks of an MPI job. It needs the extra "mpi".

    mpirun -n 10 --map-by slot:PE=4 python fit.py --threads 4 --memory 8GiB \
        snapshots.zarr -r 20 -o model.zarr

Rank 0 is the scheduler, rank 1 the client, and every other rank a worker.
"""

import argparse
import logging
import os
import sys

parser = argparse.ArgumentParser(epilog="All else goes to `qmdask fit`.", allow_abbrev=False)
parser.add_argument("--threads", type=int, required=True, help="the cores of each rank")
parser.add_argument("--memory", required=True, help="the memory of each rank, such as 8GiB")
parser.add_argument("--interface", help="the fast network, such as ib0")
options, arguments = parser.parse_known_args()

# Read when the libraries load. The BLAS threads are for the client's SVD: on workers qmdask
# holds BLAS to one thread a task.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ[f"{library}_NUM_THREADS"] = str(options.threads)
os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "warning")
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"  # it can hang Python 3.11
for role in ("SCHEDULER", "WORKER"):  # their web servers ask for no key
    os.environ[f"DASK_DISTRIBUTED__{role}__HTTP__ROUTES"] = "[]"


def launch() -> int:
    import dask
    from dask_mpi import initialize
    from distributed import Client, Security
    from mpi4py import MPI

    from qmdask.cli import main

    # Without a key, any user of the cluster could run code through the scheduler.
    world = MPI.COMM_WORLD
    key = world.bcast(Security.temporary() if world.rank == 0 else None)
    pair = {"cert": key.tls_client_cert, "key": key.tls_client_key}
    tls = {"ca-file": key.tls_ca_file, "scheduler": pair, "worker": pair, "client": pair}
    comm = {"distributed": {"comm": {"tls": tls, "require-encryption": True}}}
    dask.config.update(dask.config.config, comm)

    is_client = initialize(
        interface=options.interface,
        protocol="tls",
        nthreads=options.threads,
        memory_limit=options.memory,
        dashboard=False,
        dashboard_address="127.0.0.1:0",
        worker_options={"dashboard_address": "127.0.0.1:0"},
        exit=False,
    )
    if not is_client:
        return 0
    client = Client()
    try:
        client.wait_for_workers(world.size - 2, timeout=600)
        return main(["fit", *arguments])
    finally:
        client.run(logging.disable, on_error="ignore")  # workers would report the end as a fault
        client.shutdown()


sys.exit(launch())
