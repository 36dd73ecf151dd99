"""What people call times, runs and positions, and how they write units into names."""

import re
from collections.abc import Iterable

# Three uses of time, from the loosest: a dimension or a column; a vector that shows which axis is
# time, though it may only count steps; and, best first, one whose values are the times.
_TIME = re.compile(
    r"n?tt?|(num_|n)?(time_?)?steps?|snapshots?|(.*[_ -])?[xn]?times?([_ -].*|value|stamp)?"
    r"|dates?|datetime|iter(ations?)?|frames?|records?|cycles?|instants?"
)
_CLOCK = re.compile(
    r"(tt?|ts|times?|dates?|datetime|(time_?)?steps?|snapshots?|iter(ations?)?|frames?)"
    r"(_?(span|eval|vec(tor)?|val(ue)?s?|stamps?|array|out|grid|star))?"
    r"|(sim(ulation)?|flow|physical|solution|valid)[_ -]?times?"
)
TIME_ARRAYS = (
    *("time", "times", "t", "tt", "timevalue", "time_value", "time_whole", "sim_time", "ts"),
    *("tspan", "t_eval", "t_vec", "t_star", "t_span", "time_vec", "timestamps", "flow_time"),
    "xtime",
)
TIME_FOLDER = re.compile(r"-?\d+\.?\d*(e[-+]?\d+)?")
RANK = "proc(?:essor)?|rank|cpu|(?:sub)?domain|partition"
PART = f"{RANK}|block|blk|zone|patch|tile|piece|part"
_INDEX = re.compile(r"(node|cell|point|element)?[_ ]?(id|index|number|no)|node|cell|point|i")
_RUN = re.compile(
    r"batch|trajector(y|ies)|(run|case|traj|sim|simulation|sample|member|param|mu|re)s?"
)
_POSITION = re.compile(
    r"[xyz]|(points?|pos(ition)?|coord(inate)?s?|centroid|cell_?cent(er|re)s?)[:_ .-]?[012xyz]"
    r"|c[_ .-]?[xyz]|c:[012xyz]|[xyz][:_ .-]?(coord(inate)?|pos(ition)?)|lon(gitude)?|lat(itude)?"
)
_SPACE = re.compile(
    r"(n|num_?|d)?([xyzijk][a-z]?|[rs]|eta|zeta|theta|phi|rho|(rad|row|col|height|width|depth|alt|rl"
    r"|lon|lat|lev|layer|cell|point|node|vert|face|edge|elem|grid|mesh|dof|comp|channel|dim|var|spa"
    r"|station|probe|sensor|south|west|bottom|index|value|constant|phony)[a-z]*)([^a-z].*)?"
)
_QUANTITY = re.compile(
    r"[uvwpt]|[uv][xyz]|rho|vel(ocity)?|pres(sure)?|temp(erature)?|density|omega|vort(icity)?"
)
_UNIT_WORDS = {"met(er|re)s?": "m", "sec(ond)?s?": "s", "kelvins?": "K", "pascals?": "Pa"}
_LENGTH = re.compile(r"r|rad(ius|ial)?|(depth|height|alt)[a-z_]*|theta|phi")
_UNITS = re.compile(r"(.+?)\s*(?:\[(.*)\]|\((.*)\))|(\S+) ((?:[µumck]?m|pixels?|px)(?:/[a-zµ]+)?)")


def without_units(name: object) -> tuple[str, str | None]:
    """Part "U [m/s]", "U(m/s)" or "U m/s" into the name and the units."""
    match = _UNITS.fullmatch(str(name))
    parts = [part for part in match.groups() if part is not None] if match else []
    return (parts[0], parts[1]) if parts else (str(name), None)


def plain_units(units: object) -> str:
    """One spelling of units, the same for "m/s", "m s-1" and "m s**-1"."""
    text = str(units)
    for word, symbol in _UNIT_WORDS.items():
        text = re.sub(rf"(?i)\b{word}(?![a-z])", symbol, text)
    text = re.sub(r"/ *([A-Za-z]+)[*^]*(\d*)", lambda m: f"{m[1]}-{m[2] or 1}", text)
    return re.sub(r"[\s*^.]", "", text)


def is_time(name: object) -> bool:
    return bool(_TIME.fullmatch(without_units(name)[0].lower()))


def is_clock(name: object) -> bool:
    """Whether an array's name says that it lists times. T and time_mean may well be fields."""
    word = without_units(name)[0]
    return word != "T" and bool(_CLOCK.fullmatch(word.lower()))


def is_index(name: str) -> bool:
    return bool(_INDEX.fullmatch(name.lower()))


def is_label(name: str) -> bool:
    """Whether a column of this name, or of none, labels a table's rows."""
    return not name or is_position(name) or is_clock(name) or is_index(name)


def is_quantity(name: str) -> bool:
    return bool(_QUANTITY.fullmatch(name.lower()))


def is_remark(name: str) -> bool:
    return bool(re.fullmatch(r"(note|remark|comment|description)s?", name.lower()))


def is_run(name: object) -> bool:
    return bool(_RUN.fullmatch(str(name).lower()))


def is_position(name: object) -> bool:
    return bool(_POSITION.fullmatch(without_units(name)[0].lower()))


def positions_among(names: Iterable[str]) -> list[str]:
    """The names of positions. Beside a small x, a capital Y is none: it may be a mass fraction."""
    words = {name: without_units(name)[0] for name in names}
    others = ("X", "Y", "Z") if "x" in words.values() else ()
    return [name for name, word in words.items() if is_position(name) and word not in others]


def direction_of(name: str) -> str:
    """The letter x, y or z for a position or a dimension whose name tells, and else nothing."""
    word = without_units(name)[0].lower()
    if word.startswith(("lon", "lat")):
        return "x" if word.startswith("lon") else "y"
    found = re.fullmatch(r"([xyz])(?:[a-z]?|[^a-z].*|coord.*|pos.*)|.*[^a-z]([xyz])", word)
    if is_position(name) and not found:
        return dict(zip("012", "xyz", strict=True)).get(word[-1], word[-1])
    return (found[1] or found[2]) if found else ""


def is_length(dim: str) -> bool:
    """Whether the numbers along a dimension of this name are positions, and no mere labels."""
    return bool(direction_of(dim) or _LENGTH.fullmatch(without_units(dim)[0].lower()))


def is_space(dim: str) -> bool:
    """Whether a dimension's name is a usual one for points or components."""
    return bool(_SPACE.fullmatch(dim.lower()))
