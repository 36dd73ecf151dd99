"""The arrays of an exported model. docs/export.md describes them, and their names cannot change."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.threads import overlapped
from qmdask.core.model.info import ModelParts


@dataclass(frozen=True)
class Exported:
    """A model's arrays with n rows, which are read by blocks, and its ``small`` ones."""

    model: ModelParts
    small: dict[str, Array]

    @classmethod
    def of(cls, model: ModelParts) -> "Exported":
        info, fields = model.info, model.info.layout.fields
        small = {
            "features": np.array(info.settings.features.name),
            "variables": np.array([field.name for field in fields]),
            "variable_starts": np.array([field.rows.start for field in fields], np.int64),
        }
        return cls(model, small | info.features.exported(info.r) | info.encoder.exported())

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array with n rows."""
        n, r = len(self.model.rows), self.model.info.r
        p = self.model.info.features.size(r)
        shapes = {"mean": (n,), "encoder": (n, r), "basis": (n, r), "weights": (n, p)}
        return shapes | ({"metric": (n,)} if "metric" in self.model.rows.sources else {})

    def dtype(self, name: str) -> np.dtype[Any]:
        return np.dtype(float) if name == "metric" else self.model.rows.dtype

    def nbytes(self, name: str) -> int:
        return self.dtype(name).itemsize * int(np.prod(self.shapes[name]))

    def blocks(self, name: str) -> Iterator[tuple[slice, Array]]:
        """One of the arrays with n rows, a block at a time. The next is made while one is used."""
        spans = self.model.rows.blocking(self.nbytes(name) // len(self.model.rows)).spans
        with overlapped(partial(self._block, name), spans) as blocks:
            yield from zip(spans, blocks, strict=True)

    def _block(self, name: str, span: slice) -> Array:
        info, rows = self.model.info, self.model.rows
        of_weights = rows.decoder.sources.keys() - {"mean", "basis"}
        needed = {"encoder": ("basis", "metric"), "weights": of_weights}.get(name, (name,))
        own = rows.only(*needed).take(span).load()
        if name == "encoder":
            own[name] = info.encoder.rows_of_matrix(span, own, info.gram)
        elif name == "weights":
            own[name] = info.weights.expanded(info.weights.columns(own))
        return np.ascontiguousarray(own[name], self.dtype(name))

    def whole(self, name: str) -> Array:
        out = np.empty(self.shapes[name], self.dtype(name))
        for span, block in self.blocks(name):
            out[span] = block
        return out
