"""Formats that are known and not read, with the way to one that is."""

import re

from qmdask.base.location import Location
from qmdask.errors import InputError

_EXPORT = "Export it as EnSight, CGNS or VTK"
_BY_XARRAY = "Open it with xarray and pass the object"
# The format's name, a pattern for the file's name, one for its first bytes, and the advice.
_KNOWN = (
    ("Tecplot's binary format", r"\.(sz)?plt", rb"#!(TDV|SZPLT)", "Save it as Tecplot's text"),
    ("Fluent's legacy format", r"\.cas(\.gz)?|\.dat\.gz", rb'\([01] "', "Save it as .dat.h5"),
    (
        "a field of Nek5000",
        r"\d\.f\d{5}",
        rb"#std [48] ",
        "Open the .nek5000 file that visnek writes",
    ),
    ("a result of CFX", r"\.(res|trn)", None, _EXPORT),
    ("a file of STAR-CCM+", r"\.(sim|simh|ccm)", None, _EXPORT),
    ("a result of Abaqus", r"\.odb", None, _EXPORT),
    ("a field of Nektar++", r"\.(fld|chk)", None, "Convert it to .vtu with FieldConvert"),
    ("a solution of PyFR", r"\.pyfrs", None, "Convert it to .vtu with `pyfr export`"),
    ("a mesh without values", r"\.(msh|su2|stl|xyz|grd)", None, "Open the solution's files"),
    ("Silo", r"\.silo", None, "Export it from VisIt as VTK"),
    ("ADIOS 2", r"\.bp\d?", rb"ADIOS-BP", "Read it with the package adios2"),
    ("GRIB", r"\.gri?b2?", rb"(?s)GRIB...[\1\2]", _BY_XARRAY),
    ("HDF4", None, rb"\x0e\x03\x13\x01", "Convert it with h4toh5"),
    ("an image or field of DaVis", r"\.(vc7|im7|vc6|imx)", None, "Export it as Tecplot's text"),
    ("a spreadsheet", r"\.(xlsx?|ods)", None, "Save it as .csv"),
    ("a pickle, which could run any code", r"\.(pkl|pickle|pt|pth)", None, "Save it as .npy"),
)


def refuse_if_known(location: Location, head: bytes = b"") -> None:
    """Name a file's format by its first bytes if they are given, and else by its name."""
    for name, ending, start, advice in _KNOWN:
        named = ending and re.search(f"({ending})$", location.name.lower())
        if (start and re.match(start, head)) if head else named:
            raise InputError(
                f"{location} is {name}, which qmdask does not read. {advice} first, or pass "
                "reader=, a function from a path to an array."
            )
