"""HDF5 files and open h5py objects."""

import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.snapshots.catalog import Catalog, Container, Entry, page, require
from qmdask.snapshots.files import File, open_binary
from qmdask.snapshots.formats.conventions import labelled
from qmdask.snapshots.packing import Packing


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


def scan_hdf5(location: Location) -> Catalog:
    with open_hdf5(location) as handle:
        return _scan(handle, File(location, open_hdf5))


def scan_open(node: Any) -> Catalog:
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
        entry = _entry(node, node.name.strip("/"), container)
        return Catalog(str(container), {entry.key: entry}, is_file=False, is_chosen=True)
    return replace(_scan(node, container), is_file=False)


def datasets(group: Any, above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Every dataset below a group, with its path. Unlike h5py's visit, this follows links."""
    for name in group:
        node = group.get(name)  # None for a broken link
        if hasattr(node, "keys") and node not in (group, *above):
            for key, dataset in datasets(node, (group, *above)):
                yield f"{name}/{key}", dataset
        elif getattr(node, "shape", None) is not None:
            yield name, node


def _scan(group: Any, container: Container) -> Catalog:
    entries = {}
    for name, dataset in datasets(group):
        if not _text(dataset.attrs.get("NAME", "")).startswith("This is a netCDF dimension but"):
            key = posixpath.join(group.name, name).strip("/")
            entries[key] = _entry(dataset, key, container)
    return labelled(str(container), entries)


def _entry(dataset: Any, key: str, container: Container) -> Entry:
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
    chunks = tuple(map(min, dataset.chunks, shape)) if dataset.chunks else page(shape, dtype)
    packing = Packing.of(attrs)
    return Entry(container, key, shape, dtype, chunks, dims, attrs, packing, not dataset.chunks)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
