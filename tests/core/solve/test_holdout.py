import numpy as np
import pytest

from qmdask.core.solve.holdout import Fold, Holdout
from qmdask.core.solve.problem import Chart, Coordinates
from qmdask.core.solve.ridge import fit_modes
from qmdask.core.solve.scoring import errors_by_gamma, errors_of
from tests.core.solve.problems import QUADRATIC, coordinates, error, ridge, split, wave


@pytest.mark.parametrize("centre", [True, False])
def test_a_fold_is_what_decomposing_the_rest_gives(centre):
    data = wave(k=30, noise=1e-2)
    fold = Holdout.of(*coordinates(data, centre=centre), None, "auto").folds[0]
    held = np.arange(2, 29, 5)
    expected = coordinates(np.delete(data, held, axis=1), data[:, held], centre=centre)
    for found, wanted in zip((fold.training, fold.held), expected, strict=True):
        np.testing.assert_allclose(np.abs(found.values), np.abs(wanted.values), atol=1e-10)
        np.testing.assert_allclose(found.outside, wanted.outside, atol=1e-12)
        np.testing.assert_allclose(found.energy, wanted.energy)


@pytest.mark.parametrize("spike", [0, 100], ids=["Cholesky", "a mode that is wholly held out"])
def test_a_fold_of_many_snapshots_keeps_its_small_singular_values(spike):
    values = np.random.default_rng(0).standard_normal((12, 400)) * np.logspace(0, -9, 12)[:, None]
    values[0] *= not spike
    values[0, 7] += spike
    fold = Holdout.of(*coordinates(values), None, "interleaved").folds[0]
    rest = np.delete(values, fold.columns, axis=1)
    expected = np.linalg.svd(rest - rest.mean(axis=1, keepdims=True), compute_uv=False)
    found = np.linalg.norm(fold.training.values, axis=1)
    np.testing.assert_allclose(found, expected[: 11 if spike else 12], rtol=1e-5)


@pytest.mark.parametrize(("k", "sizes"), [(2, []), (4, [1, 1]), (120, [24, 23]), (300, [60])])
def test_few_snapshots_get_more_folds(k, sizes):
    folds = Holdout.of(*coordinates(wave(k=k)), None, "auto").folds
    assert [len(fold.held.energy) for fold in folds] == sizes


def test_one_svd_prices_every_gamma():
    training, validation, _ = split(wave(noise=1e-3))
    basis = np.eye(len(training.values))[:, [0, 2, 5]]
    gammas = [0, 1e-3, 10, 1e30]
    holdout = Holdout.of(training, validation, "auto")
    squared = errors_by_gamma(holdout, [Chart(basis, QUADRATIC)], [*gammas, np.inf]).sum(axis=1)
    weights = [ridge(training.values, basis, QUADRATIC, gamma)[0] for gamma in gammas]
    expected = [error(basis, w, QUADRATIC, validation) for w in [*weights, 0 * weights[0]]]
    np.testing.assert_allclose(np.sqrt(squared / validation.energy.sum()), expected, rtol=1e-9)


@pytest.mark.parametrize(("size", "usable"), [(1e-2, True), (1e-11, False)])
def test_a_mode_that_cannot_be_stored_accurately_is_not_trusted(size, usable):
    x = np.linspace(-1, 1, 50)
    data = Coordinates(np.array([x**2, size * x]), np.zeros(50), np.ones(50))
    fold, solution = Fold(data, data), fit_modes(data.values, np.array([1]), QUADRATIC, 0.0)
    assert error(solution.basis, solution.weights, QUADRATIC, data) < 1e-14
    (priced,) = errors_by_gamma(Holdout("validation", [fold]), [solution.chart], [0])
    for squared in (priced.sum(), errors_of(fold, solution).sum()):
        assert squared < 1e-20 if usable else squared > 1


def held_out(data, kind):
    return [fold.columns.tolist() for fold in Holdout.of(*coordinates(data), None, kind).folds]


def test_runs_between_the_others_are_held_out_whatever_their_order():
    data = np.hstack([wave(k=30, width=width) for width in (0.06, 0.1, 0.04, 0.08)])
    assert sorted(held_out(data, "auto")) == [list(range(30)), list(range(90, 120))]
    assert held_out(data, "tail") == [[30 * run + i for run in range(4) for i in range(22, 30)]]


def test_of_two_runs_each_is_held_out_in_turn():
    data = np.hstack([wave(k=30, width=width) for width in (0.06, 0.1)])
    assert held_out(data, "runs") == [list(range(30)), list(range(30, 60))]


@pytest.mark.parametrize("kind", ["interleaved", "runs", "tail"])
@pytest.mark.parametrize("rounding", [0, 1e-6])
def test_a_duplicate_stays_with_its_original(kind, rounding):
    distinct = np.hstack([wave(k=30, width=width) for width in (0.06, 0.08, 0.1)])
    picks = np.r_[:28, 20:57, 50:90, 89]
    noise = rounding * np.random.default_rng(0).standard_normal((len(distinct), len(picks)))
    for held in held_out(distinct[:, picks] + noise, kind):
        assert set(picks[held]).isdisjoint(np.delete(picks, held))


@pytest.mark.parametrize(
    ("plain", "fancy", "chosen"),
    [
        ([1, 2, 1, 2], [1.2, 1.7, 1.2, 1.7], 0),  # better here and worse there
        ([1, 2, 1, 2], [0.98, 1.98, 0.98, 1.98], 1),  # a little better everywhere
        ([1e6, 1, 1, 1], [1, 1, 1, 1], 1),  # one disaster is no noise
        ([np.nan, 1, 1, 1], [2, 2, 2, 2], 1),
        ([0, 0, 0, 0], [0, 0, 0, 0], 0),
    ],
)
def test_the_plainer_candidate_wins_unless_the_other_is_better_beyond_noise(plain, fancy, chosen):
    data = Coordinates(np.ones((1, 4)), np.zeros(4), np.ones(4))
    assert Holdout("validation", [Fold(data, data)]).choose(np.array([plain, fancy])) == chosen
