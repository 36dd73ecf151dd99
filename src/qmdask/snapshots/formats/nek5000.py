"""Nek5000's field files, through pymech, which keeps double precision and the order of elements."""

import itertools
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.base.text import as_text
from qmdask.errors import InputError
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, reading, require, truncated
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.formats.steps import Collection, catalog_of, steps_with_all, wanted_names

_HEADER_BYTES, _ENDIAN_MARK = 132, 6.54321
_FIELDS = {"Velocity": "vel", "Pressure": "pres", "Temperature": "temp"}  # and pymech's names


class Nek5000(Collection):
    """A .nek5000 file, which names the field files. Points that elements share count in each."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location)
        lines = (line.partition(":") for line in as_text(location.read()).splitlines())
        keys = {key.strip().lower(): value.strip() for key, _, value in lines}
        template, first = keys["filetemplate"], int(keys["firsttimestep"])
        numbers = range(first, first + int(keys["numtimesteps"]))
        zeros = [0] * (template.count("%") - 1)
        self._files = [location.beside(template % (*zeros, i)) for i in numbers]
        headers = [self._header(file) for file in self._files]
        if any(header.nb_files > 1 for header in headers):
            raise InputError(f"{location} has several files a step. Join them with Nek5000 first.")
        meshed = [file for file, one in zip(self._files, headers, strict=True) if one.nb_vars[0]]
        if not meshed:
            raise InputError(f"No file of {location} holds the mesh. Write one with coordinates.")
        times, names = [one.time for one in headers], [*map(_names, headers)]
        wanted, self._mesh_file = wanted_names(options.variables) or sorted(names[-1]), meshed[0]
        kept = steps_with_all(times, lambda i, name: name in names[i], wanted, location)
        self._files, self.times = [self._files[i] for i in kept], [times[i] for i in kept]

    def files(self, index: int) -> list[Location]:
        return [self._files[index]]

    def read(self, index: int, options: ReadOptions) -> Catalog:
        step = self._step(self._files[index])
        coordinates, *counts, scalars = step.var
        fields = {f"S{i + 1:02}": _gathered(step, "scal")[:, i] for i in range(scalars)}
        for (name, key), count in zip(_FIELDS.items(), counts, strict=True):
            if count:
                fields[name] = _gathered(step, key)[:, :count]
        with self.kept(lambda: _mesh(self._step(self._mesh_file))) as mesh:
            mesh = _mesh(step) if coordinates else mesh
            return catalog_of(self.name(index), mesh, {"point": fields})

    def _step(self, file: Location) -> Any:
        """pymech puts each element where the file's map says, and checks neither map nor size."""
        header = self._header(file)
        count = header.nb_elems_file
        with file.open_part(_HEADER_BYTES, _HEADER_BYTES + 4 + 4 * count) as stream:
            start = stream.read(4 + 4 * count)
        needed = header.wdsz * count * header.nb_pts_elem * sum(header.nb_vars)
        if file.size() < _HEADER_BYTES + 4 + 4 * count + needed:
            raise truncated(file)
        order = "<" if start[:4] == np.array(_ENDIAN_MARK, "<f4").tobytes() else ">"
        numbers = np.sort(np.frombuffer(start, f"{order}i4", offset=4))
        if not np.array_equal(numbers, np.arange(1, header.nb_elems + 1)):
            raise InputError(
                f"The element map of {file} does not list each element once. Write it again, or "
                "leave that step out with snapshots[:, columns]."
            )
        return self._pymech().readnek(file.url)

    def _pymech(self) -> Any:
        return require("pymech.neksuite.field", "nek5000", self.location, package="pymech")

    def _header(self, file: Location) -> Any:
        with reading(file), file.open() as stream:
            return self._pymech().read_header(stream)


def _names(header: Any) -> set[str]:
    _, *counts, scalars = header.nb_vars
    return {*itertools.compress(_FIELDS, counts), *(f"S{i + 1:02}" for i in range(scalars))}


def _gathered(step: Any, key: str) -> Array:
    """The (points, components) values of one field, element after element."""
    values = np.stack([getattr(element, key) for element in step.elem], axis=1)
    return values.reshape(len(values), -1).T.astype(f"f{step.wdsz}")


def _mesh(step: Any) -> Mesh:
    """A mesh with a linear cell between each element's neighbouring points."""
    numbers = np.arange(step.nel * np.prod(step.lr1)).reshape(step.nel, *step.lr1[::-1])
    low, high = slice(None, -1), slice(1, None)
    layers = (low, high) if step.ndim == 3 else (slice(None),)
    square = ((low, low), (low, high), (high, high), (high, low))
    corners = [numbers[:, z, y, x].ravel() for z, (y, x) in itertools.product(layers, square)]
    kind = 12 if step.ndim == 3 else 9  # VTK's hexahedron and quadrilateral
    return Mesh.of_cells(_gathered(step, "pos"), [(kind, np.column_stack(corners))])
