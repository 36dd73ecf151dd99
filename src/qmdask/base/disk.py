"""Writing to a local file system so that a power cut leaves each file whole or absent."""

import errno
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from qmdask.base import permissions
from qmdask.base.raw_files import write_through


def write_files(
    files: Iterable[tuple[str, Iterable[Any]]], exclusive: bool = False, durable: bool = True
) -> None:
    """Write each path's buffers, in one `batch`."""
    with batch(exclusive, durable) as write:
        for path, buffers in files:
            write(path, buffers)


@contextmanager
def batch(
    exclusive: bool = False, durable: bool = True
) -> Iterator[Callable[[str, Iterable[Any]], None]]:
    """Yields a function that writes buffers to a path. The files appear at the end.

    The disk works on one file while the next is being made, and one wait then serves them all. A
    file that replaces another gets its permissions, and is private until then.

    Args:
        exclusive: an existing file is a FileExistsError.
        durable: end only when the files and their names are on the disk.
    """
    drafts: dict[Path, Path] = {}

    def write(path: str, buffers: Iterable[Any]) -> None:
        make_folder(Path(path).parent)
        draft = drafts[Path(path)] = Path(f"{path}.{uuid.uuid4().hex}.partial")
        mode = 0o600 if not exclusive and os.path.exists(path) else 0o666
        with open(draft, "wb", opener=partial(os.open, mode=mode)) as file:
            write_through(file, buffers, read_soon=not durable)
            if durable:
                file.flush()
                _release(file.fileno())

    try:
        yield write
        for draft in drafts.values() if durable else ():
            sync(draft)
        for target, draft in drafts.items():
            (_link if exclusive else _replace)(draft, target)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    for folder in {target.parent for target in drafts} if durable else ():
        sync(folder)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        with suppress(FileExistsError):
            folder.mkdir()
        sync(folder.parent)


def sync(path: Path) -> None:
    """Wait until a file's contents, or a folder's names, are on the disk."""
    is_folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
            _release(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Windows and some network file systems cannot sync a folder.
        if not (is_folder and error.errno in (errno.EACCES, errno.EINVAL, errno.ENOTSUP)):
            raise


def sync_tree(top: Path, files: bool = True) -> None:
    """`sync` a file, or a folder with all folders and perhaps all files below it."""
    for folder, _, names in os.walk(top, topdown=False):
        for name in names if files else ():
            sync(Path(folder, name))
        sync(Path(folder))
    if top.is_file():
        sync(top)


def below(top: Path) -> Iterator[Path]:
    """All files and folders below a folder. Some may vanish meanwhile."""
    for folder, folders, files in os.walk(top):
        yield from (Path(folder, name) for name in (*folders, *files))


def keep_permissions(old: Path, new: Path) -> None:
    """`permissions.copy`. Below a folder, each file or folder follows the first old one."""
    for is_kind in (Path.is_file, Path.is_dir):
        if model := next(filter(is_kind, below(old)), None):
            for path in filter(is_kind, below(new)):
                permissions.copy(model, path)
    permissions.copy(old, new)


def _release(descriptor: int) -> None:
    """Start writing a file without waiting, and free the cached pages that are on the disk.

    The next write reuses those pages, and a large model does not push the data out of the cache.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):  # it is only advice
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _replace(draft: Path, target: Path) -> None:
    permissions.copy(target, draft)
    os.replace(draft, target)


def _link(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)
    except FileExistsError:
        raise
    except OSError:  # file systems without hard links give all sorts of codes
        target.touch(exist_ok=False)
        os.replace(draft, target)
