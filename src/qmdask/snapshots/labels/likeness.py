"""Which variables are alike, and so keep one scale: by their units, or else by their names."""

import re

from qmdask.snapshots.formats.vocabulary import plain_units, without_units
from qmdask.snapshots.labels.layout import Layout

# Each matches the name of a component. Its groups are what all the components' names share.
_COMPONENTS = (
    re.compile(r"(.*/)?(rho_?)?[uvw](\d\d+|[ao]|vel|wnd|[_ ][a-z]{3,})?"),  # u, rhov, u10, w_mean
    re.compile(r"(.*/)?[xyz][-_ ]?((?:vel|mom).*)"),  # x-velocity, ymom
    re.compile(r"(.+?)[:_ .-]?[xyz]{1,2}"),  # Ux, velocity_y, tau_xz
    re.compile(r"(.+):\d|((?:.*/)?(?:[uv]|vel[a-z]*))[_ ]?\d"),  # U:0, u1, velocity_2
)


def like_variables(layout: Layout) -> tuple[list[int], bool]:
    """The number of each variable's group, from 0, and whether the known units differ."""
    names, in_names = zip(*(without_units(field.name) for field in layout.fields), strict=True)
    given = (field.attrs.get("units") for field in layout.fields)
    units = [plain_units(one or other or "") for one, other in zip(given, in_names, strict=True)]
    vectors = [_vector_of(name) for name in names]
    known = {vector: unit for vector, unit in zip(vectors, units, strict=True) if unit}
    kinds = [unit or known.get(vector, vector) for vector, unit in zip(vectors, units, strict=True)]
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    return [numbers[kind] for kind in kinds], len({*units} - {""}) > 1


def _vector_of(name: str) -> tuple[object, ...]:
    """What a name has in common with those of the other components of its vector or tensor."""
    for pattern in _COMPONENTS:
        if found := pattern.fullmatch(name.lower()):
            return pattern, *found.groups()
    return (name,)
