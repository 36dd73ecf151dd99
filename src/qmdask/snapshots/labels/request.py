"""What the user said about a source."""

from dataclasses import dataclass

from qmdask.snapshots.labels.layout import Layout

STEP_PER_FILE = "files"  # the value of time_axis= which says that no axis is time


@dataclass(frozen=True)
class Request:
    """What the user said about a source, and what is known besides."""

    names: tuple[str, ...] | None = None
    time_axis: int | str | None = None
    batch_axis: int | str | None = None
    like: Layout | None = None  # a model's layout, which settles what the user did not say
    in_series: bool = False  # the source is one of several
    same_mesh: bool = False  # the source continues the snapshots of ``like``, and needs their cells
