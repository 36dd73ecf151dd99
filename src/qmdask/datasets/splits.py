"""A data set's three lazy parts, and how they are written to Zarr."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args

import dask.array as da
import numpy as np
import xarray as xr

from qmdask.base.arrays import Array
from qmdask.base.checks import Whole, check, checked
from qmdask.base.display import format_size, text_table
from qmdask.base.engine import task
from qmdask.base.location import Location, PathLike
from qmdask.storage.datasets import write_dataset
from qmdask.storage.outputs import (
    check_output,
    group_attributes,
    remove_leftovers,
    replacing,
    write_group,
)

Splittable = Annotated[int, Whole(4)]  # enough snapshots for `interleave` to fill all three parts
_Split = Literal["train", "validation", "test"]
_SPLITS = get_args(_Split)
_MARK = "qmdask_dataset"
_CHUNK_BYTES = 64_000_000  # bounds the memory of a task, which makes and writes one chunk


@dataclass(frozen=True, repr=False, eq=False)
class Splits:
    """Training, validation and test snapshots: Dask-backed, float64, with "time" as last axis."""

    name: str
    train: xr.Dataset
    validation: xr.Dataset
    test: xr.Dataset

    def __repr__(self) -> str:
        return text_table(self.name, {split: _summary(getattr(self, split)) for split in _SPLITS})

    @checked
    def write(
        self, path: PathLike, *, overwrite: bool = False, splits: Sequence[_Split] = _SPLITS
    ) -> None:
        """Write one Zarr group with a subgroup for each of ``splits``, a few chunks at a time.

        Args:
            overwrite: replace a data set written here before. Nothing else is ever replaced.

        Raises:
            StoreError: something is in the way at ``path``.
        """
        names: Any = [splits] if isinstance(splits, str) or not splits else splits
        parts = {name: getattr(self, check("splits=", name, _Split)) for name in names}
        location, ours = Location.of(path), {*_SPLITS, "zarr.json"}
        is_ours = _MARK in group_attributes(location) and {*location.names()} <= ours
        check_output(location, "a generated data set", is_ours=is_ours, overwrite=overwrite)
        location.require_space(sum(part.nbytes for part in parts.values()), self.name)
        if not location.is_local:  # it can be generated again, should this be stopped
            location.remove()
        with replacing(location) as draft:
            write_group(draft, {_MARK: self.name})
            for name, part in parts.items():
                write_dataset(part, draft / name, f"write {name}", False, compressors=None)
        remove_leftovers(location)


def interleave(name: str, build: Callable[[Array], xr.Dataset], snapshots: int) -> Splits:
    """The paper's split. ``build`` makes the snapshots with the given numbers."""
    numbers = np.arange(snapshots)
    return Splits(name, build(numbers[::2]), build(numbers[1::4]), build(numbers[3::4]))


def slabs(make: Callable[..., Array], shape: tuple[int, ...], *args: Any) -> da.Array:
    """A lazy array cut along its first axis, whose piece ``rows`` is ``make(rows, *args)``."""
    height = max(1, _CHUNK_BYTES // (8 * math.prod(shape[1:])))
    height = math.ceil(shape[0] / math.ceil(shape[0] / height))  # Zarr pads a short last chunk
    pieces = []
    for start in range(0, shape[0], height):
        rows = slice(start, min(start + height, shape[0]))
        piece = task("generate", make, rows, *args)
        pieces.append(da.from_delayed(piece, (rows.stop - start, *shape[1:]), dtype=np.float64))
    return da.concatenate(pieces)


def _summary(part: xr.Dataset) -> str:
    k = part.sizes["time"]
    size = sum(variable.size for variable in part.data_vars.values())
    return f"{size // k:,} × {k:,} ({format_size(8 * size)})"
