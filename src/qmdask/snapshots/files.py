"""Finds the files that a path, folder, pattern or URL stands for, and tells when they change."""

import glob
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from decimal import Decimal
from typing import IO, Any

import fsspec

from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.snapshots.catalog import Container

# A minus is a sign at the start of a name or after "_" or "=". Elsewhere it is a hyphen.
_DECIMAL = re.compile(r"((?:(?<![^/_=])-)?\d+(?:\.\d+)?(?:[eE][-+]\d{1,3})?)")
_INTEGER = re.compile(r"(\d+)")
# What file systems call the marks of a version. Object stores differ, so all are tried.
_VERSION = ("size", "mtime", "ETag", "etag", "LastModified", "last_modified", "updated", "created")


@dataclass(frozen=True, eq=False)
class File(Container):
    """A file, and the function that opens its arrays."""

    location: Location
    opener: Callable[[Location], AbstractContextManager[Any]]
    parsed: bool = False
    version: str = ""  # of a user's reader

    @property
    def fresh(self) -> bool:
        return not self.parsed

    def __str__(self) -> str:
        return str(self.location)

    def open(self) -> AbstractContextManager[Any]:
        return self.opener(self.location)

    def stamp(self) -> object:
        return str(self.location), self.version, versions(self.location)

    def check(self) -> None:
        if not is_folder(self.location):
            with open_binary(self.location) as file:
                file.read(1)


def file_system(location: Location) -> tuple[Any, str]:
    if location.is_local:  # not parsed as a URL, in which "::" has a meaning
        return fsspec.filesystem("file"), location.url
    fs, path = fsspec.url_to_fs(location.url, **location.options)
    return fs, path


def open_binary(location: Location) -> IO[bytes]:
    if location.is_local:
        return open(location.url, "rb")
    fs, path = file_system(location)
    return fs.open(path, "rb", block_size=2**18)


def is_on_web(location: Location) -> bool:
    """Whether it is on a plain web server, which has no folders that could be listed."""
    return location.url.startswith(("http://", "https://"))


def is_folder(location: Location) -> bool:
    fs, path = file_system(location)
    return not is_on_web(location) and fs.isdir(path)


def versions(location: Location) -> dict[str, tuple[str, ...]]:
    """Size and modification time or ETag of a file, or of every file below a folder."""
    fs, path = file_system(location)
    if location.is_local:
        below = os.walk(path, followlinks=True)
        paths = [os.path.join(folder, name) for folder, _, names in below for name in names]
        stats = {one: os.stat(one) for one in (paths if os.path.isdir(path) else [path])}
        found = {one: (str(stat.st_size), str(stat.st_mtime_ns)) for one, stat in stats.items()}
        return {one[len(path) :].lstrip("/"): found[one] for one in sorted(found)}
    fs.invalidate_cache()
    infos = fs.find(path, detail=True) if is_folder(location) else {path: fs.info(path)}
    return {one[len(path) :].lstrip("/"): version_of(infos[one]) for one in sorted(infos)}


def version_of(info: Mapping[str, Any]) -> tuple[str, ...]:
    tags = [info[key] for key in ("ETag", "etag") if key in info]
    marks = [info["size"], *tags] if tags else [info[key] for key in _VERSION if key in info]
    return tuple(map(str, marks))


def matching(pattern: Location) -> list[Location]:
    """What a pattern matches, in numeric order."""
    fs, path = file_system(pattern)
    if not glob.has_magic(path):
        raise InputError(f"{pattern} does not exist. Check the path.")
    if pattern.is_local:
        # The current folder may have brackets in its name, and the user did not type those.
        here = os.path.join(os.getcwd(), "")
        path = glob.escape(here) + path[len(here) :] if path.startswith(here) else path
        urls = glob.glob(path, recursive=True)
    else:
        head = pattern.url.removesuffix(path)
        urls = [
            head + one if head != pattern.url else fs.unstrip_protocol(one) for one in fs.glob(path)
        ]
    if not urls:
        raise InputError(f"No file matches {pattern}. Check the folder and the pattern.")
    return in_numeric_order([Location(url, pattern.options) for url in urls])


def in_numeric_order(locations: Sequence[Location]) -> list[Location]:
    """step2 before step10, and 0.25 before 0.3."""

    def key(location: Location, number: re.Pattern[str]) -> tuple[Any, ...]:
        pieces = number.split(str(location))
        return tuple(Decimal(piece) if i % 2 else piece for i, piece in enumerate(pieces))

    # Where both a.1 and a.10 exist, what follows the dot is a counter, as ParaView writes it.
    distinct = len({key(one, _DECIMAL) for one in locations}) == len(set(map(str, locations)))
    return sorted(locations, key=lambda one: key(one, _DECIMAL if distinct else _INTEGER))


def are_numbered(locations: Sequence[Location]) -> bool:
    """Whether the names differ in their numbers only."""
    return len({_DECIMAL.sub("#", str(one)) for one in locations}) == 1
