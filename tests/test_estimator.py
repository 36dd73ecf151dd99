import dask.array as da
import numpy as np
import pytest
from dask_ml.decomposition import PCA
from dask_ml.model_selection import GridSearchCV
from dask_ml.wrappers import ParallelPostFit
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from qmdask.estimator import QuadraticManifoldTransformer
from tests.literal import algorithm_1, pulse, relative

X = np.random.default_rng(0).permutation(pulse(n=80, k=120).T)


@parametrize_with_checks([QuadraticManifoldTransformer()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("lazy", [False, True])
def test_rows_are_samples(lazy, small_blocks):
    data = da.from_array(X, (50, 30)) if lazy else X
    estimator = QuadraticManifoldTransformer(3, gamma=1e-3, candidates=8).fit(data)
    decoded = estimator.inverse_transform(estimator.transform(data))
    assert isinstance(decoded, da.Array) == lazy
    expected = algorithm_1(X.T, 3, 1e-3, 8).reconstruct(X.T).T
    np.testing.assert_allclose(decoded, expected, atol=1e-9)
    assert estimator.score(data) == pytest.approx(-relative(expected, X))


def test_pod_is_dask_mls_pca_and_greedy_beats_it():
    data = da.from_array(X, (120, 80))
    pca = PCA(4, svd_solver="full").fit(data)
    z = pca.transform(data).compute()
    pod = QuadraticManifoldTransformer(4, method="pod").fit_transform(data)
    np.testing.assert_allclose(np.abs(pod), np.abs(z), atol=1e-9)
    greedy = QuadraticManifoldTransformer(4).fit(data)
    assert -greedy.score(data) < 0.5 * relative(pca.inverse_transform(z), X)


def test_in_a_pipeline():
    position = X.argmax(axis=1)
    steps = StandardScaler(with_std=False), QuadraticManifoldTransformer(6, gamma=1e-3)
    pipeline = make_pipeline(*steps, LinearRegression()).fit(X[:90], position[:90])
    z = pipeline[:-1].transform(X)
    expected = LinearRegression().fit(z[:90], position[:90]).predict(z[90:])
    np.testing.assert_allclose(pipeline.predict(X[90:]), expected)
    assert relative(pipeline[:-1].inverse_transform(z), X) < 1e-2


def test_dask_ml_runs_it_inside_a_clusters_tasks(client):
    wrapped = ParallelPostFit(QuadraticManifoldTransformer(3, gamma=1e-3)).fit(X)
    z = wrapped.transform(da.from_array(X, (20, 80)))
    np.testing.assert_allclose(z.compute(), wrapped.estimator.transform(X), atol=1e-11)

    grid = {"n_components": [1, 4], "gamma": [1e-3, 1e9]}
    search = GridSearchCV(QuadraticManifoldTransformer(), grid, cv=2)
    assert search.fit(da.from_array(X, (60, 80))).best_params_ == {"n_components": 4, "gamma": 1e-3}
