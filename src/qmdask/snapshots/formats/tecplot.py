"""Tecplot's text format, which PIV software writes too."""

import re
from collections.abc import Sequence

import numpy as np

from qmdask.base.arrays import digest
from qmdask.base.location import Location
from qmdask.errors import InputError, doubt, warn
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions
from qmdask.snapshots.formats.objects import entry_of
from qmdask.snapshots.formats.steps import into_steps
from qmdask.snapshots.formats.tecplot_zones import Zone
from qmdask.snapshots.formats.vocabulary import positions_among, without_units

_VARIABLES = re.compile(
    r'\bVARIABLES\s*=(.*?)(?=\b(?:ZONE|\w*AUXDATA|TITLE|FILETYPE)\b(?![^"\n]*",)|^\s*[-+.\d]|\Z)',
    re.I | re.S | re.M,
)
_ZONE = re.compile(r"\s*ZONE\b", re.IGNORECASE)
_RECORD = re.compile(r"\s*(?:(TEXT|GEOMETRY|CUSTOMLABELS)|ZONE|VARIABLES)\b", re.IGNORECASE)
_AUXILIARY = re.compile(r'\w*AUXDATA\s+(\d+\s+)?[\w.]+\s*=\s*"(\\.|[^"])*"', re.IGNORECASE)
_DATA = re.compile(r"\s*([-+]?\.?\d|[-+]?(nan|inf)\b)", re.IGNORECASE)


def is_tecplot(lines: Sequence[str]) -> bool:
    """Whether a VARIABLES line stands near the top, where Tecplot's header is."""
    head = (line for line in lines[:100] if not line.lstrip().startswith("#"))
    return any(re.match(r"\s*(TITLE\s*=.*?)?\bVARIABLES\s*=", line, re.I) for line in head)


def scan_tecplot(lines: Sequence[str], location: Location, options: ReadOptions) -> Catalog:
    """Read zones as steps if they have other times, or none and the same points; else as parts."""
    texts, source = _zones(lines), str(location)
    names, zones = _names(texts[0][0], location), list[Zone]()
    file_type = "".join(re.findall(r"(?i)FILETYPE\s*=\s*\S+\s", texts[0][0]))
    for header, data in texts:
        zones.append(Zone.of(file_type + header, data, names, zones, location))
    positions = positions_among(names)
    times, steps = zip(*_steps(zones, positions, source), strict=True)
    for time, step in zip(times, steps, strict=True):
        if [zone.form for zone in step] != [zone.form for zone in steps[0]]:
            raise InputError(
                f"{source} has other zones at time {time} than at {times[0]}. Give every time the "
                "same zones, or give those that never change STRANDID=0."
            )

    entries, faults, used = {}, {}, {zone for step in steps for zone in step}
    for name in names:
        places = {"cell" if name in zone.on_cells else "point" for zone in steps[0]}
        passive = [str(i) for i, one in enumerate(zones, 1) if one in used and name in one.passive]
        if len(passive) == len(used):
            faults[name] = f"{name!r} is passive in {source}, so it has no values."
            continue
        if passive and {name, without_units(name)[0]} & {*(options.variables or [name])}:
            warn(f"{name!r} is passive in zone {', '.join(passive)} of {source}, and NaN there.")
        series = [np.concatenate([zone.values[name] for zone in step]) for step in steps]
        place = "cell" if "cell" in places else "point"
        fixed = len(series) == 1 or name in positions
        if fixed and not all(np.array_equal(one, series[0], equal_nan=True) for one in series):
            warn(f"The points of {source} move. Each row is taken to follow its point.")
        values, dims = (series[0], (place,)) if fixed else (np.stack(series), ("time", place))
        attrs = {"units": units} if (units := without_units(name)[1]) else {}
        entries[name] = entry_of(values, source, key=name, dims=dims, attrs=attrs)
    clock = "TimeValue" if "time" in names else "time"
    if None not in times:
        entries[clock] = entry_of(times, source, key=clock, dims=("time",))
    return Catalog(
        source,
        entries,
        frozenset(name for name in entries if name in positions or name == clock),
        is_step=True,
        mesh=steps[0][0].mesh() if len(steps[0]) == 1 else None,
        parts=len(steps[0]),
        faults=faults,
        read_whole=True,
        possible_positions=frozenset(entries.keys() - {clock}),
        ends_with_newline=not lines[-1].strip(),
    )


def _steps(
    zones: list[Zone], positions: list[str], source: str
) -> list[tuple[float | None, list[Zone]]]:
    """The time and the zones of each step. A static zone goes into all, but no bare grid does."""

    def points(zone: Zone) -> object:
        return digest(*(zone.values[name] for name in positions)) if positions else id(zone)

    timed = [zone for zone in zones if zone.time is not None] or zones
    has_one_time = len({zone.time for zone in timed if zone.strand is None}) == 1
    still = (0, -1, None) if has_one_time and any(zone.strand for zone in timed) else (0, -1)
    moving = [zone for zone in timed if zone.strand not in still] or timed
    taken, static = {*map(points, moving)}, []
    for zone in (one for one in zones if one not in moving):
        if points(zone) not in taken:
            static.append(zone)
        elif zone.values.keys() - {*positions, *zone.passive}:
            doubt(f"A static zone of {source} has the points of a timed one. Give it a time.")
            static.append(zone)
    # Several zones may share a strand at one time, so only the same points make a further step.
    keys = {zone: (zone.strand, points(zone)) for zone in moving}
    ranks: dict[object, int] = {}
    order = {z: [ranks.setdefault(x, len(ranks)) for x in (z.strand, keys[z])] for z in moving}
    steps = into_steps((zone.time, keys[zone], zone) for zone in moving)
    return [(time, sorted(own, key=order.__getitem__) + static) for time, own in steps]


def _names(header: str, location: Location) -> list[str]:
    heading = _VARIABLES.search(re.sub(r'TITLE\s*=\s*"[^"]*"', "", header, flags=re.I))
    found = re.findall(r'"([^"]*)"|([^\s,"]+)', heading[1] if heading else "")
    names = [quoted or bare for quoted, bare in found]
    if not names or len(set(names)) < len(names):
        raise InputError(f"{location} needs a VARIABLES line with a different name for each.")
    return names


def _zones(lines: Sequence[str]) -> list[tuple[str, list[str]]]:
    """Each zone's header, with all the text above it, and its lines of numbers."""
    zones: list[tuple[list[str], list[str]]] = [([], [])]
    is_drawing = False
    for line in lines:
        if not (is_data := _DATA.match(line)) and (record := _RECORD.match(line)):
            is_drawing = bool(record[1])
        if is_drawing:
            continue
        if is_data:
            zones[-1][1].append(line)
        elif (line := _AUXILIARY.sub("", line)).strip() and not line.lstrip().startswith("#"):
            if zones[-1][1] or (_ZONE.match(line) and any(map(_ZONE.match, zones[-1][0]))):
                zones.append(([], []))
            zones[-1][0].append(line)
    texts = [("\n".join(header), data) for header, data in zones]
    return [one for one in texts if one[1] or len(texts) == 1 or "ZONE" in one[0].upper()]
