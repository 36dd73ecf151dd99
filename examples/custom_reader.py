"""Fit files in a format of your own, here a solver's raw binary dumps, through ``reader=``.

A reader takes the path of one step and returns its fields. qmdask finds the steps, puts them in
order and calls the reader on its workers. This script writes a small synthetic run first, so it
works anywhere: python examples/custom_reader.py
"""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import qmdask as qm

X, Y = np.linspace(0, 2, 80), np.linspace(0, 1, 10)
TIMES = np.arange(1, 121) / 20


def read_dump(path):
    """A dump holds the time, then u and p on the grid. With labels, the plots know the axes.

    Views of a memory map tell qmdask where the values lie, so it needs no copy of the run.
    """
    time, fields = np.split(np.memmap(path, "<f8", "r"), [1])
    u, p = fields.reshape(2, len(Y), len(X))
    return xr.Dataset(
        {"u": (("y", "x"), u, {"units": "m/s"}), "p": (("y", "x"), p, {"units": "Pa"})},
        {"x": X, "y": Y, "time": time[0]},
    )


def synthetic_fields(time):
    """A pulse that travels along the grid."""
    pulse = np.outer(1 + Y, np.exp(-(((X - 0.4 - time / 5) / 0.1) ** 2)))
    return np.array([10 * pulse, 300 * pulse**2])


def write_synthetic_run(folder):
    for step, time in enumerate(TIMES):
        np.append(time, synthetic_fields(time)).astype("<f8").tofile(
            Path(folder, f"dump{step}.bin")
        )


def main():
    with tempfile.TemporaryDirectory() as folder:
        write_synthetic_run(folder)
        snapshots = qm.open_snapshots(f"{folder}/dump*.bin", reader=read_dump)
        print(snapshots)

        train, validation, test = snapshots.split()
        model = qm.fit(train, r=8, validation=validation)
        print(f"test error {model.relative_error(test):.1e}")
        print(model.decode_fields(model.encode(test)))


if __name__ == "__main__":
    main()
