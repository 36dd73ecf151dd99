"""Who may read what qmdask writes to a local file system."""

import errno
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def make_private(folder: Path) -> None:
    """Make a folder for this user alone. One that is there already must be this user's own."""
    with suppress(FileExistsError):
        return folder.mkdir(0o700)
    with tempfile.TemporaryFile(dir=folder.parent) as own:  # a mount may show us as another user
        if folder.lstat().st_uid != os.fstat(own.fileno()).st_uid:
            raise PermissionError(errno.EPERM, "It belongs to another user")
    with suppress(PermissionError):  # the file system has no modes
        folder.chmod(0o700)


def copy(old: Path, new: Path) -> None:
    """Give ``new`` the group, mode and access list of ``old``, if that exists."""
    with suppress(OSError):  # the old one is gone, or the file system has no modes
        theirs, ours = old.stat(), new.stat()
        if theirs.st_gid != ours.st_gid:
            try:
                os.chown(new, -1, theirs.st_gid)
            except PermissionError:  # what the old group might do must not pass to another
                return new.chmod(theirs.st_mode & ~stat.S_IRWXG)
        shutil.copystat(old, new)
        os.utime(new, ns=(ours.st_atime_ns, ours.st_mtime_ns))
