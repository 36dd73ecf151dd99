"""How NetCDF, and the formats that imitate it, mark coordinates and time."""

import posixpath
from collections.abc import Iterable, Mapping

from qmdask.snapshots.catalog import Catalog, Entry


def labelled(name: str, entries: Mapping[str, Entry], unlimited: Iterable[str] = ()) -> Catalog:
    """A catalog in which the entries' names and attributes have been read by the CF rules."""
    coordinates = set()
    for key, entry in entries.items():
        group, leaf = posixpath.split(key)
        # AMR-Wind keeps the positions of a sampler's points in a variable named "coordinates".
        if entry.dims == (leaf,) or (entry.dims and leaf == "coordinates"):
            coordinates.add(key)
        for attribute in ("coordinates", "bounds"):
            named = str(entry.attrs.get(attribute, "")).split()
            coordinates |= {posixpath.join(group, one) for one in named} & entries.keys()
    times = time_dims(entries[key] for key in coordinates) or frozenset(unlimited)
    return Catalog(name, entries, frozenset(coordinates), times)


def time_dims(coordinates: Iterable[Entry]) -> frozenset[str]:
    """The dimensions whose coordinate says that it is a time."""
    return frozenset(
        entry.dims[0]
        for entry in coordinates
        if entry.dims == (posixpath.basename(entry.key),)
        and (
            entry.stored_dtype.kind in "Mm"
            or str(entry.attrs.get("axis")) == "T"
            or str(entry.attrs.get("standard_name")) == "time"
            or " since " in str(entry.attrs.get("units"))
        )
    )
