"""Pre-emphasis, against SciPy's filter and by what it is for."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from bci_rt.pls.emphasis import Emphasis
from bci_rt.pls.lagged import runs
from bci_rt.pls.tuner import Tuner
from tests.pls.test_prior import FADING, correlation, epochs, learner, regression

BINS = 4


def shelf(rows):
    """A running mean over two ticks, which starts at the first row."""
    rows = rows - rows[0]
    return 1.6 * rows - 0.6 * lfilter([0.5], [1, -0.5], rows, axis=0)


def emphasised(X, Y, cuts=()):
    emphasis = Emphasis(X.shape[1:])
    blocks = [
        emphasis.apply(x.reshape(len(x), -1), y) for x, y in zip(np.split(X, cuts), np.split(Y, cuts), strict=True)
    ]
    x, y = map(np.concatenate, zip(*blocks, strict=True))
    return x.reshape(X.shape), y


@given(gap=st.integers(1, 29), cuts=st.sets(st.integers(1, 29), max_size=5))
def test_each_run_is_filtered_from_its_first_epoch_however_the_blocks_are_cut(gap, cuts):
    random = np.random.default_rng(0)
    X, Y = (
        np.delete(each, gap, axis=0)
        for each in (epochs(random.normal(size=(34, 3)), BINS), random.normal(size=(31, 2)))
    )
    x, y = emphasised(X, Y, sorted(cuts))
    assert [len(run) for run in runs(x)] == [gap, 30 - gap]
    for run in (slice(0, gap), slice(gap, None)):
        np.testing.assert_array_equal(x[run][0], X[run][0])
        np.testing.assert_allclose(x[run, -1], X[run][0, -1] + shelf(X[run, -1]), atol=1e-12)
        np.testing.assert_allclose(y[run], Y[run][0] + shelf(Y[run]), atol=1e-12)


def test_a_linear_map_stays_the_same():
    random = np.random.default_rng(0)
    X, weights = epochs(5 + random.normal(size=(100, 3)), BINS), random.normal(size=(BINS, 3, 2))
    x, y = emphasised(X, np.tensordot(X, weights) + 7)
    np.testing.assert_allclose(np.tensordot(x, weights)[40:] + 7, y[40:], atol=1e-9)


def test_slow_noise_misleads_a_first_minute_less(monkeypatch):
    def score(seed):
        random = np.random.default_rng(seed)
        target = lfilter([0.6], [1, -0.8], random.normal(size=3009))
        frames = lfilter([0.2], [1, -0.98], random.normal(size=(3009, 3, 24)), axis=0)
        frames += 0.3 * random.normal(size=frames.shape)
        frames[:, :, :3] += 0.2 * target[:, None, None]
        X, y = epochs(frames), target[9:]
        return correlation(learner().fit(X[:300], y[:300]), X[1000:], y[1000:])

    with_it = np.mean([score(seed) for seed in range(4)])
    monkeypatch.setattr(Tuner, "EMPHASISES", False)
    assert with_it > np.mean([score(seed) for seed in range(4)]) + 0.01


def test_a_state_without_the_filter_goes_on():
    X, y = regression(FADING, n=900)
    state = learner().fit(X[:300], y[:300]).get_state()
    model = learner().set_state({key: array for key, array in state.items() if "emphasis" not in key})
    assert correlation(model.partial_fit(X[300:400], y[300:400]), X[400:], y[400:]) > 0.5
