"""The table of formats, and the choice of the one that opens a file, a folder or an object."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qmdask.base.location import Location, StorageOptions, has_prefix
from qmdask.base.remote import call_at
from qmdask.base.threads import is_worker
from qmdask.errors import InputError
from qmdask.snapshots.formats import (
    amrex,
    cgns,
    ensight,
    exodus,
    fluent,
    hdf5,
    librom,
    matlab,
    nek5000,
    netcdf,
    npy,
    objects,
    openfoam,
    parts,
    plot3d,
    su2,
    tables,
    unsupported,
    vtk,
    vtk_objects,
    xdmf,
    zarr_stores,
)
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, reading
from qmdask.snapshots.formats.mesh import Mesh, mesh_of_meshio
from qmdask.snapshots.formats.steps import Collection, Step


@dataclass(frozen=True)
class Format:
    """How a format is recognised, and what opens it: ``collection`` if it can, else ``scan``.

    Attributes:
        scan: lists the arrays of a file or folder that is one source.
        signatures: first bytes that mark a file, whatever its suffix.
        collection: opens a file or folder that stands for many steps.
        owns_file: recognises a file by its whole name.
        stands_for: the files to read in place of one that it owns.
        owns_folder: recognises a folder by what is in it.
        scan_object: lists the arrays of its library's open objects, and gives None for any other.
    """

    suffixes: tuple[str, ...]
    scan: Callable[[Location, ReadOptions], Catalog] | None = None
    signatures: tuple[bytes, ...] = ()
    collection: Callable[[Location, ReadOptions], Collection | None] | None = None
    owns_file: Callable[[Location], bool] = lambda _: False
    stands_for: Callable[[Location], list[Location]] | None = None
    owns_folder: Callable[[Location], bool] | None = None
    scan_object: Callable[[Any, ReadOptions], Catalog | None] | None = None


# The first row that fits wins. So a .mat file that is HDF5 inside is read as HDF5.
FORMATS = (
    Format((".npy",), npy.scan_npy, (b"\x93NUMPY",), scan_object=npy.scan_memmap),
    Format((".npz",), npy.scan_npz),
    Format(
        (".zarr",),
        zarr_stores.scan_zarr,
        owns_folder=zarr_stores.is_zarr,
        scan_object=zarr_stores.scan_open,
    ),
    Format((), matlab.scan_v73, (b"MATLAB 7.3",)),
    Format((), netcdf.scan_netcdf, (b"CDF\x01", b"CDF\x02", b"CDF\x05")),
    Format((".nc", ".nc4", ".cdf", ".netcdf"), netcdf.scan_netcdf4, owns_file=netcdf.is_named),
    Format((".cgns",), cgns.scan_cgns, collection=cgns.open_series),
    Format((), fluent.scan_fluent, owns_file=fluent.is_fluent, stands_for=fluent.data_files),
    Format((), librom.scan_ranks, owns_file=librom.is_rank, stands_for=librom.first_rank),
    Format(hdf5.SUFFIXES, hdf5.scan_hdf5, (b"\x89HDF",), scan_object=hdf5.scan_open),
    Format((".mat",), matlab.scan_v5, (b"MATLAB",)),
    Format(vtk.SUFFIXES, vtk.scan_vtk),
    Format((), su2.scan_restart, su2.SIGNATURES),
    Format((".parquet",), tables.scan_parquet, (b"PAR1",)),
    Format(tables.SUFFIXES, tables.scan_table),
    Format((".q",), plot3d.scan_solution),
    Format((".p3d",), collection=plot3d.Listing),
    Format((), amrex.scan_plotfile, owns_folder=amrex.is_plotfile),
    Format((), owns_file=amrex.is_header, stands_for=lambda header: [header.parent]),
    Format((".foam",), collection=openfoam.Case, owns_folder=openfoam.is_case),
    Format((".pvd", ".series"), collection=vtk.FileList),
    Format((".e", ".exo", ".ex2", ".exii"), collection=exodus.Exodus),
    Format((".xdmf", ".xmf"), collection=xdmf.Xdmf),
    Format((".vtkhdf",), collection=vtk.VtkHdf),
    Format((".case", ".encas"), collection=ensight.EnSight),
    Format((".nek5000",), collection=nek5000.Nek5000),
)
SUFFIXES = tuple(suffix for one in FORMATS if one.scan for suffix in one.suffixes)
COLLECTIONS = tuple(suffix for one in FORMATS if one.collection for suffix in one.suffixes)


def is_known(location: Location) -> bool:
    """Whether a file's name is that of one source."""
    return location.suffix in SUFFIXES or any(one.owns_file(location) for one in FORMATS)


def files_to_read(locations: Sequence[Location]) -> list[Location]:
    """The files that these stand for. Each comes once, and none that a solver has set aside."""
    found, brought = [], set()
    for location in locations:
        owner = next((one for one in FORMATS if one.owns_file(location)), None)
        if not (owner and owner.stands_for):
            found.append(location)
            continue
        own = owner.stands_for(location)
        found += [one for one in own if one.url not in brought]
        brought |= {one.url for one in own}
    return [one for one in found if not amrex.is_set_aside(one)] or found


def folder_scanner(location: Location) -> Callable[[Location, ReadOptions], Catalog] | None:
    """What scans a folder that is one source, such as a Zarr store. None for anything else."""
    owners = (one for one in FORMATS if one.scan and one.owns_folder and one.owns_folder(location))
    return next((one.scan for one in owners), None)


def collection_at(location: Location, options: ReadOptions) -> Collection | None:
    """The collection of steps that a file or folder stands for, if it stands for one."""
    for one in FORMATS:
        named = location.suffix in one.suffixes and location.exists()
        if one.collection and (named or (one.owns_folder and one.owns_folder(location))):
            return one.collection(location, options)
    return None


def scan(source: Any, options: ReadOptions) -> Catalog:
    """List the arrays of a file or an object, reading as little as its format allows."""
    if isinstance(source, Step):
        with reading(source):
            return source.collection.read(source.index, options)
    if not isinstance(source, Location):
        with reading(f"the {type(source).__name__}"):
            return parts.with_parts_joined(_scan_object(source, options), options)
    with reading(source):
        if options.reader is not None:
            return npy.with_maps_as_files(objects.scan_with_reader(source, options.reader), source)
        found = (folder_scanner(source) or _scan_file)(source, options)
        return parts.with_parts_joined(found, options)


def _scan_file(location: Location, options: ReadOptions) -> Catalog:
    with location.open() as file:
        head = file.read(128)
    if not head:
        raise InputError(f"{location} is empty. Write or copy it again.")
    unsupported.refuse_if_known(location, head)
    for one in FORMATS:
        named = location.suffix in one.suffixes or one.owns_file(location)
        if (named or head.startswith(one.signatures)) and one.scan and not one.owns_folder:
            return one.scan(location, options)
    unsupported.refuse_if_known(location)
    raise InputError(
        f"The format of {location} is not known. Open it with xarray and pass the object, or pass "
        f"reader=, a function from a path to an array. The known ones are "
        f"{', '.join(dict.fromkeys([*SUFFIXES, *COLLECTIONS]))}."
    )


def _scan_object(source: Any, options: ReadOptions) -> Catalog:
    for one in FORMATS:
        if one.scan_object and (catalog := one.scan_object(source, options)):
            return catalog
    source = xr.DataArray(source) if isinstance(source, xr.Variable) else source
    is_xarray = isinstance(source, xr.Dataset | xr.DataArray)
    if (is_xarray or isinstance(source, da.Array)) and not options.allow_missing_chunks:
        zarr_stores.require_no_gaps(source)
    if is_xarray:
        netcdf.require_whole_origin(str(source.encoding.get("source", "")))
        return objects.scan_xarray(source)
    if isinstance(source, pd.DataFrame | pd.Series):
        return objects.scan_pandas(source)
    if hasattr(source, "__array__"):  # a variable of netCDF4 keeps its mask only when sliced
        return objects.scan_array(source[...] if hasattr(source, "ncattrs") else source)
    raise InputError(
        f"Cannot take snapshots from {type(source).__name__}. Pass a path, pattern or URL, a "
        "NumPy, Dask, Zarr, h5py, xarray or pandas object, or a list of those."
    )


def mesh_from(source: Any, storage_options: StorageOptions) -> Mesh:
    """The mesh in a file, in an object of VTK or meshio, or of (N, 2) or (N, 3) points."""
    if has_prefix(source) and not is_worker():
        return call_at(True, partial(mesh_from, source, storage_options))
    given: object = type(source).__name__
    if isinstance(source, str | os.PathLike):
        given = location = Location.of(source, storage_options)
        with reading(location):
            collection = collection_at(location, ReadOptions())
        catalog = scan(collection.steps()[0] if collection else location, ReadOptions())
        if catalog.mesh:
            return catalog.mesh
        source = catalog.entries.get("")
    if hasattr(source, "IsA"):
        blocks = [one for _, one in vtk_objects.blocks(source)]
        return vtk_objects.mesh_of(vtk_objects.joined(blocks))
    if hasattr(source, "cells") and hasattr(source, "points"):
        return mesh_of_meshio(source.points, source.cells)
    is_ragged = isinstance(source, tuple | list) and len({np.shape(one) for one in source}) > 1
    points = np.asarray(None if is_ragged else source)
    if points.ndim == 2 and points.shape[1] > 3:  # a row for each axis
        points = points.T
    if points.dtype.kind not in "iuf" or points.shape[1:] not in ((2,), (3,)):
        raise InputError(
            f"mesh= found no mesh in {given}. Give a file such as mesh.vtu, a VTK or meshio "
            "object such as meshio.Mesh(points, [('triangle', cells)]), or points of shape (N, 2) "
            "or (N, 3)."
        )
    return Mesh.of_points(points.astype(float))
