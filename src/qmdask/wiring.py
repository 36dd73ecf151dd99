"""Where options and stores choose the capabilities that plug into the core's seams.

Streams bring their own `Inputs`, kernels a `FeatureSearch` and its map, and compact models their
own `Output` and `Weights`. No other module below the command line chooses among those.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from qmdask.base.location import Location, StorageOptions
from qmdask.base.record import Record
from qmdask.compact.choosing import CompactOutput, compact_writer
from qmdask.compact.weights import PackedWeights
from qmdask.core.job.inputs import Inputs, Output
from qmdask.core.model.encoder import Encoder
from qmdask.core.model.info import ModelInfo, ModelParts
from qmdask.core.model.saving import save_model
from qmdask.core.passes.weights import Weights
from qmdask.core.solve.named_maps import AbsentMap, feature_map, stored_map
from qmdask.core.solve.settings import Settings, make_settings
from qmdask.errors import InputError
from qmdask.kernel.features import KernelMap
from qmdask.kernel.search import with_kernel
from qmdask.storage.draft import Draft
from qmdask.storage.groups import current_group, read_record
from qmdask.streams.blocks import StreamInputs
from qmdask.streams.stream import stream_snapshots

# The stored maps that each search can end with.
_SEARCHES = {"kernel": ("kernel",), "auto": ("kernel", "quadratic", "full-quadratic")}


def solve_settings(features: Any = "quadratic", kernel: Any = None, **options: Any) -> Settings:
    """The checked options of a solve, from ``r`` to ``holdout``."""
    if kernel is not None or (isinstance(features, str) and features in _SEARCHES):
        return with_kernel(make_settings(**options), features, kernel)
    return make_settings(features=features, **options)


def inputs_kind(data: Any, storage_options: StorageOptions) -> tuple[type[Inputs], Any]:
    """The kind of `Inputs` for a user's training data, and the data as that kind takes it."""
    if stream := stream_snapshots(data, storage_options):
        return StreamInputs, stream
    return Inputs, data


def output_kind(compact: bool) -> type[Output]:
    return CompactOutput if compact else Output


def save(model: ModelParts, location: Location, overwrite: bool, compact: bool) -> ModelParts:
    """Save a model, made compact if asked, and return the copy."""
    Draft.inspect(location, "model", overwrite=overwrite)  # before a pass over W
    return save_model(model, location, overwrite, compact_writer(model) if compact else None)


def stored_info(record: Record, encoder: Encoder) -> ModelInfo:
    """The small part of a stored model. A user's own feature map is an `AbsentMap` in it."""
    settings = record.attributes["settings"]
    features = KernelMap.from_record(record) if settings.get("kernel") else stored_map(record)
    weights = PackedWeights.from_record(record) if settings.get("compact") else Weights()
    return ModelInfo.from_record(record, features, weights, encoder)


def read_model(
    location: Location, read_encoder: Callable[[Record], Encoder] = lambda _: Encoder()
) -> ModelParts:
    """A stored model. To decode with a user's own feature map, it needs `with_features`."""
    record, tall = read_record(current_group(location, "model"))
    return ModelParts.of(stored_info(record, read_encoder(record)), tall)


def with_features(model: ModelParts, given: Any, location: Location) -> ModelParts:
    """A stored model with the feature map that a user passes for it, which must be its own."""
    info, stored = model.info, model.info.settings.features
    if given is None and isinstance(stored, AbsentMap):
        raise InputError(
            f"{location} was fitted with a feature map of your own. Pass it again from Python, "
            "as in qmdask.load(path, features=h)."
        )
    searched = _SEARCHES.get(given) if isinstance(given, str) else None
    if given is None or stored.name in (searched or ()):
        return model
    features = None if searched else feature_map(given)
    if features and isinstance(stored, AbsentMap) and stored.matches(features, info.r):
        return replace(model, info=info.with_settings(features=features))
    if not features or isinstance(stored, AbsentMap) or features.name != stored.name:
        raise InputError(
            f"That is not the feature map ({stored.name}) that {location} was fitted with. Pass "
            "the same one; a built-in map needs no argument."
        )
    return model
