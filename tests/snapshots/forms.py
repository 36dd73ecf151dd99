"""One synthetic data set, saved in every form that open_snapshots takes.

Each function writes the fields u and p, of shape (time, x, y), into a folder. It returns the
source and its options, which must then give MATRIX.
"""

import json
import re
from contextlib import contextmanager

import dask.array as da
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

from qmdask import QmdaskWarning, snapshots
from qmdask.base.location import Location
from qmdask.errors import tolerant
from qmdask.snapshots import staging

K, NX, NY = 12, 7, 5
X, Y = np.linspace(0, 1, NX), np.linspace(-1, 1, NY)
# Multiples of 1/64 survive single precision, packing and decimal text unchanged.
U, P = np.random.default_rng(0).integers(-640, 640, (2, K, NX, NY)) / 64
MATRIX = np.vstack([U.reshape(K, -1).T, P.reshape(K, -1).T])
BOTH = {"variables": ["u", "p"]}
FORMS = {}


def form(function):
    FORMS[function.__name__] = function
    return function


def dataset():
    dims = ("time", "x", "y")
    return xr.Dataset(
        {"u": (dims, U, {"units": "m/s"}), "p": (dims, P, {"units": "Pa"})},
        {"time": np.arange(K) / 10, "x": ("x", X, {"units": "m"}), "y": Y},
    )


def values(opened):
    return opened.blocks([slice(None)])[0].delayed().compute()


@contextmanager
def doubted(match):
    """Expect a doubt: an error by default, and here a warning, as with ``strict=False``."""
    with pytest.warns(QmdaskWarning), tolerant(True) as doubts:
        yield
    assert any(re.search(match, one) for one in doubts), doubts


def ingest(source, path, overwrite=False, storage_options=None):
    location = Location.of(path, storage_options)
    return staging.ingest(snapshots.open_snapshots(source), location, overwrite)


def write_mat73(path, **arrays):
    """As MATLAB writes it: a text header, axes reversed, complex numbers as pairs."""
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file.create_dataset(name, data=array.T, compression="gzip")
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_vtk(path, arrays):
    """An image of NY × NX points, in the legacy text format."""
    head = f"DATASET STRUCTURED_POINTS\nDIMENSIONS {NY} {NX} 1\nORIGIN 0 0 0\nSPACING 0.5 2 1"
    lines = ["# vtk DataFile Version 3.0", "step", "ASCII", head, f"POINT_DATA {NX * NY}"]
    for name, array in arrays.items():
        lines += [f"SCALARS {name} double 1", "LOOKUP_TABLE default", *map(str, array.ravel())]
    path.write_text("\n".join(lines) + "\n")


@form
def numpy_array(folder):
    return MATRIX, {}


@form
def list_of_vectors(folder):
    return list(MATRIX.T), {}


@form
def dask_uneven(folder):
    return da.from_array(MATRIX, ((1, 40, 29), (5, 1, 6))), {}


@form
def npy_big_endian(folder):
    np.save(folder / "s.npy", MATRIX.astype(">f4"))
    return folder / "s.npy", {}


@form
def npy_fortran_fields(folder):
    np.save(folder / "s.npy", np.asfortranarray(np.stack([U, P], axis=1)))
    return folder / "s.npy", {"time_axis": 0}


@form
def npy_batch(folder):
    np.save(folder / "s.npy", MATRIX.T.reshape(3, 4, -1).transpose(1, 2, 0))
    return folder / "s.npy", {"time_axis": 0, "batch_axis": -1}


@form
def memmap_view(folder):
    np.vstack([np.zeros((2, len(MATRIX))), MATRIX.T]).tofile(folder / "s.bin")
    return np.memmap(folder / "s.bin", float, "r", shape=(K + 2, len(MATRIX)))[2:].T, {}


@form
def npz(folder):
    np.savez(folder / "s.npz", p=P, u=U)
    return folder / "s.npz", {**BOTH, "time_axis": 0}


@form
def npz_compressed(folder):
    np.savez_compressed(folder / "s.npz", S=MATRIX, t=np.arange(K))
    return folder / "s.npz", {}


@form
def npy_steps(folder):
    for i in range(K):
        np.save(folder / f"step{i}.npy", np.stack([U[i], P[i]]))
    return folder / "step*.npy", {"time_axis": "files"}


@form
def npy_runs(folder):
    for name, run in zip(("0.25", "0.3", "10"), np.split(MATRIX, [5, 6], axis=1), strict=True):
        np.save(folder / f"t={name}.npy", run)
    return folder, {"time_axis": 1}


@form
def zarr_2(folder):
    zarr.create_array(folder / "s.zarr", data=MATRIX, chunks=(16, 5), zarr_format=2, order="F")
    return folder / "s.zarr", {}


@form
def zarr_sharded(folder):
    return zarr.create_array(folder / "s.zarr", data=MATRIX, chunks=(8, 5), shards=(32, 10)), {}


@form
def zarr_in_memory(folder):
    return zarr.create_array({}, data=MATRIX, chunks=(8, 5)), {}


@form
def zarr_group(folder):
    dataset().chunk(time=1).to_zarr(folder / "s.zarr", consolidated=False)
    return folder / "s.zarr", BOTH


@form
def zarr_packed(folder):
    packing = {"dtype": "int16", "scale_factor": 1 / 64, "add_offset": 2.0, "_FillValue": -999}
    dataset().to_zarr(folder / "s.zarr", zarr_format=2, encoding={"u": packing})
    return folder / "s.zarr", BOTH


@form
def xarray_in_memory(folder):
    return dataset().transpose("x", "time", "y"), {}


@form
def xarray_chunked(folder):
    return dataset().chunk(time=1, x=3, y=2), {}


@form
def xarray_from_file(folder):
    dataset().to_netcdf(folder / "s.nc", engine="scipy")
    return xr.open_dataset(folder / "s.nc", engine="scipy"), {}


@form
def hdf5_nested(folder):
    with pytest.importorskip("h5py").File(folder / "s.h5", "w") as file:
        file.create_dataset("run/u", data=U.astype(">f8"), chunks=(5, 3, 2), compression="gzip")
        file["run/deep/p"] = P
    return folder / "s.h5", {"variables": ["/run/u", "p"], "time_axis": 0}


@form
def hdf5_open_for_writing(folder):
    file = pytest.importorskip("h5py").File(folder / "s.h5", "w")
    return file.create_dataset("S", data=MATRIX), {}


@form
def hdf5_group_per_step(folder):
    file = pytest.importorskip("h5py").File(folder / "s.h5", "w")
    for i in range(K):
        file[f"{i}/u"], file[f"{i}/p"] = U[i], P[i]
    return [file[str(i)] for i in range(K)], {**BOTH, "time_axis": "files"}


@form
def hdf5_dataset_per_step(folder):
    with pytest.importorskip("h5py").File(folder / "s.h5", "w") as file:
        for i in range(K):
            file[f"fields/step{i}/u"], file[f"fields/step{i}/p"] = U[i], P[i]
    return folder / "s.h5", BOTH


@form
def netcdf_3(folder):
    pytest.importorskip("netCDF4")
    dataset().to_netcdf(folder / "s.nc", engine="scipy", unlimited_dims=["time"])
    return folder / "s.nc", BOTH


@form
def netcdf_4_packed(folder):
    pytest.importorskip("netCDF4")
    packing = {"dtype": "int16", "scale_factor": 1 / 64, "_FillValue": -999, "zlib": True}
    dataset().to_netcdf(folder / "s.nc", group="plane", encoding={"u": packing})
    return folder / "s.nc", BOTH


@form
def netcdf_steps_reordered(folder):
    pytest.importorskip("netCDF4")
    for i in range(K):
        step = dataset().isel(time=i)
        (step.transpose() if i % 2 else step).to_netcdf(folder / f"out_{i}.nc")
    return sorted(folder.glob("*.nc")), BOTH


@form
def matlab_5(folder):
    scipy.io.savemat(folder / "s.mat", {"run": {"u": U, "p": P}}, do_compression=True)
    return folder / "s.mat", {**BOTH, "time_axis": 0}


@form
def matlab_73(folder):
    write_mat73(folder / "s.mat", u=U, p=P)
    return folder / "s.mat", {**BOTH, "time_axis": 0}


@form
def csv_steps(folder):
    for i in range(K):
        table = np.column_stack([P[i].ravel(), U[i].ravel()])
        np.savetxt(folder / f"data0.{i}.csv", table, delimiter=",", header="p,u")
    return folder, BOTH


@form
def csv_matrix(folder):
    np.savetxt(folder / "s.txt", MATRIX)
    return folder / "s.txt", {}


@form
def vtk_steps(folder):
    pytest.importorskip("vtkmodules")
    for i in range(K):
        write_vtk(folder / f"step_{i}.vtk", {"p": P[i], "u": U[i]})
    return folder, BOTH


@form
def vtk_series(folder):
    vtk_steps(folder)
    files = [{"name": f"step_{i}.vtk", "time": i / 10} for i in range(K)]
    (folder / "s.vtk.series").write_text(json.dumps({"files": files[::-1]}))
    return folder / "s.vtk.series", BOTH


@form
def reader_on_folders(folder):
    for i in range(K):
        (folder / f"plt{i}").mkdir()
        MATRIX[:, i].tofile(folder / f"plt{i}" / "cells")
    return sorted(folder.iterdir()), {"reader": lambda path: np.fromfile(f"{path}/cells")}


@form
def mixed_list(folder):
    np.save(folder / "s.npy", MATRIX[:, 3:4])
    data = dataset()
    parts = [MATRIX[:, :3], folder / "s.npy", data.isel(time=slice(4, 8)).chunk(time=3)]
    return [*parts, data.isel(time=slice(8, None))[["p", "u"]].transpose()], {}
