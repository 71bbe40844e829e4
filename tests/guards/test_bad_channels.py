"""The detector's kernel, against a few lines of NumPy."""

import numpy as np

from bci_rt.guards.bad_channels import _explain, _Known, _trusting
from bci_rt.model.profile import log_features


def test_the_kernel_standardises_the_log_features_and_fits_the_patterns_to_the_trusted_channels():
    random = np.random.default_rng(0)
    frame, stats = random.lognormal(size=(3, 7)).astype("float32"), random.normal(size=(3, 7))
    frame[0, 0], stats[:, 2], stats[:, 3] = 0, -5, 5  # no amplitude, and gains beyond both ends of their range
    channels, trusted = np.array([0, 2, 3, 4, 6]), np.arange(7) > 0
    mean, noise = random.uniform(0.5, 2, (2, 4, 5)).astype("float32")
    patterns = random.normal(size=(2, 20)).astype("float32")
    known = _Known(channels, np.ones((4, 5), bool), mean, noise, patterns, 1.0)

    state = _trusting(known, np.array([0, 5]), np.zeros((4, 7), "float32"), np.zeros(7, bool), trusted.tobytes())
    standard, explained = _explain(state, frame, stats, trusted)

    expected = (log_features(frame, stats)[:, channels] - mean) / noise
    np.testing.assert_allclose(standard, expected, atol=1e-5)
    used = np.tile(trusted[channels], 4)
    seen = patterns[:, used]
    weights = np.linalg.solve(seen @ seen.T + np.eye(2), seen @ expected.ravel()[used])
    np.testing.assert_allclose(explained.ravel(), weights @ patterns, atol=1e-5)
