"""The Zarr group that holds a row-blocked copy of snapshots."""

import json
from typing import Any

import numpy as np
import zarr

from qmdask.errors import StoreError
from qmdask.location import Location
from qmdask.snapshots.catalog import Entry
from qmdask.snapshots.files import is_folder
from qmdask.snapshots.formats.zarrs import ZarrArray
from qmdask.snapshots.layout import Layout
from qmdask.snapshots.matrix import Matrix, Part
from qmdask.snapshots.snapshots import Snapshots

KEY = "qmdask_snapshots"  # the group's attribute
FORMAT = 1


def read_record(location: Location) -> dict[str, Any] | None:
    """What a copy says of itself, or None if there is no copy here."""
    if not (is_folder(location) and (location / "zarr.json").exists()):
        return None
    return json.loads((location / "zarr.json").read()).get("attributes", {}).get(KEY)


def write_record(location: Location, record: dict[str, Any]) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": {KEY: record}}
    (location / "zarr.json").write(json.dumps(group, indent=2, allow_nan=False).encode())


def open_copy(location: Location) -> Snapshots | None:
    """The snapshots in a copy, or None if there is no copy here."""
    record = read_record(location)
    if record is None:
        return None
    if record["format"] > FORMAT:
        raise StoreError(f"{location} was written by a newer qmdask. Upgrade to read it.")
    if not record["complete"]:
        raise StoreError(
            f"{location} is an unfinished copy. Run the same ingest again to complete it."
        )
    folder = location / record["folder"]
    names = [one["array"] for one in record["layout"]["coordinates"] if "array" in one]
    arrays = {name: _entry(folder / name, location) for name in names}
    return Snapshots(
        matrix_in(folder, location), Layout.decode(record["layout"], arrays), str(location)
    )


def matrix_in(folder: Location, name: Location) -> Matrix:
    return Matrix.of([Part.of(_entry(folder / "snapshots", name), time=(0,))])


def _entry(location: Location, name: Location) -> Entry:
    array = zarr.open_array(location.store(read_only=True), mode="r", zarr_format=3)
    container = ZarrArray(array, str(name), may_lack_chunks=False)
    return Entry(container, "", array.shape, np.dtype(array.dtype), array.chunks)
