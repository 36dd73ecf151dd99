"""What a job reads and where it writes, checked before any data is read."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Literal, Self, get_type_hints

import numpy as np
from scipy import sparse

from qmdask.base.arrays import Array, digest
from qmdask.base.checks import Count, Natural, check
from qmdask.base.location import Location, PathLike, StorageOptions
from qmdask.core.model.info import ModelInfo
from qmdask.core.passes.blocking import Blocking
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import Centring, require_same_kind
from qmdask.core.passes.scaling import Scaling
from qmdask.core.passes.weights import WeightWriter
from qmdask.errors import InputError
from qmdask.snapshots import Layout, Snapshots, open_like, open_snapshots
from qmdask.snapshots.labels.volumes import uneven_volumes, volumes
from qmdask.snapshots.staging import needs_staging

Scale = Literal["auto", "std"]
SvdName = Literal["auto", "tsqr", "randomized"]


@dataclass(frozen=True, eq=False)
class DecompositionOptions:
    """The options that `qmdask.fit` shares with `qmdask.decompose`, as the user gave them."""

    validation: Any = None
    scale: Scale | None = "auto"
    inner_product: Any = "auto"
    center: Any = True
    svd: SvdName = "auto"
    rank: Count | None = None
    oversampling: Natural | None = None
    power_iterations: Natural | None = None
    seed: Natural | None = None

    def __post_init__(self) -> None:
        for name, annotation in get_type_hints(type(self), include_extras=True).items():
            check(f"{name}=", getattr(self, name), annotation)
        if self.center is None:
            raise InputError("center= must be True, False or a reference state, not None.")
        for name in self.sketch_options if self.svd == "tsqr" else ():
            raise InputError(f"{name}= is for svd='randomized'. Leave it out with 'tsqr'.")

    @property
    def sketch_options(self) -> dict[str, int]:
        """The options of the randomized SVD that were given."""
        names = "rank", "oversampling", "power_iterations", "seed"
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def given(self) -> list[str]:
        """The names of the options that are not at their defaults."""
        pairs = ((one.name, getattr(self, one.name), one.default) for one in fields(self))
        return [name for name, one, usual in pairs if type(one) is not type(usual) or one != usual]


@dataclass(frozen=True)
class Inputs:
    """Opened snapshots. Data of another kind overrides the members from `staged` on.

    Attributes:
        centring: without the scales of ``options.scale``, which the first pass finds.
        exact_route: what a model's settings call the exact SVD of such data.
    """

    train: Snapshots
    validation: Snapshots | None
    centring: Centring
    options: DecompositionOptions
    exact_route: ClassVar[str] = "tsqr"

    @classmethod
    def open(
        cls, train: Any, options: DecompositionOptions, storage_options: StorageOptions
    ) -> Self:
        if not isinstance(train, Snapshots):
            train = open_snapshots(train, storage_options=storage_options)
        layout, validation = train.layout, None
        layout.require_storable(train.description)
        center = _center(options.center, train)
        if len(train.timeline) < 2 and center is True:
            raise InputError(
                "There is one snapshot, and nothing is left of it after centring. Give at least "
                "two, as columns or along time_axis=."
            )
        if options.validation is not None:
            validation, _ = open_like(options.validation, layout, storage_options=storage_options)
            require_same_kind(validation, train.dtype, "validation")
        weights = checked_inner_product(options.inner_product, layout)
        return cls(train, validation, Centring(layout.bare(), center, weights), options)

    @property
    def sets(self) -> list[Snapshots]:
        return [self.train] if self.validation is None else [self.train, self.validation]

    @cached_property
    def scaling(self) -> Scaling | None:
        """What the first pass must measure for ``options.scale``."""
        own = None if isinstance(self.options.inner_product, str) else self.centring.inner_product
        return Scaling.of(self.options.scale, self.centring.layout, own)

    def fingerprint(self) -> str:
        centring = self.centring
        data = [part.fingerprint() for part in self.sets]
        scaling = self.scaling and [self.scaling.groups, self.scaling.is_sure]
        return digest(data, centring.center, centring.inner_product, centring.scales, scaling)

    def staged(self, block_rows: int) -> list[bool]:
        """Which of the `sets` must be copied before they can be read in blocks of rows."""
        return [needs_staging(part, block_rows) for part in self.sets]

    def blocks(self, sets: Sequence[Snapshots], blocking: Blocking) -> CentredBlocks:
        """The blocks of the `sets`, or of their staged copies."""
        return CentredBlocks(sets[0], sets[1] if self.validation else None, self.centring, blocking)

    def truncation(self, rank: int) -> tuple[str, str]:
        """What has cut a decomposition of this data short at ``rank``, and how to keep more."""
        return "The randomized SVD", f"Raise rank= above {rank}, or raise power_iterations=."


def _center(center: Any, train: Snapshots) -> bool | Array:
    if isinstance(center, bool | np.bool_):
        return bool(center)
    state = train.layout.flatten(center, what="center=")
    if np.iscomplexobj(state) and train.dtype.kind != "c":
        raise InputError("center= is complex and the data is real. Give a real state.")
    return state.astype(np.result_type(state, np.float64))


def is_auto(option: Any) -> bool:
    """Whether an option that may be an array is "auto"."""
    return isinstance(option, str) and option == "auto"


def checked_inner_product(weights: Any, layout: Layout) -> Array | None:
    if weights is None:
        return None
    if isinstance(weights, str):
        if weights not in ("auto", "volume"):
            raise InputError(
                "inner_product= takes 'auto', 'volume', None or an array of weights, not "
                f"{weights!r}."
            )
        return volumes(layout) if weights == "volume" else uneven_volumes(layout)
    if sparse.issparse(weights) or getattr(weights, "shape", ()) == (layout.size, layout.size):
        raise InputError(
            "inner_product= takes a weight for each row, and this is a matrix. Lump it: give "
            "M @ numpy.ones(n), or M.diagonal() where those sums are not all positive."
        )
    flat = layout.flatten(weights, what="inner_product=")
    # NaN may stand for a masked point, which only the data can tell.
    bad = np.flatnonzero((flat.imag != 0) | (flat.real <= 0) | np.isinf(flat))
    if bad.size:
        raise InputError(
            f"inner_product= is {flat[bad[0]]} at {layout.locate(int(bad[0]))}. Its weights must "
            "be positive and finite. To leave a point out, make it NaN in every snapshot."
        )
    return flat.real.astype(float)


@dataclass(frozen=True)
class Output:
    """The places of a job whose W is dense. Another form of W overrides the members below them.

    Attributes:
        whole_weights: whether W is sure to take its full size, so that a plan can count on that.
        single_precision: whether the decomposition may use it, where its error allows.
        size_advice: what a user should know before a model of ``{size}`` is written.
    """

    store: Location | None = None
    overwrite: bool = False
    scratch: Location | None = None

    whole_weights: ClassVar[bool] = True
    single_precision: ClassVar[bool] = False
    size_advice: ClassVar[str] = (
        "Most of the model's {size} is W. Pass compact=True to store that in as few bytes as cost "
        "at most 2% of the error."
    )

    @classmethod
    def of(
        cls,
        store: PathLike | None,
        overwrite: bool,
        scratch: PathLike | None,
        storage_options: StorageOptions,
    ) -> Self:
        store_at = None if store is None else Location.of(store, storage_options)
        scratch_at = None if scratch is None else Location.of(scratch, storage_options)
        return cls(store_at, overwrite, scratch_at)

    def writer(self, info: ModelInfo, weights: Array, dtype: np.dtype[Any]) -> WeightWriter:
        """How to write the W of this model, given its (ρ, p) coordinates and its number type."""
        return WeightWriter()
