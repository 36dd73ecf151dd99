"""The error that is expected of each prediction."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import qmdask as qm
from benchmarks.families import scattered
from qmdask.rom.error_map import ErrorMap
from qmdask.rom.parameters import Parameters
from tests.rom.systems import X


def wave(speed, height=1):
    return np.exp(height * np.sin(X[:, None] - speed * np.arange(40)))


def test_against_a_plain_gaussian_process():
    rng = np.random.default_rng(0)
    x = np.c_[np.arange(9), rng.permutation(9)] / 8
    new, held = rng.random((5, 2)), rng.uniform(0.1, 0.2, 9)

    def kernel(a, b):
        a, b = ((one - x.mean(axis=0)) / (2 * np.ptp(x, axis=0)) for one in (a, b))
        d = np.sqrt(5) * cdist(a, b)
        return (1 + d + d**2 / 3) * np.exp(-d) + a @ b.T

    def variance(known, at):
        between = kernel(known, at)
        return np.diag(kernel(at, at) - between.T @ np.linalg.solve(kernel(known, known), between))

    left_out = [variance(np.delete(x, i, axis=0), x[[i]])[0] for i in range(9)]
    ratios = (held**2 - 0.01**2) / left_out
    expected = np.sqrt(
        0.01**2 + 4 * ratios.clip(0, 10 * np.median(ratios)).mean() * variance(x, new)
    )
    evidence = np.full(9, 0.01), held[None], np.arange(9)[None], np.ones((1, 9), bool)
    np.testing.assert_allclose(ErrorMap(Parameters(x.T), *evidence).at(new), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("design", "point"),
    [
        ([[0.10], [0.105], [0.11], [0.115], [0.12], [0.25]], [0.19]),
        (np.linspace([0.15, 0.8], [0.2, 1.2], 6), [0.155, 1.15]),
    ],
    ids=["a gap", "off the line of the runs"],
)
def test_a_point_within_the_range_and_far_from_every_run_warns(design, point):
    runs = [wave(*one) for one in design]
    model = qm.fit(runs, r=8, method="pod")
    study = qm.rom.interpolate(model, runs, np.array(design))
    with pytest.warns(qm.QmdaskWarning, match="has an expected error of"):
        true = model.relative_error(wave(*point), z=study.predict(point))
    assert 10 * study.held_out_error < true < 5 * np.ravel(study.expected_error(point))[0]
    with warnings.catch_warnings(action="error"):
        study.predict(np.mean(design[1:3], axis=0))


@pytest.mark.filterwarnings("ignore::qmdask.QmdaskWarning")
@pytest.mark.parametrize("method", ["interpolate", "learn"])
def test_it_follows_the_true_error(method, tmp_path):
    run, design, points, r = scattered(0)
    runs, true = [*map(run, design)], []
    model = qm.fit(runs, r=r, method="pod" if method == "learn" else "greedy")
    options = {"step": "quadratic"} if method == "learn" else {}
    reduced = getattr(qm.rom, method)(model, runs, parameters=design, **options)
    for point, truth in zip(points, map(run, points), strict=True):
        start = (model.encode(truth[:, 0]), range(truth.shape[1])) if method == "learn" else ()
        true.append(model.relative_error(truth, z=reduced.predict(*start, parameters=point)))
    expected = reduced.expected_error(points)
    assert (true < 3 * expected).all()
    assert np.median(expected / true) < 4
    assert stats.spearmanr(true, expected)[0] > 0.5
    assert (np.diff(reduced.expected_error([[x, 0.5] for x in (1, 2, 10, 100)])) > 0).all()
    reduced.save(tmp_path)
    assert qm.rom.load(tmp_path).expected_error(points[0]) == pytest.approx(expected[0])
