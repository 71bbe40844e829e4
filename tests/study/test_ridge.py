import tracemalloc

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from sklearn import linear_model
from sklearn.preprocessing import StandardScaler, scale

from bci_rt.study import ridge
from bci_rt.study.epochs import Epochs

BINS = 4


def noisy_epochs(ticks, channels, noise=3.0):
    """Smooth frames far from zero, with a constant channel and a gap, and two targets of unlike size."""
    random = np.random.default_rng(0)
    frames = gaussian_filter1d(random.normal(size=(ticks, 3, channels)), 1, axis=0)
    targets = frames[:, 0, :2] + frames[:, 2, 2:4] + noise * frames.std() * random.normal(size=(ticks, 2))
    frames = (100 + frames * random.uniform(0.1, 10, channels)).astype(np.float32)
    frames[..., -1] = 7.3
    ends = np.r_[BINS - 1 : ticks // 3, ticks // 3 + 20 : ticks]
    return Epochs(frames, ends, 5 + targets[ends] * [1, 50], BINS)


def unfolded(epochs):
    return epochs.arrays()[0].reshape(len(epochs), -1).astype(float)


@pytest.mark.parametrize(("ticks", "channels"), [(100, 20), (400, 5), (3000, 5)])
def test_it_predicts_as_scikit_learn_does_from_all_the_epochs(ticks, channels, monkeypatch):
    monkeypatch.setattr(ridge, "_VALUES_AT_ONCE", 10_000)
    monkeypatch.setattr(ridge, "_MOST_VALIDATED", 500)
    epochs = noisy_epochs(ticks + 50, channels, noise=1)
    train, test = epochs[:-50], epochs[-50:]
    ours, scaler = ridge.Ridge().fit(train), StandardScaler().fit(unfolded(train))
    theirs = linear_model.Ridge(ours.strength_).fit(scaler.transform(unfolded(train)), train.targets)
    expected = theirs.predict(scaler.transform(unfolded(test)))
    np.testing.assert_allclose(ours.predict(test.arrays()[0]), expected, atol=1e-3)
    assert not ours.coef_[..., -1].any()


@pytest.mark.parametrize("noise", [0.1, 1, 4])
def test_the_strength_has_the_least_error_on_contiguous_folds_that_share_no_frame(noise):
    epochs = noisy_epochs(300, 8, noise)
    x, y = StandardScaler().fit_transform(unfolded(epochs)), scale(epochs.targets)

    def error(strength):
        total = 0
        for held in np.array_split(np.arange(len(x)), 5):
            kept = np.abs(epochs.ends[:, None] - epochs.ends[held]).min(axis=1) >= BINS
            total += np.sum((linear_model.Ridge(strength).fit(x[kept], y[kept]).predict(x[held]) - y[held]) ** 2)
        return total

    assert ridge.Ridge().fit(epochs).strength_ == min(len(x) * ridge.STRENGTHS, key=error)


@pytest.mark.parametrize("count", [1, 3, 30])
def test_too_few_epochs_or_a_constant_target_give_the_mean(count):
    epochs = noisy_epochs(100, 5)[:count]
    if count == 30:
        epochs.targets[:] = 2
    predicted = ridge.Ridge().fit(epochs).predict(epochs.arrays()[0])
    assert np.allclose(predicted, epochs.targets.mean(axis=0), atol=0.01 * epochs.targets.std())


def test_a_long_calibration_needs_less_memory_than_its_epochs(monkeypatch):
    monkeypatch.setattr(ridge, "_MOST_VALIDATED", 200)
    monkeypatch.setattr(ridge, "_VALUES_AT_ONCE", 50_000)
    monkeypatch.setattr(ridge, "_MOST_PASSES", 5)  # each takes the same memory
    epochs = noisy_epochs(20_000, 40)
    tracemalloc.start()
    ridge.Ridge().fit(epochs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < epochs.arrays()[0].nbytes / 10
