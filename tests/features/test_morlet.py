import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bci_rt.features.baseline import Baseline
from bci_rt.features.conditioning import Conditioner
from bci_rt.features.morlet import FilterBank
from bci_rt.features.ticks import Ticker
from bci_rt.settings import FeatureSettings


def frames(signal, rate, cuts=(), **options):
    settings = FeatureSettings(**options)
    bank, ticker = FilterBank(settings, rate, signal.shape[1]), Ticker(rate, settings.step_ms)
    conditioner = Conditioner(settings.resolved(rate, signal.shape[1]), rate, signal.shape[1], 10)
    conditioner.expect(Baseline.of_levels(np.zeros(signal.shape[1])))
    chunks, nobody = np.split(signal.astype(np.float32), sorted(cuts)), np.zeros(signal.shape[1], bool)
    made = [bank.frame(conditioner.condition(tick, nobody)) for chunk in chunks for _, tick in ticker.cut(chunk)]
    settling = bank.settling_ticks(conditioner.memory)
    return np.array(made)[settling:], settling


def convolved(signal, rate, frequency):
    sigma = 5 / (2 * np.pi * frequency)
    time = np.arange(-int(3 * sigma * rate), int(3 * sigma * rate) + 1) / rate
    envelope, carrier = np.exp(-(time**2) / (2 * sigma**2)), np.exp(2j * np.pi * frequency * time)
    taps = envelope * (carrier - (envelope * carrier).sum() / envelope.sum())
    taps /= abs((taps / carrier).sum()) / 2
    return np.transpose([abs(np.convolve(channel, taps)[: len(signal)]) for channel in signal.T])


@pytest.mark.parametrize(("rate", "channels"), [(586, 64), (1000, 3), (160, 1), (585.9375, 5)])
@pytest.mark.parametrize("papers", [False, True])
def test_frames_equal_a_direct_convolution(rate, channels, papers):
    signal = (5000 + 30 * np.random.default_rng(0).normal(size=(int(2 * rate), channels))).astype(np.float32)
    made, skipped = frames(signal, rate, **({"reference": "none", "compression": "none"} if papers else {}))
    signal = signal.astype(float)
    referenced = signal if papers or channels < 3 else signal - signal.mean(axis=1, keepdims=True)
    amplitudes = np.stack([convolved(referenced, rate, f) for f in range(10, 151, 10) if f <= 0.45 * rate], 1)
    ends = [math.floor(k * Fraction(str(rate)) / 10) for k in range(skipped, skipped + len(made) + 1)]
    expected = np.array([part.mean(axis=0) for part in np.split(amplitudes, ends)[1:-1]])
    assert len(made) >= 14
    np.testing.assert_allclose(made, expected if papers else np.sqrt(expected), rtol=1e-4)


@given(st.lists(st.integers(0, 800), max_size=30), st.sampled_from([None, 50]))
def test_chunking_changes_nothing(cuts, notch_hz):
    signal = np.random.default_rng(0).normal(size=(800, 4))
    whole, cut = (frames(signal, 586, each, notch_hz=notch_hz)[0] for each in ((), cuts))
    assert len(whole)
    np.testing.assert_array_equal(cut, whole)


def test_a_sine_has_gain_one_and_the_notch_removes_the_line():
    sines = 7 * np.sin(2 * np.pi * np.outer(np.arange(2000) / 586, [50, 100, 130]))
    options = {"reference": "none", "compression": "none", "bands_hz": (50, 100, 130)}
    np.testing.assert_allclose(frames(sines, 586, **options)[0][-1].diagonal(), 7, rtol=1e-3)
    np.testing.assert_allclose(frames(sines, 586, notch_hz=50, **options)[0][-1].diagonal(), [0, 0, 7], atol=0.15)


def test_ticks_do_not_drift_in_an_hour():
    ends = Ticker(586, 100).ends(586 * 3600)
    assert len(ends) == 36_000
    assert ends[-1] == 586 * 3600
    assert set(np.diff(ends)) == {58, 59}


def test_dropping_channels_and_bands_changes_none_of_the_others():
    whole, sparse = (FilterBank(FeatureSettings(), 600, 37) for _ in range(2))
    random, wanted = np.random.default_rng(0), np.ones((15, 37), bool)
    for signal in random.normal(size=(8, 60, 37)):
        np.testing.assert_array_equal(sparse.frame(signal), whole.frame(signal) * wanted)
        wanted = wanted & np.outer(random.random(15) < 0.9, random.random(37) < 0.85)
        assert sparse.select(wanted)
