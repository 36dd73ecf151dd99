"""pyLowOrder and Heat under MPI, where they are installed, at a size that they can hold.

Each rank reads its rows of the synthetic channel. The peers centre them and make the SVD with U,
which is only the first step of a fit. qmdask makes a whole fit, and writes the model.
"""

import resource
import shutil
import subprocess
import sys
import time
from importlib.util import find_spec

import numpy as np
import zarr
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from benchmarks.harness import GIB, Table, evict

PEERS = {"pyLOM": "pyLowOrder's POD", "heat": "Heat's SVD"}


def pylom_svd(rows):
    import pyLOM

    return pyLOM.POD.run(rows, remove_mean=True)[1]


def heat_svd(rows):
    import heat
    import torch

    torch.set_num_threads(1)
    rows -= rows.mean(axis=1, keepdims=True)
    return heat.linalg.svd(heat.array(torch.from_numpy(rows), is_split=0, copy=False))[1].numpy()


def rank_main(package, path):
    """What each rank runs. The first prints the seconds, all ranks' peak memory, and σ."""
    from mpi4py import MPI

    __import__(package)
    world, array = MPI.COMM_WORLD, zarr.open_array(path, mode="r")
    own = np.array_split(np.arange(array.shape[0]), world.size)[world.rank]
    world.Barrier()
    start = time.perf_counter()
    with threadpool_limits(1):
        rows = array[own[0] : own[-1] + 1].reshape(-1, array.shape[-1])
        values = {"pyLOM": pylom_svd, "heat": heat_svd}[package](rows)
    peak = world.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if world.rank == 0:
        print(time.perf_counter() - start, peak, *values)


def run(bench):
    import qmdask as qm
    from benchmarks.channel import GAMMA, R
    from benchmarks.whole_fit import timed_fit

    installed = [package for package in PEERS if find_spec(package)]
    if not (installed and shutil.which("mpiexec")):
        print("Not run: it needs mpiexec, and pyLowOrder or Heat.")
        return
    bench.require_disk(4e9)
    data, store = bench.folder / "data", bench.folder / "model.zarr"
    shape = (64 if bench.full else 8, 192, 32)
    qm.datasets.synthetic_channel(shape=shape).write(data, splits="train")
    ours = timed_fit(data / "train", store, R, GAMMA)
    values = qm.load(store).singular_values

    header = "time", "peak memory", "time ÷ qmdask's", "largest relative difference in σ"
    table = Table(f"{np.prod(shape):,} × 600, {CPU_COUNT} ranks", *header)
    table.row(f"qmdask's whole fit, r = {R}", *ours.cells, "1.00", "")
    for package in installed:
        evict(data)
        command = (
            "mpiexec",
            "-n",
            CPU_COUNT,
            sys.executable,
            "-m",
            __name__,
            package,
            data / "train/u",
        )
        printed = subprocess.check_output([*map(str, command)]).splitlines()[-1]
        seconds, peak, *theirs = map(float, printed.split())
        difference = np.abs(theirs[: len(values)] / values - 1).max()
        cells = f"{seconds:.1f} s", f"{peak / GIB:.2f} GiB", f"{seconds / ours.seconds:.2f}"
        table.row(PEERS[package], *cells, f"{difference:.0e}")


if __name__ == "__main__":
    rank_main(*sys.argv[1:])
