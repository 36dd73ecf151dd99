"""The choice of a map from parameters to coordinates, by predictions at held-out values.

Leaving one snapshot out flatters the map if its twin, or the rest of its run, stays in.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmdask.base.arrays import Array, evenly
from qmdask.core.solve.holdout import plainest
from qmdask.core.solve.problem import Distances, Runner
from qmdask.kernel.regression import GAMMAS, Form, Regression, RegressionPath, interpolating_forms
from qmdask.rom.parameters import Parameters

_MOST_SAMPLES, _MOST_DECODED = 500, 1000  # that the search fits to, and snapshots that it decodes


@dataclass(frozen=True)
class Samples:
    """m samples, each of which is one snapshot or a run of up to c.

    Attributes:
        x: (d, m) their parameters.
        units: (d,) in which a kernel measures those.
        columns: (m, c) their snapshots as columns of ``z``, and -1 at the times that a run lacks.
        folds: for each parameter, (m,) masks of the samples to hold out together.
    """

    x: Array
    units: Array
    columns: Array
    folds: list[list[Array]]
    z: Array
    distances: Distances

    @classmethod
    def of(cls, given: Parameters, columns: Array, z: Array, distances: Distances) -> "Samples":
        x, numbers = given.varying(given.values), np.arange(len(columns))
        folds = [[np.isin(numbers, held) for held in own] for own in given.folds()]
        # In units of their spacing, a few runs lie as close together as the many times of each.
        return cls(x, x.std(axis=1) / given.varying(given.counts), columns, folds, z, distances)

    def best(self, runner: Runner) -> tuple[Form, float]:
        """The form and the γ whose predictions are best."""
        forms = interpolating_forms("none")
        scores = np.array(runner.map(self._thinned()._scores, forms))
        best = plainest(scores.min(axis=1))
        return forms[best], float(GAMMAS[np.argmin(scores[best])])

    def fitted(self, form: Form, gammas: Sequence[float], used: Array) -> list[Regression]:
        """The maps of some samples to a whole run, (r, c) flattened. Each time has its own runs."""
        x, columns = self.x[:, used], self.columns[used]
        terms = form.terms(x / self.units[:, None]).times(self.units)
        found = np.zeros((len(gammas), len(self.z), columns.shape[1], len(terms.values(x[:, :1]))))
        kinds, kind_of_time = np.unique(columns.T >= 0, axis=0, return_inverse=True)
        for i in np.flatnonzero(kinds.any(axis=1)):
            runs, times = kinds[i], np.flatnonzero(kind_of_time == i)
            y = self.z[:, columns[np.ix_(runs, times)].T].reshape(-1, runs.sum())
            path = RegressionPath(terms, x[:, runs], y)
            for own, gamma in zip(found, gammas, strict=True):
                own[:, times] = path.at(gamma).coefficients.reshape(len(own), len(times), -1)
        pairs = zip(found, gammas, strict=True)
        return [Regression(terms, np.concatenate(own), gamma) for own, gamma in pairs]

    def predicted(self, maps: Sequence[Regression], wanted: Array) -> tuple[Array, Array]:
        """(maps, r, j) predictions of the snapshots of some samples, and their j columns."""
        terms, columns = maps[0].terms.values(self.x[:, wanted]), self.columns[wanted].ravel()
        z = np.array([side_by_side(one.coefficients @ terms, len(self.z)) for one in maps])
        return z[..., columns >= 0], columns[columns >= 0]

    def held_out(
        self, form: Form, gammas: Sequence[float], folds: Iterable[Array]
    ) -> tuple[Array, Array]:
        """`predicted` for the samples of each fold, by the maps of the others."""
        found = [self.predicted(self.fitted(form, gammas, ~held), held) for held in folds]
        z, columns = zip(*found, strict=True)
        return np.concatenate(z, axis=2), np.concatenate(columns)

    def _thinned(self) -> "Samples":
        kept = evenly(len(self.columns), _MOST_SAMPLES)[0]
        times = evenly(self.columns.shape[1], _MOST_DECODED // len(kept))[0]
        folds = [[held[kept] for held in own if held[kept].any()] for own in self.folds]
        columns = self.columns[np.ix_(kept, times)]
        return replace(self, x=self.x[:, kept], columns=columns, folds=[*filter(None, folds)])

    def _scores(self, form: Form) -> Array:
        """For each γ, the sum of the held-out errors and of the error on the samples themselves.

        That last one decides among three runs, where every form draws a line through the two left.
        """
        gammas, every = GAMMAS.tolist(), np.ones(len(self.columns), bool)
        tests = [self.predicted(self.fitted(form, gammas, every), every)]
        tests += [self.held_out(form, gammas, folds) for folds in self.folds]
        error = self.distances.relative
        return np.sum([[error(z, columns)[1] for z in each] for each, columns in tests], axis=0)


def side_by_side(stacked: Array, r: int) -> Array:
    """(r·c, m) values of a map as (r, m·c) coordinates: one sample's snapshots after another's."""
    return stacked.reshape(r, -1, stacked.shape[1]).transpose(0, 2, 1).reshape(r, -1)
