"""The kernels, against a few lines of NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bci_rt.features.baseline import COMMON_MODE_GAIN, OWN_LEVEL, Baseline, upper_median
from bci_rt.features.conditioning import Conditioner
from bci_rt.features.gaps import Bridge
from bci_rt.settings import FeatureSettings


@given(st.lists(st.tuples(st.integers(-5, 5) | st.floats(-1e9, 1e9), st.booleans()), min_size=1, max_size=40))
def test_the_upper_median_is_that_of_a_sort(pairs):
    values, among = np.array(pairs).T
    chosen = np.sort(values[among > 0])
    assert upper_median(values.astype(float), among > 0) == (chosen[len(chosen) // 2] if len(chosen) else 0)


def test_the_channel_stats_are_a_regression_on_the_other_channels():
    random = np.random.default_rng(0)
    samples = (random.normal(size=(60, 8)) + np.outer(random.normal(size=60), np.linspace(2, 4, 8))).astype("float32")
    conditioner = Conditioner(FeatureSettings(reference="average"), 600, 8, 10)
    conditioner.expect(Baseline.of_levels(np.zeros(8)))
    conditioner.condition(samples, np.zeros(8, bool))
    changes = np.diff(samples.astype(float), axis=0)
    for channel in range(8):
        others = np.delete(changes, channel, axis=1).mean(axis=1, keepdims=True)
        (slope,), (residual,), *_ = np.linalg.lstsq(others, changes[:, channel])
        np.testing.assert_allclose(
            conditioner.channel_stats[[COMMON_MODE_GAIN, OWN_LEVEL], channel], [slope, np.log(residual / 60) / 2]
        )


def test_hum_carries_on_in_phase_across_a_gap_whatever_the_offset_does():
    hum = np.sin(2 * np.pi * np.outer(np.arange(300) / 1000, [50, 60])).astype("float32")
    samples, bridge = hum + 100 * (np.arange(300) >= 210)[:, None].astype("float32"), Bridge(1000, 2)
    samples[190:210] = np.nan
    changes = np.vstack([bridge.cross(tick, bridge.find_lost(tick, np.ones(2, bool))) for tick in np.split(samples, 3)])
    np.testing.assert_allclose(changes.cumsum(axis=0), hum, atol=1e-4)
    assert (bridge.lost, bridge.fault) == (20, None)
