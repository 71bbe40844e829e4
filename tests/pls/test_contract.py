"""What every estimator promises, and how the family's members relate."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.io
from sklearn.base import clone
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks
from tensorly.regression import CP_PLSR

from bci_rt import NPLS, PREWNPLS, REWNPLS, REWPLS, RNPLS, IterativeNPLS, UnfoldedPLS

FAMILY = [REWNPLS, PREWNPLS, RNPLS, REWPLS, NPLS, IterativeNPLS, UnfoldedPLS]
WITH_PRIOR = partial(PREWNPLS, prior="auto")


def problem(n=250, shape=(4, 5, 3), y_shape=(2, 2), seed=0):
    random = np.random.default_rng(seed)
    X = 3 + random.normal(size=(n, *shape)) * np.linspace(1, 2, shape[-1])
    coefficients = np.multiply.outer(np.einsum("i,j,k->ijk", *(np.arange(1.0, m + 1) for m in shape)), np.ones(y_shape))
    return X, np.tensordot(X, coefficients, 3) + 5 * random.normal(size=(n, *y_shape))


@parametrize_with_checks([kind(max_factors=3) for kind in [*FAMILY, WITH_PRIOR]])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", FAMILY)
def test_tensors_in_a_pipeline_and_a_grid_search(kind):
    X, Y = problem()
    pipeline = make_pipeline(FunctionTransformer(np.negative), kind())
    search = GridSearchCV(pipeline, {f"{kind.__name__.lower()}__max_factors": [1, 6]}, cv=2).fit(X, Y)
    assert search.score(*problem(seed=1)) > 0.95
    model = search.best_estimator_[-1]
    assert (model.coef_.shape, model.intercept_.shape) == ((2, 2, 4, 5, 3), (2, 2))
    assert not hasattr(clone(model), "coef_")
    np.testing.assert_allclose(model.predict_all(X)[model.n_factors_], model.predict(X))
    np.testing.assert_allclose(np.einsum("nijk,abijk->nab", X, model.coef_) + model.intercept_, model.predict(X))


@pytest.mark.parametrize("kind", [*FAMILY, WITH_PRIOR])
def test_degenerate_data_give_the_mean(kind):
    X, Y = problem()
    for x, y in ((X, 0 * Y + 7), (0 * X, Y), (X[:1], Y[:1])):
        model = kind(max_factors=3).fit(x, y)
        np.testing.assert_allclose(model.predict(X[:1])[0], y.mean(axis=0))


@pytest.mark.parametrize("kind", [UnfoldedPLS, REWPLS])
def test_the_unfolded_methods_are_ordinary_pls(kind):
    X, Y = problem()
    expected = PLSRegression(4, tol=1e-20, max_iter=20_000).fit(X.reshape(250, -1), Y.reshape(250, -1))
    np.testing.assert_allclose(
        kind(4).fit(X, Y).predict(X, 4).reshape(250, -1), expected.predict(X.reshape(250, -1)), rtol=1e-6
    )


def test_on_the_same_data_the_tensor_methods_agree():
    X, Y = problem()
    expected = NPLS(4).fit(X, Y).predict(X)
    for model in (IterativeNPLS(4).fit(X, Y), REWNPLS(4, warm_start=False).fit(X, Y), RNPLS(4).partial_fit(X, Y)):
        np.testing.assert_allclose(model.predict(X, 4), expected, rtol=1e-6)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_for_one_output_and_two_modes_npls_is_tensorlys(count):
    """With more modes, CP_PLSR stops ALS after two sweeps. With more outputs, it deflates Y along just one."""
    X, y = problem(y_shape=())
    X = X.reshape(250, 4, 15)
    other = CP_PLSR(count).fit(X, y)
    np.testing.assert_allclose(NPLS(count, scale=False).fit(X, y).predict(X), other.predict(X).ravel(), rtol=1e-8)


def test_rnpls_with_every_factor_loses_nothing_and_forgets_by_the_square():
    X, Y = problem(shape=(2, 2, 2))
    Y = Y + np.random.default_rng(1).normal(size=Y.shape) * X[:, 0, :, :] ** 2
    weights = np.sqrt(np.repeat([0.81**2, 0.81, 1], [100, 100, 50]))[:, None]
    design = np.c_[X.reshape(250, -1), np.ones(250)]
    expected = design @ np.linalg.lstsq(weights * design, weights * Y.reshape(250, -1))[0]
    np.testing.assert_allclose(RNPLS(8, 0.9).fit(X, Y).predict(X, 8).reshape(250, -1), expected, rtol=1e-6)


def test_rnpls_learns_epochs_of_a_million_features_in_the_memory_of_a_few_blocks():
    random, model = np.random.default_rng(0), RNPLS(3, scale=False)
    X, y = random.standard_normal((10, 84, 201, 64), np.float32), np.arange(10.0) % 2
    X[:, :20, :50, 3] += 3 * y[:, None, None].astype(np.float32)
    tracemalloc.start()
    model.partial_fit(X[:6], y[:6]).partial_fit(X[2:8], y[2:8])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert model.predict(X[8:]).round().tolist() == [0, 1]
    assert peak < 6 * X.nbytes


def test_npls_on_bros_bread_and_amino_acids(public_data):
    with np.load(public_data / "tensors" / "bread.npz") as bread:
        X, salt = bread["X"].astype(float), bread["y"]
    for left_out in np.arange(5)[:, None] == np.arange(10) // 2:  # replicates go together
        ours, other = (kind.fit(X[~left_out], salt[~left_out]) for kind in (NPLS(2, scale=False), CP_PLSR(2)))
        np.testing.assert_allclose(ours.predict(X[~left_out]), other.predict(X[~left_out]).ravel(), rtol=1e-8)
    assert NPLS(3, scale=False).fit(X, salt).score(X, salt) > 0.9
    claus = scipy.io.loadmat(public_data / "tensors" / "claus.mat")
    assert NPLS(3, scale=False).fit(claus["X"], claus["y"]).score(claus["X"], claus["y"]) > 0.99
