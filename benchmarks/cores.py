"""How well each job could use many cores, from files in memory. Linux only.

The serial share and the GIL's share show on any machine. The speed-ups need one with many cores.
"""

import shutil
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import dask
import numpy as np
from dask.system import CPU_COUNT

import qmdask as qm
from benchmarks import channel, shapes
from benchmarks.harness import Table, cluster, measure

THREADS, RATE = 16, 500  # that a job is given, and samples a second
JOB = "import sys; from benchmarks.cores import timed; print(timed(*sys.argv[1:], 1)[2])"


def _fit(folder, **options):
    qm.fit(folder / "data/train", r=channel.R, store=folder / "out.zarr", **options)


def _decode(folder):
    channel.decode(folder / "model.zarr", np.load(folder / "z.npy"))


def _write(folder):
    qm.load(folder / "model.zarr").write_fields(
        np.load(folder / "z.npy")[:, :150], folder / "out.zarr"
    )


JOBS = {
    "the channel's default fit": _fit,
    "its compact fit": partial(_fit, compact=True),
    "encoding": lambda folder: qm.load(folder / "model.zarr").encode(folder / "data/test"),
    "the error": lambda folder: qm.load(folder / "model.zarr").relative_error(folder / "data/test"),
    "decoding": _decode,
    "writing 150 fields": _write,
    "Burgers on a square": lambda folder: qm.fit(np.load(folder / "study.npy", "r"), r=17),
    "the wave": lambda folder: qm.fit(folder / "wave/train", r=20),
    "the wave, refined": lambda folder: qm.fit(folder / "wave/train", r=20, method="refined"),
}


def timed(name, folder, threads, workers=0):
    """The clock at a job's start and end, and the CPU seconds of this process in between."""
    import qmdask.fitting  # noqa: F401

    shutil.rmtree(Path(folder, "out.zarr"), ignore_errors=True)
    with cluster(workers, threads) if workers else dask.config.set(num_workers=threads):
        start, used = time.monotonic(), time.process_time()
        JOBS[name](Path(folder))
        return start, time.monotonic(), time.process_time() - used


def serial_share(name, folder):
    """The time in which no two of the job's threads could run, as a share of its CPU time.

    The system counts the threads that are ready, whether or not it has cores for them. One that
    waits for the GIL is not ready.
    """
    samples, done = [], threading.Event()

    def sample():
        while not done.wait(1 / RATE):
            ready = int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0])
            samples.append((time.monotonic(), ready - 1))  # less this thread

    (sampler := threading.Thread(target=sample)).start()
    try:
        start, end, used = measure(timed, name, folder, THREADS).value
    finally:
        done.set()
        sampler.join()
    clock, ready = np.transpose(samples)
    alone = (start < clock) & (clock < end) & (ready <= 1)
    return np.diff(clock)[alone[1:]].sum() / used, used


def gil_shares(name, folder):
    """The shares of a job's CPU time in which its passes, and its small matrices, hold the GIL.

    py-spy samples the job on one thread, so that it has a core to itself.
    """
    spy = [shutil.which("py-spy"), "record", "--gil", "--nonblocking", "-f", "raw", "-r", str(RATE)]
    command = [*spy, "-o", folder / "stacks", "--", sys.executable, "-c", JOB, name, folder]
    lines = subprocess.run(command, capture_output=True, text=True).stdout.splitlines()
    used = float(next(line for line in lines if line[:1].isdigit()))
    held = [0, 0]
    for line in (folder / "stacks").read_text().splitlines():
        stack, _, count = line.rpartition(" ")
        if "_find_and_load" in stack:  # an import
            continue
        is_solve = "core/solve" in stack or "base/cores" in stack
        if is_solve or "concurrent/futures/thread" in stack or "dask/local" in stack:
            held[is_solve] += int(count) / RATE / used
    return held


def run(bench):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as name:
        folder = Path(name)
        shape = (384 if CPU_COUNT >= THREADS else 128, 192, 32) if bench.full else (100, 48, 32)
        qm.datasets.synthetic_channel(shape=shape).write(folder / "data", splits=["train", "test"])
        qm.datasets.advecting_wave().write(folder / "wave", splits="train")
        model = qm.fit(folder / "data/train", r=channel.R, store=folder / "model.zarr")
        np.save(folder / "z.npy", model.encode(folder / "data/test"))
        shapes.write_study(folder / "study.npy", 100 if bench.full else 40)
        print(f"The channel has {np.prod(shape):,} rows.")

        table = Table("job", "CPU time", "serial share", "GIL in the passes", "GIL in the solve")
        for job in JOBS:
            share, used = serial_share(job, folder)
            held = (
                [f"{one:.1%}" for one in gil_shares(job, folder)] if shutil.which("py-spy") else []
            )
            table.row(job, f"{used:.1f} s", f"{share:.1%}", *(held or ["needs py-spy"] * 2))
        if CPU_COUNT >= THREADS:
            _speed_ups(folder)


def _speed_ups(folder):
    layouts = {"16 threads": (16, 0), "4 workers": (4, 4), "16 workers": (1, 16)}
    table = Table("job", "2 threads", *(f"that ÷ {name}" for name in layouts), "busy cores")
    for job in JOBS:
        runs = [measure(timed, job, folder, *one).value for one in [(2, 0), *layouts.values()]]
        two, *others = (end - start for start, end, _ in runs)
        ratios = (f"{two / one:.1f}" for one in others)
        table.row(job, f"{two:.1f} s", *ratios, f"{runs[1][2] / others[0]:.1f}")
