"""Reads the bytes of local files straight into arrays."""

import os

import numpy as np

from qmdask.base.arrays import Array


def read_into(out: Array, path: str, offset: int) -> os.stat_result:
    """Fill a C-contiguous array from ``offset`` on, and return the file's status after that.

    Raises:
        EOFError: the file is too short.
    """
    with open(path, "rb") as file:
        file.seek(offset)
        if file.readinto(out.reshape(-1).view(np.uint8).data) != out.nbytes:
            raise EOFError("the file ends before its data does")
        return os.fstat(file.fileno())
