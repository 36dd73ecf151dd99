"""A place on a disk or in object storage, with the few operations that both can do safely."""

import errno
import glob
import io
import os
import re
import reprlib
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from qmdask.base import disk, engine, permissions
from qmdask.base.display import format_size, without_credentials
from qmdask.base.remote import PREFIX, this_machine, where_seen
from qmdask.base.threads import helpers, is_worker
from qmdask.errors import InputError, ResourceError, StoreError

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None  # fsspec's options for a URL

_REQUESTS = 8  # that one task has under way at a time
# What file systems call the marks of a version. Object stores differ, so all are tried.
_VERSION = ("size", "mtime", "LastModified", "last_modified", "updated", "created", "CRC")


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or an fsspec URL. It prints without credentials, and can go to workers.

    It is never a pattern. fsspec's ``rm``, ``cat`` and ``get`` would take it for one.

    Attributes:
        on_workers: it is a path as a cluster's workers see it, so one of them does each operation.
    """

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)
    on_workers: bool = False

    @classmethod
    def of(cls, path: "PathLike | Location", storage_options: StorageOptions = None) -> "Location":
        if isinstance(path, Location):
            return path
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"Expected a path or a URL, not {reprlib.repr(path)}.")
        if (url := os.fspath(path)).startswith(PREFIX):
            far = cls(url.removeprefix(PREFIX), dict(storage_options or {}), on_workers=True)
            return far._completed()
        url = local_path(url)
        if "://" not in url:
            return cls(os.path.abspath(os.path.expanduser(url)).replace(os.sep, "/"))
        path, outer = cls(url.rstrip("/"))._chain
        if outer and "://" not in outer:  # an archive on a disk, which workers must find too
            outer = f"::{cls.of(outer[2:]).url}"
        location = cls(re.sub(r"(?<=[^:/])/+$", "", path) + outer, dict(storage_options or {}))
        try:
            location._remote()
        except ImportError as error:
            raise ResourceError(f"Cannot open {location}: {error}") from error
        except (ValueError, FileNotFoundError, zipfile.BadZipFile) as error:
            raise InputError(f"Cannot open {location}: {error}") from error
        return location

    @where_seen
    def _completed(self) -> "Location":
        return replace(Location.of(self.url, self.options), on_workers=True)

    def __str__(self) -> str:
        """The path as this process must spell it. A worker, and so a fingerprint, has no prefix."""
        return PREFIX * (self.on_workers and not is_worker()) + without_credentials(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> "Location":
        path, outer = self._chain
        return replace(self, url=f"{path}{'' if path.endswith('://') else '/'}{name}{outer}")

    @property
    def _chain(self) -> tuple[str, str]:
        """The URL of the file itself, and any "::" with what holds it, as in zip://a.npy::b.zip."""
        cut = -1 if self.is_local else self.url.find("::", self.url.find("://") + 3)
        is_address = "[" in self.url[:cut]  # of IPv6
        return (self.url, "") if cut < 0 or is_address else (self.url[:cut], self.url[cut:])

    @property
    def parent(self) -> "Location":
        path, outer = self._chain
        folder = path.rpartition("/")[0]
        return replace(self, url=folder + "/" * bool(outer and folder.endswith(":/")) + outer)

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self._chain[0].rpartition("/")[2]

    @property
    def suffix(self) -> str:
        return os.path.splitext(without_credentials(self._chain[0]))[1].lower()

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_on_web(self) -> bool:
        """Whether this is on a plain web server, which has no folders that could be listed."""
        return self.url.startswith(("http://", "https://"))

    def beside(self, path: str) -> "Location":
        """A path that this file names, which may be relative to its folder."""
        if os.path.isabs(path):
            return replace(Location.of(path), on_workers=self.on_workers)
        return self.parent / path.removeprefix("./")

    def sibling(self, ending: str) -> "Location":
        """A new name beside this one."""
        return replace(self, url=f"{self.url}.{uuid.uuid4().hex}.{ending}")

    def store(self, read_only: bool = False) -> Store:
        """A Zarr store rooted here."""
        assert is_worker() or not self.on_workers
        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        return FsspecStore.from_url(self.url, dict(self.options), read_only=read_only)

    @where_seen
    def exists(self) -> bool:
        if self.is_local:
            return os.path.lexists(self.url)
        fs, path = self._remote()
        return fs.exists(path)

    @where_seen
    def is_folder(self) -> bool:
        if self.is_local:
            return os.path.isdir(self.url)
        fs, path = self._remote()
        return not self.is_on_web and fs.isdir(path)

    @where_seen
    def names(self) -> list[str]:
        """The sorted names directly inside this folder. There are none if it is no folder."""
        try:
            if self.is_local:
                return sorted(os.listdir(self.url or "/"))
            fs, path = self._remote()
            entries = (entry.rstrip("/") for entry in fs.ls(path, detail=False))
            return sorted({entry.rsplit("/", 1)[-1] for entry in entries if entry != path})
        except (FileNotFoundError, NotADirectoryError):
            return []

    @where_seen
    def size(self) -> int:
        if self.is_local:
            return os.path.getsize(self.url)
        fs, path = self._remote()
        return fs.size(path) or 0  # a web server need not tell

    @where_seen
    def versions(self) -> dict[str, tuple[str, ...]]:
        """Size and modification time or ETag of a file, or of every file below a folder."""
        if self.is_local:
            path, below = self.url, os.walk(self.url, followlinks=True)
            files = [f"{folder}/{name}" for folder, _, names in below for name in names]
            stats = {one: os.stat(one) for one in (files if self.is_folder() else [path])}
            infos = {one: {"size": s.st_size, "mtime": s.st_mtime_ns} for one, s in stats.items()}
        else:
            fs, path = self._remote()
            infos = fs.find(path, detail=True) if self.is_folder() else {path: fs.info(path)}
        return {one[len(path) :].lstrip("/"): _version(infos[one]) for one in sorted(infos)}

    def open(self) -> IO[bytes]:
        if self.on_workers and not is_worker():
            return io.BytesIO(self.read())
        if self.is_local:
            return open(self.url, "rb")
        fs, path = self._remote()
        file = fs.open(path, "rb", block_size=2**18)
        vars(file).setdefault("fs", fs)  # an archive's file system closes its files when it goes
        return file

    def open_part(self, start: int, stop: int | None = None) -> IO[bytes]:
        """A file at ``start``, which may count from its end. A URL is fetched up to ``stop``."""
        if self.on_workers and not is_worker():
            return io.BytesIO(self.read(start))
        if not self.is_local:
            fs, path = self._remote()
            return io.BytesIO(fs.cat_file(path, start=start if start or stop else None, end=stop))
        file = self.open()
        file.seek(start if start >= 0 else max(self.size() + start, 0))
        return file

    @where_seen
    def read(self, start: int = 0) -> bytes:
        with self.open_part(start) as file:
            return file.read()

    @where_seen
    def write(self, data: bytes, exclusive: bool = False) -> None:
        """Write a whole file or nothing. If ``exclusive``, other content is a FileExistsError."""
        with self.writing():
            try:
                if self.is_local:
                    return disk.write_files([(self.url, [data])], exclusive)
                fs, path = self._remote()
                fs.pipe_file(path, data, mode="create" if exclusive else "overwrite")
            except OSError as error:
                refused = isinstance(error, FileExistsError) or not self.is_local
                if not (exclusive and refused and self.exists()):  # servers word it differently
                    raise
                # A request that is repeated after a lost reply meets its own first attempt.
                if self.read() != data:
                    raise FileExistsError(str(self)) from error

    @where_seen
    def write_files(self, files: Iterable[tuple[str, Sequence[Any]]], durable: bool = True) -> None:
        """`write` several files below this folder, each from its buffers, as one batch."""
        with self.writing():
            if self.is_local:
                paths = ((f"{self.url}/{name}", buffers) for name, buffers in files)
                return disk.write_files(paths, durable=durable)
            joined = [(name, b"".join(buffers)) for name, buffers in files]
            self.each(lambda file: (self / file[0]).write(file[1]), joined)

    def upload(self, file: str) -> None:
        with self.writing():
            fs, path = self._remote()
            fs.put_file(file, path)

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Map a function that accesses this storage; several at a time if that takes requests."""
        if self.is_local:
            return [function(item) for item in items]
        with helpers(_REQUESTS) as submit:
            return [call.result() for call in [submit(function, item) for item in items]]

    @where_seen
    def sync(self, files: bool = True) -> None:
        """Make what lies here durable, with its name. Object storage has done that already."""
        if self.is_local:
            with self.writing():
                disk.sync_tree(Path(self.url), files)
                disk.sync(Path(self.url).parent)

    @where_seen
    def remove(self) -> None:
        """Delete this file or folder, if it is there."""
        if not self.is_local:
            fs, path = self._remote()
            self.each(lambda file: _unless_absent(fs.rm_file, file), fs.find(path))
        elif os.path.isdir(self.url) and not os.path.islink(self.url):
            shutil.rmtree(self.url, ignore_errors=True)
        else:
            _unless_absent(os.unlink, self.url)

    @where_seen
    def remove_partial_files(self) -> None:
        """Remove the unfinished files that killed writers left anywhere below this folder."""
        for path in disk.below(Path(self.url)) if self.is_local else ():
            if path.suffix == ".partial":
                Location(str(path)).remove()

    @where_seen
    def make_private(self) -> None:
        """Make this a folder that no other user can enter. Object storage has its own rules."""
        if self.is_local:
            with self.writing():
                disk.make_folder(Path(self.url).parent)
                permissions.make_private(Path(self.url))

    @where_seen
    def keep_permissions_of(self, old: "Location") -> None:
        """Give this file or folder the permissions of the one that it replaces, if there is one."""
        if self.is_local:
            disk.keep_permissions(Path(old.url), Path(self.url))

    @where_seen
    def require_space(self, nbytes: float, purpose: str, advice: str = "") -> None:
        """Refuse work whose output the disk cannot hold. Object storage has no known limit."""
        if not self.is_local:
            return
        path = Path(self.url)
        free = shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free
        if nbytes > free:
            raise ResourceError(
                f"Not enough disk for {purpose}: it needs {format_size(nbytes)} at {self}, and "
                f"{format_size(free)} is free. Free some space or choose another place."
                + (advice and f" {advice}")
            )

    @where_seen
    def require_present(self) -> None:
        """Refuse to go on without a folder or file that this job has made.

        A worker that lacks the mount would otherwise make one on its own disk.
        """
        if self.is_local and not self.exists():
            raise StoreError(
                f"{self} is not there on {this_machine()}. Every worker must see the same file "
                "system at that path, and no other job may write there. Use shared storage, and "
                "run the same command again."
            )

    def prefix_advice(self) -> str:
        """For an error about this path or pattern: to use the prefix, if the workers have it."""
        client = None if self.on_workers or is_worker() else engine.current_client()
        if not (client and self.is_local and (workers := list(client.nthreads()))):
            return ""
        path = Path(self.url)
        missing = [str(one) for one in (path, *path.parents) if not os.path.lexists(one)]
        ask = partial(client.run, workers=workers[:1], on_error="ignore")  # it may have left
        if not (missing and any(ask(_matches, missing[-1]).values())):
            return ""
        return (
            f" The workers have {missing[-1]}, and this machine does not. For a path as they see "
            f"it, write {PREFIX}{self}"
        )

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failed write into an error that says what to do."""
        try:
            yield
        except FileExistsError:
            raise
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise ResourceError(
                    f"The disk or quota is full at {self}. Free some space and run the same "
                    "command again: finished work is kept."
                ) from error
            raise StoreError(
                f"Cannot write {self}: {without_credentials(str(error))}. Check the path, its "
                f"permissions and the free space, and that no other job writes there."
                + self.prefix_advice()
            ) from error

    def _remote(self) -> tuple[fsspec.AbstractFileSystem, str]:
        fs, path = fsspec.url_to_fs(self.url, **self.options)
        fs.invalidate_cache()  # other processes write here too
        return fs, path


def has_prefix(path: object) -> bool:
    """Whether this is a path as the workers see it. It may be anything else."""
    if isinstance(path, Location):
        return path.on_workers
    return isinstance(path, str | os.PathLike) and str(os.fspath(path)).startswith(PREFIX)


def local_path(url: str) -> str:
    """The path in a URL that names a local file. Anything else comes back as it is."""
    match = re.fullmatch(r"(?:file|local)://(?:localhost(?=/))?(?:/(?=[A-Za-z]:[/\\]))?(.+)", url)
    if not match:
        return url
    # Path.as_uri escapes spaces and fsspec does not, so a name that exists as it stands wins.
    escaped = re.match(r".*%[^/]*", match[1])
    return match[1] if escaped and os.path.exists(escaped[0]) else unquote(match[1])


def _matches(pattern: str) -> bool:
    return os.path.lexists(pattern) or any(glob.iglob(pattern, recursive=True))


def _version(info: Mapping[str, Any]) -> tuple[str, ...]:
    tags = [info[key] for key in ("ETag", "etag") if key in info]
    marks = [info["size"], *tags] if tags else [info[key] for key in _VERSION if key in info]
    return tuple(map(str, marks))


def _unless_absent(remove: Callable[[str], None], path: str) -> None:
    with suppress(FileNotFoundError, NotADirectoryError):
        remove(path)
