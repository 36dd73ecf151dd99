"""Feature maps h: the nonlinear part of the decoder, mean + V z + W h(z)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, combinations_with_replacement, pairwise
from math import comb

import numpy as np

from qmdask.base.arrays import Array, batches
from qmdask.base.record import Record
from qmdask.core.solve.regressors import Regressors
from qmdask.errors import InputError


class FeatureMap(ABC):
    """A map from r coordinates to p features, applied to k snapshots at once.

    Attributes:
        name: what a stored model calls this map.
        is_quadratic: whether h(z) is the paper's products, plus at most an affine function.
        detrends: whether `fitted_to` leaves the features uncorrelated with z.
    """

    name: str
    is_quadratic = False
    detrends = False

    @abstractmethod
    def size(self, r: int) -> int:
        """The number of features p for r coordinates."""

    @abstractmethod
    def values(self, z: Array) -> Array:
        """(r, k) coordinates to (p, k) features."""

    @abstractmethod
    def jacobian(self, z: Array) -> Array:
        """(r, k) coordinates to (k, p, r) derivatives."""

    def pullback(self, z: Array, cotangent: Array) -> Array:
        """The (r, k) gradient of ⟨cotangent, h(z)⟩ in z, for a (p, k) cotangent."""
        out = np.empty(z.shape)
        for part in batches(z.shape[1], 1, 1024):  # all Jacobians at once might not fit
            out[:, part] = np.einsum("kpr,pk->rk", self.jacobian(z[:, part]), cotangent[:, part])
        return out

    def fitted_to(self, values: Array, z: Array, gamma: float = 0.0) -> "FeatureMap":
        """The same kind of map, for training snapshots (ρ, k) whose coordinates are z.

        Most maps do not depend on the data. One that does may leave out what γ would silence.
        """
        return self

    def regressors(self, values: Array) -> Regressors | None:
        """The terms that select modes of the snapshots (ρ, k) for this map.

        None if a new mode may change every feature. Each candidate then takes a fit of its own.
        """
        return None

    def novelty(self, z: Array, h: Array, leverage: Array, gamma: float) -> Array:
        """(k,) how new the coordinates z are, given their features h and the leverage of those."""
        return leverage

    def describe(self) -> str:
        """The map in a few words, for a model's summary."""
        return self.name

    def exported(self, r: int) -> dict[str, Array]:
        """The arrays from which another program computes h(z)."""
        raise InputError(
            "A feature map of your own is code, and cannot be exported. Take model.mean, "
            "model.basis and model.weights, or fit with a built-in map."
        )

    def to_record(self, r: int) -> Record:
        return Record({"settings": {"features": self.name, "kernel": None}})


@dataclass(frozen=True)
class Monomials(FeatureMap, Regressors):
    """Monomials of degree 2 to ``degree``: by degree, then z₁z₁, z₁z₂, …, z₁z_r, z₂z₂, ….

    If ``mixed`` is False, there are only the powers of single coordinates.
    """

    name: str
    degree: int
    mixed: bool = True

    @property
    def is_quadratic(self) -> bool:  # type: ignore[override]
        return self.degree == 2 and self.mixed

    def size(self, r: int) -> int:
        return comb(r + self.degree, r) - r - 1 if self.mixed else r * (self.degree - 1)

    def values(self, z: Array) -> Array:
        z = np.asarray(z, dtype=float)
        if self.degree == 2 and z.shape[1] < 32:  # for a reduced model's inner loop
            first, second = _pairs(len(z), self.mixed)
            return z[first] * z[second]
        out = np.empty((self.size(len(z)), z.shape[1]))
        if self.is_quadratic:
            for i, rows in _by_first_factor(out, len(z)):
                np.multiply(z[i], z[i:], out=rows)
            return out
        for row, term in zip(out, _terms(len(z), self.degree, self.mixed), strict=True):
            np.multiply(z[term[0]], z[term[1]], out=row)
            for factor in term[2:]:
                row *= z[factor]
        return out

    def jacobian(self, z: Array) -> Array:
        r, k = z.shape
        out = np.zeros((k, self.size(r), r))
        if self.degree == 2:  # without a loop, for a reduced model's steps
            (first, second), rows = _pairs(r, self.mixed), np.arange(out.shape[1])
            out[:, rows, first] = z[second].T
            out[:, rows, second] += z[first].T
            return out
        for row, term in enumerate(_terms(r, self.degree, self.mixed)):
            for place, factor in enumerate(term):
                out[:, row, factor] += _product_without(z, term, place)
        return out

    def pullback(self, z: Array, cotangent: Array) -> Array:
        out = np.zeros(z.shape)
        if self.is_quadratic:
            for i, rows in _by_first_factor(cotangent, len(z)):
                out[i] += np.einsum("jk,jk->k", rows, z[i:])
                out[i:] += rows * z[i]
            return out
        for row, term in zip(cotangent, _terms(len(z), self.degree, self.mixed), strict=True):
            for place, factor in enumerate(term):
                out[factor] += row * _product_without(z, term, place)
        return out

    def regressors(self, values: Array) -> Regressors:
        return self

    def added(self, chosen: Array) -> tuple[Array, Array]:
        terms = _added_terms(len(chosen), self.degree, self.mixed)
        cofactors = np.empty((len(terms), chosen.shape[1]))
        for row, (_, others) in zip(cofactors, terms, strict=True):
            chosen[list(others)].prod(axis=0, out=row)
        return np.array([power for power, _ in terms], dtype=int), cofactors

    def exported(self, r: int) -> dict[str, Array]:
        powers = [np.bincount(term, minlength=r) for term in _terms(r, self.degree, self.mixed)]
        return {"exponents": np.array(powers, np.int64).reshape(-1, r)}


@lru_cache(maxsize=128)
def _terms(r: int, degree: int, mixed: bool) -> list[tuple[int, ...]]:
    """Each monomial as the coordinates that it multiplies."""
    degrees = range(2, degree + 1)
    if mixed:
        return [term for d in degrees for term in combinations_with_replacement(range(r), d)]
    return [(i,) * d for d in degrees for i in range(r)]


@lru_cache(maxsize=128)
def _pairs(r: int, mixed: bool) -> Array:
    """(2, p) the terms of degree 2, as indices."""
    return np.array(_terms(r, 2, mixed), dtype=np.intp).reshape(-1, 2).T


@lru_cache(maxsize=128)
def _added_terms(chosen: int, degree: int, mixed: bool) -> list[tuple[int, tuple[int, ...]]]:
    """The monomials that hold one more coordinate, as its power and the other factors."""
    holding = [term for term in _terms(chosen + 1, degree, mixed) if chosen in term]
    terms = [(term.count(chosen), tuple(i for i in term if i != chosen)) for term in holding]
    return sorted(terms, key=lambda term: max(term[1], default=-1))


def _by_first_factor(rows: Array, r: int) -> Iterator[tuple[int, Array]]:
    """Each i, with those of the quadratic map's rows that stand for zᵢzᵢ to zᵢz_r."""
    return enumerate(
        rows[start:stop] for start, stop in pairwise([0, *accumulate(range(r, 0, -1))])
    )


def _product_without(z: Array, term: tuple[int, ...], place: int) -> Array:
    others = term[:place] + term[place + 1 :]
    return z[others[0]] if len(others) == 1 else z[list(others)].prod(axis=0)


QUADRATIC, NO_FEATURES = Monomials("quadratic", 2), Monomials("none", 1)
