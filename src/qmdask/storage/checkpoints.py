"""Finished pieces of an unfinished job, one .npz file each."""

import io
import json
import zipfile
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qmdask.base.location import Location
from qmdask.base.record import Record
from qmdask.errors import StoreError

_DAMAGED = (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile, NotImplementedError)


@dataclass(frozen=True)
class Checkpoints:
    """A folder of named records. Each is written whole or not at all, with zip's checksums."""

    location: Location

    def names(self) -> set[str]:
        return {name[:-4] for name in self.location.names() if name.endswith(".npz")}

    def get(self, name: str) -> Record | None:
        """The record, or None if it is not there. A damaged one is removed."""
        with suppress(StoreError):
            return self.load(name)
        return None

    def save(self, name: str, record: Record, durable: bool = True) -> None:
        """Unless it is ``durable``, a power cut may leave the record damaged."""
        buffer, attributes = io.BytesIO(), np.array(json.dumps(record.attributes))
        np.savez(buffer, attributes=attributes, **record.arrays)  # type: ignore[arg-type]
        self.location.write_files([(f"{name}.npz", [buffer.getvalue()])], durable)

    def load(self, name: str) -> Record:
        file = self.location / f"{name}.npz"
        try:
            with np.load(io.BytesIO(file.read()), allow_pickle=False) as opened:
                arrays = dict(opened)
            return Record(json.loads(str(arrays.pop("attributes", "{}"))), arrays)
        except _DAMAGED as error:
            if not isinstance(error, FileNotFoundError):
                file.remove()
            raise StoreError(
                f"The checkpoint {file} was damaged, or removed by another job. Run the same "
                "command again to compute that part anew."
            ) from error
