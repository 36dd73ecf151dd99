"""The groups of a store: a root that says which subgroup is current, and the subgroups' records."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qmdask.base.arrays import Array, digest
from qmdask.base.location import Location
from qmdask.base.record import (
    EXTENDED_FORMAT,
    FORMAT,
    NEWEST_FORMAT,
    NORM_FORMAT,
    PLAIN_FORMAT,
    SHARDED_FORMAT,
    Record,
)
from qmdask.base.remote import where_seen
from qmdask.errors import StoreError
from qmdask.storage.arrays import Spec, StoredArray
from qmdask.storage.outputs import group_attributes, write_group

# What opens each kind of store, and what messages call it.
_KINDS = {
    "model": ("qmdask.load", "model"),
    "spectrum": ("qmdask.Spectrum.load", "spectrum"),
    "rom": ("qmdask.rom.load", "reduced model"),
    "stream": ("qmdask.Stream, or fit a model to it", "stream"),
}
_LEAST_FORMAT = dict.fromkeys(_KINDS, PLAIN_FORMAT) | {
    "rom": EXTENDED_FORMAT,
    "stream": NORM_FORMAT,
}
_CHUNK_BYTES = 64 * 2**20  # small arrays are read whole, so their chunks may be large
_COLUMN_NAMES = {"basis": "mode", "weights": "feature"}
_COLUMN_NAMES |= {"weight_codes": "column", "factor": "column"}


@dataclass(frozen=True)
class Root:
    """A store's root. ``kind`` is a key of `_KINDS`. ``current`` is None until a group is whole."""

    kind: str
    current: str | None = None

    def write(self, location: Location, exclusive: bool = False) -> None:
        content = group_attributes(location / self.current) if self.current else {}
        version = content.get(FORMAT, _LEAST_FORMAT[self.kind])
        attributes = {FORMAT: version, "kind": self.kind, "current": self.current}
        write_group(location, attributes, exclusive)


def is_group(name: object) -> bool:
    """Whether a name is one that qmdask gives to the subgroup that holds a store's content."""
    return re.fullmatch(f"({'|'.join(_KINDS)})-[0-9a-f]{{16}}", str(name)) is not None


def read_root(location: Location) -> Root | None:
    """The root, or None if the place holds no qmdask store."""
    attributes = group_attributes(location)
    if (version := attributes.get(FORMAT)) is None:
        return None
    if version not in range(PLAIN_FORMAT, NEWEST_FORMAT + 1):
        raise StoreError(
            f"{location} has format version {version}, and this qmdask reads versions up to "
            f"{NEWEST_FORMAT}. Upgrade qmdask."
        )
    kind, current = attributes.get("kind"), attributes.get("current")
    if kind not in tuple(_KINDS) or not (current is None or is_group(current)):
        raise StoreError(f"{location / 'zarr.json'} is damaged. Restore the store from a copy.")
    return Root(kind, current)


def kind_at(location: Location) -> str | None:
    """The kind of the store at a place, if there is one."""
    root = read_root(location) if location.is_folder() else None
    return root.kind if root else None


def require_root(location: Location, kind: str) -> Root:
    root, wanted = read_root(location), _KINDS[kind][1]
    if root is None:
        problem = "is not a qmdask store" if location.exists() else "does not exist"
        advice = f"Give the path that a {wanted} was written to.{location.prefix_advice()}"
        raise StoreError(f"{location} {problem}. {advice}")
    if root.kind != kind:
        loader, found = _KINDS[root.kind]
        raise StoreError(f"{location} holds a {found}, not a {wanted}. Open it with {loader}.")
    return root


def current_group(location: Location, kind: str) -> Location:
    """Where the finished content of a store lies."""
    root = require_root(location, kind)
    if root.current is None:
        raise StoreError(
            f"{location} is unfinished: its job is still running, was stopped or has failed. Run "
            "the same command again to finish it, or correct the one that failed."
        )
    return location / root.current


@where_seen
def create_tall(group: Location, specs: Mapping[str, Spec]) -> dict[str, StoredArray]:
    """Declare the arrays with n rows. Chunks that an earlier attempt wrote are kept."""
    dims = {name: ("row", _COLUMN_NAMES.get(name, ""))[: len(specs[name].shape)] for name in specs}
    group.write_files((f"{name}/zarr.json", [specs[name].metadata(dims[name])]) for name in specs)
    return {name: StoredArray(group / name, spec) for name, spec in specs.items()}


@where_seen
def write_arrays(group: Location, arrays: Mapping[str, Array]) -> dict[str, Spec]:
    """Write arrays that fit in memory, as one batch."""
    specs, files = {}, []
    for name, values in arrays.items():
        rows = min(len(values), _CHUNK_BYTES * len(values) // max(values.nbytes, 1))
        spec = specs[name] = Spec.by_rows(values.shape, values.dtype.name, max(rows, 1))
        metadata = spec.metadata(tuple(f"{name}_{i}" for i in range(values.ndim)))
        chunks = StoredArray(group / name, spec).files(slice(None), values)
        files += [(f"{name}/{key}", data) for key, data in [("zarr.json", [metadata]), *chunks]]
    group.write_files(files)
    return specs


def write_record(group: Location, record: Record, tall: Mapping[str, StoredArray]) -> None:
    """Write the small arrays, then the attributes, which list every array of the group."""
    specs = {name: array.spec for name, array in tall.items()} | write_arrays(group, record.arrays)
    listing = {
        name: {
            "shape": [int(size) for size in spec.shape],
            "dtype": spec.dtype,
            "chunk_rows": int(spec.chunk[0]),
            "tall": name in tall,
            **({"shard_rows": int(spec.shard[0])} if spec.shard else {}),
        }
        for name, spec in specs.items()
    }
    attributes = {**record.attributes, "arrays": listing}
    if any(spec.shard for spec in specs.values()):
        attributes[FORMAT] = SHARDED_FORMAT
    attributes["checksum"] = digest(attributes)
    write_group(group, attributes)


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


@where_seen
def read_record(group: Location) -> tuple[Record, dict[str, StoredArray]]:
    """Read the small arrays, and make sure that every chunk of the tall ones is there."""
    attributes = read_attributes(group)
    small, tall = {}, {}
    for name, entry in attributes.pop("arrays").items():
        heights = entry["chunk_rows"], entry.get("shard_rows")
        spec = Spec.by_rows(tuple(entry["shape"]), entry["dtype"], *heights)
        array = StoredArray(group / name, spec)
        if entry["tall"]:
            array.require_whole()
            tall[name] = array
        else:
            small[name] = array[:]
    return Record(attributes, small), tall
