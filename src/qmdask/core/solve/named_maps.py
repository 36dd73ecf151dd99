"""The feature map that ``features=`` or a store names: a built-in one, or a user's own."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmdask.base.arrays import EPS, Array
from qmdask.base.record import Record
from qmdask.core.solve.features import NO_FEATURES, QUADRATIC, FeatureMap, Monomials
from qmdask.core.solve.full_quadratic import FULL_QUADRATIC, FullQuadratic
from qmdask.errors import InputError

_MAX_DEGREE = 20  # a name with a higher degree is most likely a slip, and its features overflow


@dataclass(frozen=True)
class CustomMap(FeatureMap):
    """A user's function, with every output checked."""

    function: Callable[[Array], Array]
    derivative: Callable[[Array], Array] | None = None
    name = "custom"

    def size(self, r: int) -> int:
        return len(self.values(_probes(r)))

    def values(self, z: Array) -> Array:
        out = _call("feature map", self.function, z)
        if out.ndim != 2 or out.shape[1] != z.shape[1]:
            raise InputError(
                f"The feature map returned shape {out.shape} for z of shape {z.shape}. "
                f"It must return (p, {z.shape[1]}): one column for each column of z."
            )
        return out

    def jacobian(self, z: Array) -> Array:
        r, k = z.shape
        if self.derivative is None:
            return np.stack([self._partial(z, i).T for i in range(r)], axis=2)
        out, expected = _call("feature map's Jacobian", self.derivative, z), (k, self.size(r), r)
        if out.shape != expected:
            raise InputError(
                f"The feature map's Jacobian has shape {out.shape} for z of shape {z.shape}. "
                f"It must be (k, p, r) = {expected}."
            )
        return out

    def to_record(self, r: int) -> Record:
        """The values at fixed points, by which a store knows the map. Code is never stored."""
        return super().to_record(r) | Record.of(feature_signature=self.values(_probes(r)))

    def _partial(self, z: Array, i: int) -> Array:
        """(p, k) central differences in coordinate i, with a step in the units of each z."""
        size = np.abs(z).max(axis=0)
        step = np.zeros(z.shape)
        step[i] = np.cbrt(EPS) * np.where(size > 0, size, 1.0)
        return (self.values(z + step) - self.values(z - step)) / (2 * step[i])


@dataclass(frozen=True, eq=False)
class AbsentMap(FeatureMap):
    """A user's map in a stored model, known only by its signature until it is passed again."""

    signature: Array
    name = "custom"

    def size(self, r: int) -> int:
        return len(self.signature)

    def values(self, z: Array) -> Array:
        raise InputError("This model has a feature map of your own. Load it with features=.")

    jacobian = values

    def matches(self, other: FeatureMap, r: int) -> bool:
        """Whether ``other`` is this map, as far as its signature can tell."""
        found, ours = other.values(_probes(r)), self.signature
        slack = 1e-10 * np.abs(ours).max(axis=1, keepdims=True)  # maths libraries round differently
        return found.shape == ours.shape and bool(np.all(np.abs(found - ours) <= slack))


def _call(what: str, function: Callable[[Array], Array], z: Array) -> Array:
    try:
        out = np.asarray(function(np.array(z, dtype=float)))  # a copy, which it may overwrite
    except Exception as error:
        raise InputError(
            f"The {what} failed on z of shape {z.shape}: {error!r}. It must take an (r, k) array "
            "for every r up to the model's, because the basis grows one vector at a time."
        ) from error
    if out.dtype.kind not in "fiub":
        raise InputError(f"The {what} returned {out.dtype} values. It must return real numbers.")
    if not np.isfinite(out).all():
        raise InputError(
            f"The {what} returned NaN or infinity for z between {z.min():.3g} and {z.max():.3g}. "
            "It must be finite for coordinates of either sign and of the data's size."
        )
    return out.astype(float, copy=False)


def feature_map(spec: object) -> FeatureMap:
    """The feature map for a name, a function (r, k) → (p, k), or an object with ``values``.

    Such an object may also have ``jacobian``. Otherwise central differences stand in for it.
    """
    if isinstance(spec, FeatureMap):
        return spec
    if isinstance(spec, str):
        return _named(spec)
    values, jacobian = getattr(spec, "values", None), getattr(spec, "jacobian", None)
    if callable(values) and not isinstance(spec, dict):
        return CustomMap(values, jacobian if callable(jacobian) else None)
    if callable(spec):
        return CustomMap(spec)
    raise InputError(
        "features must be a name such as 'quadratic', a function from (r, k) to (p, k) arrays, "
        f"or an object with a values method, not {spec!r}."
    )


def stored_map(record: Record, own: FeatureMap | None = None) -> FeatureMap:
    """The map in a record. A user's own comes back as ``own``, or else as an `AbsentMap`."""
    if "feature_signature" in record.arrays:
        return own or AbsentMap(record["feature_signature"])
    if "feature_trend" in record.arrays:
        return FullQuadratic(record["feature_trend"])
    return _named(record.attributes["settings"]["features"])


def _named(name: str) -> FeatureMap:
    for known in (QUADRATIC, FULL_QUADRATIC, NO_FEATURES):
        if name == known.name:
            return known
    match = re.fullmatch(r"(polynomial|powers)-([1-9][0-9]?)", name)
    if match and 2 <= int(match[2]) <= _MAX_DEGREE:
        return Monomials(name, int(match[2]), mixed=match[1] == "polynomial")
    raise InputError(
        f"Unknown features {name!r}. Use 'quadratic', 'full-quadratic', 'kernel', 'auto', "
        f"'polynomial-D' or 'powers-D' with a degree D from 2 to {_MAX_DEGREE}, 'none', or your "
        "own function."
    )


def _probes(r: int) -> Array:
    """(r, 11) points of both signs and several sizes, the same to the bit on every machine."""
    counter = np.arange(1, 11 * r + 1, dtype=np.int64).reshape(r, 11)
    scattered = (counter**2 * 7919 % 1021 - 510.5) / 512
    return scattered * np.array([1, 1, 1, 1, 1, 0.5, 0.25, 0.125, 2, 4, 8])
