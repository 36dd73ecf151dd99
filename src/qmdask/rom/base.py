"""What every kind of reduced model shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from qmdask import wiring
from qmdask.base.arrays import Array, digest
from qmdask.base.checks import checked
from qmdask.base.display import Tabular, format_time
from qmdask.base.location import Location, PathLike, StorageOptions
from qmdask.base.memory import as_array, require_memory
from qmdask.base.record import EXTENDED_FORMAT, FORMAT, Record
from qmdask.core.model import saving
from qmdask.core.model.encoder import Encoder
from qmdask.core.model.info import ModelInfo
from qmdask.core.solve.named_maps import AbsentMap
from qmdask.core.solve.scoring import USELESS
from qmdask.errors import InputError, warn
from qmdask.manifold import QuadraticManifold, checked_coordinates, parts_of
from qmdask.version import __version__

Functions = Mapping[str, Callable[..., Any]]

LESS_SENSITIVE = "A model with a larger gamma=, or POD, magnifies the errors of z less."
MARGIN = 0.25  # of the range of the training values, by which a prediction may pass them
_HARMLESS = 1e-2  # the error below which a magnified training error is not worth a warning


def small_part(model: QuadraticManifold) -> ModelInfo:
    """What a reduced model keeps of its model: neither the n rows nor their positions."""
    info = parts_of(model).info
    if type(info.encoder) is not Encoder:
        raise InputError("Sensors cannot serve a reduced model. Fit a model with qmdask.fit.")
    return replace(info, layout=info.layout.bare())


def stored_part(record: Record, model: QuadraticManifold | None) -> ModelInfo:
    """The `small_part` in a reduced model's record, or that of ``model`` if it is the same."""
    info = wiring.stored_info(Record(record.attributes["model"], record.under("model_")), Encoder())
    if model is None and isinstance(info.settings.features, AbsentMap):
        raise InputError("Its model has a feature map of your own. Pass the model as model=.")
    if model is not None and _identity(small_part(model)) != _identity(info):
        raise InputError(
            "This reduced model was made for another model, whose coordinates mean something "
            "else. Give that model, or make the reduced model again."
        )
    return info if model is None else small_part(model)


class Error(NamedTuple):
    """An error of decoded snapshots, relative to those and to their fluctuations."""

    relative: float
    centred: float

    def __str__(self) -> str:
        return f"{self.relative:.3e} ({self.centred:.2g} of the fluctuations)"


class Errors(NamedTuple):
    """The errors that a reduced model reports.

    Attributes:
        held_out: of predictions of snapshots that had no part in them.
        alone: of the model on those snapshots, with their own coordinates.
        replayed: of rollouts of the training runs, if there are any.
    """

    held_out: Error
    alone: Error
    replayed: Error | None = None

    @classmethod
    def of(cls, pairs: Iterable[Array]) -> "Errors":
        return cls(*(Error(*pair.tolist()) for pair in pairs))

    def warn_if_useless(self, advice: str) -> None:
        if not (error := self.held_out.centred) < USELESS:
            warn(
                f"Predictions of held-out snapshots have an error of {error:.2g} of the "
                f"fluctuations, which is hardly better than the mean. {advice} {LESS_SENSITIVE}"
            )


@dataclass(frozen=True)
class KnownSnapshots:
    """The snapshots that a reduced model knows, and how it predicted some that were held out.

    Attributes:
        z: (r or fewer, k) their coordinates.
        places: (k,) their times, or (d, k) their parameters.
        held_z: (r, m) predictions of the snapshots ``held_columns``.
    """

    z: Array
    places: Array
    held_z: Array
    held_columns: Array

    @classmethod
    def from_record(cls, record: Record) -> "KnownSnapshots":
        return cls(*(record[f"seen_{one.name}"] for one in fields(cls)))


@dataclass(eq=False, repr=False)
class ReducedModel(Tabular, ABC):
    """A source of coordinates, which the model that it was made for decodes."""

    method: ClassVar[str]
    optional_function: ClassVar[str | None] = None  # which only a prediction needs
    _info: ModelInfo
    _known: KnownSnapshots

    @property
    def r(self) -> int:
        """The dimension of z."""
        return self._info.r

    @checked
    def save(
        self,
        path: PathLike | Location,
        *,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write a Zarr store, which `qmdask.rom.load` opens. It does not hold the model.

        Raises:
            StoreError: the path is in the way, or cannot be written.
        """
        own, model = self._record(), self._info.to_record()
        version = max(one.attributes.get(FORMAT, EXTENDED_FORMAT) for one in (own, model))
        attributes = {**own.attributes, FORMAT: version, "qmdask_version": __version__}
        attributes |= {"method": self.method, "model": model.attributes}
        record = Record(attributes, own.arrays) | Record({}, model.arrays).prefixed("model_")
        record |= Record.of(**vars(self._known)).prefixed("seen_")
        saving.save(Location.of(path, storage_options), "rom", record, overwrite)

    @classmethod
    def from_record(cls, info: ModelInfo, record: Record, functions: Functions) -> Self:
        wanted = record.attributes.get("function")
        if wanted and wanted not in functions:
            raise InputError(f"Code is never stored. Pass its function again, as {wanted}=.")
        if extra := functions.keys() - {wanted, cls.optional_function}:
            raise InputError(f"This reduced model has no function {min(extra)}=. Leave it out.")
        return cls(info, KnownSnapshots.from_record(record), *cls._own_fields(record, functions))

    @staticmethod
    @abstractmethod
    def _own_fields(record: Record, functions: Functions) -> tuple[Any, ...]:
        """The fields that a kind adds to these, from what its `_record` stored."""

    @abstractmethod
    def _record(self) -> Record: ...

    def _start(self, z0: Any) -> Array:
        z0 = checked_coordinates(z0, self.r, "z0")
        if z0.size != self.r:
            raise InputError(
                f"z0 is one starting point, of shape ({self.r},), not {z0.shape}. Pass one column "
                "of what model.encode gives."
            )
        return z0.ravel()

    def _require_room(self, states: float, advice: str) -> None:
        require_memory(64.0 * states * self.r, f"A prediction of {states:,.6g} states", advice)

    def _model_summary(self) -> str:
        info = self._info
        kind = "POD" if info.settings.method == "pod" else f"{info.settings.features.name} features"
        return f"r = {self.r}, {kind}, {info.layout.size:,} rows"

    def _novel(self, z: Array) -> Array:
        """(k,) the states at which the decoder extrapolates.

        None is marked unless over a fifth are, or over half of the last quarter. The root of the
        novelty bounds how much the decoder magnifies its training error.
        """
        novelty, error = self._info.novelty, self._info.history.training_error[-1]
        if novelty is None:
            return np.zeros(z.shape[1], bool)
        leverage = self._info.novelty_of(z)
        far = (leverage > novelty.support.limit) & (np.sqrt(leverage) * error > _HARMLESS)
        return far & (far.mean() > 0.2 or far[3 * len(far) // 4 :].mean() > 0.5)

    def _warn_if_it_leaves(self, z: Array, times: Array) -> None:
        seen = self._known.z
        far = self._novel(z)
        if seen.size:  # a model of the first release has none
            far |= outside_box(z[: len(seen)], seen, MARGIN)
        if far.any():
            first = format_time(times[np.argmax(far)])
            warn(
                f"The prediction leaves the training data at t = {first}, and may be inaccurate "
                f"in {far.sum():,} of its {len(far):,} states. Fit to snapshots that cover them."
            )


def known_snapshots(reduced: ReducedModel) -> KnownSnapshots:
    """What a user's reduced model knows of its training data, for a plot."""
    if not isinstance(reduced, ReducedModel):
        raise InputError(f"Expected a reduced model from qmdask.rom, not {type(reduced).__name__}.")
    return reduced._known


def outside_box(points: Array, seen: Array, margin: float) -> Array:
    """Which of (d, m) points lie outside the box of (d, k) others, by a share of its sides."""
    low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)
    slack = margin * (high - low) + 1e-9 * np.maximum(np.abs(low), np.abs(high))
    return ((points < low - slack) | (points > high + slack)).any(axis=0)


def rising_times(times: Any, kinds: str = "iuf") -> Array:
    times = as_array(times, "times")
    require_memory(16 * times.size, f"A prediction at {times.size:,} times", "Ask for fewer.")
    if times.ndim != 1 or not times.size or times.dtype.kind not in kinds:
        raise InputError(
            f"times must be a list of numbers that begins with the time of z0. It is "
            f"{times.dtype} with shape {times.shape}."
        )
    if not (np.isfinite(times).all() and (times[1:] > times[:-1]).all()):
        raise InputError("times must be finite and rise, from the time of z0. Check their order.")
    return times


def _identity(info: ModelInfo) -> str:
    """A hash of what a model's coordinates mean, which a compact copy shares."""
    history = info.history
    return digest(info.singular_values, history.training_error, history.training_z)


@dataclass(eq=False, repr=False)
class JudgedModel(ReducedModel):
    """A reduced model that was judged on held-out snapshots."""

    _errors: Errors

    @property
    def held_out_error(self) -> float:
        """The relative error of decoded predictions of snapshots that were held out."""
        return self._errors.held_out.relative

    def _record(self) -> Record:
        return Record.of(seen_errors=np.array([one for one in self._errors if one]))
