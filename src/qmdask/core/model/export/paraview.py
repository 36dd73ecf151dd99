"""VTK files, which ParaView opens."""

import html
import re
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import call
from typing import Any
from xml.etree import ElementTree

import numpy as np

from qmdask.base import engine
from qmdask.base.arrays import Array
from qmdask.base.display import printable
from qmdask.base.location import Location
from qmdask.base.workers import all_pass
from qmdask.core.model.export.fields import Fields, Steps
from qmdask.core.model.export.raw import workers_can_write
from qmdask.errors import InputError, StoreError, warn
from qmdask.snapshots import Layout
from qmdask.snapshots.formats import vtk, vtk_objects
from qmdask.snapshots.labels.geometry import Placement, placement
from qmdask.storage.outputs import remove_leftovers, replacing, replacing_file, require_arrived

_Files = Sequence[tuple[Location, float | None]]  # each with the time of its step


def write_vtu(fields: Fields, location: Location) -> None:
    if (fields.count or 1) > 1:
        raise InputError(
            f"A .vtu file holds one snapshot, and z has {fields.count}. Write a .pvd file."
        )
    time = None if fields.times is None else _times(fields)[0]
    _write_steps(fields, _placements(fields.layout), [(location, time)], location)


def write_pvd(fields: Fields, location: Location) -> None:
    """The steps go into a new folder, and count only once the .pvd file names them."""
    placements, times = _placements(fields.layout), _times(fields)
    if len(set(times)) < len(times):
        raise InputError(
            "Two snapshots have the same time, and ParaView would show them as one. Write each run "
            "to a file of its own, or pass other times=."
        )
    stem, old = location.name[:-4], _own_folders(location)
    folder = f"{stem}-{uuid.uuid4().hex[:8]}"
    root = ElementTree.Element("VTKFile", type="Collection")
    listing = ElementTree.SubElement(root, "Collection")
    mesh, files = placements[0].mesh, {}
    suffix = "vtr" if "points" not in mesh.arrays else "vts" if mesh.grid_shape else "vtu"
    for i, time in enumerate(times):
        name = f"{stem}_{i:0{len(str(len(times)))}}.{suffix}"
        files[name], path = time, f"{folder}/{name}"
        ElementTree.SubElement(listing, "DataSet", timestep=repr(time), part="0", file=path)
    with replacing(location.beside(folder), location.beside(min(old, default=folder))) as draft:
        _write_steps(fields, placements, [(draft / name, files[name]) for name in files], location)
    ElementTree.indent(root)
    location.write(ElementTree.tostring(root, "utf-8", xml_declaration=True))
    for name in old:
        location.beside(name).remove()
    remove_leftovers(location, _folder_pattern(location))


def _write_steps(
    fields: Fields, placements: Sequence[Placement], files: _Files, output: Location
) -> None:
    """Write a file for each step, on the workers if they have VTK and see the output."""
    has_vtk = partial(vtk_objects.vtk_module, "vtkIOXML")
    if not output.on_workers:
        has_vtk()  # before the work
    with fields.by_step(output) as steps:
        write, numbers = partial(_write_step, placements, steps, files), range(len(files))
        worth_it = output.on_workers or (len(files) > 1 and all_pass(has_vtk))
        if worth_it and workers_can_write(output, steps.folder):
            shared = engine.share(write)
            tasks = [engine.task("write", call, shared, i, anywhere=True) for i in numbers]
            engine.compute(tasks, "write")
        else:
            for number in numbers:
                write(number)
    folder = files[0][0].parent
    require_arrived(len({file.name for file, _ in files} - {*folder.names()}), folder)


def _write_step(placements: Sequence[Placement], steps: Steps, files: _Files, number: int) -> None:
    file, time = files[number]
    _write(_grid(placements, steps.read(number), file.suffix), time, file)


def _folder_pattern(location: Location) -> str:
    return re.escape(location.name[:-4]) + r"-[0-9a-f]{8}"


def _own_folders(location: Location) -> set[str]:
    """The folders of steps that an earlier call wrote for this .pvd file."""
    pattern = _folder_pattern(location)
    with suppress(FileNotFoundError, ElementTree.ParseError):
        steps = ElementTree.fromstring(location.read()).iter("DataSet")
        files = (one.get("file", "") for one in steps)
        return {folder for file in files if re.fullmatch(pattern, folder := file.partition("/")[0])}
    return set()


def _times(fields: Fields) -> list[float]:
    """The time of each step as a number. Dates become seconds from the first."""
    times: Array = np.arange(fields.count or 1) if fields.times is None else fields.times
    if fields.calendar:  # whose times are days
        times = np.round((times - times[0]) * 86_400, 6)
    if times.dtype.kind in "Mm":
        times = (times - times[0] if times.dtype.kind == "M" else times) / np.timedelta64(1, "s")
    return times.astype(float).tolist()


def _placements(layout: Layout) -> list[Placement]:
    first, *others = found = [placement(layout, field) for field in layout.fields]
    for other in others:
        if other.mesh.checksums != first.mesh.checksums:
            raise InputError(
                f"{first.field.name!r} and {other.field.name!r} lie on different grids, and a VTK "
                "file has one. Write .nc or .zarr."
            )
    if not (layout.mesh or layout.coordinates) and len(first.mesh.sizes("point")) == 1:
        warn(
            "The model has no mesh, so its values are written along a line. Fit it with mesh=, or "
            "give --mesh on the command line."
        )
    return found


def _grid(placements: Sequence[Placement], step: Mapping[str, Array], suffix: str) -> Any:
    data: dict[str, dict[str, Array]] = {"point": {}, "cell": {}}
    for placed in placements:
        field = placed.field
        # VTK puts a name into its XML as it is.
        name = html.escape(printable(field.name.removeprefix(f"{placed.place}/")))
        for ending, values in step.items():
            on_mesh = placed.on_mesh(values[field.rows])
            parts = {"": on_mesh.real}
            if field.is_complex:
                parts = {"_real": on_mesh.real, "_imag": on_mesh.imag}
            data[placed.place] |= {f"{name}{part}{ending}": one for part, one in parts.items()}
    mesh = placements[0].mesh
    if suffix == ".vtr":
        return vtk_objects.to_rising_grid(mesh, data)
    grid = vtk_objects.to_vtk(mesh, data)
    is_whole = suffix != ".vtu" or grid.IsA("vtkUnstructuredGrid")
    return grid if is_whole else vtk_objects.unstructured(grid)


def _write(grid: Any, time: float | None, location: Location) -> None:
    if time is not None:
        stamp = vtk_objects.vtk_module("util.numpy_support").numpy_to_vtk(np.array([time]))
        stamp.SetName("TimeValue")
        grid.GetFieldData().AddArray(stamp)
    writer = getattr(vtk_objects.vtk_module("vtkIOXML"), f"vtkXML{grid.GetClassName()[3:]}Writer")()
    with replacing_file(location) as draft:
        writer.SetFileName(draft.url)
        writer.SetInputData(grid)
        writer.SetHeaderTypeToUInt64()
        writer.SetCompressorTypeToLZ4()  # it shrinks the mesh at the speed of the disk
        try:
            with vtk.complaints_raised(location):
                written = writer.Write()
        except InputError:
            written = False
        if not written or writer.GetErrorCode():
            raise StoreError(f"Cannot write {location}. Check the free space and the permissions.")
