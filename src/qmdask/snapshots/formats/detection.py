"""Tells formats apart, by their first bytes where they have a signature."""

import importlib.util
import posixpath
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store

from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.snapshots.catalog import Catalog, reading
from qmdask.snapshots.files import in_numeric_order, is_folder, is_on_web, open_binary
from qmdask.snapshots.formats import hdf5, matlab, memory, netcdf, npy, tables, vtk, zarrs

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_HDF5 = (".h5", ".hdf5", ".hdf", ".he5")
_SUFFIXES = (".npy", ".npz", ".mat", ".zarr", *_NETCDF, *_HDF5, *vtk.SUFFIXES, *tables.SUFFIXES)


def is_zarr(location: Location) -> bool:
    unlisted = is_on_web(location) and _suffix(location) in ("", ".zarr")
    markers = (location / name for name in ("zarr.json", ".zarray", ".zgroup"))
    return (unlisted or is_folder(location)) and any(one.exists() for one in markers)


def members(folder: Location, any_kind: bool) -> list[Location]:
    """The steps in a folder, in numeric order."""
    found = [folder / name for name in folder.names() if not name.startswith(".")]
    if not any_kind:
        found = [one for one in found if _suffix(one) in _SUFFIXES]
        # Notes and logs lie beside the data more often than data is kept as .txt.
        found = [one for one in found if _suffix(one) not in (".txt", ".dat")] or found
        if len(kinds := sorted({_suffix(one) for one in found})) > 1:
            raise InputError(
                f"{folder} holds files of several kinds: {', '.join(kinds)}. Give a pattern "
                f"such as '{folder}/*{kinds[0]}'."
            )
    if not found:
        raise InputError(
            f"{folder} is no Zarr store, and holds no files of a known format. Check the path, "
            "or pass reader= for a format of your own."
        )
    return in_numeric_order(found)


def scan_path(location: Location, allow_missing_chunks: bool) -> Catalog:
    suffix = _suffix(location)
    with reading(location):
        if is_zarr(location):
            return zarrs.scan_zarr(location, allow_missing_chunks)
        with open_binary(location) as file:
            head = file.read(128)
        if not head:
            raise InputError(f"{location} is empty. Write or copy it again.")
        if head.startswith(b"\x93NUMPY") or suffix == ".npy":
            return npy.scan_npy(location)
        if suffix == ".npz":
            return npy.scan_npz(location)
        if head.startswith(b"MATLAB 7.3"):
            return matlab.scan_v73(location)
        if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
            return netcdf.scan_netcdf(location)
        if head.startswith(b"\x89HDF") or suffix in (*_HDF5, *_NETCDF):
            if suffix in _NETCDF and not _needs_h5py(location):
                return netcdf.scan_netcdf(location)
            return hdf5.scan_hdf5(location, allow_missing_chunks)
        if head.startswith(b"MATLAB") or suffix == ".mat":
            return matlab.scan_v5(location)
        if suffix in vtk.SUFFIXES:
            return vtk.scan_vtk(location)
        if suffix in tables.SUFFIXES:
            return tables.scan_table(location)
    raise InputError(
        f"The format of {location} is not known. Pass reader=, a function from a path to an "
        f"array, or use one of {', '.join(_SUFFIXES)}."
    )


def scan_object(source: Any, allow_missing_chunks: bool) -> Catalog:
    if isinstance(source, xr.Dataset | xr.DataArray | da.Array) and not allow_missing_chunks:
        zarrs.warn_of_gaps(source)
    if isinstance(source, xr.Dataset | xr.DataArray):
        return memory.scan_xarray(source)
    if isinstance(source, zarr.Array | zarr.Group):
        return zarrs.scan_node(source, allow_missing_chunks)
    if isinstance(source, Store):
        with reading("the Zarr store"):
            return zarrs.scan_node(zarr.open(source, mode="r"), allow_missing_chunks)
    if type(source).__module__.startswith("h5py."):
        with reading("the h5py object"):
            return hdf5.scan_open(source, allow_missing_chunks)
    if isinstance(source, np.memmap) and (catalog := npy.scan_memmap(source)):
        return catalog
    if isinstance(source, np.ndarray | da.Array) or hasattr(source, "__array__"):
        return memory.scan_array(source)
    raise InputError(
        f"Cannot take snapshots from {type(source).__name__}. Pass a path, pattern or URL, a "
        "NumPy, Dask, Zarr, h5py or xarray object, or a list of those."
    )


def _needs_h5py(location: Location) -> bool:
    """NetCDF 4 is HDF5, and only h5py can read a part of a remote file."""
    installed = importlib.util.find_spec
    return not location.is_local or (not installed("netCDF4") and bool(installed("h5py")))


def _suffix(location: Location) -> str:
    return posixpath.splitext(str(location))[1].lower()
