"""Whether a path may be written, and how an output takes the place of an older one."""

import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from qmdask.base import disk
from qmdask.base.display import without_credentials
from qmdask.base.location import Location
from qmdask.base.remote import where_seen
from qmdask.errors import StoreError

_LONGEST_NAME = 255 - 41  # what file systems allow, less what a draft adds to the name
ROOT_DRAFT = re.compile(r"zarr\.json\.\w+\.partial")  # what a killed `write_group` leaves


def group_attributes(location: Location) -> dict[str, Any]:
    """The attributes of the Zarr group here, by which qmdask knows its outputs. Empty if none."""
    try:
        return dict(json.loads((location / "zarr.json").read())["attributes"])
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, KeyError):
        return {}
    except OSError as error:
        raise StoreError(f"Cannot read {location}: {without_credentials(str(error))}") from error


def write_group(location: Location, attributes: Mapping[str, Any], exclusive: bool = False) -> None:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    text = json.dumps(document, indent=2, allow_nan=False)
    (location / "zarr.json").write(text.encode(), exclusive)


def check_output(location: Location, what: str, *, is_ours: bool, overwrite: bool) -> None:
    """Refuse a path unless it is vacant, or holds an earlier output that the user gives up.

    Args:
        what: the kind of output, such as "a qmdask store".
        is_ours: whether the path holds such an output.
    """
    if location.is_local and len(os.fsencode(location.name)) > _LONGEST_NAME:
        raise StoreError(f"The name of {location} is over {_LONGEST_NAME} bytes long. Shorten it.")
    if is_ours and not overwrite:
        raise StoreError(
            f"{location} already holds {what}. Pass overwrite=True to replace it, or choose "
            "another path."
        )
    if not is_ours and location.exists() and not _is_vacant_folder(location):
        raise StoreError(
            f"{location} exists and is not {what}, so it is never replaced. Choose another path, "
            "or remove it yourself."
        )


@contextmanager
def replacing(location: Location, older: Location | None = None) -> Iterator[Location]:
    """Yields where to write a file or folder, which takes ``location`` once it is durable.

    Until then it lies in a private folder. Object storage cannot rename, so there the path is
    written in place, and has to be vacant.

    Args:
        older: the output whose permissions it gets, if that is not at ``location``.
    """
    if not location.is_local:
        with _in_place(location):
            yield location
        return
    location = _behind_links(location)
    _require_unprotected(older or location)
    with private_folder(location.sibling("partial")) as folder:
        draft, mark = folder / location.name, folder / f"{location.name}.started"
        folder.write_files([(mark.name, [])], durable=False)
        with location.writing():
            yield draft
        draft.sync()
        mark.require_present()  # or `remove_leftovers` of another job has taken a part of the draft
        draft.keep_permissions_of(older or location)
        _move(draft, location)


@contextmanager
def replacing_file(location: Location) -> Iterator[Location]:
    """`replacing` for a library that writes one file to a disk. For a URL it is then uploaded."""
    if location.is_local:
        with replacing(location) as draft:
            yield draft
    else:
        with tempfile.TemporaryDirectory() as folder:
            with location.writing():
                yield Location(f"{folder}/output")
            location.upload(f"{folder}/output")


@contextmanager
def private_folder(folder: Location) -> Iterator[Location]:
    """A folder that no other user can enter, and that goes with the ``with`` block."""
    folder.make_private()
    try:
        yield folder
    finally:
        folder.remove()


def write_output(location: Location, data: bytes) -> None:
    """Write a small file that a user has asked for."""
    location.write(data)
    remove_leftovers(location)


@where_seen
def remove_leftovers(location: Location, pattern: str | None = None) -> None:
    """Once an output is whole, remove what killed writers of it have left beside it.

    Args:
        pattern: a regular expression for the outputs' names, in place of this one's name.
    """
    if location.is_local:
        location = _behind_links(location)
        left = re.compile(rf"{pattern or re.escape(location.name)}\.[0-9a-f]{{32}}\.(partial|old)")
        with suppress(OSError):  # it is another user's, or the folder cannot be listed
            for name in filter(left.fullmatch, location.parent.names()):
                # A writer that still runs loses all of its draft at once, and so cannot publish it.
                os.rename((location.parent / name).url, (taken := location.sibling("old")).url)
                taken.remove()


def require_arrived(missing: int, location: Location) -> None:
    """Refuse to publish an output of which so many pieces are missing."""
    if missing:
        raise StoreError(
            f"{missing} chunks that workers wrote to {location} are not there. Every worker must "
            "see the same file system at that path, and so must this process. Use shared storage, "
            "and run the same command again."
        )


@where_seen
def _behind_links(location: Location) -> Location:
    """Where to write so that a link keeps pointing at the output."""
    return replace(location, url=Location.of(os.path.realpath(location.url)).url)


@where_seen
def _require_unprotected(location: Location) -> None:
    """Refuse to replace a read-only folder. A draft with the same mode could not be moved."""
    if location.is_folder() and not os.access(location.url, os.W_OK):
        raise StoreError(f"{location} is write-protected. Allow writing, or choose another path.")


@contextmanager
def _in_place(location: Location) -> Iterator[None]:
    if location.names():
        raise StoreError(f"{location} exists, and cannot be replaced safely. Remove it first.")
    try:
        with location.writing():
            yield
    except BaseException:
        location.remove()
        raise


@where_seen
def _move(draft: Location, location: Location) -> None:
    old = location.sibling("old")
    with location.writing():
        if location.is_folder():  # no system swaps two folders in one step
            os.rename(location.url, old.url)
        os.replace(draft.url, location.url)
        disk.sync(Path(location.url).parent)
    old.remove()


def _is_vacant_folder(location: Location) -> bool:
    """Whether a folder holds no more than a writer leaves before its first file is whole."""
    return location.is_folder() and all(
        name.endswith(".partial") or (name == "zarr.json" and not (location / name).size())
        for name in location.names()
    )
