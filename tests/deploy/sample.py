"""A small synthetic fit of many blocks, and processes to run it in."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
import zarr

import qmdask

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
BLOCKS, BLOCK_ROWS, SNAPSHOTS = 48, 256, 64
BLOCK_SIZE = str(8 * BLOCK_ROWS * SNAPSHOTS)
PATIENCE = 150  # seconds; only a hang should reach it

ENVIRONMENT = {
    "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    "DASK_QMDASK__BLOCK_SIZE": BLOCK_SIZE,
    "OPENBLAS_NUM_THREADS": "1",
}


def write_pulse(store, blocks=BLOCKS, **options):
    """A travelling pulse, with one chunk for each block."""
    x, t = np.linspace(0, 1, blocks * BLOCK_ROWS)[:, None], np.linspace(0, 1, SNAPSHOTS)
    values = np.exp(-(((x - 0.2 - 0.5 * t**1.3) / 0.05) ** 2))
    zarr.create_array(store, data=values, chunks=(BLOCK_ROWS, SNAPSHOTS), **options)


def fit_arguments(data, store, r=4):
    return [str(data), "-r", str(r), "--output", str(store)]


def contents(store, **options):
    model = qmdask.load(store, **options)
    names = ("basis", "weights", "mean", "indices", "gamma", "singular_values")
    return {name: np.asarray(getattr(model, name)) for name in names}


def assert_same_model(store, expected, **options):
    """To the bit."""
    np.testing.assert_equal(contents(store, **options), expected)


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return found


class Process(subprocess.Popen):
    """A command in a session of its own, with its output in a file."""

    def __init__(self, command, log, env=None, **options):
        self.log = log
        with log.open("w") as file:
            super().__init__(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
                env=os.environ | ENVIRONMENT | (env or {}),
                start_new_session=True,
                **options,
            )

    @property
    def output(self):
        return self.log.read_text("utf-8")

    def finish(self, status=0):
        assert self.wait(PATIENCE) == status, self.output
        return self.output

    def destroy(self):
        """Kill it with all its descendants."""
        if self.poll() is None:
            for process in [*psutil.Process(self.pid).children(recursive=True), self]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self.wait()


class Processes(ExitStack):
    """Starts commands in a folder, and leaves none of them running."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.count = folder, 0

    def __call__(self, *command, env=None):
        self.count += 1
        process = Process(command, self.folder / f"{self.count}.log", env, cwd=self.folder)
        self.callback(process.destroy)
        return process
