"""Makes things happen at a chosen point of a fit, however fast the machine is.

Python's audit hooks report every file operation, so the code under trial runs unchanged. Dask
workers load this file as a preload script.
"""

import os
import re
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

_CHANGES = {"os.mkdir", "os.rename", "os.link", "os.remove", "os.rmdir"}


def watch(callback):
    """Call back with the path, just before each operation on a Zarr store."""

    def hook(event, arguments):
        if event in _CHANGES or (event == "open" and ".zarr" in str(arguments[0])):
            callback(str(arguments[0]))

    sys.addaudithook(hook)


@dataclass(frozen=True)
class Tripwire:
    """The process signals itself ``count`` operations after the first on a matching path."""

    signal: int
    pattern: str
    count: int = 0

    def install(self):
        lock, seen = threading.Lock(), 0

        def step(path):
            nonlocal seen
            with lock:
                if seen or re.search(self.pattern, path):
                    seen += 1
                    if seen == self.count + 1:
                        os.kill(os.getpid(), self.signal)

        watch(step)


@dataclass(frozen=True)
class Journal:
    """Lists the operations of a process in a file."""

    file: Path

    def install(self):
        lines = self.file.open("w", buffering=1)
        watch(lambda path: lines.write(f"{path}\n"))


@dataclass(frozen=True)
class Gate:
    """Holds every thread that comes to a matching path, in any process, until it is opened."""

    folder: Path

    @property
    def environment(self):
        """What makes a Dask worker obey this gate."""
        return {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([__file__]), "GATE": str(self.folder)}

    def close(self, pattern):
        (self.folder / "next").write_text(pattern)
        (self.folder / "next").replace(self.folder / "pattern")

    def open(self):
        self.close("^$")

    def held(self):
        """The ids of the processes that the present pattern has held."""
        pattern = (self.folder / "pattern").read_text("utf-8")
        return {int(f.stem) for f in self.folder.glob("*.held") if f.read_text("utf-8") == pattern}

    def install(self):
        def hold(path):
            noted = None
            while re.search(pattern := (self.folder / "pattern").read_text("utf-8"), path):
                if noted != pattern:
                    (self.folder / f"{os.getpid()}.held").write_text(noted := pattern)
                time.sleep(0.05)

        watch(hold)


def dask_setup(worker):
    Gate(Path(os.environ["GATE"])).install()


# Half of the blocks, so that a pass held there has begun and cannot end.
PASS_1 = r"pulse\.zarr/c/(2[4-9]|[34]\d)/"
PASS_2 = r"/weights/c\.(2[4-9]|[34]\d)\."
