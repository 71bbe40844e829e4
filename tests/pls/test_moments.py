import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from bci_rt import REWNPLS
from bci_rt.pls.lagged import MAX_EDGES, LaggedMoments
from bci_rt.pls.moments import DenseMoments
from tests.reference import Reference


def epochs(count, bins, frame=(3, 5), seed=0):
    random = np.random.default_rng(seed)
    frames = 100 + random.normal(size=(count + bins - 1, *frame)) + np.linspace(0, 3, count + bins - 1)[:, None, None]
    X = np.moveaxis(sliding_window_view(frames, bins, axis=0), -1, 1)
    return X, X[:, -1, 0, :2] + X[:, 0, 1, 1:3] + random.normal(size=(count, 2))


@pytest.mark.parametrize("form", [DenseMoments, LaggedMoments])
@given(
    bins=st.sampled_from([1, 2, 4, 20]),
    gaps=st.sets(st.integers(0, 59), max_size=25),
    cuts=st.sets(st.integers(1, 34), max_size=5),
    forgetting=st.sampled_from([1, 0.9, 0.3]),
)
def test_both_forms_equal_the_weighted_covariance(form, bins, gaps, cuts, forgetting):
    X, Y = (np.delete(each, list(gaps), axis=0) for each in epochs(60, bins))
    x, moments, weights = X.reshape(len(X), -1), form(X.shape[1:], 2, float), np.zeros(len(X))
    for block in np.split(np.arange(len(X)), sorted(cuts)):
        moments.add(x[block], Y[block], forgetting)
        weights *= forgetting
        weights[block] = 1
    centred = x - np.average(x, 0, weights)
    random = np.random.default_rng(0)
    projectors, gain = [random.normal(size=(3, n)) for n in X.shape[1:]], np.tile(random.random(15), bins)
    w = np.einsum("ki,kj,kl->kijl", *projectors).reshape(3, -1)
    expected = (w * gain) @ (centred.T * weights) @ centred * gain
    np.testing.assert_allclose(moments.product(projectors, gain), expected, atol=1e-7)
    np.testing.assert_allclose(moments.xy, (Y.T * weights) @ centred, atol=1e-7)


@pytest.mark.parametrize("forgetting", [1, 0.9])
def test_a_sliding_model_equals_the_reference_with_pooled_deviations(forgetting):
    X, Y = (np.delete(each, np.r_[50:53, 199:230, 300], axis=0) for each in epochs(500, 4))
    model, plain = REWNPLS(5, forgetting, sliding=True, tol=1e-10), Reference(5, forgetting, pooled=True)
    for start in range(0, len(X), 100):
        model.partial_fit(X[start : start + 100], Y[start : start + 100])
        plain.partial_fit(X[start : start + 100], Y[start : start + 100])
    np.testing.assert_allclose(model.predict(X, 5), plain.predict(X, 5), atol=1e-6)


def test_past_the_bound_on_edges_the_state_stops_growing_and_the_model_stays_close():
    X, Y = (each[np.arange(20_000) % 50 < 40] for each in epochs(20_000, 4))
    model, plain = REWNPLS(5, sliding=True).partial_fit(X, Y), Reference(5, pooled=True).partial_fit(X, Y)
    assert len(model.moments_.edges) == MAX_EDGES
    assert np.std(model.predict(X, 5) - plain.predict(X, 5)) < 0.03 * plain.predict(X, 5).std()
