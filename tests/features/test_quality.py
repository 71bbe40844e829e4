import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bci_rt.features.quality import CLIPPED, FLAT, GOOD, INVALID, Inspector


@given(st.integers(1, 70), st.integers(16, 70))
def test_a_level_is_the_root_mean_square_of_the_changes(channels, count):
    samples = np.random.default_rng(0).normal(size=(count, channels)).astype(np.float32)
    inspector = Inspector(600, channels, 10)
    assert inspector.inspect(samples) == 0
    np.testing.assert_allclose(inspector.levels, np.sqrt(np.mean(np.diff(samples, axis=0) ** 2, axis=0)), rtol=1e-5)


def test_each_fault_gets_its_verdict_even_across_two_ticks():
    samples = np.random.default_rng(0).normal(size=(120, 8)).astype(np.float32)
    samples[48:72, 1] = samples[49:72, 2] = 0  # 24 equal samples are 40 ms
    samples[60:, 3] = samples[60:, 3].clip(-0.5, 0.5)
    samples[[60, 90, 119, 90], [4, 5, 6, 7]] = np.nan, -np.inf, 1e13, np.nan
    inspector = Inspector(600, 8, 10)
    inspector.watched[7] = False
    assert [inspector.inspect(tick) for tick in np.split(samples, 2)] == [0, 5]
    assert inspector.verdicts.tolist() == [GOOD, FLAT, GOOD, CLIPPED, INVALID, INVALID, INVALID, GOOD]
