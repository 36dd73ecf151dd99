"""Advisory locks. They are a courtesy: on many parallel file systems each node has its own."""

import errno
import os
import sys
import weakref
from contextlib import suppress

from qmdask.base.location import Location

if sys.platform != "win32":
    import fcntl

_ALIVE: "weakref.WeakSet[Lock]" = weakref.WeakSet()


class Lock:
    """A lock on a file. It ends with this object or its process, and a forked child has none of it.

    Attributes:
        refused: whether another is known to hold it. False proves nothing.
    """

    def __init__(self, file: Location, exclusive: bool, wait: bool = False) -> None:
        self.refused, self.release = False, lambda: None
        if file.on_workers or not file.is_local or sys.platform == "win32":
            return
        descriptor = os.open(file.url, os.O_RDWR if exclusive else os.O_RDONLY)
        self.release = weakref.finalize(self, _release, descriptor, os.getpid())
        _ALIVE.add(self)
        kind = fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH
        try:
            fcntl.flock(descriptor, kind if wait else kind | fcntl.LOCK_NB)
        except OSError as error:
            self.refused = error.errno in (errno.EAGAIN, errno.EACCES)


def _release(descriptor: int, owner: int) -> None:
    if os.getpid() == owner:  # a child that has just been forked may still share the descriptor
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)
    os.close(descriptor)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=lambda: [lock.release() for lock in list(_ALIVE)])
