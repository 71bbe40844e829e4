"""PREW-NPLS with `prior="auto"`, against closed forms, the papers' learner, and real recordings."""

from functools import reduce

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from bci_rt import PREWNPLS, REWNPLS
from bci_rt.decoding.scores import pearson
from bci_rt.errors import BadInput
from bci_rt.pls.factors import Problem, extract
from bci_rt.pls.parafac import Penalty, outer
from bci_rt.pls.prior import Prior

SHAPE = (10, 6, 16)
FADING = np.einsum("i,j,k->ijk", np.exp(-np.arange(10)[::-1] / 2), [0, 0, 1, 1, 1, 1], np.arange(16) < 3)
OLDEST = np.einsum("i,j,k->ijk", np.arange(10) == 0, np.arange(6) == 4, np.arange(16) < 2) * 1.0


def epochs(frames, bins=10):
    return np.moveaxis(sliding_window_view(frames, bins, axis=0), -1, 1)


def regression(weights, n=3000, noise=1.0, seed=0):
    random = np.random.default_rng(seed)
    X = epochs(random.normal(size=(n + len(weights) - 1, *weights.shape[1:])), len(weights))
    signal = np.tensordot(X, weights, 3)
    return X, signal / (signal.std() or 1) + noise * random.normal(size=n)


def learner(**options):
    return PREWNPLS(**{"prior": "auto", "sliding": True} | options)


def correlation(model, X, y):
    return np.mean(pearson(model.predict(X).reshape(len(X), -1), y.reshape(len(X), -1)))


def test_with_every_factor_the_whitened_loop_is_the_gaussian_posterior_mean():
    X, y = regression(FADING[-3:, 1:4, 2:4], n=200)
    moments, prior, ridge = REWNPLS(1, sliding=True).fit(X, y).moments_, Prior.first((3, 3, 2), True, {2}), 5.0
    problem = prior.whiten(Problem(moments, np.ones(18), moments.xy, 18, 1e-10, 500), ridge)
    (factors,) = extract(problem, [Penalty((0.0,) * 3, (3, 3, 2))], [np.empty(0)])
    covariance = reduce(np.kron, [np.diag(each) if each.ndim == 1 else each for each in prior.covariances])
    x = (X - X.mean(axis=0)).reshape(200, -1)
    expected = np.linalg.solve(x.T @ x + ridge * np.linalg.inv(covariance), x.T @ y)
    np.testing.assert_allclose(prior.times_root(factors.coefficients(18, (3, 3, 2)))[0], expected, atol=1e-6)


@pytest.mark.parametrize("sliding", [False, True])
def test_the_gram_matrix_is_that_of_the_scores(sliding):
    X, y = regression(FADING, n=300)
    X, y, random = np.delete(X, slice(120, 150), 0), np.delete(y, slice(120, 150)), np.random.default_rng(1)
    moments = REWNPLS(1, sliding=sliding).fit(X, y).moments_
    parts = [random.normal(size=(4, length)) * (np.arange(length) != 2) for length in SHAPE]
    scores = (X - X.mean(axis=0)).reshape(len(X), -1) * moments.x_gain() @ outer(parts).T
    np.testing.assert_allclose(
        moments.grams([[*parts[:2], parts[2] * (np.arange(16) < 5)], parts], moments.x_gain())[1],
        scores.T @ scores,
        rtol=1e-8,
    )


@pytest.mark.parametrize("seed", range(3))
def test_it_learns_smooth_weights_from_little_data_and_drops_the_other_channels(seed):
    X, y = regression(FADING, seed=seed)
    ours, papers = (learner(prior=prior, max_factors=20).fit(X[:300], y[:300]) for prior in ("auto", "none"))
    assert correlation(ours, X[2000:], y[2000:]) > max(0.6, correlation(papers, X[2000:], y[2000:]))
    ours.fit(X[:2000], y[:2000])
    assert ours.coef_[..., :3].any(axis=(0, 1)).all()
    assert ours.sparsity_ >= 0.5
    assert ours.confidence_ == 1


def test_data_overturn_the_prior():
    X, y = regression(OLDEST)
    assert correlation(learner().fit(X[:2000], y[:2000]), X[2000:], y[2000:]) > 0.65  # 0.71 is perfect


@pytest.mark.parametrize("seed", range(3))
def test_with_nothing_to_find_it_predicts_all_but_the_mean(seed):
    X, y = regression(0 * FADING, seed=seed)
    assert learner().fit(X[:2000], y[:2000]).predict(X[2000:]).std() < 0.02


def test_its_state_carries_on_exactly_and_does_not_grow():
    X, y = regression(FADING)
    first = learner(max_factors=5).fit(X[:500], y[:500])
    state = {name: array.copy() for name, array in first.get_state().items()}
    second = learner(max_factors=5).set_state(state)
    for model in (first, second):
        for start in range(500, 3000, 100):
            model.partial_fit(X[start : start + 100], y[start : start + 100])
    np.testing.assert_array_equal(first.coef_, second.coef_)
    after_the_first_minute = learner(max_factors=5).fit(X[:700], y[:700]).get_state()
    assert sum(a.nbytes for a in first.get_state().values()) <= sum(a.nbytes for a in after_the_first_minute.values())


@pytest.mark.parametrize(
    ("options", "holds"),
    [
        ({"max_slices": 2}, lambda model: model.sparsity_ >= 14 / 16),
        ({"strength": 0.3}, lambda model: model.sparsity_ > 0.5 and model.strength_ == 0.3),
        ({"penalty": "l0"}, lambda model: model.sparsity_ > 0),
        ({"penalty": "none"}, lambda model: model.sparsity_ == 0),
        ({"modes": 1}, lambda model: not model.coef_[:, :2].any() and model.mode_sparsity_[2] == 0),
        ({"sliding": False}, lambda model: model.sparsity_ > 0),
        ({"forgetting": 0.9, "dtype": np.float32}, lambda model: model.sparsity_ > 0),
    ],
)
def test_the_other_parameters_keep_their_meaning(options, holds):
    X, y = regression(FADING)
    model = learner(**options).fit(X[:2000], y[:2000])
    assert holds(model)
    assert correlation(model, X[2000:], y[2000:]) > 0.5


def test_one_bin_and_one_mode_work():
    X, y = regression(FADING[-1:])
    for x in (X, X.reshape(len(X), -1)):
        assert correlation(learner(sliding=x.ndim > 2).fit(x[:2000], y[:2000]), x[2000:], y[2000:]) > 0.6


def test_an_unknown_prior_and_a_state_without_one_are_refused():
    X, y = regression(FADING, n=100)
    with pytest.raises(BadInput, match="auto, none"):
        learner(prior="smooth").fit(X, y)
    with pytest.raises(BadInput, match='prior="none"'):
        learner().set_state(learner(prior="none", max_factors=2).fit(X, y).get_state())


@pytest.mark.parametrize(("names", "least"), [(["finger1", "finger2"], 0.32), (["grip"], 0.48)])
def test_one_minute_of_real_signal(public_data, names, least):
    scores = []
    for name in names:
        with np.load(public_data / "features" / f"{name}.npz") as stored:
            X, y = epochs(stored["frames"]), stored["target"][9:]
        test = slice(int(0.7 * len(X)), None)
        scores.append(correlation(learner().fit(X[:600], y[:600]), X[test], y[test]))
    assert np.mean(scores) >= least
