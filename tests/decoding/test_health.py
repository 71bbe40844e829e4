import numpy as np
import pytest
from scipy.signal import lfilter

from bci_rt.decoding.health import HealthMonitor


def test_the_kernel_keeps_the_mean_offset_and_the_power_of_the_bursts_since_the_last_movement():
    residuals = np.random.default_rng(0).normal(0.3, 2, size=(100, 3, 5)).astype(np.float32)
    monitor = HealthMonitor(0.1, 3, 5)
    for tick, each in enumerate(residuals):
        monitor.follow(each, unengaged=tick != 40)
    bursts = np.concatenate(
        [lfilter([1 / 15], [1, -14 / 15], part, axis=0) for part in (residuals[:40], residuals[41:])]
    )
    assert monitor._offsets == pytest.approx(residuals.mean(axis=0), abs=1e-5)
    assert monitor._activity == pytest.approx(np.minimum((bursts**2).mean(axis=1), 0.64).mean(axis=0), abs=1e-5)
