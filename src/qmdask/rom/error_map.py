"""The error to expect at any parameters, from the errors at those of the training samples.

A sample is a run, or a snapshot with parameters of its own. Its *own* error is what remains
although it was known. Away from the samples, the variance of a Gaussian process adds to that. It is
scaled so that it explains the errors that the samples had when they were held out.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from qmdask.base.arrays import Array, batches, evenly, squares
from qmdask.base.record import Record
from qmdask.core.solve.problem import Distances
from qmdask.errors import warn
from qmdask.kernel.features import matern
from qmdask.rom.parameters import Parameters

MOST_MEASURED = 64  # samples whose errors set the scale
_MOST_GROUPS, _MOST_TIMES, _NEIGHBOURS = 8, 8, 24
_LENGTH = 2.0  # of the process, in ranges of each parameter
_NOISE = 1e-10  # of its variance, so that samples may lie close together
_CAUTION = 2.0  # the factor for held-out errors, which flatter a map that they have chosen
_OUTLIER = 10.0  # no sample counts for more than so many usual ones: it may have blown up
_LEAST = 0.1  # the share of a held-out error that is put down to distance in any case
_ALARM, _ROUND_OFF = 3.0, 1e-6  # an error warns from so many times the reported one, and this size
_ASTRAY = 2.0  # the most relative error that counts, since a blow-up has no size


@dataclass(frozen=True, eq=False)
class ErrorMap:
    """The relative errors of m samples, which are NaN where they were not measured.

    Attributes:
        own: (m,) the errors that remain at the samples' own parameters.
        held_out: (trials, m) the errors when each of the (trials, m) ``groups`` was left out.
        coverage: (c, m) which samples reach each of a few times.
    """

    parameters: Parameters
    own: Array
    held_out: Array
    groups: Array
    coverage: Array

    def at(self, given: Any) -> Any:
        """The expected error at a user's point, or (n,) those at several."""
        points, single = self.parameters.points(given)
        self.parameters.warn_if_unjudged(points)
        return float(self._expected(points)[0]) if single else self._expected(points)

    def warn_of(self, points: Array, reported: float, novel: Array | bool = False) -> None:
        """Warn of (d, n) points that are ``novel``, or whose error far exceeds the reported one."""
        self.parameters.warn_if_unjudged(points)
        expected = self._expected(points)
        if (far := (expected > max(_ALARM * reported, _ROUND_OFF)) | novel).any():
            i = np.argmax(np.where(far, expected, 0))
            warn(
                f"{far.sum():,} of {len(far):,} predictions lie outside the training data, or far "
                f"from it. That at {points[:, i].tolist()} has an expected error of "
                f"{expected[i]:.2g}, where the held-out one is {reported:.2g}. Add data near it."
            )

    def to_record(self) -> Record:
        arrays = {one.name: getattr(self, one.name) for one in fields(self)[1:]}
        return Record({}, arrays).prefixed("expected_")

    @classmethod
    def from_record(cls, record: Record, parameters: Parameters) -> "ErrorMap":
        return cls(parameters, **record.under("expected_"))

    def _expected(self, points: Array) -> Array:
        x, measured = self._scaled(points), np.isfinite(self.own)
        apart, near = _nearest(self._samples[measured], x)
        weights = (apart[:, :1].clip(1e-9) / apart.clip(1e-9)) ** 4
        own = np.average(self.own[measured][near] ** 2, axis=1, weights=weights)
        return np.sqrt(own + self._scale * self._variance(x, self.coverage))

    @cached_property
    def _scale(self) -> float:
        """The squared error for each unit of variance, in the trial that shows the most."""
        scales = []
        for errors, groups in zip(self.held_out, self.groups, strict=True):
            added = np.maximum(errors**2 - np.nan_to_num(self.own) ** 2, (_LEAST * errors) ** 2)
            measured = np.flatnonzero(np.isfinite(errors))
            ratios = [
                added[i] / self._variance(self._samples[[i]], self.coverage & (groups != groups[i]))
                for i in measured[evenly(len(measured), MOST_MEASURED)[0]]
            ]
            usual = np.quantile(ratios, 0.49, method="lower")  # of three runs, two are extrapolated
            scales.append(np.minimum(ratios, _OUTLIER * usual).mean())
        return _CAUTION**2 * float(max(scales))

    @cached_property
    def _samples(self) -> Array:
        return self._scaled(self.parameters.values)

    def _scaled(self, points: Array) -> Array:
        """(n, d') the parameters that vary, about their mean and in the lengths of the process.

        One that takes more values than the others, as time does, is taken to matter more.
        """
        given = self.parameters
        seen, points, counts = map(given.varying, (given.values, points, given.counts))
        lengths = _LENGTH * np.ptp(seen, axis=1) * counts.min() / counts
        return (points.T - seen.mean(axis=1)) / lengths

    def _variance(self, x: Array, coverage: Array) -> Array:
        """(n,) the variance at (n, d') points, averaged over the times that some samples reach."""
        kinds, counts = np.unique(coverage[coverage.any(axis=1)], axis=0, return_counts=True)
        return np.average([_unexplained(self._samples[one], x) for one in kinds], 0, counts)


def groups_of(parameters: Parameters) -> Array:
    """(trials, m) numbers for the samples that are left out together, to measure an `ErrorMap`."""
    return np.array(parameters.trials) % _MOST_GROUPS


def coverage_of(spans: Array) -> Array:
    """A few rows of (c, m) marks of the samples that reach each time."""
    return spans[evenly(len(spans), _MOST_TIMES)[0]]


def sample_errors(distances: Distances, samples: Array, z: Array, columns: Array) -> Array:
    """(m,) each sample's relative error in z for some columns, given (k,) the sample of each."""
    energy = distances.energy[columns].clip(distances.energy.mean() / 100)  # at rest it is zero
    squared = np.minimum(distances.each(z, columns), _ASTRAY**2 * energy)
    sums, norms = (np.bincount(samples[columns], x, samples.max() + 1) for x in (squared, energy))
    return np.sqrt(sums / np.where(norms > 0, norms, np.nan))


def _nearest(samples: Array, x: Array) -> tuple[Array, Array]:
    return KDTree(samples).query(x, range(1, min(len(samples), _NEIGHBOURS) + 1))


def _unexplained(samples: Array, x: Array) -> Array:
    """(n,) the variance that the nearest samples leave at x, of a Matérn 5/2 and a linear trend."""
    found = []
    for part in batches(len(x), _NEIGHBOURS**2 * x.shape[1]):
        points = np.concatenate([samples[_nearest(samples, x[part])[1]], x[part, None]], axis=1)
        gram = matern(squares(points[:, :, None] - points[:, None]))[0]
        gram += points @ points.swapaxes(1, 2) + _NOISE * np.eye(points.shape[1])
        along = np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])[..., 0]
        found.append(gram[:, -1, -1] - np.sum(along * gram[:, -1, :-1], axis=1))
    return np.concatenate(found).clip(_NOISE)
