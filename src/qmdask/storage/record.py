"""The subgroup that holds one model or spectrum: attributes, small arrays and tall arrays."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore

from qmdask.arrays import Array, digest
from qmdask.errors import StoreError
from qmdask.location import Location
from qmdask.storage.arrays import Spec, StoredArray

_CHUNK_BYTES = 64 * 2**20
_COLUMN_NAMES = {"basis": "mode", "weights": "feature"}


@dataclass(frozen=True)
class Record:
    """What fits in memory: JSON attributes, and numeric arrays with one axis or more."""

    attributes: Mapping[str, Any]
    arrays: Mapping[str, Array] = field(default_factory=dict)

    def under(self, prefix: str) -> dict[str, Array]:
        """The arrays whose names start with ``prefix``, named without it."""
        return {
            name.removeprefix(prefix): array
            for name, array in self.arrays.items()
            if name.startswith(prefix)
        }


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {prefix + name: array for name, array in arrays.items()}


def create_tall(group: Location, specs: Mapping[str, Spec]) -> dict[str, StoredArray]:
    """Declare the arrays with n rows. Chunks that an earlier attempt wrote are kept."""
    files: dict[str, Buffer] = {}
    store = MemoryStore(files)
    for name, spec in specs.items():
        spec.create(store, name, ("row", _COLUMN_NAMES.get(name, ""))[: len(spec.shape)])
    _write_files(group, files)
    return {name: StoredArray(group / name, spec) for name, spec in specs.items()}


def write_record(group: Location, record: Record, tall: Mapping[str, StoredArray]) -> None:
    """Write the small arrays, then the attributes, which list every array of the group."""
    files: dict[str, Buffer] = {}
    store = MemoryStore(files)
    specs = {name: array.spec for name, array in tall.items()}
    for name, array in record.arrays.items():
        rows = min(len(array), _CHUNK_BYTES * len(array) // max(array.nbytes, 1))
        spec = specs[name] = Spec(array.shape, array.dtype.name, max(rows, 1))
        created = spec.create(store, name, tuple(f"{name}_{i}" for i in range(array.ndim)))
        if array.size:
            created[...] = array
    _write_files(group, files)

    listing = {
        name: {
            "shape": [int(size) for size in spec.shape],
            "dtype": spec.dtype,
            "chunk_rows": int(spec.chunk_rows),
            "tall": name in tall,
        }
        for name, spec in specs.items()
    }
    attributes = {**record.attributes, "arrays": listing}
    attributes["checksum"] = digest(attributes)
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (group / "zarr.json").write(json.dumps(document, indent=2, allow_nan=False).encode())


def read_attributes(group: Location) -> dict[str, Any]:
    try:
        attributes = json.loads((group / "zarr.json").read())["attributes"]
        if attributes.pop("checksum") != digest(attributes):
            raise ValueError("its checksum does not match")
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise StoreError(
            f"{group / 'zarr.json'} is missing or damaged ({type(error).__name__}). Restore the "
            "store from a copy, or fit again."
        ) from error
    return attributes


def read_record(group: Location) -> tuple[Record, dict[str, StoredArray]]:
    """Read the small arrays, and make sure that every chunk of the tall ones is there."""
    attributes = read_attributes(group)
    small, tall = {}, {}
    for name, entry in attributes.pop("arrays").items():
        spec = Spec(tuple(entry["shape"]), entry["dtype"], entry["chunk_rows"])
        array = StoredArray(group / name, spec)
        if entry["tall"]:
            array.require_whole()
            tall[name] = array
        else:
            small[name] = array[:]
    return Record(attributes, small), tall


def _write_files(group: Location, files: Mapping[str, Buffer]) -> None:
    """Copy what Zarr made in memory. Unlike creating arrays in place, this can be repeated."""
    for key, content in files.items():
        if key != "zarr.json":
            (group / key).write(content.to_bytes())
