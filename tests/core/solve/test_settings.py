import numpy as np
import pytest

from qmdask.core.solve.settings import make_settings, working_bytes
from qmdask.errors import InputError


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"r": None}, "exactly one"),
        ({"tol": 0.1}, "exactly one"),
        *[({"r": bad}, "r= must") for bad in (0, -1, 2.5, True, "3", np.True_)],
        *[({"r": None, "tol": bad}, "tol= must") for bad in (0, 1, np.nan, True, "0.1")],
        *[({"gamma": bad}, "gamma must") for bad in (-1, np.nan, True, None, "1", "", [], [1, -1])],
        ({"gamma": np.ones((2, 2))}, "gamma must"),
        ({"method": "best"}, "'greedy'"),
        ({"method": ["greedy"]}, "Unknown method"),
        ({"candidates": 0}, "candidates= must"),
        ({"max_r": 9}, "max_r"),
        ({"iterations": 5}, "does not use iterations"),
        ({"method": "refined", "convergence": 1e-3}, "does not use convergence"),
        ({"method": "leading", "candidates": 5}, "does not use candidates"),
        ({"method": "pod", "gamma": 1.0}, "does not use gamma"),
        ({"method": "pod", "features": "powers-3"}, "does not use features"),
        ({"features": lambda z: z.sum()}, "one column for each"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        make_settings(**{"r": 3, **options})


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        (0, 0.0),
        (np.float32(0.5), 0.5),
        (np.array(2), 2.0),
        ([3], 3.0),
        (np.array([1, 0, 1]), (0.0, 1.0)),
        ((np.inf, 1), (1.0, np.inf)),
    ],
)
def test_gamma_is_normalised(given, kept):
    gamma = make_settings(r=np.int64(3), gamma=given).gamma
    assert (gamma, type(gamma)) == (kept, type(kept))


def test_defaults():
    pod = make_settings(r=4, method="pod")
    assert (pod.features.name, pod.gamma, pod.largest_r) == ("none", np.inf, 4)
    assert make_settings(tol=0.1, max_r=7).largest_r == 7
    assert make_settings(r=4).candidates_for(4) == 40


def test_memory_estimate_is_linear_in_snapshots_and_sees_a_huge_p():
    assert 4e8 < working_bytes(make_settings(r=20), 500, 100_000) < 4e9
    assert working_bytes(make_settings(r=40, features="polynomial-5"), 500, 500) > 1e12
