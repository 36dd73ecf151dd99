"""Whether a worker has the same files as the job was given, and not others at the same paths."""

import os
import time
import uuid
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from qmdask.base.arrays import digest, evenly
from qmdask.base.location import Location
from qmdask.base.remote import PREFIX, this_machine
from qmdask.errors import ResourceError

_SAMPLED_FILES, _SAMPLED_BYTES = 4, 4096  # of a folder, and of the middle of each of those files

_confirmed: deque[str] = deque(maxlen=64)


class Look(NamedTuple):
    """A file or folder, as one process saw it at the time ``when``.

    Attributes:
        changed: its ctime, which no copy can keep.
        contents: a hash of the size and modification time of each file, and of a few bytes.
    """

    when: int
    inode: int
    changed: int
    contents: str

    def finds_the_same(self, file: Location) -> bool:
        """Whether this process has that very file, perhaps written to since, or a true copy."""
        status = os.stat(file.url)
        as_seen_or_newer = status.st_ctime_ns == self.changed or status.st_ctime_ns > self.when
        is_shared = status.st_ino == self.inode and as_seen_or_newer
        return is_shared or _contents(file) == self.contents


def looks_at(files: Iterable[Location]) -> dict[str, Look]:
    """The look of each path on a disk. A URL means the same everywhere."""
    looks = {}
    for file in (one for one in files if one.is_local):
        with suppress(OSError):  # reading will tell what is wrong with it
            when, status = time.time_ns(), os.stat(file.url)
            looks[file.url] = Look(when, status.st_ino, status.st_ctime_ns, _contents(file))
    return looks


@dataclass(frozen=True)
class Sighting:
    """The looks of a job's input. It travels with the tasks that read, to late workers too."""

    looks: Mapping[str, Look] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def confirm(self) -> None:
        """Raise unless this process has the same files. It looks only once."""
        if not self.looks or self.token in _confirmed:
            return
        for path, look in self.looks.items():
            try:
                problem = "" if look.finds_the_same(Location(path)) else "holds other data"
            except OSError as error:
                problem = f"cannot be read ({error.strerror})"
            if problem:
                raise ResourceError(
                    f"On {this_machine()}, {path} {problem}. Every worker must have the files that "
                    "were opened: keep them on shared storage, or copy them with their times, as "
                    f"`cp -p` does. To open the workers' files instead, write {PREFIX}{path}"
                )
        _confirmed.append(self.token)


def _contents(place: Location) -> str:
    versions, samples = place.versions(), []
    names = list(versions)
    for i in evenly(len(names), _SAMPLED_FILES)[0] if names else ():
        file = place / names[i] if names[i] else place
        with file.open_part(file.size() // 2) as stream:
            samples.append(stream.read(_SAMPLED_BYTES).hex())
    return digest(versions, samples)
