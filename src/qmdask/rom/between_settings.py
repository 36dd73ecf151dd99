"""The choice of a map from parameters to coordinates, by predictions at held-out values.

Leaving one snapshot out flatters the map if its twin, or the rest of its run, stays in.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmdask.base.arrays import Array, evenly
from qmdask.core.solve.holdout import plainest
from qmdask.core.solve.problem import Distances, Runner
from qmdask.kernel.regression import (
    GAMMAS,
    Regression,
    Regressions,
    TermKinds,
    Terms,
    interpolating_forms,
)
from qmdask.rom.parameters import Parameters

_MOST_SAMPLES, _MOST_DECODED = 500, 1000  # that the search fits to, and snapshots that it decodes


@dataclass(frozen=True, eq=False)
class _InUnits:
    """A form whose kernel measures each parameter in a unit of its own."""

    kinds: TermKinds
    units: Array

    def terms(self, x: Array) -> Terms:
        return self.kinds.terms(x / self.units[:, None]).times(self.units)


@dataclass(frozen=True)
class _Samples:
    """m samples, each of which is one snapshot or a whole run of c.

    Attributes:
        x: (d, m) their parameters.
        columns: (m, c) their snapshots, as columns of ``z``.
        folds: for each parameter, (m,) masks of the samples to hold out together.
    """

    x: Array
    columns: Array
    folds: list[list[Array]]
    z: Array
    distances: Distances

    def thinned(self) -> "_Samples":
        kept = evenly(len(self.columns), _MOST_SAMPLES)[0]
        times = evenly(self.columns.shape[1], _MOST_DECODED // len(kept))[0]
        folds = [[held[kept] for held in own if held[kept].any()] for own in self.folds]
        columns = self.columns[np.ix_(kept, times)]
        return replace(self, x=self.x[:, kept], columns=columns, folds=[*filter(None, folds)])

    def path(self, form: _InUnits, used: Array | slice = slice(None)) -> Regressions:
        """The regressions on some samples. Each one's (r, c) coordinates are one flat vector."""
        y = self.z[:, self.columns[used]].transpose(0, 2, 1)
        return Regressions(form, self.x[:, used], y.reshape(-1, y.shape[2]))

    def held_out(self, form: _InUnits, gammas: Array) -> list[tuple[Array, Array]]:
        """For each parameter, (γ, r, j) predictions of held-out snapshots, and their j columns."""
        found = []
        for folds in self.folds:
            z = [self._predicted(self.path(form, ~held), gammas, held) for held in folds]
            columns = np.concatenate([self.columns[held].ravel() for held in folds])
            found.append((np.concatenate(z, axis=2), columns))
        return found

    def scores(self, form: _InUnits) -> Array:
        """For each γ, the sum of the held-out errors and of the error on the samples themselves.

        That last one decides among three runs, where every form draws a line through the two left.
        """
        own = self._predicted(self.path(form), GAMMAS, slice(None)), self.columns.ravel()
        tests, error = [own, *self.held_out(form, GAMMAS)], self.distances.relative
        return np.sum([[error(z, columns)[1] for z in each] for each, columns in tests], axis=0)

    def _predicted(self, path: Regressions, gammas: Array, wanted: Array | slice) -> Array:
        terms, r = path.terms.values(self.x[:, wanted]), len(self.z)
        return np.array([side_by_side(path.at(one).coefficients @ terms, r) for one in gammas])


def best_between_settings(
    parameters: Parameters, columns: Array, z: Array, distances: Distances, runner: Runner
) -> tuple[Regression, Array, Array]:
    """The map to the coordinates of each sample's (m, c) ``columns`` of z.

    Also returns the held-out predictions for the parameter that has the worst, and their columns.
    """
    x, numbers = parameters.varying(parameters.values), np.arange(len(columns))
    folds = [[np.isin(numbers, held) for held in own] for own in parameters.folds()]
    samples = _Samples(x, columns, folds, z, distances)
    # In units of their spacing, a few runs lie as close together as the many times of each.
    units = x.std(axis=1) / parameters.varying(parameters.counts)
    forms = [_InUnits(kinds, units) for kinds in interpolating_forms("none")]
    scores = np.array(runner.map(samples.thinned().scores, forms))
    best = plainest(scores.min(axis=1))
    form, gamma = forms[best], GAMMAS[[np.argmin(scores[best])]]
    tests = [(each[0], held) for each, held in samples.held_out(form, gamma)]
    worst = max(tests, key=lambda test: distances.relative(*test)[1])
    return samples.path(form).at(float(gamma[0])), *worst


def side_by_side(stacked: Array, r: int) -> Array:
    """(r·c, m) values of a map as (r, m·c) coordinates: one sample's snapshots after another's."""
    return stacked.reshape(r, -1, stacked.shape[1]).transpose(0, 2, 1).reshape(r, -1)
