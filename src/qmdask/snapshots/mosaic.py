"""NetCDF and HDF5 files that are tiles or variables of the same steps, joined by coordinates."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.boxes import Box, cuts, extent
from qmdask.base.location import Location
from qmdask.errors import InputError, doubt
from qmdask.snapshots.formats import hdf5, netcdf
from qmdask.snapshots.formats.catalog import Catalog, Derived, Entry, ReadOptions, reading
from qmdask.snapshots.formats.detection import scan
from qmdask.snapshots.formats.objects import entry_of
from qmdask.snapshots.labels.axes import leaf, named_time

_Tile = tuple[Entry, Mapping[str, range]]  # with its place along each dimension that has a line


def mosaic_of(files: Sequence[Location], options: ReadOptions) -> Catalog | None:
    """One catalog of all files, or None if they are steps, or if nothing says how they join."""
    if not all(one.suffix in hdf5.SUFFIXES or netcdf.is_named(one) for one in files):
        return None
    with suppress(InputError):  # a damaged file is reported when its turn comes
        if not _are_unlike(scan(files[0], options), scan(files[-1], options)):
            return None
    catalogs = [scan(file, options) for file in files]
    lines, whole, places = [*map(_lines, catalogs)], {}, [dict[str, range]() for _ in files]
    for dim in set().union(*lines):
        own = {i: one[dim] for i, one in enumerate(lines) if dim in one}
        if _differ_in_units([*own.values()]) or not (joined := _joined_line([*own.values()])):
            return None
        whole[dim], ranges = joined
        for i, place in zip(own, ranges, strict=True):
            places[i][dim] = place
    tiles, fields = defaultdict[str, list[_Tile]](list), set().union(*map(_fields, catalogs))
    for catalog, at in zip(catalogs, places, strict=True):
        for key, one in catalog.entries.items():
            tiles[key].append((one, at))
    name, entries = f"{len(files)} files, {files[0]} to {files[-1]}", {}
    for key, [(first, _), *_] in tiles.items():
        if first.dims == (dim := leaf(key),) and dim in whole:
            entries[key] = entry_of(whole[dim], name, key=key, dims=first.dims, attrs=first.attrs)
        elif (entry := _tiled(name, tiles[key], whole, key in fields)) or key not in fields:
            entries[key] = entry or first
        else:
            return None
    return Catalog.by_cf_rules(name, entries, catalogs[0].time_dims)


def _lines(catalog: Catalog) -> dict[str, Entry]:
    """The coordinate of each dimension that has one."""
    named = ((leaf(key), one) for key, one in catalog.entries.items())
    return {dim: one for dim, one in named if one.dims == (dim,) and one.is_numeric}


def _fields(catalog: Catalog) -> dict[str, set[str]]:
    """The dimensions in space of each array that also has one of time."""
    found = {}
    for key, one in catalog.entries.items():
        dims, time = one.dims or (), named_time(catalog, one)
        if len(dims) > 1 and time is not None and key not in catalog.coordinates:
            found[key] = {*dims} - {dims[time]}
    return found


def _are_unlike(first: Catalog, last: Catalog) -> bool:
    """Whether two files hold other fields, or lie elsewhere in space."""
    fields, ours, theirs = _fields(first), _lines(first), _lines(last)
    dims = set().union(*fields.values()) & ours.keys() & theirs.keys()
    is_elsewhere = not all(np.array_equal(ours[dim], theirs[dim]) for dim in dims)
    return bool(fields) and (is_elsewhere or fields.keys().isdisjoint(_fields(last)))


def _differ_in_units(entries: Sequence[Entry]) -> bool:
    return len({str(one.attrs.get("units")) for one in entries}) > 1


def _joined_line(entries: list[Entry]) -> tuple[Array, list[range]] | None:
    """All values of a coordinate, and the range of each piece. They may overlap by under half."""
    lines = [*map(np.asarray, entries)]
    whole = np.unique(np.concatenate(lines))[:: -1 if lines[0][0] > lines[0][-1] else 1]
    starts = (int(np.argmax(whole == line[0])) for line in lines)
    places = [range(start, start + len(line)) for start, line in zip(starts, lines, strict=True)]
    neighbours = pairwise(sorted(set(places), key=min))
    is_apart = all(2 * (a.stop - b.start) < min(len(a), len(b)) for a, b in neighbours)
    fits = all(np.array_equal(whole[at], line) for at, line in zip(places, lines, strict=True))
    return (whole, places) if fits and is_apart else None


def _tiled(
    name: str, tiles: list[_Tile], whole: Mapping[str, Array], is_field: bool
) -> Entry | None:
    """The array that tiles make up. None if they are unlike, or two of a field lie in one place."""
    first, dims = tiles[0][0], tiles[0][0].dims or ()
    if not (dims and first.is_numeric) or any(one.dims != dims for one, _ in tiles):
        return None
    lines = [whole.get(dim, np.arange(size)) for dim, size in zip(dims, first.shape, strict=True)]
    everywhere = [range(len(line)) for line in lines]
    boxes = {tuple(map(at.get, dims, everywhere)): one for one, at in tiles}
    fits = all(one.shape == tuple(map(len, box)) for box, one in boxes.items())
    if not fits or _differ_in_units([*boxes.values()]) or (is_field and len(boxes) < len(tiles)):
        return None
    shape, sides = tuple(map(len, lines)), [set(side) for side in zip(*boxes, strict=True)]

    def verify(entry: Entry) -> Entry:
        if len(boxes) < math.prod(map(len, sides)) or any(map(_has_gap, lines, sides)):
            doubt(f"{name} are parts of {entry.key!r}, and one seems to be missing. Restore it.")
        checked = {box: one.verified() for box, one in boxes.items()}
        return replace(entry, container=_Tiles(name, shape, checked))

    joined = _Tiles(name, shape, boxes)
    entry = Entry(joined, first.key, shape, joined.dtype, first.chunks, dims, first.attrs)
    return replace(entry, contiguous=first.contiguous, verify=verify)


def _has_gap(line: Array, side: set[range]) -> bool:
    """Whether tiles leave out a part of a line, or it jumps between two by twice its step."""
    steps = np.pad(np.abs(np.diff(line)).astype(float), 1, constant_values=np.nan)
    jumps = (steps[at[0]] > 1.9 * np.fmax(steps[at[0] - 1], steps[at[0] + 1]) for at in side)
    return len(set().union(*side)) < len(line) or any(jumps)


class _Tiles(Derived):
    """An array whose boxes lie in other files. What none of them covers is NaN."""

    def __init__(self, name: str, shape: tuple[int, ...], boxes: dict[tuple[range, ...], Entry]):
        super().__init__(name, shape, [tile.container for tile in boxes.values()])
        self._boxes, self.dtype = boxes, np.result_type(*{one.dtype for one in boxes.values()})

    def __getitem__(self, box: Box) -> Array:
        out = np.full(extent(box), np.nan, self.dtype)
        for sides, tile in self._boxes.items():
            edges = [(0, at.start, at.stop, n) for at, n in zip(sides, self.shape, strict=True)]
            for index, source, target in cuts(edges, box):
                if set(index) == {1}:  # between the tile's own edges along every axis
                    with reading(tile.container), tile.container.open() as opened:
                        out[target] = tile.read(opened, source)
        return out
