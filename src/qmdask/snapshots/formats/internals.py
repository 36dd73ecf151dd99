"""All that reading needs of Zarr, xarray and Dask beyond their public interfaces.

tests/snapshots/formats/test_internals.py fails if a release of theirs changes any of it.
"""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import dask.array as da
import xarray as xr
import zarr
from dask.highlevelgraph import HighLevelGraph
from fsspec.implementations.local import LocalFileSystem
from xarray.backends import netCDF4_
from zarr.core.sync import collect_aiterator
from zarr.storage import FsspecStore, LocalStore, ZipStore

NETCDF_LOCK = netCDF4_.NETCDF4_PYTHON_LOCK


def stored_keys(array: Any) -> set[str]:
    """The keys below a Zarr array, relative to it."""
    prefix = f"{array.path}/".lstrip("/")
    return {key.removeprefix(prefix) for key in collect_aiterator(array.store.list_prefix(prefix))}


def with_fill_value(array: Any, value: Any) -> Any:
    """The same Zarr array, with another value in place of the chunks that are not there."""
    metadata = dataclasses.replace(array.metadata, fill_value=value)
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path))


def is_loaded(variable: xr.Variable) -> bool:
    return variable._in_memory


def originals(lazy: Any) -> dict[str, Any]:
    """The objects that the chunks of a Dask collection are sliced from, by their keys."""
    layers = getattr(lazy.__dask_graph__(), "layers", {})
    found = (layer for name, layer in layers.items() if name.startswith("original-"))
    return {key: one for layer in found for key, one in layer.items()}


def with_originals(array: da.Array, others: Mapping[str, Any]) -> da.Array:
    """The same Dask array, with other objects in place of some of its `originals`."""
    graph: Any = array.dask
    layers = {**graph.layers, **{key: {key: one} for key, one in others.items()}}
    graph = HighLevelGraph(layers, graph.dependencies)
    return da.Array(graph, array.name, array.chunks, dtype=array.dtype)


def zarr_arrays_behind(lazy: Any) -> list[Any]:
    """The Zarr arrays that a Dask or xarray object reads from."""
    roots = list(originals(lazy).values())
    if isinstance(lazy, xr.Dataset | xr.DataArray):
        variables = lazy.data_vars.values() if isinstance(lazy, xr.Dataset) else [lazy]
        roots += [one.variable for one in variables]
    return [one for one in map(_unwrapped, roots) if isinstance(one, zarr.Array)]


def file_behind(array: Any) -> str | None:
    """The file or folder on a disk that a Zarr array, or one of xarray's, reads from."""
    array = _unwrapped(array)
    if not isinstance(array, zarr.Array):
        manager = getattr(getattr(array, "datastore", None), "_manager", None)
        path = next(iter(getattr(manager, "_args", ())), None)
        return path if isinstance(path, str) and os.path.exists(path) else None
    if isinstance(store := array.store, LocalStore):
        return str(store.root / array.path)
    if isinstance(store, FsspecStore) and store.fs.protocol == LocalFileSystem.protocol:
        return f"{store.path}/{array.path}"  # as `dask.array.from_zarr` opens a path
    return str(store.path) if isinstance(store, ZipStore) else None


def _unwrapped(array: Any) -> Any:
    """What lies within xarray's wrappers."""
    array = array._data if isinstance(array, xr.Variable) else array
    for _ in range(20):  # bounded, should one wrap itself
        array = getattr(array, "array", getattr(array, "_array", array))
    return array
