"""A place on a disk or in object storage, with the few operations that both can do safely."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import fsspec
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from qmdask.display import format_size
from qmdask.errors import InputError, ResourceError, StoreError
from qmdask.text import without_credentials

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute path or an fsspec URL. It prints without credentials, and can go to workers."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, path: "PathLike | Location", storage_options: Mapping[str, Any] | None = None
    ) -> "Location":
        if isinstance(path, Location):
            return path
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"Expected a path or a URL, not {path!r}.")
        url = os.fspath(path).removeprefix("file://")
        if "://" not in url:
            return cls(os.path.abspath(os.path.expanduser(url)))
        location = cls(url.rstrip("/"), dict(storage_options or {}))
        try:
            location._remote()
        except ImportError as error:
            raise ResourceError(f"Cannot open {location}: {error}") from error
        except ValueError as error:
            raise InputError(f"Cannot open {location}: {error}") from error
        return location

    def __str__(self) -> str:
        return without_credentials(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> "Location":
        return replace(self, url=f"{self.url}/{name}")

    @property
    def parent(self) -> "Location":
        return replace(self, url=self.url.rpartition("/")[0])

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def store(self, read_only: bool = False) -> Store:
        """A Zarr store rooted here."""
        if self.is_local:
            return LocalStore(self.url, read_only=read_only)
        return FsspecStore.from_url(self.url, dict(self.options), read_only=read_only)

    def exists(self) -> bool:
        if self.is_local:
            return os.path.lexists(self.url)
        fs, path = self._remote()
        return fs.exists(path)

    def names(self) -> list[str]:
        """What lies directly inside, sorted. Nothing, if this is no folder."""
        try:
            if self.is_local:
                return sorted(os.listdir(self.url))
            fs, path = self._remote()
            entries = (entry.rstrip("/") for entry in fs.ls(path, detail=False))
            return sorted({entry.rsplit("/", 1)[-1] for entry in entries if entry != path})
        except (FileNotFoundError, NotADirectoryError):
            return []

    def read(self) -> bytes:
        if self.is_local:
            return Path(self.url).read_bytes()
        fs, path = self._remote()
        return fs.cat_file(path)

    def write(self, data: bytes, exclusive: bool = False) -> None:
        """Write a whole file or nothing. If ``exclusive``, an existing one is a FileExistsError."""
        with self.writing():
            if not self.is_local:
                fs, path = self._remote()
                fs.pipe_file(path, data, mode="create" if exclusive else "overwrite")
                return
            target = Path(self.url)
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = target.with_name(f"{target.name}.{uuid.uuid4().hex}.partial")
            try:
                with draft.open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                (_link if exclusive else os.replace)(draft, target)
            finally:
                draft.unlink(missing_ok=True)

    def remove(self) -> None:
        """Delete this file or folder, if it is there."""
        with suppress(FileNotFoundError):
            if not self.is_local:
                fs, path = self._remote()
                fs.rm(path, recursive=True)
            elif os.path.isdir(self.url) and not os.path.islink(self.url):
                shutil.rmtree(self.url, ignore_errors=True)
            else:
                os.unlink(self.url)

    def require_space(self, nbytes: float, purpose: str) -> None:
        """Refuse work whose output the disk cannot hold. Object storage has no known limit."""
        if not self.is_local:
            return
        path = Path(self.url)
        free = shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free
        if nbytes > free:
            raise ResourceError(
                f"Not enough disk for {purpose}: it needs {format_size(nbytes)} at {self}, and "
                f"{format_size(free)} is free. Free some space or choose another place."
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
                f"Cannot write {self}: {without_credentials(str(error))}. Check the path and its "
                "permissions, and that no other job writes there."
            ) from error

    def _remote(self) -> tuple[fsspec.AbstractFileSystem, str]:
        fs, path = fsspec.url_to_fs(self.url, **self.options)
        fs.invalidate_cache()  # other processes write here too
        return fs, path


class NoGaps(WrapperStore[Store]):
    """Fails where Zarr would put the fill value in place of a chunk that is not there."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        value = await super().get(key, prototype, byte_range)
        if value is None:
            raise FileNotFoundError(f"chunk {key} is missing")
        return value


def _link(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)
    except PermissionError:  # a file system without hard links
        with target.open("xb") as file:
            file.write(draft.read_bytes())
