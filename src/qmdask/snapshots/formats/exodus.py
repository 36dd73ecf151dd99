"""Exodus files, through VTK. The file's own tables give the times and the variables' names."""

import re
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.base.text import as_text
from qmdask.snapshots.formats import vtk_objects
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, require_distinct
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.formats.netcdf import open_netcdf, scan_netcdf
from qmdask.snapshots.formats.steps import catalog_of, parts_with
from qmdask.snapshots.formats.vtk import TimedFile
from qmdask.snapshots.formats.vtk_objects import arrays_on, joined, mesh_of, names_in, values_of

_NUMBERS = "ImplicitNodeId"


class Exodus(TimedFile):
    """An Exodus file, with each node once and vel_x beside vel. VTK repeats and joins those."""

    module, reader = "vtkIOExodus", "vtkExodusIIReader"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        scan_netcdf(location, options)  # refuses a truncated file, which VTK would read as zeros
        with open_netcdf(location) as file:
            tables = {"point": "name_nod_var", "cell": "name_elem_var"}
            self._names = {place: _texts(file, key) for place, key in tables.items()}
            times = file["time_whole"][:].tolist() if "time_whole" in file.variables else []
        for names in self._names.values():
            require_distinct(names, location)
        super().__init__(location, options)
        self.times = times or [None]

    def read(self, index: int, options: ReadOptions) -> Catalog:
        name = self.name(index)
        parts, faults = parts_with(self._parts(index), names_in, name, options.variables)
        mesh, data = mesh_of(whole := joined(parts)), values_of(whole)
        numbers = data["point"].pop(_NUMBERS)
        _, first, new = np.unique(numbers, return_index=True, return_inverse=True)
        arrays = {**mesh.arrays, "points": self._points()[numbers[first] - 1]}
        for key in {"connectivity", "face_connectivity"} & arrays.keys():
            arrays[key] = new[arrays[key]]
        data["point"] = {key: values[first] for key, values in data["point"].items()}
        for place, listed in self._names.items():
            for key in listed:
                if _collides(key, listed) or np.ndim(data[place].get(key, 0)) != 1:
                    data[place].pop(key, None)
                    lost = f"VTK cannot tell {key!r} of {self.location} from a vector's name"
                    faults.setdefault(key, f"{lost}. Rename it, or the vector's components.")
        return catalog_of(name, Mesh.of(arrays), data, parts=len(parts), faults=faults)

    def _points(self) -> Array:
        """The (nodes, 3) positions, which VTK would round to single precision."""
        with open_netcdf(self.location) as file:
            names = [f"coord{axis}" for axis in "xyz" if f"coord{axis}" in file.variables]
            lines = [file[name][:] for name in names] or file["coord"][:]
        return np.pad(np.column_stack([*lines]), [(0, 0), (0, 3 - len(lines))])

    def _update(self, reader: Any, index: int) -> None:
        reader.SetTimeStep(index)
        reader.Update()

    def _reader(self) -> Any:
        reader = super()._reader()
        reader.SetAllArrayStatus(reader.NODAL, 1)
        reader.SetAllArrayStatus(reader.ELEM_BLOCK, 1)
        reader.GenerateImplicitNodeIdArrayOn()
        reader.GenerateObjectIdCellArrayOff()
        reader.ApplyDisplacementsOff()
        return reader

    def _completed(self, part: Any) -> Any:
        """Give the components of each vector their own names back."""
        for place, listed in self._names.items():
            found: dict[str, Array] = arrays_on(part, place)
            for key in sorted(found.keys() - {*listed, _NUMBERS}, key=len, reverse=True):
                members = [one for one in listed if one.startswith(key) and one not in found]
                values = np.column_stack([found.pop(key)])  # a copy, with a column for each
                vtk_objects.attributes(part, place).RemoveArray(key)
                own = {key.rstrip("_"): values[:, : len(members) or None]}
                own |= dict(zip(members, values.T, strict=False))
                for name in own.keys() - found.keys():
                    vtk_objects.add_array(part, place, name, found.setdefault(name, own[name]))
        return part


def _collides(name: str, listed: list[str]) -> bool:
    """Whether a name is one of vel, velx and vely, of which VTK makes two arrays named vel."""
    stems = (name, re.sub("[xyzXYZ]$", "", name))
    ends = (("", "x", "y"), ("", "X", "Y"))
    return any({stem + end for end in own} <= {*listed} for stem in stems for own in ends)


def _texts(file: Any, key: str) -> list[str]:
    rows = file[key][:] if key in file.variables else ()
    return [as_text(b"".join(row).split(b"\0")[0]).strip() for row in rows]
