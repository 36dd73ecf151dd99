"""Files that are read by one call, such as a ``reader=``. Each task makes and checks it again."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.boxes import Box
from qmdask.base.location import Location
from qmdask.base.timeline import Timeline
from qmdask.errors import InputError, muted
from qmdask.snapshots.formats.catalog import Container, Entry, ReadOptions
from qmdask.snapshots.formats.detection import scan
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.formats.npy import MappedFile
from qmdask.snapshots.formats.objects import version_of
from qmdask.snapshots.formats.steps import Step
from qmdask.snapshots.labels.layout import Layout
from qmdask.snapshots.labels.matching import check_mesh
from qmdask.snapshots.labels.request import Request
from qmdask.snapshots.matrix.patchwork import ArrayRows, Patchwork
from qmdask.snapshots.snapshots import Snapshots


@dataclass(frozen=True, eq=False)
class FileTemplate:
    """How the first file was opened, and the layout, shape and type that later reads must give.

    Attributes:
        mapped: a ``reader=`` gave memory maps, so that calling it reads no values.
    """

    options: ReadOptions
    request: Request
    layout: Layout
    shape: tuple[int, ...]  # (n, k), or (n,) without a time axis
    dtype: np.dtype[Any]
    ends_with_newline: bool | None
    mapped: bool = False

    @cached_property
    def reader_version(self) -> str:
        return version_of(self.options.reader)

    def for_tasks(self, mesh: Mesh | None) -> "FileTemplate":
        """This template as every task gets it, with only the checksums of the first file's mesh."""
        layout, request = self.layout, self.request
        light = replace(layout, mesh=mesh and mesh.without_arrays())
        if request.like:
            request = replace(request, like=light)
        elif layout.given_names:
            request = replace(request, names=tuple(one.name for one in layout.fields))
        options = replace(self.options, with_mesh=False)
        return replace(self, options=options, request=request, layout=light)

    def snapshots_in(
        self, source: Location | Step, timeline: Timeline, layout: Layout
    ) -> Snapshots:
        """The snapshots of a file, which each task reads anew."""
        entry = Entry(_WholeFile(source, self), "", self.shape, self.dtype, self.shape)
        if self.mapped and is_mapped(inner := self.read(source)):
            chunks = (inner.chunk_rows, inner.chunk_columns)[: len(self.shape)]
            raw = tuple(inner.stretches[0]) if inner.shape[1] == len(inner.stretches) == 1 else ()
            file = _WholeFile(source, self, read_whole=False)
            entry = replace(entry, container=file, chunks=chunks, raw=raw)
        matrix = Patchwork.of([ArrayRows.of(entry, time=(1,)[: len(self.shape) - 1])])
        return Snapshots(matrix, layout, str(source), timeline)

    def times_in(self, source: Location | Step) -> Timeline:
        with muted():
            return Snapshots.of(scan(source, self.options), self.request).timeline

    def read(self, source: Location | Step) -> Patchwork:
        with muted():  # the first file has given the warnings about its form
            catalog = scan(source, self.options)
            found = Snapshots.of(catalog, self.request).written()
        if self.ends_with_newline and catalog.ends_with_newline is False:
            raise InputError(
                f"{source} stops in the middle of a line, so it may be truncated. If it is "
                "whole, add a line end."
            )
        check_mesh(found.layout, self.layout, str(source), same_cells=True)
        matrix, k = found.conformed(self.layout).matrix, (*self.shape, 1)[1]
        if matrix.shape[1] != k or not np.can_cast(matrix.dtype, self.dtype):
            raise InputError(
                f"{source} holds {matrix.shape[1]} snapshots of {matrix.dtype} where {k} of "
                f"{self.dtype} are expected. Give every step the same form."
            )
        return matrix


def has_line_end(snapshots: Snapshots) -> bool | None:
    """Whether the first file is a text that ends with a line end. None if it is no text."""
    first = snapshots.matrix.containers[0]
    return first.template.ends_with_newline if isinstance(first, _WholeFile) else None


def is_mapped(matrix: Patchwork) -> bool:
    return all(isinstance(container, MappedFile) for container in matrix.containers)


@dataclass(frozen=True, eq=False)
class _WholeFile(Container):
    source: Location | Step
    template: FileTemplate
    read_whole: bool = True

    def __str__(self) -> str:
        return str(self.source)

    @property
    def location(self) -> Location:
        return self.source.collection.location if isinstance(self.source, Step) else self.source

    @contextmanager
    def open(self) -> Iterator[Any]:
        yield {"": _MatrixArray(self.template.read(self.source), self.template.shape)}

    def stamp(self) -> object:
        options, request = self.template.options, self.template.request
        table = options.header_rows, options.label_columns
        axes = request.time_axis, request.batch_axis
        how = self.template.reader_version, table, request.names, axes
        return str(self), how, [file.versions() for file in self.files()]

    def check(self) -> None:
        for file in self.files():
            if not file.is_folder():
                file.open().close()

    def files(self) -> list[Location]:
        source = self.source
        return source.collection.files(source.index) if isinstance(source, Step) else [source]


@dataclass(frozen=True)
class _MatrixArray:
    matrix: Patchwork
    shape: tuple[int, ...]

    def __getitem__(self, box: Box) -> Array:
        tile = self.matrix.read(box[0], box[1] if len(box) > 1 else slice(None))
        return tile if len(box) > 1 else tile[:, 0]
