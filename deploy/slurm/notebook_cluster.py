"""Workers from Slurm for a notebook. Copy this beside the notebook, on shared storage.

from notebook_cluster import connect

client = connect(jobs=4, queue="compute", interface="ib0")
model = qmdask.fit("snapshots.zarr", r=20, store="model.zarr")
client.shutdown()
"""

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client


def connect(jobs: int, **options) -> Client:
    """Submit ``jobs`` batch jobs of workers. ``options`` go to `SLURMCluster`."""
    defaults = {
        # Each job has four workers, each with four threads and 8 GiB.
        "cores": 16,
        "processes": 4,
        "memory": "32GiB",
        "walltime": "01:00:00",
        "job_script_prologue": [
            "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1",
            "export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False",  # it can hang Python 3.11
        ],
        # A key for this cluster alone. Without one, any user could run code through it.
        "security": True,
        "shared_temp_directory": ".",
        "scheduler_options": {"dashboard_address": "127.0.0.1:0"},
        "worker_extra_args": ["--dashboard-address", "127.0.0.1:0"],
    }
    with dask.config.set({"distributed.worker.profile.enabled": False}):
        cluster = SLURMCluster(**defaults | options)
    cluster.scale(jobs=jobs)
    return Client(cluster)
