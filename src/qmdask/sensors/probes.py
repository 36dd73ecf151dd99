"""The files of OpenFOAM's ``probes``, whose positions say which sensor each value is of."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.display import format_count
from qmdask.base.location import Location
from qmdask.errors import InputError, warn
from qmdask.sensors.sites import Sites, describe_rows
from qmdask.snapshots import Field, Layout
from qmdask.snapshots.formats.catalog import reading
from qmdask.snapshots.formats.openfoam import SYMMETRIC_AS_IN_VTK
from qmdask.snapshots.formats.text_cells import Cells, read_lines

_PROBE = re.compile(r"#\s*Probe\s+\d+\s+\((\S+)\s+(\S+)\s+(\S+)\)")
# A probe outside the mesh reads -1e300 in openfoam.com's releases, and -1.79769e307 in .org's.
_NOT_FOUND = -0.99e300


@dataclass(frozen=True)
class Probes:
    """One file: (k,) times, (q, 3) positions and (k, q, components) values."""

    file: Location
    times: Array
    positions: Array
    values: Array

    @classmethod
    def read(cls, file: Location) -> "Probes":
        with reading(file):
            lines = read_lines(file)
            positions = np.array([one.groups() for one in map(_PROBE.match, lines) if one], float)
            cells = Cells.of([re.sub("[()]", " ", line) for line in lines], file, None)
            table = np.column_stack([cells.numbers(column) for column in cells.frame])
        count = table.shape[1] - 1
        if not len(positions) or count / len(positions) not in (1, 3, 6, 9):
            raise InputError(
                f"{file} lists {len(positions)} probes, and has {count} values at each time. Give "
                "the file as OpenFOAM wrote it, with includeOutOfBounds left on."
            )
        values = table[:, 1:].reshape(len(table), len(positions), -1)
        if values.shape[2] == 6:
            values = values[..., SYMMETRIC_AS_IN_VTK]
        return cls(file, table[:, 0], positions, np.where(values < _NOT_FOUND, np.nan, values))

    def by_row(self, layout: Layout, field: Field) -> dict[int, Array]:
        """The (k,) values of each row that has a probe: the nearest working one, of several."""
        sites = Sites.of(layout, field)
        values, found = self._components(sites, field), []
        for probe, position in enumerate(self.positions):
            with suppress(InputError):  # it lies outside the data
                site, distance = sites.locate({a: position["xyz".index(a)] for a in sites.spanned})
                found.append(((np.isnan(values[:, probe]).all(), distance), probe, site))
        return {
            int(row): values[:, probe, component]
            for _, probe, site in sorted(found, reverse=True)
            for component, row in enumerate(sites.rows[site])
        }

    def _components(self, sites: Sites, field: Field) -> Array:
        """The components that the variable has. Of a plane flow, OpenFOAM writes a third too."""
        theirs, ours = self.values.shape[2], sites.rows.shape[1]
        if (theirs, ours, len(sites.spanned)) == (3, 2, 2):
            return self.values[..., ["xyz".index(axis) for axis in sites.spanned]]
        if theirs != ours:
            raise InputError(
                f"The probes in {self.file} have {format_count(theirs, 'component')}, and "
                f"{field.name!r} has {ours}. Give the file of that variable."
            )
        return self.values


def are_probes(source: Location) -> bool:
    """Whether a path is a file of probes. A folder is taken to hold such files."""
    if source.is_folder():
        return True
    with reading(source):
        return source.suffix != ".npy" and any(map(_PROBE.match, read_lines(source)))


def read_probes(source: Location, layout: Layout, rows: Array) -> tuple[Array, Array]:
    """(m, k) readings and their times, from a file or a folder with a file for each variable."""
    sensors = describe_rows(layout, rows)
    fields = [field for field in layout.fields if field.name in set(sensors["variable"])]
    if not set(sensors.columns[3:]) <= set("xyz") or "component" not in sensors:
        raise InputError(
            f"The model has no positions in x, y and z to match those of {source}. Fit it with "
            "--mesh, or give a CSV file with a column for each sensor."
        )
    files = [Probes.read(file) for file in _files(source, fields)]
    values: dict[int, Array] = {}
    for probes, field in zip(files, fields, strict=True):
        if not np.array_equal(probes.times, files[0].times):
            raise InputError(
                f"{probes.file} and {files[0].file} have different times. Cut them to the same."
            )
        values |= probes.by_row(layout, field)
    if missing := [i for i, row in enumerate(rows) if row not in values]:
        position = " ".join(f"{one:g}" for one in sensors.iloc[missing[0], 3:])
        raise InputError(
            f"{source} has no probe at the sensors {missing}. Sensor {missing[0]} is at "
            f"({position}). Put probes there, or fit sensors --at the probes' positions."
        )
    return np.array([values[row] for row in rows]), files[0].times


def _files(source: Location, fields: list[Field]) -> list[Location]:
    """The file of each variable. OpenFOAM names a file after its field."""
    names = [field.label for field in fields]
    if source.is_folder() and set(names) <= set(source.names()):
        return [source / name for name in names]
    if source.is_folder() or len(names) > 1:
        raise InputError(
            f"The sensors read {names}, and {source} is no folder with a file of each name. Give "
            "one such as postProcessing/probes/0."
        )
    if source.name != names[0]:
        warn(f"{source} is taken for probes of {names[0]!r}. Name it so to end this warning.")
    return [source]
