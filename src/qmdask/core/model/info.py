"""The parts of a fitted model, and their form in a store. docs/store.md describes that form."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.record import Record
from qmdask.core.model.encoder import Encoder
from qmdask.core.passes.randomized import Sketch
from qmdask.core.passes.rows import ModelRows, RowSource
from qmdask.core.passes.weights import Weights
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.guard import Guarded
from qmdask.core.solve.history import History
from qmdask.core.solve.novelty import Novelty
from qmdask.core.solve.settings import Settings
from qmdask.snapshots import Layout
from qmdask.storage.arrays import StoredArray
from qmdask.storage.upgrades import upgraded_model
from qmdask.version import __version__


@dataclass(frozen=True)
class Provenance:
    """What the training data was, and how it was prepared and decomposed.

    Attributes:
        center: "mean", "none" or "reference".
        scale: the option, if it scaled anything.
        inner_product: "auto" or "volume" if that gave weights, or else whether there were any.
        svd: the route that the decomposition took.
        sketch: the settings of the randomized SVD, if that was the route.
        doubts: what ``strict=False`` passed over. None if the data was opened strictly.
    """

    source: str
    snapshots: int
    validation_snapshots: int
    center: str
    scale: str | None
    inner_product: bool | str
    svd: str
    sketch: Sketch | None
    discarded_energy: float
    doubts: list[str] | None = None

    def to_record(self) -> Record:
        values = asdict(self)
        sketch = values.pop("sketch") or {}
        if self.doubts is None:
            del values["doubts"]
        return Record({"settings": values | sketch})

    @classmethod
    def from_record(cls, record: Record) -> "Provenance":
        stored = record.attributes["settings"]
        sketch = [stored[one.name] for one in fields(Sketch) if one.name in stored]
        stored = stored | {"sketch": Sketch(*sketch) if sketch else None}
        return cls(**{one.name: stored[one.name] for one in fields(cls) if one.name in stored})


@dataclass(frozen=True, kw_only=True)
class ModelInfo:
    """All of a model but its arrays with n rows.

    Attributes:
        job: a hash of the input and the settings.
        gram: (r, r) VᵀV in the model's metric: the identity up to the round-off of the lift.
        scales: what ``scale=`` divided each variable by.
        novelty: None in the stores of the first release.
        version: the release that fitted the model.
    """

    settings: Settings
    provenance: Provenance
    job: str
    layout: Layout
    gamma: float
    singular_values: Array
    gram: Array
    history: History
    indices: Array | None
    scales: Array | None
    novelty: Novelty | None
    encoder: Encoder
    weights: Weights
    version: str = __version__

    @property
    def r(self) -> int:
        return len(self.gram)

    @cached_property
    def features(self) -> FeatureMap:
        """The h that the model decodes with. ``settings.features`` is that without the guard."""
        if self.settings.guard and self.novelty and self.gamma < np.inf:
            return Guarded(self.settings.features, self.novelty.support)
        return self.settings.features

    def with_settings(self, **changes: Any) -> "ModelInfo":
        return replace(self, settings=replace(self.settings, **changes))

    def novelty_of(self, z: Array) -> Array:
        """(k,) the novelty of (r, k) coordinates. The model must have a ``novelty``."""
        assert self.novelty
        return self.novelty.measure(z, self.settings.features, self.gamma)

    def coefficients(self, z: Array) -> Array:
        """From (r, k) coordinates to the coefficients of W's stored columns."""
        return self.weights.coefficients(self.features.values(z))

    def settings_record(self) -> Record:
        """The record whose attribute "settings" holds all options of the fit, as JSON values."""
        return self.settings.to_record() | self.provenance.to_record() | self.weights.to_record()

    def to_record(self) -> Record:
        record = Record({"qmdask_version": self.version, "job": self.job}) | self.settings_record()
        record |= Record.of(singular_values=self.singular_values, gram=self.gram)
        # JSON has no infinity, so γ is an array.
        record |= Record.of(indices=self.indices, scales=self.scales, gamma=np.array([self.gamma]))
        for part in (self.layout, self.history, self.novelty, self.encoder):
            record |= part.to_record() if part else Record()
        return record

    @classmethod
    def from_record(
        cls, record: Record, features: FeatureMap, weights: Weights, encoder: Encoder
    ) -> "ModelInfo":
        """The caller restores the three parts of which there are several kinds."""
        record = upgraded_model(record)
        return cls(
            settings=Settings.from_record(record, features),
            provenance=Provenance.from_record(record),
            job=record.attributes["job"],
            layout=Layout.from_record(record),
            gamma=float(record["gamma"][0]),
            singular_values=record["singular_values"],
            gram=record["gram"],
            history=History.from_record(record),
            indices=record.arrays.get("indices"),
            scales=record.arrays.get("scales"),
            novelty=Novelty.from_record(record) if record.under("novelty_") else None,
            encoder=encoder,
            weights=weights,
            version=record.attributes["qmdask_version"],
        )


@dataclass(frozen=True)
class ModelParts:
    """A whole model: its small part, and its arrays with n rows."""

    info: ModelInfo
    rows: ModelRows

    @classmethod
    def of(cls, info: ModelInfo, arrays: Mapping[str, RowSource]) -> "ModelParts":
        """Blocks of the rows will follow the stored chunks of the widest array."""
        widest = max(arrays["basis"], arrays[info.weights.array], key=lambda one: one.shape[1])
        chunk_rows = widest.spec.chunk[0] if isinstance(widest, StoredArray) else 1
        return cls(info, ModelRows.of(arrays, chunk_rows))
