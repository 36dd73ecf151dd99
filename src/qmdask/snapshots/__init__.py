"""Files and arrays become lazy row blocks, and blocks become fields again.

A module of ``formats`` lists a source's arrays in a Catalog. ``meaning`` picks the fields and
their time axis, which gives a Layout (what each row is) and a Matrix (where its values lie).
Snapshots holds the two, and ``tasks`` turns ranges of its rows into Dask tasks.
"""

from qmdask.snapshots.layout import Field, Layout
from qmdask.snapshots.opening import open_like, open_snapshots
from qmdask.snapshots.snapshots import Snapshots
from qmdask.snapshots.staging import ingest, needs_staging, stage
from qmdask.snapshots.tasks import Tile

__all__ = [
    "Field",
    "Layout",
    "Snapshots",
    "Tile",
    "ingest",
    "needs_staging",
    "open_like",
    "open_snapshots",
    "stage",
]
