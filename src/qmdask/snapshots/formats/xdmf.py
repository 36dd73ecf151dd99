"""The steps and parts of an XDMF file, of version 2 or 3.

The XML only lists arrays, which h5py and NumPy read. VTK's reader of XDMF finds steps by rounded
times and fills a missing file with zeros, and meshio's reads only a part of the format.
"""

from collections import defaultdict
from itertools import chain
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.snapshots.formats import xdmf_grids
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, require_distinct
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.formats.steps import (
    Collection,
    catalog_of,
    into_steps,
    parts_with,
    steps_with_all,
    wanted_names,
)
from qmdask.snapshots.formats.vtk_objects import joined_meshes
from qmdask.snapshots.formats.xdmf_items import Document, setting


class _Step(NamedTuple):
    time: float | None
    grids: list[Element]


class _Part(NamedTuple):
    """A mesh with the attributes of all grids that lie on it."""

    mesh: Mesh
    attributes: dict[tuple[str, str], Element]  # by their centres and names

    def names(self) -> set[str]:
        return {name for _, name in self.attributes}


class Xdmf(Collection):
    """A file with the steps that have the wanted variables."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location)
        with self.kept(lambda: self._parsed(options)) as (document, steps, _):
            times, names = [one.time for one in steps], [_names(one.grids) for one in steps]
            wanted = wanted_names(options.variables)
            self._chosen = steps_with_all(times, lambda i, key: key in names[i], wanted, location)
            self.times = [times[i] for i in self._chosen]
            grids = (steps[i].grids for i in self._chosen)
            self._paths = [sorted(set().union(*map(document.files, one))) for one in grids]

    def files(self, index: int) -> list[Location]:
        found = map(self.location.beside, self._paths[index])
        return [self.location, *(file for file in found if file.exists())]

    def read(self, index: int, options: ReadOptions) -> Catalog:
        name, wanted = self.name(index), wanted_names(options.variables)
        with self.kept(lambda: self._parsed(options)) as (document, steps, meshes):
            found = _parts(document, steps[self._chosen[index]].grids, meshes, options)
        parts, faults = parts_with(found, _Part.names, name, options.variables)
        names = set.intersection(*map(_Part.names, parts))
        data: dict[str, dict[str, list[Array]]] = defaultdict(lambda: defaultdict(list))
        for part in parts:
            for (_, key), attribute in part.attributes.items():
                if problem := xdmf_grids.obstacle(attribute):
                    faults[key] = f"{key!r} of {self.location} {problem}, and cannot be read."
                elif key in (wanted if wanted and names >= {*wanted} else names):
                    place, values = xdmf_grids.values_of(document, attribute, part.mesh, options)
                    data[place][key].append(values)
        joined = {at: {k: np.concatenate(x) for k, x in own.items()} for at, own in data.items()}
        mesh = joined_meshes([part.mesh for part in parts])
        return catalog_of(name, mesh, joined, parts=len(parts), faults=faults)

    def _parsed(self, options: ReadOptions) -> tuple[Document, list[_Step], dict[bytes, Mesh]]:
        """The document, its steps, and room for the meshes of the last step that was read."""
        document = Document.of(self.location)
        domains = [_steps(document, one, options) for one in document.root.iterfind("Domain")]
        return document, _side_by_side(domains, options), {}


def _steps(document: Document, grid: Element, options: ReadOptions) -> list[_Step]:
    children = [_steps(document, one, options) for one in document.children(grid, "Grid")]
    if setting(grid, "GridType") == "subset":
        document.refuse("has a grid of the type Subset, which is not read")
    if setting(grid, "CollectionType") == "temporal":
        steps = [step for child in children for step in child]
    elif children or grid.tag == "Domain" or setting(grid, "GridType") in ("collection", "tree"):
        steps = _side_by_side(children, options)
    else:
        steps = [_Step(None, [grid])]
    times = _times(document, grid, options)
    if len(times) > 1 and len(times) != len(steps):
        document.refuse(f"lists {len(times)} times for {len(steps)} steps")
    if len(times) == len(steps):
        return [_Step(time, step.grids) for time, step in zip(times, steps, strict=True)]
    return steps


def _side_by_side(series: list[list[_Step]], options: ReadOptions) -> list[_Step]:
    """The steps of grids that exist together. A static one goes into each, if it adds to it."""
    static = [one[0].grids for one in series if len(one) == 1 and one[0].time is None]
    moving = [one for one in series if len(one) > 1 or (one and one[0].time is not None)]
    if not moving:
        return [_Step(None, [grid for grids in static for grid in grids])] if static else []
    pieces = [(step.time, i, step.grids) for i, one in enumerate(moving) for step in one]
    names = _names([grid for *_, grids in pieces for grid in grids]) | {*(options.variables or ())}
    always = [grid for grids in static for grid in grids if _names([grid]) & names]
    return [_Step(time, [*chain(*parts), *always]) for time, parts in into_steps(pieces)]


def _times(document: Document, grid: Element, options: ReadOptions) -> list[float]:
    if (time := document.child(grid, "Time")) is None:
        return []
    if (item := document.child(time, "DataItem")) is None:
        return [float(time.attrib["Value"])]
    values, kind = document.values(item, options).ravel(), setting(time, "TimeType", "Type")
    if kind == "hyperslab":
        values = values[0] + values[1] * np.arange(int(values[2]))
    return [] if kind == "range" else values.astype(float).tolist()


def _names(grids: list[Element]) -> set[str]:
    return {one.get("Name", "") for grid in grids for one in grid.iterfind("Attribute")}


def _parts(
    document: Document, grids: list[Element], meshes: dict[bytes, Mesh], options: ReadOptions
) -> list[tuple[str, _Part]]:
    """The named parts of a step. Grids on one mesh are one part, unless their attributes repeat."""
    known, parts = dict(meshes), list[tuple[str, _Part]]()
    meshes.clear()
    for number, grid in enumerate(grids):
        shape = (one for tag in ("Topology", "Geometry") for one in document.children(grid, tag))
        key = b"".join(map(ElementTree.tostring, shape))
        if key not in known:
            known[key] = xdmf_grids.mesh_of(document, grid, options)
        mesh = meshes[key] = known[key]
        listed = [*document.children(grid, "Attribute")]
        keys = [(setting(one, "Center") or "node", one.get("Name", "")) for one in listed]
        require_distinct([f"{name} on each {centre}" for centre, name in keys], document.location)
        alike = (one for _, one in parts if one.mesh.checksums == mesh.checksums)
        if (part := next((one for one in alike if not one.attributes.keys() & keys), None)) is None:
            parts.append((grid.get("Name") or str(number), part := _Part(mesh, {})))
        part.attributes.update(zip(keys, listed, strict=True))
    return [one for one in parts if one[1].attributes] or parts
