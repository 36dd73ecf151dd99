"""What is to be written."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import xarray as xr

from qmdask.base.arrays import Array
from qmdask.base.location import Location
from qmdask.base.timeline import DAYS, Timeline, checked_times
from qmdask.core.model.export.raw import RawMatrix
from qmdask.errors import InputError
from qmdask.snapshots import Layout, Snapshots
from qmdask.snapshots.labels.geometry import fields_of
from qmdask.snapshots.staging import temporary_place
from qmdask.storage.outputs import private_folder


@dataclass(frozen=True)
class Fields:
    """k steps of a layout's variables, each in one or more versions.

    Attributes:
        versions: maps a slice of steps to lazy (n, steps) matrices. Each key is an ending for
            the variables' names, such as "_mean".
        count: k, or None for a single step without a time axis.
        original: snapshots that go beside the version "", with its error.
        scratch: the user's choice of a place for copies.
        store: that of the model, if it has one.
        calendar: that of the times, as in a `Timeline`.
    """

    layout: Layout
    versions: Callable[[slice], Mapping[str, da.Array]]
    count: int | None
    times: Array | None = None
    original: Snapshots | None = None
    scratch: Location | None = None
    store: Location | None = None
    calendar: str | None = None

    def with_times(self, times: Any) -> "Fields":
        """The same fields with ``times``, or else with those of the original, which is checked."""
        k = self.count or 1
        if self.original and self.original.shape[1] != k:
            raise InputError(
                f"original= has {self.original.shape[1]} snapshots, and z has {k}. Pass those that "
                "z was encoded from."
            )
        names = {one.label for one in self.layout.fields}
        added = {name + ending for name in names for ending in ("_original", "_error")}
        if self.original and (taken := names & added):
            raise InputError(f"original= would overwrite variable {min(taken)!r}. Leave it out.")
        if times is None:
            own = self.original.timeline if self.original else Timeline.of(k)
            return replace(self, times=own.times, calendar=own.calendar)
        return replace(self, times=checked_times(times, k, "column of z"))

    @cached_property
    def nbytes(self) -> int:
        return sum(int(one.nbytes) for one in self.matrices(slice(1)).values()) * (self.count or 1)

    def matrices(self, steps: slice = slice(None)) -> dict[str, da.Array]:
        found = dict(self.versions(steps))
        if self.original:
            original = self.original[:, steps].to_dask().rechunk(found[""].chunks, method="tasks")
            found |= {"_original": original, "_error": found[""] - original}
        return found

    def dataset(self) -> xr.Dataset:
        variables, time = dict[str, Any](), self.layout.time
        for ending, matrix in self.matrices().items():
            fields = fields_of(self.layout, matrix if self.count else matrix[:, 0])
            variables |= {f"{name}{ending}": one for name, one in fields.data_vars.items()}
        out = xr.Dataset(variables)
        if self.times is None:
            return out
        attrs = {"units": DAYS, "calendar": self.calendar} if self.calendar else {}
        axis, times = ((time,), self.times) if self.count else ((), self.times[0])
        return out.assign_coords({time: (axis, times, attrs)})

    @contextmanager
    def by_step(self, output: Location) -> Iterator["Steps"]:
        """Decode once, by rows, into files from which each step is one read."""
        places = self.scratch, output.parent, temporary_place()
        place = next(one for one in places if one and one.is_local)
        folder = (place / output.name).sibling("partial")
        matrices = dict(self.versions(slice(None)))
        if self.original:
            matrices["_original"] = self.original.to_dask()
        needed = sum(one.nbytes for one in matrices.values())
        needed += self.nbytes * (folder.parent == output.parent)
        folder.require_space(needed, "the fields in the order of their steps", "Give scratch=.")
        with private_folder(folder):
            files = {}
            for number, (ending, matrix) in enumerate(matrices.items()):
                files[ending] = RawMatrix(folder / str(number), matrix.shape, matrix.dtype, "F")
                files[ending].fill(matrix)
            yield Steps(folder, files)


@dataclass(frozen=True)
class Steps:
    """The versions of some fields, each in a file of the ``folder``."""

    folder: Location
    files: Mapping[str, RawMatrix]

    def read(self, step: int) -> dict[str, Array]:
        """The (n,) versions of one step."""
        found = {ending: file.column(step) for ending, file in self.files.items()}
        if "_original" in found:
            found["_error"] = found[""] - found["_original"]
        return found
