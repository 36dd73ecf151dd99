"""Putting a model, a spectrum or a reduced model into a store. A reader sees the old or the new.

Object storage cannot rename, so nothing is ever moved. New content goes into a subgroup named by
a hash of what determines its numbers, and one write of the root's metadata makes it current. Two
jobs thus share a subgroup only if they write the same values, and there is no lock for a killed
job to leave behind. Of the jobs that start from the same content, the one that creates the file
``claim-<that content>`` may replace it.
"""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass

from qmdask.base.arrays import digest
from qmdask.base.location import Location
from qmdask.base.text import as_text
from qmdask.errors import StoreError
from qmdask.storage.arrays import StoredArray
from qmdask.storage.checkpoints import Checkpoints
from qmdask.storage.groups import Root, is_group, read_attributes, read_root
from qmdask.storage.outputs import ROOT_DRAFT, check_output

_TEMPORARY = re.compile(rf"work-[0-9a-f]{{16}}|claim-.*|{ROOT_DRAFT.pattern}")


@dataclass(frozen=True)
class Draft:
    """A store as one job writes to it.

    Attributes:
        root: the store as the job found it.
        key: a hash of the input and of how it is decomposed. Checkpoints are kept under it.
        finished: the same job was killed while it tidied up, and its result is current.
    """

    location: Location
    root: Root
    key: str
    finished: bool = False

    @classmethod
    def inspect(
        cls, location: Location, kind: str, *, overwrite: bool, key: str = "", job: str = ""
    ) -> "Draft":
        """Decide whether the job may write here. Nothing is changed.

        Args:
            job: a hash of the input and all settings, as in a finished model's attributes.
        """
        key = digest(key)
        names = location.names()
        root = read_root(location)
        if root is None:
            check_output(location, "a qmdask store", is_ours=False, overwrite=overwrite)
            return cls(location, Root(kind), key)
        if root.kind != kind:
            raise StoreError(f"{location} holds a {root.kind}. Choose another path for the {kind}.")
        root = Root(kind, _claimed(location, root) or root.current)
        draft = cls(location, root, key)
        if overwrite:
            return draft
        if root.current is not None:
            made_by = f"work-{key}" in names and read_attributes(location / root.current).get("job")
            if made_by == job:
                return cls(location, root, key, finished=True)
            check_output(location, f"a finished {kind}", is_ours=True, overwrite=False)
        marks = (location / name / "started" for name in names if name.startswith("work-"))
        if f"work-{key}" not in names and any(mark.exists() for mark in marks):
            raise StoreError(
                f"{location} holds an unfinished job with other settings or input, which may "
                "still be running. Repeat that job to finish it, or pass overwrite=True."
            )
        return draft

    @property
    def work(self) -> Location:
        """A folder for what the job needs only until it is done."""
        return self.location / f"work-{self.key}"

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.work)

    def begin(self) -> None:
        with suppress(FileExistsError):
            Root(self.root.kind).write(self.location, exclusive=True)
        root = read_root(self.location)
        # For a job that died in the write above, or between its claim and its last write.
        if not root or (root != self.root and _claimed(self.location, root) == self.root.current):
            self.root.write(self.location)
        self.work.make_private()
        (self.work / "started").write(b"")

    def group(self, *content: object) -> str:
        """The name of the subgroup for this content. It is never that of the current one."""
        return f"{self.root.kind}-{digest(self.root.current, self.key, *content)}"

    def commit(self, group: str, tall: Collection[StoredArray]) -> None:
        """Make a whole subgroup current, and remove all else that qmdask wrote here."""
        self._require_unchanged(group)
        for array in tall:
            array.require_written()
        (self.location / group).sync(files=False)  # their writers have synced the files
        if self.root.current:
            (self.location / group).keep_permissions_of(self.location / self.root.current)
        with suppress(FileExistsError):
            _claim(self.location, self.root).write(group.encode(), exclusive=True)
        self._require_unchanged(group)
        leftovers = self.location.names()  # listed first: what comes later is the next job's
        Root(self.root.kind, group).write(self.location)
        self._remove(leftovers, keep=group)

    def tidy(self) -> None:
        """Finish the tidying of a job that was killed after its commit."""
        self.root.write(self.location)
        assert self.root.current
        self._remove(self.location.names(), keep=self.root.current)

    def _remove(self, names: Iterable[str], keep: str) -> None:
        (self.location / keep).remove_partial_files()
        # The work folder goes last, as the sign that tidying was not finished.
        for name in sorted(names, key=lambda name: name == f"work-{self.key}"):
            if name != keep and (is_group(name) or _TEMPORARY.fullmatch(name)):
                (self.location / name).remove()

    def step_aside(self) -> None:
        """After bad input: keep what the same job could use again, but let any other take over."""
        if self.checkpoints.names():
            (self.work / "started").remove()
        else:
            self.abandon()

    def abandon(self, group: str | None = None) -> None:
        """Remove this job's work, and the store too if nothing else is in it."""
        root = read_root(self.location)
        if group and root and group not in (root.current, _claimed(self.location, root)):
            (self.location / group).remove()
        self.work.remove()
        if root and root.current is None and self.location.names() == ["zarr.json"]:
            self.location.remove()

    def _require_unchanged(self, group: str) -> None:
        root = read_root(self.location)
        if root and root.current == group:
            return
        if root != self.root or _claimed(self.location, self.root) not in (None, group):
            self.abandon(group)
            raise StoreError(
                f"Another job wrote {self.location} while this one ran, and its result was kept. "
                "Give each job a path of its own."
            )


def _claim(location: Location, root: Root) -> Location:
    return location / f"claim-{root.current or 'first'}"


def _claimed(location: Location, root: Root) -> str | None:
    """The subgroup that has won the right to follow the current one."""
    try:
        name = as_text(_claim(location, root).read())
    except FileNotFoundError:
        return None
    # A claim that seemed to fail may arrive after its job has removed the subgroup.
    return name if is_group(name) and (location / name / "zarr.json").exists() else None
