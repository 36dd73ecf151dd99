"""HDF5 files and open h5py objects."""

import math
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.snapshots.catalog import Catalog, Entry, page, require
from qmdask.snapshots.files import File, open_binary
from qmdask.snapshots.formats.conventions import labelled
from qmdask.snapshots.packing import Packing

_NETCDF_FILL = 9.969209968386869e36  # what NetCDF puts where nothing was written


@contextmanager
def open_hdf5(location: Location) -> Iterator[Any]:
    """Open a file to read. h5py has a lock of its own, so threads are safe."""
    h5py = require("h5py", "hdf5", location)
    # Through a file object HDF5 takes no lock, so a file that is open elsewhere can be read. But
    # it then cannot follow links to other files, so the path is tried first.
    if location.is_local:
        try:
            handle = h5py.File(location.url, "r")
        except OSError:
            pass
        else:
            with handle:
                yield handle
            return
    with open_binary(location) as file, h5py.File(file, "r") as handle:
        yield handle


def scan_hdf5(location: Location, allow_missing_chunks: bool) -> Catalog:
    with open_hdf5(location) as handle:
        return _scan(handle, File(location, open_hdf5), allow_missing_chunks)


def scan_open(node: Any, allow_missing_chunks: bool) -> Catalog:
    """An open dataset, group or file. Tasks open it again by its path."""
    if node.file.driver in ("core", "fileobj"):
        raise InputError(
            "This h5py object has no file that workers could open. Pass the file's path or URL, "
            "or read the dataset into a NumPy array."
        )
    if node.file.mode != "r":
        node.file.flush()
    container = File(Location.of(node.file.filename), open_hdf5)
    if hasattr(node, "shape"):
        entry = _entry(node, node.name.strip("/"), container, allow_missing_chunks)
        return Catalog(str(container), {"": entry}, is_file=False)
    return replace(_scan(node, container, allow_missing_chunks), is_file=False)


def datasets(group: Any, above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Every dataset below a group, with its path. Unlike h5py's visit, this follows links."""
    for name in group:
        node = group.get(name)  # None for a broken link
        if hasattr(node, "keys") and node not in (group, *above):
            for key, dataset in datasets(node, (group, *above)):
                yield f"{name}/{key}", dataset
        elif getattr(node, "shape", None) is not None:
            yield name, node


def _scan(group: Any, container: File, allow_missing_chunks: bool) -> Catalog:
    entries = {}
    for name, dataset in datasets(group):
        if not _text(dataset.attrs.get("NAME", "")).startswith("This is a netCDF dimension but"):
            key = posixpath.join(group.name, name).strip("/")
            entries[name] = _entry(dataset, key, container, allow_missing_chunks)
    return labelled(str(container), entries)


def _entry(dataset: Any, key: str, container: File, allow_missing_chunks: bool) -> Entry:
    attrs = {
        name: _text(value) if isinstance(value := dataset.attrs[name], bytes) else value
        for name in dataset.attrs
        if name not in ("DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS")
    }
    names = [
        axis.label or (posixpath.basename(axis[0].name) if len(axis) else "")
        for axis in dataset.dims
    ]
    if dataset.is_scale and dataset.ndim == 1:
        names = [posixpath.basename(key)]
    dims = tuple(name or f"dim_{i}" for i, name in enumerate(names)) if any(names) else None
    shape, dtype = dataset.shape, np.dtype(dataset.dtype.str)
    chunks = page(shape, dtype, local=container.location.is_local)
    chunks = tuple(map(min, dataset.chunks, shape)) if dataset.chunks else chunks
    fill = dataset.fillvalue if dtype.kind in "iuf" else 0
    if dtype.kind == "f" and fill == _NETCDF_FILL:
        attrs.setdefault("_FillValue", fill)
    packing = Packing.of(attrs)
    lenient = allow_missing_chunks or np.isnan(fill) or fill in packing.missing
    verify = None if lenient else _require_written
    labels = dims, attrs, packing
    return Entry(container, key, shape, dtype, chunks, *labels, not dataset.chunks, verify)


def _require_written(entry: Entry) -> None:
    """A run that stops early leaves the rest of a dataset to be read as zeros."""
    with entry.container.open() as handle:
        dataset = handle[entry.key]
        if dataset.chunks:
            sides = zip(dataset.shape, dataset.chunks, strict=True)
            whole = dataset.id.get_num_chunks() >= math.prod(-(-n // side) for n, side in sides)
        else:
            whole = dataset.id.get_storage_size() > 0 or dataset.is_virtual
        if not whole:
            raise InputError(
                f"{entry} has chunks that were never written, which would be read as "
                f"{dataset.fillvalue}. The run may have stopped early. To read it all the same, "
                "pass allow_missing_chunks=True."
            )


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
