"""Fit files in a format of your own, here OpenFOAM's text fields, through ``reader=``.

A reader takes the path of one step and returns its fields. qmdask finds the steps, puts them in
numeric order and calls the reader on its workers. This script writes a small synthetic case
first, so it runs anywhere: python examples/custom_reader.py
"""

import re
import tempfile
from pathlib import Path

import numpy as np

import qmdask as qm

CELLS = np.linspace(0, 1, 400)
TIMES = np.arange(1, 121) / 20


def read_time_folder(path):
    """The cell values in one time folder of a case: U (cells, 3) and p (cells,)."""
    return {name: read_internal_field(Path(path, name)) for name in ("U", "p")}


def read_internal_field(path):
    """A nonuniform field of scalars or vectors, written with ``writeFormat ascii``."""
    pattern = r"internalField\s+nonuniform\s+List<(\w+)>\s*(\d+)\s*\((.*?)\)\s*;"
    match = re.search(pattern, path.read_text(), re.DOTALL)
    if match is None:
        raise ValueError(f"{path.name} has no nonuniform internalField")
    kind, count, body = match.groups()
    values = np.array(body.replace("(", " ").replace(")", " ").split(), float)
    return values.reshape(int(count) if kind == "scalar" else (int(count), -1))


def synthetic_fields(time):
    """A pulse that travels through the cells."""
    pulse = np.exp(-(((CELLS - 0.2 - time / 10) / 0.04) ** 2))
    return {"U": np.outer(pulse, [10.0, 1.0, 0.0]), "p": 300 * pulse**2}


def write_synthetic_case(case):
    for time in TIMES:
        folder = Path(case, f"{time:g}")
        folder.mkdir()
        for name, values in synthetic_fields(time).items():
            kind, line = (
                ("scalar", "{:.10g}") if name == "p" else ("vector", "({:.10g} {:.10g} {:.10g})")
            )
            body = "\n".join(line.format(*np.atleast_1d(cell)) for cell in values)
            field = f"internalField nonuniform List<{kind}>\n{len(values)}\n(\n{body}\n)\n;\n"
            (folder / name).write_text(field)


def main():
    with tempfile.TemporaryDirectory() as case:
        write_synthetic_case(case)
        # The pattern passes over a real case's constant/ and system/ folders.
        snapshots = qm.open_snapshots(f"{case}/[0-9]*", reader=read_time_folder)
        print(snapshots)

        train, validation, test = snapshots.split()
        model = qm.fit(train, r=8, validation=validation, scale="std")
        print(f"test error {model.relative_error(test):.1e}")
        print(model.decode_fields(model.encode(test)))


if __name__ == "__main__":
    main()
