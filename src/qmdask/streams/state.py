"""A stream as one of its commits has it. docs/store.md describes the format."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qmdask.base.arrays import Array, digest
from qmdask.base.location import Location
from qmdask.base.record import Record
from qmdask.errors import InputError, StoreError
from qmdask.snapshots import Layout
from qmdask.snapshots.matrix.copying import stored_matrix
from qmdask.snapshots.matrix.patchwork import Patchwork
from qmdask.storage.arrays import StoredArray
from qmdask.storage.groups import Root, read_record, read_root, require_root
from qmdask.storage.outputs import check_output
from qmdask.streams.blocks import StoredRows, StreamSnapshots
from qmdask.streams.ledger import Commit, Ledger
from qmdask.streams.roster import Roster


@dataclass(frozen=True)
class StreamOptions:
    """What a stream was started with. ``inner_product`` is "auto", True for others, or None."""

    rank: int
    tol: float | None
    scale: str | None
    inner_product: bool | str | None


@dataclass(frozen=True)
class Buffered:
    """The snapshots of one batch that are not folded in yet, as ``columns`` of its copy."""

    folder: str
    columns: list[int]
    roster: Roster

    def to_record(self) -> Record:
        arrays = self.roster.to_record().arrays  # a commit is JSON alone, so they become lists
        roster = {name: [one.dtype.name, one.tolist()] for name, one in arrays.items()}
        return Record({"folder": self.folder, "columns": self.columns, "roster": roster})

    @classmethod
    def from_record(cls, record: Record) -> "Buffered":
        entry = record.attributes
        arrays = {name: np.array(one, dtype) for name, (dtype, one) in entry["roster"].items()}
        return cls(entry["folder"], entry["columns"], Roster.from_record(Record({}, arrays)))


@dataclass(frozen=True)
class Contents:
    """What a commit says.

    Attributes:
        setup: the folder with what the first batch settled.
        state: the folder with the snapshots that have been folded in.
        files: hashes of the files that were added since that folder was written.
        run: a hash of the name of the last batch's run.
        doubts: what ``strict=False`` has let in. None if no batch was opened so.
    """

    options: StreamOptions
    setup: str | None = None
    state: str | None = None
    batches: list[Buffered] = field(default_factory=list)
    files: list[int] = field(default_factory=list)
    run: str | None = None
    doubts: list[str] | None = None

    def to_record(self) -> Record:
        batches = [batch.to_record().attributes for batch in self.batches]
        own = {name: one for name, one in vars(self).items() if name != "doubts" or one is not None}
        return Record(own | {"options": asdict(self.options), "batches": batches})

    @classmethod
    def from_record(cls, record: Record) -> "Contents":
        entries = dict(record.attributes)
        entries["batches"] = [Buffered.from_record(Record(one)) for one in entries["batches"]]
        return cls(StreamOptions(**entries.pop("options")), **entries)


class Group(NamedTuple):
    """The content of a folder that a commit names."""

    record: Record
    tall: dict[str, StoredArray]


@dataclass(frozen=True)
class State:
    """A commit, with the groups that it names. ``groups`` keeps those that have been read."""

    location: Location
    commit: Commit
    contents: Contents
    groups: dict[str, Group]

    @classmethod
    def latest(cls, location: Location, groups: dict[str, Group] | None = None) -> "State":
        require_root(location, "stream")
        if (commit := Ledger(location).latest()) is None:
            raise StoreError(f"{location} has no commit. If it is new, open it with rank= again.")
        contents = Contents.from_record(Record(commit.content))
        groups = {} if groups is None else groups
        for name in groups.keys() - {contents.setup, contents.state}:
            del groups[name]
        return cls(location, commit, contents, groups)

    @staticmethod
    def create(location: Location, options: StreamOptions) -> None:
        """Start an empty stream, unless there is one."""
        if read_root(location) is None:
            check_output(location, "a stream", is_ours=False, overwrite=False)
            with suppress(FileExistsError):
                Root("stream").write(location, exclusive=True)
        require_root(location, "stream")
        if Ledger(location).latest() is None:
            Ledger(location).commit(0, Contents(options).to_record().attributes)

    def changed(self, **contents: Any) -> "State":
        """A copy with these fields of its `Contents` replaced. Nothing is written."""
        return replace(self, contents=replace(self.contents, **contents))

    def _group(self, name: str) -> Group:
        if name not in self.groups:
            self.groups[name] = Group(*read_record(self.location / name))
        return self.groups[name]

    @property
    def setup(self) -> Record:
        """What the first batch settled. It is empty before that batch."""
        return self._group(self.contents.setup).record if self.contents.setup else Record()

    @property
    def factors(self) -> Group | None:
        """The snapshots that have been folded in, or None before the first batch."""
        return self._group(self.contents.state) if self.contents.state else None

    @cached_property
    def layout(self) -> Layout | None:
        return Layout.from_record(self.setup) if self.contents.setup else None

    @property
    def inner_product(self) -> Array | None:
        return self.setup.arrays.get("inner_product")

    @cached_property
    def roster(self) -> Roster | None:
        rosters = [Roster.from_record(self.factors.record)] if self.factors else []
        rosters += [batch.roster for batch in self.contents.batches]
        return Roster.joining(rosters) if rosters else None

    @property
    def shape(self) -> tuple[int, int]:
        return (self.layout.size, len(self.roster.marks)) if self.layout and self.roster else (0, 0)

    @property
    def files(self) -> list[int]:
        """Hashes of all files that a `Watcher` has added."""
        return (self.factors.record["files"].tolist() if self.factors else []) + self.contents.files

    @property
    def buffered(self) -> int:
        return sum(len(batch.columns) for batch in self.contents.batches)

    def summary(self) -> dict[str, Any]:
        """The stream's size and options as JSON values, for its repr and for ``qmdask info``."""
        record, tall = self.factors or (None, {})
        return {
            **dict(zip(("n", "snapshots"), self.shape, strict=True)),
            **asdict(self.contents.options),
            "kept": tall["factor"].shape[1] if tall else 0,
            "buffered": self.buffered,
            "discarded": record.attributes["discarded_energy"] ** 0.5 if record else 0.0,
            "variables": [one.name for one in self.layout.fields] if self.layout else [],
            "bytes": sum(array.spec.nbytes for array in tall.values()),
        }

    def snapshots(self, most: int | None = None) -> StreamSnapshots:
        """The kept combinations beside the buffered snapshots, or the first ``most`` of those.

        With ``most``, the snapshots keep the order in which they came.
        """
        if self.layout is None or self.roster is None:
            raise InputError(f"{self.location} has no snapshots yet. Add some before you fit.")
        copies = ((self.location / one.folder / "snapshots", one) for one in self.contents.batches)
        parts = [stored_matrix(place).select(np.array(one.columns)) for place, one in copies]
        parts = [Patchwork.joining(parts).select(slice(most))] if parts else []
        stored, right, discarded = StoredRows(0, 0), np.zeros((0, 0)), np.zeros(0)
        if self.factors:
            record, tall = self.factors
            right, discarded = record["right"], record["discarded"]
            rows = tall["mean"], tall["lost"], tall["sketch"]
            stored = StoredRows(len(right), right.shape[1], *rows)
            parts = [stored_matrix(tall["factor"].location, time=1), *parts]
        matrix, entries = Patchwork.joining(parts), self.contents.to_record().attributes
        roster = self.roster[: stored.count + matrix.shape[1] - stored.columns]
        order = roster.order() if most is None else np.arange(len(roster.marks))
        return StreamSnapshots(
            matrix,
            self.layout,
            f"the stream {self.location}",
            roster[order].timeline,
            known_fingerprint=digest(entries["state"], entries["batches"]),
            doubts=None if self.contents.doubts is None else tuple(self.contents.doubts),
            stored=stored,
            order=order,
            bits=self.setup.attributes.get("bits", 64),
            right=right,
            discarded=discarded,
            scale=self.contents.options.scale,
            inner_product=self.inner_product,
            chose_weights=self.contents.options.inner_product == "auto",
            lock=self.commit.lock,
        )
