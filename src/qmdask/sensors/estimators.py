"""Maps from readings y to snapshots, z = E·y and then V z + W h(z), and the choice among them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from qmdask.base.arrays import EPS, Array, evenly, squares, thin_svd
from qmdask.core.solve.features import NO_FEATURES, QUADRATIC, FeatureMap
from qmdask.core.solve.greedy import greedy_steps
from qmdask.core.solve.holdout import Fold, Holdout, plainest
from qmdask.core.solve.problem import Decoder, Runner
from qmdask.core.solve.regressors import Regressors
from qmdask.core.solve.ridge import RidgePath, damping
from qmdask.errors import InputError

_MOST_SIZES = 128  # of gappy POD, beyond which only some are tried
_RIDGES = np.append(10.0 ** np.arange(0, -14.1, -0.5), 0)
_GAMMAS = 10.0 ** np.arange(0, -29, -1)  # as shares of ‖H‖², by decades down to round-off
_SELECTIONS = (np.inf, 1e-6, 1e-12, 1e-20)  # infinity takes the leading coordinates
_DRAWS = 20  # noisy copies of snapshots for each feature, so that W cannot learn the noise
_MOST_SNAPSHOTS = 4000  # that a selection looks at


@dataclass(frozen=True)
class Sample:
    """k centred snapshots as (ρ, k) coordinates, their (m, k) readings, and its (m,) noise."""

    values: Array
    readings: Array
    noise: Array

    @property
    def k(self) -> int:
        return self.values.shape[1]

    def thinned(self, most: int) -> "Sample":
        columns = evenly(self.k, most)[0]
        return replace(self, values=self.values[:, columns], readings=self.readings[:, columns])

    def noisy(self, least: int, seed: int) -> "Sample":
        """Copies that make ``least`` columns or more, with each draw of the noise in both signs."""
        if not self.noise.any():
            return self
        pairs = -(-least // (2 * self.k))
        draws = np.random.default_rng(seed).standard_normal((len(self.noise), pairs * self.k))
        noise = self.noise[:, None] * np.hstack([draws, -draws])
        readings = np.tile(self.readings, 2 * pairs) + noise
        return Sample(np.tile(self.values, 2 * pairs), readings, 0 * self.noise)


@dataclass(frozen=True)
class Estimator:
    """The (d, m) encoder E, and a decoder in the modes. A linear estimator has no features.

    Attributes:
        gamma: the ridge parameter of W, for each column that it was fitted to.
    """

    encoder: Array
    decoder: Decoder
    gamma: float = np.inf

    @classmethod
    def linear(cls, encoder: Array, basis: Array) -> "Estimator":
        return cls(encoder, Decoder(basis, basis[:, :0], NO_FEATURES))

    def squared_errors(self, sample: Sample) -> Array:
        """(k,) the errors to be expected under the noise. With a W, pass a sample from `noisy`."""
        residual = self.decoder.residual(sample.values, self.encoder @ sample.readings)
        # Noise that is not drawn yet passes through an orthonormal V, which keeps its norm.
        return squares(residual.T) + squares(self.encoder * sample.noise).sum()


def noisy_bytes(r: int) -> int:
    """The memory of a quadratic fit to noisy copies, which holds their features five times over."""
    return 5 * 8 * _DRAWS * QUADRATIC.size(r) ** 2


def gappy_sizes(sample: Sample) -> Array:
    most = min(len(sample.readings), len(sample.values))
    return 1 + np.unique(np.linspace(0, most - 1, _MOST_SIZES).round().astype(int))


def gappy(sample: Sample, size: int) -> Estimator:
    """Least squares on so many leading modes. The sample's values are in its own modes."""
    leading = sample.values[:size]
    modes = sample.readings @ leading.T / squares(leading)
    return Estimator.linear(np.linalg.pinv(modes), np.eye(len(sample.values), len(leading)))


class LinearPath:
    """The linear maps with the least expected error, with a ridge of (share·σ₁)²."""

    def __init__(self, sample: Sample) -> None:
        stacked = np.hstack([sample.readings, np.diag(np.sqrt(sample.k) * sample.noise)])
        self._path = RidgePath.of(stacked, sample.values, cutoff=4 * EPS)

    def at(self, share: float) -> Estimator:
        """The map at one ridge. Its coordinates are uncorrelated, and come in order of size."""
        path = self._path
        basis, sizes, turn = thin_svd(path.shrunk((share * path.singular[0]) ** 2) * path.singular)
        kept = sizes > 4 * EPS * sizes[0]
        encoder = (sizes[kept, None] * turn[kept] / path.singular) @ path.left
        return Estimator.linear(encoder, basis[:, kept])


def greedy_encoder(
    sample: Sample, linear: Estimator, r: int, terms: Regressors | None, share: float
) -> Array:
    """The r rows of a linear encoder that the paper's greedy selection takes, at γ = share·‖H‖².

    The linear map's residual is stacked below z, so that it counts but cannot be chosen.
    """
    z = linear.encoder @ sample.readings
    stacked, r = np.vstack([z, linear.decoder.residual(sample.values, z)]), min(r, len(z))
    gamma = share * squares(QUADRATIC.values(z[:r])).sum()
    steps = greedy_steps(stacked, r, QUADRATIC, gamma, len(z) - r + 1, terms)
    return linear.encoder[[row for row, _ in steps]]


def quadratic_path(
    sample: Sample, encoder: Array, features: FeatureMap, shares: Array
) -> Iterator[Estimator]:
    """V and W together by least squares, with a ridge of each share of ‖H‖² on W alone."""
    z = encoder @ sample.readings
    h, (span, triangle) = features.values(z), np.linalg.qr(z.T)
    linear, in_span = sample.values @ span, h @ span
    rest = h - in_span @ span.T
    path = RidgePath.of(rest - rest @ span @ span.T, sample.values - linear @ span.T)
    for gamma in np.maximum(shares * squares(h).sum(), damping(h, 0.0).max() ** 2):
        weights = path.weights(gamma)
        basis = np.linalg.solve(triangle, (linear - weights @ in_span).T).T
        yield Estimator(encoder, Decoder(basis, weights, features), float(gamma) / sample.k)


@dataclass(frozen=True)
class Readings:
    """What m sensors read of the training snapshots, and then of the validation snapshots.

    They are centred and real. They and the noise have been divided by ``units``.
    """

    values: Array
    noise: Array
    units: Array

    def split(self, fold: Fold) -> tuple[Sample, Sample]:
        """The snapshots of a fold to fit to, and those to judge by."""
        if fold.columns is None:
            fitted, held = np.split(self.values, [len(fold.training.energy)], axis=1)
        else:
            fitted, held = np.delete(self.values, fold.columns, 1), self.values[:, fold.columns]
            mean = fitted.mean(axis=1, keepdims=True) * fold.centred
            fitted, held = fitted - mean, held - mean
        if not np.ptp(fitted, axis=1).any():
            raise InputError(
                "The sensors change only in held-out snapshots. Move them, or change holdout=."
            )
        training = Sample(fold.training.values, fitted, self.noise)
        return training, Sample(fold.held.values, held, self.noise)


@dataclass(frozen=True)
class Recipe:
    """Gappy POD of a size, a linear map with a ridge, or a quadratic one on r coordinates."""

    size: int | None = None
    ridge: float = 0.0
    r: int | None = None
    features: FeatureMap = QUADRATIC
    selection: float = np.inf
    gamma: float = np.inf

    def fit(self, sample: Sample) -> Estimator:
        if self.size:
            return gappy(sample, self.size)
        if not self.r:
            return LinearPath(sample).at(self.ridge)
        return next(self.path(sample, np.array([self.gamma]), sample.k))

    def path(self, sample: Sample, shares: Array, most: int) -> Iterator[Estimator]:
        """The `quadratic_path` of this recipe, with weights from at most so many snapshots."""
        assert self.r
        few = sample.thinned(_MOST_SNAPSHOTS).noisy(max(1000, 4 * QUADRATIC.size(self.r)), seed=0)
        linear, terms = LinearPath(sample).at(self.ridge), self.features.regressors(sample.values)
        encoder = greedy_encoder(few, linear, self.r, terms, self.selection)
        readings = self.with_noise_drawn(replace(sample, values=sample.values[:0])).readings
        features = self.features.fitted_to(sample.values, encoder @ readings)
        noisy = self.with_noise_drawn(sample.thinned(most))
        return quadratic_path(noisy, encoder, features, shares)

    def with_noise_drawn(self, sample: Sample) -> Sample:
        """The sample with enough draws of the noise that W cannot learn them."""
        return sample.noisy(max(2000, _DRAWS * QUADRATIC.size(self.r or 0)), seed=1)


@dataclass(frozen=True)
class Candidate:
    """A recipe for one set of sensors, and its squared error on each held-out snapshot."""

    placement: int
    recipe: Recipe
    errors: Array


@dataclass(frozen=True)
class SensorSearch:
    """The readings of each placement of the sensors, and the snapshots that judge them."""

    holdout: Holdout
    readings: Sequence[Readings]

    def best(self, r: int, features: FeatureMap, runner: Runner) -> tuple[Candidate, Candidate]:
        """The best of all, and the best gappy POD."""
        sets = range(len(self.readings))
        runner.report("choosing the estimator", 0, 2)
        pods, ridges = zip(*runner.map(self._linear, sets), strict=True)
        runner.report("choosing the estimator", 1, 2)
        pairs = product(ridges, _SELECTIONS)
        recipe = partial(replace, r=r, features=features)
        tries = [(one.placement, recipe(one.recipe, selection=share)) for one, share in pairs]
        quadratic = self._least(runner.map(self._quadratic, tries))
        runner.report("choosing the estimator", 2, 2)
        linear, score = self._least([*pods, *ridges]), self.holdout.score
        wins = plainest(np.sqrt([score(linear.errors), score(quadratic.errors)])) == 1
        return quadratic if wins else linear, self._least(pods)

    def _samples(self, placement: int) -> list[tuple[Sample, Sample]]:
        return [self.readings[placement].split(fold) for fold in self.holdout.folds]

    def _with_outside(self, errors: Sequence[Sequence[Array]]) -> Array:
        """From a list of recipes' errors for each fold to (recipes, held-out snapshots)."""
        return np.hstack(errors) + np.hstack([fold.held.outside for fold in self.holdout.folds])

    def _least(self, candidates: Sequence[Candidate]) -> Candidate:
        return min(candidates, key=lambda one: self.holdout.score(one.errors))

    def _linear(self, placement: int) -> tuple[Candidate, Candidate]:
        samples, errors = self._samples(placement), []
        sizes = gappy_sizes(samples[0][0]).tolist()
        for fitted, held in samples:
            estimators = *map(partial(gappy, fitted), sizes), *map(LinearPath(fitted).at, _RIDGES)
            errors.append([one.squared_errors(held) for one in estimators])
        recipes = [Recipe(size) for size in sizes] + [Recipe(ridge=one) for one in _RIDGES]
        found = list(map(partial(Candidate, placement), recipes, self._with_outside(errors)))
        return self._least(found[: len(sizes)]), self._least(found[len(sizes) :])

    def _quadratic(self, case: tuple[int, Recipe]) -> Candidate:
        (placement, recipe), errors = case, []
        for fitted, held in self._samples(placement):
            most = max(_MOST_SNAPSHOTS, 10 * QUADRATIC.size(recipe.r or 0))
            noisy, path = held.noisy(1000, seed=2), recipe.path(fitted, _GAMMAS, most)
            errors.append([one.squared_errors(noisy).reshape(-1, held.k).mean(0) for one in path])
        table = self._with_outside(errors)
        place = self.holdout.choose(table)
        return Candidate(placement, replace(recipe, gamma=float(_GAMMAS[place])), table[place])
