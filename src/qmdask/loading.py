"""Opening a stored model, of whichever kind."""

from dataclasses import replace
from typing import Any

from qmdask import wiring
from qmdask.base.checks import checked
from qmdask.base.location import Location, PathLike, StorageOptions
from qmdask.base.record import Record
from qmdask.core.model.encoder import Encoder
from qmdask.core.model.info import ModelParts
from qmdask.errors import InputError
from qmdask.manifold import QuadraticManifold
from qmdask.sensors.encoder import SensorEncoder
from qmdask.sensors.model import Sensors


@checked
def load(
    path: PathLike | Location,
    *,
    features: Any = None,
    guard: bool | None = None,
    storage_options: StorageOptions = None,
) -> QuadraticManifold:
    """Open a stored model. V, W and the mean stay in the store until they are used.

    Args:
        path: the ``store`` of a fit, or where a model was saved, by this release or an earlier one.
        features: the map h, if the model was fitted with one of your own. Code is never stored.
        guard: as in `fit`. By default it is on, unless the model was fitted without it.
        storage_options: fsspec's options, for a URL.

    Returns:
        The model. It is a `Sensors` if `fit_sensors` made it.

    Raises:
        StoreError: the path holds no finished model, or the model is damaged.
        InputError: ``features`` is missing, or is not the map of the fit.
    """
    location = Location.of(path, storage_options)
    return as_public(wiring.with_features(read_any(location, guard), features, location))


def read_any(location: Location, guard: bool | None = None) -> ModelParts:
    """A stored model with whichever encoder it has. That is enough to describe and plot it."""
    parts = wiring.read_model(location, _encoder)
    if guard and parts.info.novelty is None:
        raise InputError(
            f"{location} was stored by a release that kept nothing to guard it by. Fit it again, "
            "or leave out guard=."
        )
    return parts if guard is None else replace(parts, info=parts.info.with_settings(guard=guard))


def as_public(parts: ModelParts) -> QuadraticManifold:
    if isinstance(parts.info.encoder, SensorEncoder):
        return Sensors(parts)
    return QuadraticManifold(parts)


def _encoder(record: Record) -> Encoder:
    if record.under("sensor_"):
        return SensorEncoder.from_record(record)
    return Encoder()
