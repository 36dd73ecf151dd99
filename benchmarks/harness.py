"""Times a job in a process of its own, and measures the machine's raw rates. Linux only."""

import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from dask.system import CPU_COUNT

from qmdask.base import buffers
from qmdask.base.blas import one_blas_thread

GIB = 2**30


@dataclass(frozen=True)
class Bench:
    """A temporary folder, the size, and folders of plots, of public files and of a channel."""

    folder: Path
    full: bool
    out: Path
    data: Path | None = None
    channel: Path | None = None

    def require_disk(self, full_size_bytes):
        if self.full and shutil.disk_usage(self.folder).free < full_size_bytes:
            raise SystemExit(f"This needs {full_size_bytes / 1e9:.0f} GB free in {self.folder}.")


@dataclass(frozen=True)
class Result:
    """``peak`` adds up each process's own highest resident memory, so it is an upper bound."""

    seconds: float
    peak: int
    value: Any

    @property
    def cells(self):
        return f"{self.seconds:.1f} s", f"{self.peak / GIB:.2f} GiB"


def measure(
    job: Callable, *args, workers=0, cores=None, cold=(), imports=(), matrix=None
) -> Result:
    """Run ``job(*args)`` in a new process. Imports and a cluster's start-up are not timed.

    Args:
        workers: one-thread worker processes to run it on, or 0 for threads.
        cores: how many cores all of its processes may use.
        cold: paths that are dropped from the page cache first.
        imports: further modules to import before the clock starts.
        matrix: an .npy file that is loaded before that too, and becomes the first argument.
    """
    os.sync()
    for path in cold:
        evict(path)
    peaks = {}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        root = psutil.Process(pool.submit(os.getpid).result())
        future = pool.submit(_timed, job, args, workers, cores, imports, matrix)
        while True:
            finished = wait([future], timeout=0.5).done
            for process in (root, *root.children(recursive=True)):
                with suppress(OSError, TypeError):  # it has just ended
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peaks[process.pid] = 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])
            if finished:
                seconds, value = future.result()
                return Result(seconds, sum(peaks.values()), value)


def alternate(*jobs, repeats=3):
    """The median `Result` of each job, when they take turns and so meet the same disk."""
    runs = [[job() for job in jobs] for _ in range(repeats)]
    return [
        sorted(own, key=lambda one: one.seconds)[repeats // 2] for own in zip(*runs, strict=True)
    ]


def _timed(job, args, workers, cores, imports, matrix):
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    _import_libraries(*imports)
    args = (np.load(matrix), *args) if matrix else args
    with cluster(workers) if workers else nullcontext():
        start = time.perf_counter()
        value = job(*args)
        seconds = time.perf_counter() - start
        time.sleep(0.6 * bool(workers))  # lets the workers' memory be read once more
    return seconds, value


def _import_libraries(*more):
    for name in ("distributed", "qmdask.fitting", *more):
        import_module(name)


@contextmanager
def cluster(workers, threads=1):
    import dask
    from distributed import Client

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        Client(n_workers=workers, threads_per_worker=threads, security=True, **loopback) as client,
    ):
        client.run(_import_libraries)
        yield client


def files_in(path):
    return sorted(file for file in Path(path).rglob("*") if file.is_file())


def size_of(path):
    return sum(file.stat().st_size for file in files_in(path))


def evict(path):
    for file in files_in(path):
        with file.open("rb") as handle:
            os.posix_fadvise(handle.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def gemm_rate():
    """The best flops a second of all cores, each multiplying matrices of its own."""
    a = np.ones((2000, 2000))

    def multiply(_):
        with one_blas_thread():  # some libraries keep a limit for each thread
            a @ a

    with ThreadPoolExecutor(CPU_COUNT) as pool:
        times = timeit.repeat(lambda: list(pool.map(multiply, range(CPU_COUNT))), number=1)
    return CPU_COUNT * 2 * 2000**3 / min(times)


def plain_read(direct, *paths):
    """The seconds that it takes to read every file, two threads a core, doing nothing with it."""

    def read(files):
        buffer = buffers.empty([8 * 2**20], np.uint8)
        for file in files:
            descriptor = os.open(file, os.O_RDONLY | direct * os.O_DIRECT)
            while os.readv(descriptor, [buffer]) == len(buffer):
                pass
            os.close(descriptor)

    return _shared_out(read, [file for path in paths for file in files_in(path)])


def plain_write(direct, folder, nbytes):
    """The seconds that it takes to write so many bytes as plain files, and to sync them."""
    piece = buffers.empty([8 * 2**20], np.uint8)
    piece[:] = np.random.default_rng(0).integers(256, size=len(piece))

    def write(files):
        for file in files:
            descriptor = os.open(file, os.O_WRONLY | os.O_CREAT | direct * os.O_DIRECT)
            os.write(descriptor, piece)
            os.fsync(descriptor)
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(descriptor)

    with tempfile.TemporaryDirectory(dir=folder) as target:
        return _shared_out(write, [f"{target}/{i}" for i in range(round(nbytes / len(piece)))])


def _shared_out(job, files, threads=2 * CPU_COUNT):
    start = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(job, [files[i::threads] for i in range(threads)]))
    return time.perf_counter() - start


def cold_read(*paths):
    return _faster(plain_read, *paths, cold=paths)


def synced_write(folder, nbytes):
    return _faster(plain_write, folder, nbytes)


def _faster(job, *args, cold=()):
    """The lesser time with and without the page cache. Raw rates are measured as jobs are."""
    times = [measure(job, False, *args, cold=cold).value]
    with suppress(OSError):  # the file system has no direct I/O
        times.append(measure(job, True, *args, cold=cold).value)
    return min(times)


def hardware():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = psutil.virtual_memory().total / GIB
    return f"{CPU_COUNT} cores ({model[1] if model else 'unknown'}) with {memory:.0f} GiB"


class Table:
    """A Markdown table whose rows appear as they are measured."""

    def __init__(self, *header):
        print()
        self.row(*header)
        self.row(*["---"] * len(header))

    def row(self, *cells):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def release_source(bench, commit):
    """The folder of an earlier release's package, from the git history. None without that."""
    root = Path(__file__).resolve().parents[1]
    archive = subprocess.run(["git", "archive", commit, "src"], cwd=root, capture_output=True)
    if archive.returncode:
        print(f"Not run: it needs a clone that has the commit {commit}.")
        return None
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=bench.folder, check=True)
    return bench.folder / "src"


def run_script(source, script, *args):
    """The numbers that a script prints, with qmdask from the folder ``source`` if given."""
    env = {**os.environ, "PYTHONPATH": str(source)} if source else None
    command = [sys.executable, "-c", script, *map(str, args)]
    return tuple(map(float, subprocess.check_output(command, env=env).split()))
