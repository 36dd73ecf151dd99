"""The commits of a stream. Each is one small file, which names folders that never change.

The commit with the highest number is current. It is created only if it does not exist, so of two
writers one fails. Only what a later commit has made useless is ever removed. Locks add comfort
where they work: the second writer fails at once, and a reader's commit is swept away later.
"""

import json
import re
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from qmdask.base.arrays import digest
from qmdask.base.location import Location
from qmdask.errors import StoreError
from qmdask.storage.outputs import ROOT_DRAFT
from qmdask.streams.locks import Lock

_COMMIT = re.compile(r"commit-(\d+)\.json")
_PART = re.compile(r"(?:setup|state|batch|commit)-(\d+)(?:-[0-9a-f]{12}|\.json\.\w+\.partial)")


@dataclass(frozen=True)
class Commit:
    """One commit. While this object lives, its shared lock keeps writers from its folders."""

    number: int
    content: Mapping[str, Any]
    lock: Lock


@dataclass(frozen=True)
class Ledger:
    """The commits in a folder, and the names that this writer has given out."""

    location: Location
    own: set[str] = field(default_factory=set)

    def latest(self) -> Commit | None:
        while numbers := self._numbers():
            with suppress(FileNotFoundError):  # a writer has moved on
                lock = Lock(self._file(numbers[-1]), exclusive=False, wait=True)
                return Commit(numbers[-1], self._read(numbers[-1]), lock)
        return None

    def lock_for_writing(self) -> Lock:
        with self.location.writing():
            lock = Lock(self.location / "zarr.json", exclusive=True)
        if lock.refused:
            raise StoreError(
                f"{self.location} has a writer already. Close that Stream or stop its process, or "
                "give this one a path of its own. To read a stream, pass its path to fit."
            )
        return lock

    def new_folder(self, kind: str, number: int) -> str:
        """A name for a part of the commit with this number."""
        self.own.add(name := f"{kind}-{number}-{uuid.uuid4().hex[:12]}")
        return name

    def commit(self, number: int, content: Mapping[str, Any]) -> None:
        document = json.dumps({**content, "checksum": digest(content)}, allow_nan=False)
        if max(self._numbers(), default=-1) == number - 1:
            self._revoke_if_unfinished(number)
            self.own.clear()  # a write that seems to fail may still arrive, and need its folders
            with suppress(FileExistsError):
                self._file(number).write(document.encode(), exclusive=True)
                # The number may have been vacant only because others have gone on beyond it.
                if self._numbers()[-1] == number:
                    return
        raise StoreError(
            f"Another writer has added to {self.location} meanwhile, so this batch may be missing. "
            "A stream takes one writer at a time: stop the other, and add the batch again."
        )

    def sweep(self) -> None:
        """Remove old commits that nobody reads, and finished folders that no commit names."""
        names, (*older, newest) = self.location.names(), self._numbers()
        needed = json.dumps(self._read(newest))
        for number in older:
            with suppress(FileNotFoundError):
                lock = Lock(self._file(number), exclusive=True)
                if lock.refused:
                    needed += json.dumps(self._read(number))
                else:
                    self._file(number).remove()
                lock.release()
        for name in names:
            match = _PART.fullmatch(name)
            is_finished = match and (int(match[1]) <= newest or name in self.own)
            if (is_finished and name not in needed) or ROOT_DRAFT.fullmatch(name):
                (self.location / name).remove()
        self.own.clear()

    def _numbers(self) -> list[int]:
        numbers = sorted(int(m[1]) for m in map(_COMMIT.fullmatch, self.location.names()) if m)
        return numbers[:-1] if numbers and self._is_unfinished(numbers[-1]) else numbers

    def _is_unfinished(self, number: int) -> bool:
        """Whether a commit is still an empty file, as it briefly is without hard links."""
        with suppress(FileNotFoundError):
            return self.location.is_local and not self._file(number).size()
        return False

    def _revoke_if_unfinished(self, number: int) -> None:
        """Free a commit's number. Its writer may be alive, but cannot finish without its draft."""
        if self._is_unfinished(number):
            for name in self.location.names():
                if name.startswith(f"{self._file(number).name}."):
                    (self.location / name).remove()
            if self._is_unfinished(number):
                self._file(number).remove()

    def _file(self, number: int) -> Location:
        return self.location / f"commit-{number}.json"

    def _read(self, number: int) -> dict[str, Any]:
        data = self._file(number).read()
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            content = json.loads(data)
            if content.pop("checksum") == digest(content):
                return content
        raise StoreError(f"{self._file(number)} is damaged. Restore the stream from a copy.")
