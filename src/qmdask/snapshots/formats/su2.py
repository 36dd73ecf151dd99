"""SU2's binary restart files, a step each."""

import numpy as np

from qmdask.base.location import Location
from qmdask.base.memory import require_memory
from qmdask.base.text import as_text
from qmdask.snapshots.formats.catalog import Catalog, ReadOptions, require_distinct, truncated
from qmdask.snapshots.formats.objects import entry_of

_MAGIC, _HEADER_BYTES, _NAME_BYTES = 535532, 20, 33
SIGNATURES = (_MAGIC.to_bytes(4, "little"), _MAGIC.to_bytes(4, "big"))


def scan_restart(location: Location, options: ReadOptions) -> Catalog:
    require_memory(location.size(), f"Reading {location}", "Save it as HDF5 or Zarr.")
    data, source = location.read(), str(location)
    order = "<" if data.startswith(SIGNATURES[0]) else ">"
    _, fields, points = np.frombuffer(data, f"{order}i4", 3).tolist()
    start = _HEADER_BYTES + fields * _NAME_BYTES
    if min(fields, points) < 1 or len(data) < start + 8 * fields * points:
        raise truncated(location, f"it lists {fields} fields on {points:,} points")
    words = np.frombuffer(data, f"S{_NAME_BYTES}", fields, _HEADER_BYTES)
    names = [as_text(word.partition(b"\0")[0]).strip('" ') for word in words]
    require_distinct(names, source)
    table = np.frombuffer(data, f"{order}f8", fields * points, start).reshape(points, fields)
    columns = zip(names, table.T, strict=True)
    entries = {name: entry_of(one, source, key=name, dims=("point",)) for name, one in columns}
    positions = frozenset(entries.keys() & {"x", "y", "z"})
    return Catalog(source, entries, positions, is_step=True, read_whole=True)
