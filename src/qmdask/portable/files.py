"""Writing an exported model as .npz, .mat, .h5 or .onnx: whole, or not at all."""

import zipfile
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.io

from qmdask.base import buffers
from qmdask.base.display import format_size
from qmdask.base.location import Location
from qmdask.base.memory import require_memory
from qmdask.base.progress import timed
from qmdask.base.raw_files import WritingThrough, write_through
from qmdask.base.remote import call_at
from qmdask.core.model.info import ModelParts
from qmdask.errors import InputError
from qmdask.portable.arrays import Exported
from qmdask.portable.onnx_graph import DECODER, decoder_graph
from qmdask.snapshots.formats.catalog import require
from qmdask.storage.outputs import check_output, remove_leftovers, replacing_file

_LIMIT = 2**31 - 2**16  # bytes of an array in a .mat file and of a whole .onnx, less the headers
_NO_LIMIT = "Export to .h5 or .npz, which have no limit."


def export(model: ModelParts, location: Location, overwrite: bool) -> None:
    """Write the model in the format of the suffix. Everything is checked before a row is read."""
    if location.suffix not in _WRITERS:
        raise InputError(
            f"An export is one of {', '.join(_WRITERS)}, and {location} is none. For a store that "
            "qmdask opens again, use save."
        )
    arrays = Exported.of(model)
    is_file = location.exists() and not location.is_folder()
    check_output(location, "a file", is_ours=is_file, overwrite=overwrite)
    location.require_space(_checked_size(arrays, location), "the export")
    with timed("export"):
        call_at(location.on_workers, partial(_write, arrays, location))


def _checked_size(arrays: Exported, location: Location) -> int:
    """The size of the file, which is refused if its format cannot hold that much."""
    is_onnx = location.suffix == ".onnx"
    sizes = [arrays.nbytes(name) for name in (DECODER if is_onnx else arrays.shapes)]
    total = sum(sizes) + sum(one.nbytes for one in arrays.small.values())
    limited = {".mat": ("An array in a .mat file", max(sizes)), ".onnx": ("An .onnx file", total)}
    what, size = limited.get(location.suffix, ("", 0))
    if size > _LIMIT:
        raise InputError(
            f"{what} can hold {format_size(_LIMIT)}, and this model needs {format_size(size)}. "
            f"{_NO_LIMIT}"
        )
    return total


def _write(arrays: Exported, location: Location) -> None:
    with replacing_file(location) as draft, buffers.recycling():
        _WRITERS[location.suffix](arrays, draft.url)
    remove_leftovers(location)


def _write_npz(arrays: Exported, path: str) -> None:
    with open(path, "wb") as file, zipfile.ZipFile(WritingThrough(file), "w") as archive:
        for name, shape in arrays.shapes.items():
            header = {"descr": arrays.dtype(name).str, "fortran_order": False, "shape": shape}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                for _, block in arrays.blocks(name):
                    member.write(block.reshape(-1).view(np.uint8).data)
        for name, values in arrays.small.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def _write_hdf5(arrays: Exported, path: str) -> None:
    h5py = require("h5py", "hdf5", "an .h5 file", verb="Writing")
    offsets = {}
    with open(path, "w+b") as stream:
        with h5py.File(stream, "w") as file:  # given the path, HDF5 crashes if the disk fills
            for name, shape in arrays.shapes.items():
                dataset = file.create_dataset(name, shape, arrays.dtype(name))
                if dataset.size:
                    dataset[(0,) * len(shape)] = 0  # which gives it its place in the file
                    offsets[name] = dataset.id.get_offset()
            for name, one in arrays.small.items():
                is_text = one.dtype.kind == "U"
                file[name] = one.astype(object).astype(h5py.string_dtype()) if is_text else one
        for name, offset in offsets.items():  # past the page cache, as HDF5 itself cannot
            stream.seek(offset)
            write_through(stream, (block.data for _, block in arrays.blocks(name)))


def _write_mat(arrays: Exported, path: str) -> None:
    require_memory(3 * max(map(arrays.nbytes, arrays.shapes)), "Writing a .mat file", _NO_LIMIT)
    # MATLAB and Octave round any result to which an integer type has contributed.
    small = {
        name: one * 1.0 if one.dtype.kind in "iu" else one for name, one in arrays.small.items()
    }
    small["variables"] = small["variables"].astype(object)  # a cell array
    with open(path, "wb") as file:
        scipy.io.savemat(file, small, oned_as="column")
        for name in arrays.shapes:  # each call appends, so only one array is in memory
            scipy.io.savemat(file, {name: arrays.whole(name)}, oned_as="column")


def _write_onnx(arrays: Exported, path: str) -> None:
    require_memory(4 * sum(map(arrays.nbytes, DECODER)), "Writing an .onnx file", _NO_LIMIT)
    with open(path, "wb") as file:
        file.write(decoder_graph(arrays).SerializeToString())


_WRITERS: dict[str, Callable[[Exported, str], None]] = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".h5": _write_hdf5,
    ".onnx": _write_onnx,
}
