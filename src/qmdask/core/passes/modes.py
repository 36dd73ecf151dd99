"""The end of a decomposition: from a small factor to singular values and coordinates."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from qmdask.base import cores
from qmdask.base.arrays import EPS, Array, batches, squares, thin_svd
from qmdask.base.progress import log
from qmdask.base.record import FORMAT, NORM_FORMAT, Record
from qmdask.base.timeline import Timeline
from qmdask.core.passes.gram import cholesky_factor
from qmdask.core.passes.probes import periodic_weights, random_weights
from qmdask.core.passes.qr import tall_factor
from qmdask.core.solve.problem import Coordinates, Leak
from qmdask.core.solve.runs import with_runs_found
from qmdask.errors import InputError, doubt, warn
from qmdask.snapshots.snapshots import Snapshots, is_abrupt

# γ has the units of the data to the fourth power, and must stay within float64.
_SMALLEST, _LARGEST = 1e-60, 1e60
_TIE = 1 - 1e-13  # singular values closer than this ratio are equal but for round-off
_LARGE = 2**19  # entries of a wide factor, from which its SVD is faster by way of its triangle
_CONVERGED = 1e-4  # the share of σ² that a mode may lack
_PLAIN = ("singular_values", "right", "scaling")


@dataclass(frozen=True)
class Modes:
    """The ρ left singular vectors U = S·right·scaling of the centred data S, never formed.

    Attributes:
        singular_values: (ρ,).
        right: (k, ℓ) with orthonormal columns.
        scaling: (ℓ, ρ), as ill-conditioned as the data. It is kept apart from ``right`` because
            the rounded product of the two cannot always be lifted accurately.
        training: the training snapshots in U. Any further rows are a tail, which only a fit's W
            can be lifted from.
        validation: the validation snapshots in U, if there are any.
        probe: (k,) `CentredBlock.probe` of the whole training data.
        scales: what each variable was divided by, if any was.
        probe_weights: the weights of the rows in ``probe``.
        converged: if it is given, only so many of the singular values are sure to be accurate.
    """

    singular_values: Array
    right: Array
    scaling: Array
    training: Coordinates
    validation: Coordinates | None
    probe: Array
    scales: Array | None = None
    probe_weights: Callable[[slice], Array] = random_weights
    converged: int | None = None

    @property
    def discarded_energy(self) -> float:
        """The share of the centred training data's squared norm beyond `singular_values`."""
        further = self.training.values[len(self.singular_values) :]
        outside = float(self.training.outside.sum() + squares(further).sum())
        return outside / (outside + float(self.singular_values @ self.singular_values))

    def along(self, timeline: Timeline) -> "Modes":
        """The same modes, whose training snapshots have this timeline, with its runs found."""
        timeline = with_runs_found(timeline, self.training.values)
        return replace(self, training=replace(self.training, timeline=timeline))

    def checked_against(self, rest: Array) -> "Modes":
        """The same modes with ``converged``, given rows (·, k) that stand for what they lack."""
        values = self.singular_values
        courses = self.training.values[: len(values)]
        lacking = squares(cores.matmul(courses, rest.T)) / values**4
        return replace(self, converged=int(np.cumprod(lacking <= _CONVERGED).sum()))

    def to_record(self) -> Record:
        training = self.training
        record = Record.of(**{name: getattr(self, name) for name in _PLAIN}, scales=self.scales)
        if self.probe_weights is random_weights:
            record |= Record({FORMAT: NORM_FORMAT}, {"random_probe": self.probe})
        else:
            record |= Record.of(probe=self.probe)
        if self.converged is not None:
            record |= Record({"converged": self.converged})
        for prefix, part in (("training_", training), ("validation_", self.validation)):
            if part is not None:
                own = Record.of(values=part.values, outside=part.outside, energy=part.energy)
                record |= own.prefixed(prefix)
        if training.leak:
            record |= Record.of(**vars(training.leak)).prefixed("leak_")
        return record | training.timeline.to_record() if training.timeline else record

    @classmethod
    def from_record(cls, record: Record) -> "Modes":
        training, validation, leak = map(record.under, ("training_", "validation_", "leak_"))
        timeline, leaked = Timeline.from_record(record), Leak(**leak) if leak else None
        is_random = "random_probe" in record.arrays
        return cls(
            training=Coordinates(**training, timeline=timeline, leak=leaked),
            validation=Coordinates(**validation) if validation else None,
            probe=record["random_probe" if is_random else "probe"],
            scales=record.arrays.get("scales"),
            probe_weights=random_weights if is_random else periodic_weights,
            converged=record.attributes.get("converged"),
            **{name: record[name] for name in _PLAIN},
        )


@dataclass(frozen=True)
class Svd:
    """A truncated SVD of a factor's training columns, and what it leaves of every column."""

    left: Array
    singular_values: Array
    coordinates: Array
    outside: Array


def checked_for_gaps(modes: Modes, sums: Mapping[str, Array], train: Snapshots) -> Modes:
    """Log the masked points, and refuse snapshots that look as if they were never written."""
    if masked := sums["masked"]:
        log.info("%d of %d points are NaN in every snapshot, and masked", masked, train.shape[0])
    starts, energy = train.timeline.run_starts[1:], modes.training.energy
    for field, filled in zip(train.layout.fields, sums["filled"] > 0, strict=True):
        # A run may well start at rest, and a handful of values may all pass through zero.
        runs = np.split(filled, starts)
        begun = np.concatenate([np.logical_or.accumulate(run) | ~run.any() for run in runs])
        blank = 1 + np.flatnonzero((begun & ~filled)[1:])
        if not (blank.size and filled.any() and math.prod(field.shape) > 9):
            continue
        is_jump = is_abrupt(energy[blank - 1] - energy[blank], np.median(energy[filled])).any()
        (doubt if is_jump else warn)(  # a field may also fade away, or be small beside the others
            f"Variable {field.name!r} is wholly zero in {len(blank)} of the snapshots, from number "
            f"{blank[0]}. If they were never written, drop them with snapshots[:, columns]."
        )
    return modes


def noise_floor(columns: Array, sums: Mapping[str, Array]) -> float:
    """The singular value below which a mode is round-off, given a factor's training columns."""
    size = np.abs(columns).max()
    if not (size == 0 or _SMALLEST < size < _LARGEST):
        raise InputError(
            f"The data varies by {size:.1e}, outside {_SMALLEST:.0e} to {_LARGEST:.0e}. Look for "
            "fill values that should be NaN, or change its units."
        )
    norm = float(np.sqrt(squares(columns.T).sum() + columns.shape[1] * sums["level"]))
    return 8 * EPS * norm


def truncated_svd(
    factor: Array,
    k: int,
    floor: float,
    most: int | None = None,
    to_snapshots: Callable[[Array], Array] = np.asarray,
) -> Svd:
    """The SVD of the first k columns down to ``floor``, the same whatever blocks made them.

    Args:
        to_snapshots: `CentredBlocks.to_snapshots`, so that the signs follow the snapshots.
    """
    columns = factor[:, :k]
    is_wide = k >= 4 * len(factor) and columns.size >= _LARGE
    left, values, right = thin_svd(tall_factor(columns.T).T if is_wide else columns)
    floor = max(floor, 16 * EPS * values[0])  # what the SVD itself can make up
    rank = int(np.count_nonzero(values[:most] > floor))
    if rank == 0:
        raise InputError(
            "The snapshots are constant in time or wholly masked, so nothing is left to fit "
            "after centring. Check the variable and the time axis."
        )
    left, values = left[:, :rank], values[:rank]
    right = _orthonormal_rows(cores.matmul((left / values).T, columns)) if is_wide else right[:rank]
    for cluster in np.split(np.arange(rank), 1 + np.flatnonzero(values[1:] < values[:-1] * _TIE)):
        turn = _orientation(to_snapshots(right[cluster]))
        left[:, cluster], right[cluster] = left[:, cluster] @ turn, turn.T @ right[cluster]
    # ΣΨᵀ has orthogonal rows even where σ is tiny, which the product with `left` would not.
    coordinates, outside = np.empty((rank, factor.shape[1])), np.empty(factor.shape[1])
    np.multiply(values[:, None], right, out=coordinates[:, :k])
    coordinates[:, k:] = cores.matmul(left.T, factor[:, k:])
    for part in batches(len(outside), len(factor)):
        outside[part] = squares((factor[:, part] - cores.matmul(left, coordinates[:, part])).T)
    return Svd(left, values, coordinates, outside)


def to_modes(
    svd: Svd, right: Array, scaling: Array, sums: Mapping[str, Array], scales: Array | None
) -> Modes:
    """Part the columns into training and validation snapshots again."""
    k = len(right)
    outside = svd.outside + sums.get("outside", 0)
    energy = np.maximum(squares(svd.coordinates.T) + outside + sums["offset"], 0)
    training, validation = (
        Coordinates(np.ascontiguousarray(svd.coordinates[:, part]), outside[part], energy[part])
        for part in (slice(k), slice(k, None))
    )
    held = validation if validation.energy.size else None
    return Modes(svd.singular_values, right, scaling, training, held, sums["probe"][:k], scales)


def projected_modes(
    projection: Array, omega: Array, sums: Mapping[str, Array], rank: int, scales: Array | None
) -> Modes:
    """The modes within the span of S·Ω, whose orthonormal basis is Q.

    With S·Ω = Q·R and R = P·D·Gᵀ, Q·P = S·Ω·G·D⁻¹ can be lifted.

    Args:
        projection: Qᵀ[S·Ω, S], with any validation columns.
        omega: (k, ℓ) with orthonormal columns.
        sums: the tallies, and what lies "outside" Q.
    """
    k, width = omega.shape
    floor = noise_floor(projection[:, width : width + k], sums)
    # A direction of Q that only completes a rank-deficient sketch cannot be had from S again.
    sketch = truncated_svd(projection, width, floor)
    right = cores.matmul(omega, sketch.coordinates[:, :width].T / sketch.singular_values)
    svd = truncated_svd(sketch.coordinates[:, width:], k, floor, most=rank)
    sums = {**sums, "outside": sums["outside"] + sketch.outside[width:]}
    return to_modes(svd, right, svd.left / sketch.singular_values[:, None], sums, scales)


def _orthonormal_rows(rows: Array) -> Array:
    """Take out of each row what round-off has put there of those above it.

    Above the noise floor the rows of Σ⁻¹UᵀS are almost orthonormal, so Cholesky will do.
    """
    triangle = cholesky_factor(rows.T, len(rows))
    if triangle is None:
        q, triangle = np.linalg.qr(rows.T)
        return (q * np.sign(triangle.diagonal())).T
    return cores.matmul(np.linalg.inv(triangle).T, rows)


def _orientation(vectors: Array) -> Array:
    """The rotation of c right singular vectors (c, k) of one singular value to a fixed choice.

    For c = 1 it is a sign. Symmetric data defeats rules that look at a vector's sum or largest
    entry, so this one looks at products with irregular fixed vectors.
    """
    q, r = np.linalg.qr(vectors @ _irregular(*vectors.shape))
    return q * np.where(r.diagonal() < 0, -1, 1)


@functools.lru_cache(maxsize=1)
def _irregular(c: int, k: int) -> Array:
    counter = np.arange(1, k + 1)[:, None] * 48271 % 65537 + np.arange(c)
    return (counter * counter * 16807 % 65537) / 65537 - 0.5
