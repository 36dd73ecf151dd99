"""VTK files with one step each."""

from dataclasses import replace

import numpy as np

from qmdask.arrays import Array
from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.snapshots.catalog import Catalog, require
from qmdask.snapshots.formats.parsed import scan_parsed

SUFFIXES = (".vtk", ".vtu")


def scan_vtk(location: Location) -> Catalog:
    catalog = scan_parsed(location, _parse, _parse(location))
    return replace(catalog, is_step=True)


def _parse(location: Location) -> dict[str, Array]:
    meshio = require("meshio", "vtk", location)
    raise InputError(str(meshio, np))
