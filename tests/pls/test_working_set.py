"""The moments of very many channels, at a small scale."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bci_rt.pls import working_set
from bci_rt.pls.parafac import outer
from bci_rt.pls.working_set import WorkingSetMoments
from tests.pls.test_moments import epochs
from tests.pls.test_prior import correlation, learner, regression


def shrink(patch, channels, frames):
    limits = {"_MOST_CHANNELS": channels, "_MOST_ENTRIES": 0, "WORKING_CHANNELS": channels, "RECENT_FRAMES": frames}
    for name, value in limits.items():
        patch.setattr(working_set, name, value)


def sums_of_products(x, y, weights):
    if not len(x):
        return 0, 0
    centred = x - np.average(x, 0, weights)
    return centred.T * weights @ centred, y.T * weights @ centred


@given(
    bins=st.sampled_from([1, 2, 4]),
    gaps=st.sets(st.integers(0, 79), max_size=20),
    cuts=st.sets(st.integers(1, 59), min_size=2, max_size=6),
    forgetting=st.sampled_from([1, 0.9, 0.3]),
    changing=st.booleans(),
)
def test_they_are_the_recent_covariance_plus_the_working_sets_older_one(bins, gaps, cuts, forgetting, changing):
    X, Y = (np.delete(each, list(gaps), axis=0) for each in epochs(80, bins))
    random, weights = np.random.default_rng(0), np.zeros(len(X))
    relevance, remembered, old = (
        random.random(5),
        X.copy(),
        0,
    )  # `remembered` is X with what was forgotten made constant
    with pytest.MonkeyPatch.context() as patch:
        shrink(patch, channels=3, frames=25)
        moments = WorkingSetMoments(X.shape[1:], 2, float)
        for block in np.split(np.arange(len(X)), sorted(cuts)):
            moments.add(X[block].reshape(len(block), -1), Y[block], forgetting)
            weights *= forgetting
            weights[block] = 1
            before, relevance = set(moments.channels), random.random(5) if changing else relevance
            moments.narrow(relevance)
            for channel in set(moments.channels) - before:
                remembered[:old, ..., channel] = moments.x_mean.reshape(X.shape[1:])[-1, :, channel]
            old = block[-1] + 1 - len(moments.firsts)
    assert old > 0
    assert len(moments.frames) <= 25
    remembered[:old, ..., np.setdiff1d(range(5), moments.channels)] = 0
    x = remembered.reshape(len(X), -1)
    parts = [sums_of_products(x[part], Y[part], weights[part]) for part in (slice(old), slice(old, None))]
    xx, xy = (sum(each) for each in zip(*parts, strict=True))
    projectors, gain = [random.normal(size=(3, n)) for n in X.shape[1:]], np.tile(random.random(15), bins)
    w = outer(projectors) * gain
    np.testing.assert_allclose(moments.xy, xy, atol=1e-6)
    np.testing.assert_allclose(moments.product(projectors, gain), w @ xx * gain, atol=1e-6)
    np.testing.assert_allclose(moments.grams([projectors], gain)[0], w @ xx @ w.T, atol=1e-6)


def tuned(channels):
    weights = np.zeros((4, 3, 60))
    weights[-1, 1:, channels] = 1
    return weights


@pytest.mark.parametrize("seed", range(3))
def test_a_channel_that_begins_to_carry_signal_late_gets_in(monkeypatch, seed):
    shrink(monkeypatch, channels=8, frames=400)
    early, late = regression(tuned([20, 30]), 3000, seed=seed), regression(tuned([20, 30, 55]), 3000, seed=seed + 9)
    model = learner().fit(*early)
    assert {20, 30} <= set(model.moments_.channels)
    for start in range(0, 2000, 100):
        model.partial_fit(*(each[start : start + 100] for each in late))
    assert {20, 30, 55} <= set(model.moments_.channels)
    assert correlation(model, late[0][2000:], late[1][2000:]) > 0.64  # without that channel 0.58, and at best 0.71


def test_the_state_carries_on_exactly_and_the_papers_learner_keeps_every_moment(monkeypatch):
    shrink(monkeypatch, channels=8, frames=400)
    X, y = regression(tuned([20, 30]), 1200)
    first = learner(max_factors=5).fit(X[:800], y[:800])
    second = learner(max_factors=5).set_state({name: array.copy() for name, array in first.get_state().items()})
    for model in (first, second):
        model.partial_fit(X[800:1000], y[800:1000]).partial_fit(X[1000:], y[1000:])
    np.testing.assert_array_equal(first.coef_, second.coef_)
    assert learner(prior="none", max_factors=2).fit(X, y).moments_.lags.shape == (4, 180, 180)
