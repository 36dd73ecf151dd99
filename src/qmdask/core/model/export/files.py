"""The formats of arrays, and the choice of a format."""

import io
import re
import warnings
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from qmdask.base import engine
from qmdask.base.location import Location
from qmdask.base.remote import call_at, computing_here, where_seen
from qmdask.core.model.export.fields import Fields
from qmdask.core.model.export.paraview import write_pvd, write_vtu
from qmdask.core.model.export.raw import RawMatrix
from qmdask.errors import InputError, warn
from qmdask.snapshots import Snapshots
from qmdask.snapshots.formats.catalog import require
from qmdask.snapshots.formats.detection import COLLECTIONS, SUFFIXES
from qmdask.snapshots.formats.objects import DaskArray
from qmdask.snapshots.staging import row_blocked
from qmdask.storage.datasets import write_dataset
from qmdask.storage.outputs import (
    check_output,
    group_attributes,
    remove_leftovers,
    replacing,
    replacing_file,
)

_FILES = (".pvd", ".vtu", ".nc", ".npy")
_OTHERS = ".plt .grib .grb .su2 .xlsx .json .png .html .pkl .onnx".split()  # noqa: SIM905
_NOT_ZARR = {*SUFFIXES, *COLLECTIONS, *_OTHERS} - {".zarr"}
_NOT_IN_ZARR = r"[\\/\0-\x1f]|^\.+$|^_(?=_)|^(?=zarr\.json$)"
_NOT_IN_NETCDF = r"[/\0-\x1f\x7f]|^[^\w\x80-\U0010ffff]| $"
_MARK = "qmdask_decoded"


def check_path(location: Location, overwrite: bool) -> None:
    if location.suffix in _FILES:
        is_file = location.exists() and not location.is_folder()
        check_output(location, "a file", is_ours=is_file, overwrite=overwrite)
    elif location.suffix in _NOT_ZARR:
        raise InputError(
            f"qmdask writes no {location.suffix} files. Use one of {', '.join(_FILES)} or .zarr."
        )
    else:
        is_ours = _MARK in group_attributes(location)
        check_output(location, "the output of decode", is_ours=is_ours, overwrite=overwrite)


def warn_of_suffix(store: Location) -> None:
    """Warn if a Zarr store is about to get the name of a file of another format."""
    if store.suffix in _NOT_ZARR:
        warn(
            f"{store} will be a Zarr folder, not a {store.suffix} file. Name it .zarr. For a file "
            "that other programs read, use model.export or qmdask export."
        )


def write(fields: Fields, location: Location, overwrite: bool) -> None:
    """Write in the format of the suffix. An unknown suffix gives a Zarr store."""
    check_path(location, overwrite)
    location.require_space(fields.nbytes, "the fields")
    writers = {".pvd": write_pvd, ".vtu": write_vtu, ".npy": _write_npy}
    if writer := writers.get(location.suffix):
        # A file for a URL is made on a disk first, by a process that can then upload it.
        uploads = location.on_workers and not location.is_local
        call_at(uploads, partial(writer, fields, location))
    else:
        _write_labelled(fields, location)
    remove_leftovers(location)


def _write_labelled(fields: Fields, location: Location) -> None:
    is_netcdf, original = location.suffix == ".nc", fields.original
    # These are written by blocks of rows, so an original that is stored by step is staged. So is
    # one in the workers' memory, for the one process that writes a NetCDF file.
    rows = int(next(iter(fields.versions(slice(None)).values())).chunksize[0])
    originals, beside = [original] if original else [], [location, fields.store]
    wanted = [True] if is_netcdf and original and _is_persisted(original) else []
    with row_blocked(originals, rows, fields.scratch, None, wanted, beside) as staged:
        fields = replace(fields, original=staged[0] if staged else None)
        (_write_netcdf if is_netcdf else _write_zarr)(location, fields)
    if location.suffix[1:].isalpha() and location.suffix not in (".nc", ".zarr"):
        warn(f"{location} is a Zarr store, since its suffix is none of {', '.join(_FILES)}.")


def _is_persisted(snapshots: Snapshots) -> bool:
    if engine.current_client() is None:
        return False
    from distributed import futures_of

    lazy = [one.array for one in snapshots.matrix.containers if isinstance(one, DaskArray)]
    return bool(futures_of(lazy))


def _write_zarr(location: Location, fields: Fields) -> None:
    with replacing(location) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset = _renamed(fields.dataset(), _NOT_IN_ZARR, location).assign_attrs({_MARK: 1})
        write_dataset(dataset, draft, "decode", consolidated=True)


@where_seen
def _write_netcdf(location: Location, fields: Fields) -> None:
    require("netCDF4", "netcdf", location, verb="Writing")
    # The library allows a file one writer, so this process reads the model and the original too.
    with replacing_file(location) as draft, computing_here():
        dataset = _renamed(fields.dataset(), _NOT_IN_NETCDF, location)
        for attrs in (one.attrs for one in dataset.variables.values()):  # NetCDF has no booleans
            attrs.update({key: int(one) for key, one in attrs.items() if isinstance(one, bool)})
        try:
            dataset.to_netcdf(draft.url, engine="netcdf4", auto_complex=True)
        except RuntimeError as error:
            if not str(error).startswith("NetCDF: "):
                raise
            raise OSError(str(error)) from error  # all that the library says of a full disk


def _renamed(dataset: xr.Dataset, forbidden: str, location: Location) -> xr.Dataset:
    """The dataset with underscores for what a format forbids. The true name becomes long_name."""
    for name in map(str, {**dataset.variables, **dataset.sizes}):
        new = re.sub(forbidden, "_", name)
        if new != name:
            new = new if new[0].isalpha() else f"v{new}"
            while new in dataset.variables or new in dataset.dims:
                new += "_"
            warn(f"{location} cannot hold the name {name!r}, so it is written as {new!r}.")
            dataset = dataset.rename({name: new})
            if new in dataset.variables:
                dataset[new].attrs.setdefault("long_name", name)
    return dataset


def _write_npy(fields: Fields, location: Location) -> None:
    """The (n, k) matrix. Several versions of one step stand side by side."""
    if fields.original:
        raise InputError(
            "A .npy file holds one matrix. For the original and the error, use .nc or .zarr."
        )
    matrix, header = da.concatenate(list(fields.matrices().values()), axis=1), io.BytesIO()
    shape = matrix.shape if fields.count or matrix.shape[1] > 1 else matrix.shape[:1]
    form = {"descr": matrix.dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, form)
    with replacing_file(location) as draft:
        file = RawMatrix(draft, matrix.shape, matrix.dtype, "C", header.getvalue(), durable=True)
        file.fill(matrix)
