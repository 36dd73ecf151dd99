"""Writing a lazy xarray Dataset as plain Zarr, wherever the workers can reach."""

from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr
import zarr
from dask.array.core import slices_from_chunks
from zarr.storage import MemoryStore

from qmdask.base import engine
from qmdask.base.arrays import Array
from qmdask.base.boxes import Box
from qmdask.base.location import Location
from qmdask.base.remote import where_seen
from qmdask.base.workers import check_shared
from qmdask.storage.outputs import require_arrived


def write_dataset(
    dataset: xr.Dataset, location: Location, label: str, consolidated: bool, **encoding: Any
) -> None:
    """Write the metadata and coordinates from here, and each chunk of a variable from its task."""
    files: dict[str, Any] = {}
    # Chunks that a killed job never wrote to object storage read as NaN.
    encodings = {name: {"fill_value": np.nan, **encoding} for name in dataset.data_vars}
    skeleton: Any = MemoryStore(files)
    dataset.to_zarr(skeleton, encoding=encodings, consolidated=False, compute=False)
    if consolidated:
        zarr.consolidate_metadata(skeleton)
    location.write_files([(name, [data.to_bytes()]) for name, data in files.items()])
    check_shared(location, "the output")

    places, writes = [location / str(name) for name in dataset.data_vars], []
    arrays = dask.optimize(*(variable.data for variable in dataset.data_vars.values()))
    for place, array in zip(places, arrays, strict=True):
        chunks = array.to_delayed(optimize_graph=False).ravel()
        for box, chunk in zip(slices_from_chunks(array.chunks), chunks, strict=True):
            writes.append(engine.task("write", partial(_put, place, box), chunk))
    engine.compute(writes, label)
    for place in places:
        require_arrived(_count_missing(place), place)


def _put(place: Location, box: Box, values: Array) -> None:
    place.require_present()
    array = zarr.open_array(place.store(), mode="r+")
    array.with_config({"write_empty_chunks": True})[box] = values


@where_seen
def _count_missing(place: Location) -> int:
    array = zarr.open_array(place.store(read_only=True), mode="r")
    return array.nchunks - array.nchunks_initialized
