"""Row-blocked copies of snapshots: staged for one job, or ingested to keep."""

import math
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np

from qmdask.base.arrays import digest
from qmdask.base.checks import checked
from qmdask.base.display import format_size
from qmdask.base.location import Location
from qmdask.base.progress import log
from qmdask.base.record import Record
from qmdask.base.timeline import Timeline
from qmdask.base.workers import check_shared, shares
from qmdask.errors import InputError, QmdaskError, StoreError
from qmdask.snapshots.formats.objects import InMemory
from qmdask.snapshots.labels.layout import Layout
from qmdask.snapshots.matrix import copying
from qmdask.snapshots.matrix.copying import Tiling, stored_entry, stored_matrix
from qmdask.snapshots.snapshots import Snapshots
from qmdask.storage.groups import write_arrays
from qmdask.storage.outputs import ROOT_DRAFT, check_output, group_attributes, write_group

_KEY = "qmdask_snapshots"  # the group's attribute
_FORMAT = 1


@dataclass(frozen=True)
class _Copy:
    """What a copy says of itself, in its group's attributes.

    Attributes:
        source: the fingerprint of the snapshots that are copied.
        folder: where the arrays lie. No two copies share one.
        labels: the layout's attributes and the names of the timeline's arrays, once it is complete.
        successor: an unfinished copy that is to replace this complete one.
    """

    source: str
    folder: str
    plan: Tiling
    complete: bool = False
    labels: Mapping[str, Any] = field(default_factory=dict)
    successor: "_Copy | None" = None

    def to_record(self) -> Record:
        own = {"format": _FORMAT, "complete": self.complete, "source": self.source}
        own |= {"folder": self.folder, "plan": vars(self.plan), **self.labels}
        if self.successor:
            own["next"] = self.successor.to_record().attributes[_KEY]
        return Record({_KEY: own})

    @classmethod
    def from_record(cls, record: Record) -> "_Copy | None":
        """The copy that a group's attributes describe, or None if they describe none."""
        if not (own := record.attributes.get(_KEY)):
            return None
        names = "layout", "timeline", "calendar", "step_numbers", "doubts"
        labels = {name: own[name] for name in names if name in own}
        plan, successor = Tiling(**own["plan"]), cls.from_record(Record({_KEY: own.get("next")}))
        return cls(own["source"], own["folder"], plan, own["complete"], labels, successor)


def is_in_memory(snapshots: Snapshots) -> bool:
    return all(isinstance(one, InMemory) for one in snapshots.matrix.containers)


def needs_staging(snapshots: Snapshots, block_rows: int) -> bool:
    """Whether to copy the snapshots into row blocks first."""
    return copying.would_reread(snapshots.matrix, block_rows)


def stage(snapshots: Snapshots, location: Location, block_rows: int) -> Snapshots:
    """The same snapshots, read from a copy at ``location``. A half-made copy is completed."""
    fingerprint, copy = snapshots.fingerprint(), _Copy.from_record(_record_at(location))
    if copy is None or copy.source != fingerprint:
        location.remove()
        # Blocks are sized to the workers' memory, and a file takes as much to write as a block.
        most = copying.SHARD_BYTES
        file_bytes = min(max(8 * block_rows * snapshots.shape[1], most // 8), most)
        copy = _start(snapshots, location, fingerprint, block_rows, file_bytes)
        write_group(location, copy.to_record().attributes)
    log.info(
        "Staging %s (%s) in row blocks at %s, so that each stored chunk is read once",
        *(snapshots.description, format_size(snapshots.nbytes), location),
    )
    place = location / copy.folder / "snapshots"
    # Nothing relies on this copy after a power cut until it has been verified.
    copying.copy(snapshots.matrix, place, copy.plan, "stage", durable=False)
    return replace(snapshots, matrix=stored_matrix(place), known_fingerprint=fingerprint)


@checked
def ingest(snapshots: Snapshots, location: Location, overwrite: bool = False) -> Snapshots:
    """Copy snapshots to a row-blocked Zarr store that needs no staging, and open it.

    An interrupted copy continues where it stopped. An earlier one is replaced only once the new
    one is whole.
    """
    old, fingerprint = _Copy.from_record(_record_at(location)), snapshots.fingerprint()
    whole = old if old and old.complete else None
    if whole or not old:
        check_output(location, "a copy of snapshots", is_ours=bool(old), overwrite=overwrite)
    copy = whole.successor if whole else old
    if copy is None or copy.source != fingerprint:
        # Blocks of half the usual size suit later fits of all the snapshots or of some.
        block_rows = 2 ** int(math.log2(max(1, copying.SHARD_BYTES // (16 * snapshots.shape[1]))))
        copy = _start(snapshots, location, fingerprint, block_rows, copying.SHARD_BYTES)
    meanwhile = replace(whole, successor=copy) if whole else copy
    write_group(location, meanwhile.to_record().attributes)

    folder, size = location / copy.folder, format_size(snapshots.nbytes)
    log.info("Copying %s (%s) to %s", snapshots.description, size, location)
    write_group(folder, {})
    copying.copy(snapshots.matrix, folder / "snapshots", copy.plan, "ingest", durable=True)
    layout, timeline = snapshots.layout.to_record(), snapshots.timeline.to_record()
    numbers = Record.of(step_numbers=snapshots.timeline.numbers).arrays
    write_arrays(folder, {**layout.under("layout_"), **timeline.arrays, **numbers})
    if snapshots.fingerprint() != fingerprint:
        raise InputError(f"{snapshots.description} changed while it was copied. Ingest it again.")
    folder.remove_partial_files()
    folder.sync(files=False)
    if whole:
        folder.keep_permissions_of(location / whole.folder)
    labels = {**layout.attributes, "timeline": list(timeline.under("timeline_"))}
    labels |= {"calendar": calendar} if (calendar := snapshots.timeline.calendar) else {}
    labels |= dict.fromkeys(numbers, True)
    labels |= {} if snapshots.doubts is None else {"doubts": snapshots.doubts}
    copy = replace(copy, complete=True, labels=labels)
    write_group(location, copy.to_record().attributes)
    for name in location.names():
        if (name.startswith("copy-") and name != copy.folder) or ROOT_DRAFT.fullmatch(name):
            (location / name).remove()
    return _opened(location, copy)


def open_copy(location: Location) -> Snapshots | None:
    """The snapshots in an ingested copy, or None if there is no copy here."""
    record = _record_at(location)
    if record.attributes.get(_KEY, {}).get("format", _FORMAT) > _FORMAT:
        raise StoreError(f"{location} was written by a newer qmdask. Upgrade to read it.")
    if (copy := _Copy.from_record(record)) and not copy.complete:
        raise StoreError(
            f"{location} is an unfinished copy. Run the same ingest again to complete it."
        )
    return _opened(location, copy) if copy else None


def _opened(location: Location, copy: _Copy) -> Snapshots:
    folder, described = location / copy.folder, copy.labels["layout"]
    names = [one["array"] for one in described["coordinates"] if "array" in one]
    names += described.get("mesh", {}).values()
    lazy: dict[str, Any] = {f"layout_{name}": stored_entry(folder / name) for name in names}
    layout = Layout.from_record(Record(copy.labels, lazy))
    labels = (f"timeline_{name}" for name in copy.labels.get("timeline", ()))
    stored = Record.of(**{name: np.asarray(stored_entry(folder / name)) for name in labels})
    matrix = stored_matrix(folder / "snapshots")
    timeline = Timeline.from_record(stored) or Timeline.of(matrix.shape[1])
    timeline = replace(timeline, calendar=copy.labels.get("calendar"))
    if "step_numbers" in copy.labels:
        timeline = replace(timeline, numbers=np.asarray(stored_entry(folder / "step_numbers")))
    found = Snapshots(matrix, layout, str(location), timeline)
    return found.despite(copy.labels["doubts"]) if "doubts" in copy.labels else found


def _record_at(location: Location) -> Record:
    return Record(group_attributes(location) if location.is_folder() else {})


def _start(
    snapshots: Snapshots, location: Location, fingerprint: str, block_rows: int, file_bytes: int
) -> _Copy:
    location.require_space(snapshots.nbytes, f"a row-blocked copy of {snapshots.description}")
    plan = copying.plan_tiles(snapshots.matrix, block_rows, file_bytes)
    return _Copy(fingerprint, f"copy-{uuid.uuid4().hex[:12]}", plan)


@contextmanager
def row_blocked(
    sets: Sequence[Snapshots],
    block_rows: int,
    scratch: Location | None,
    work: Location | None = None,
    wanted: Sequence[bool] = (),
    beside: Sequence[Location | None] = (),
) -> Iterator[list[Snapshots]]:
    """The same snapshots, cheap to read in blocks of rows.

    Args:
        scratch: the user's choice of a place for copies.
        work: the folder of a resumable job. Such a job's copies outlive a failure.
        wanted: which of the sets to copy; by default those whose chunks call for it.
        beside: the job's models and outputs, whose folders may serve if there is no other place.
    """
    wanted = wanted or [needs_staging(part, block_rows) for part in sets]
    if not any(wanted):
        yield list(sets)
        return
    if work is None:
        name = f"qmdask-{uuid.uuid4().hex}"
        folder = scratch / name if scratch else _shared_folder(name, beside, sets)
    else:
        folder = scratch / f"qmdask-{digest(str(work))}" if scratch else work / "staged"

    keep = False
    folder.make_private()
    try:
        check_shared(folder, "scratch=")
        keep = work is not None
        yield [
            stage(part, folder / f"{number}-{block_rows}", block_rows) if copy else part
            for number, (part, copy) in enumerate(zip(sets, wanted, strict=True))
        ]
        keep = False
    except InputError:
        keep = False
        raise
    finally:
        if not keep:
            folder.remove()


def temporary_place() -> Location:
    return Location.of(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def _shared_folder(
    name: str, beside: Sequence[Location | None], sets: Sequence[Snapshots]
) -> Location:
    """A new folder in the first likely place that all workers share, or else in the last."""
    sources = (part.matrix.containers[0].location for part in sets)
    known = [*beside, *(one for one in sources if one and one.is_local)]
    for place in (temporary_place(), *(one.parent for one in known if one)):
        with suppress(OSError, QmdaskError):
            (place / name).make_private()
            if shares(place / name):
                return place / name
            (place / name).remove()
    return Location.of(name)  # in the working folder
