"""Finished pieces of an unfinished job, one .npz file each."""

import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qmdask.arrays import Array
from qmdask.errors import StoreError
from qmdask.location import Location


@dataclass(frozen=True)
class CheckpointFolder:
    """Each file is written whole or not at all, and carries the zip format's checksums."""

    location: Location

    def names(self) -> set[str]:
        return {name[:-4] for name in self.location.names() if name.endswith(".npz")}

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
        (self.location / f"{name}.npz").write(buffer.getvalue())

    def load(self, name: str) -> dict[str, Array]:
        file = self.location / f"{name}.npz"
        try:
            with np.load(io.BytesIO(file.read()), allow_pickle=False) as arrays:
                return dict(arrays)
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile) as error:
            file.remove()
            raise StoreError(
                f"The checkpoint {file} was damaged, or removed by another job. Run the same "
                "command again to compute that part anew."
            ) from error
