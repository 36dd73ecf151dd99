import numpy as np
import pytest

from qmdask.reduced.holdout import Fold, held_out_error, held_out_errors, make_folds
from qmdask.reduced.problem import Coordinates
from qmdask.reduced.ridge import fit_modes
from tests.reduced.problems import QUADRATIC, coordinates, error, ridge, split, wave


@pytest.mark.parametrize("centre", [True, False])
def test_a_fold_is_what_decomposing_the_rest_gives(centre):
    data = wave(k=30, noise=1e-2)
    fold = make_folds(*coordinates(data, centre=centre), None, 3)[0]
    held = np.arange(2, 29, 5)
    expected = coordinates(np.delete(data, held, axis=1), data[:, held], centre=centre)
    for found, wanted in zip((fold.training, fold.held), expected, strict=True):
        np.testing.assert_allclose(np.abs(found.values), np.abs(wanted.values), atol=1e-10)
        np.testing.assert_allclose(found.outside, wanted.outside, atol=1e-12)
        np.testing.assert_allclose(found.energy, wanted.energy)


@pytest.mark.parametrize(("k", "sizes"), [(2, []), (4, [1, 1]), (120, [24, 23]), (300, [60])])
def test_few_snapshots_get_more_folds(k, sizes):
    folds = make_folds(*coordinates(wave(k=k)), None, 1)
    assert [len(fold.held.energy) for fold in folds] == sizes


def test_one_svd_prices_every_gamma():
    training, validation, _ = split(wave(noise=1e-3))
    basis = np.eye(len(training.values))[:, [0, 2, 5]]
    gammas = [0, 1e-3, 10, 1e30]
    squared = held_out_errors(Fold(training, validation), basis, QUADRATIC, [*gammas, np.inf])
    weights = [ridge(training.values, basis, QUADRATIC, gamma)[0] for gamma in gammas]
    expected = [error(basis, w, QUADRATIC, validation) for w in [*weights, 0 * weights[0]]]
    np.testing.assert_allclose(np.sqrt(squared / validation.energy.sum()), expected, rtol=1e-9)


@pytest.mark.parametrize(("size", "usable"), [(1e-2, True), (1e-11, False)])
def test_a_mode_that_cannot_be_stored_accurately_is_not_trusted(size, usable):
    x = np.linspace(-1, 1, 50)
    data = Coordinates(np.array([x**2, size * x]), np.zeros(50), np.ones(50))
    fold, solution = Fold(data, data), fit_modes(data.values, np.array([1]), QUADRATIC, 0.0)
    assert error(solution.basis, solution.weights, QUADRATIC, data) < 1e-14
    (priced,) = held_out_errors(fold, solution.basis, QUADRATIC, [0])
    for squared in (priced, held_out_error(fold, solution, QUADRATIC)):
        assert squared < 1e-20 if usable else squared > 1
