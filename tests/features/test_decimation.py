from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from bci_rt.decoding.pipeline import Pipeline
from bci_rt.errors import BadInput
from bci_rt.features.decimation import DELAY, Decimator, low_pass
from bci_rt.features.morlet import overload
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.settings import FeatureSettings, Settings

LABELS = tuple("abcdef")


def untrained(rate, **features):
    return Model.untrained(Layout.of(LABELS, rate, FeatureSettings(**features)), {"hand": 3}, False)


def ticks(samples, rate, **features):
    return Pipeline(untrained(rate, **features), Settings()).push(samples, np.arange(len(samples)) / rate)


def frames(samples, rate, **features):
    return np.array([tick.observation.frame for tick in ticks(samples, rate, **features) if tick.observation])


@cache
def noise(rate, seconds=2):
    return np.random.default_rng(0).normal(0, 20, (int(rate * seconds), len(LABELS))).astype(np.float32)


@pytest.mark.parametrize("factor", [2, 3, 24, 30, 100])
def test_the_filter_is_flat_in_the_passband_and_stops_all_that_would_alias(factor):
    hertz, response = signal.freqz(low_pass(factor), worN=1 << 15, fs=1000 * factor)
    np.testing.assert_allclose(abs(response[hertz <= 250]), 1, atol=3e-4)
    assert 20 * np.log10(abs(response[hertz >= 500]).max()) < -75


@given(st.sampled_from([2, 7, 30]), st.lists(st.integers(0, 2000), max_size=8))
def test_in_any_chunks_it_gives_what_scipy_does(factor, cuts):
    samples, decimator = noise(1000), Decimator(factor, len(LABELS))
    taps = signal.firwin(2 * DELAY * factor + 1, 375, window=("kaiser", 7.8), fs=1000 * factor)
    pieces = [decimator.apply(piece, np.zeros(len(piece), bool))[0] for piece in np.split(samples, sorted(cuts))]
    expected = signal.lfilter(taps, 1, samples, axis=0)[factor - 1 :: factor]
    np.testing.assert_allclose(np.vstack(pieces), expected, atol=1e-4)


@pytest.mark.parametrize(("rate", "factor"), [(2048, 2), (4800, 4), (24414.0625, 24), (30000, 30), (32768, 32)])
def test_frames_are_those_of_1_khz_whatever_the_offset_and_the_tones_above_the_bands(rate, factor):
    def waves(rate):
        return 30 * np.sin(2 * np.pi * np.outer(np.arange(int(rate)) / rate, [20, 45, 70, 95, 120, 145]))

    folding_to_80_hz = 300 * np.sin(2 * np.pi * (rate / factor - 80) * np.arange(int(rate)) / rate)
    plain = {"reference": "none", "compression": "none"}
    fast = frames(waves(rate) + folding_to_80_hz[:, None] + 50_000, rate, **plain)
    assert untrained(rate).layout.features.decimation == factor
    np.testing.assert_allclose(fast[-3:], frames(waves(1000), 1000, **plain)[-3:], atol=0.3)


@pytest.mark.parametrize(
    ("verdict", "spoil"),
    [
        ("not a number", lambda x: np.where(np.arange(len(x)) == 7, np.inf, x)),
        ("flat", lambda x: 0 * x),
        ("clipped", lambda x: x.clip(-10, 10)),
        ("noisy", lambda x: 100 * x),
    ],
)
def test_the_guards_see_a_fault_in_its_own_tick_and_it_passes(verdict, spoil):
    samples, pipeline = noise(30000).copy(), Pipeline(untrained(30000), Settings())
    samples[21000:24000, :4] = np.apply_along_axis(spoil, 0, samples[21000:24000, :4])
    *_, before, during = pipeline.push(samples[:24000], np.zeros(24000))
    assert before.observation
    assert (during.observation, pipeline.held) == (None, f"bad signal ({verdict}: a, b, c, d)")
    after = pipeline.push(samples[24000:], np.zeros(36000))[-1]
    np.testing.assert_allclose(after.observation.frame, frames(noise(30000), 30000)[-1], rtol=0.02)


@pytest.mark.parametrize(("count", "held"), [(1, False), (300, False), (4000, True)])
def test_lost_samples_are_counted_exactly_and_only_a_long_gap_holds(count, held):
    samples, pipeline = noise(30000)[:36000] + 50_000, Pipeline(untrained(30000), Settings())
    samples[35000 - count : 35000] = np.nan
    last = pipeline.push(samples, np.zeros(len(samples)))[-1]
    assert pipeline.preprocessor.conditioner.lost == {"": count}
    assert pipeline.held.startswith("a gap") == held
    if not held:
        assert last.observation.frame.mean() == pytest.approx(frames(noise(30000), 30000).mean(), rel=0.1)


def test_the_factor_leaves_room_for_the_bands_and_one_that_does_not_is_refused():
    assert untrained(30000, bands_hz=(100, 1000)).layout.features.decimation == 4
    with pytest.raises(BadInput, match="leaves 500 Hz of 30000 Hz"):
        untrained(30000, decimation=60)


@pytest.mark.parametrize("model", [untrained(1999), untrained(30000, decimation=1)])
def test_a_model_that_does_not_decimate_stores_no_such_key_and_never_starts_to(model):
    assert "decimation" not in model.layout.model_dump_json()
    assert Model.from_bytes(model.to_bytes()).layout.features.factor == 1


def test_a_model_that_takes_over_brings_its_own_decimation_and_nothing_is_learned_beside_it():
    samples, session, own = noise(2048), Pipeline(untrained(2048), Settings()), untrained(2048, decimation=1)
    session.push(samples[:2048], np.zeros(2048))
    session.configure(own, adapting=True)
    assert not any(tick.observation for tick in session.push(samples[2048:], np.zeros(2048)))
    assert "another decimation" in session.held
    alone = Pipeline(own, Settings())
    alone.push(samples[2048:], np.zeros(2048))
    np.testing.assert_array_equal(
        session.preprocessor.conditioner.channel_stats, alone.preprocessor.conditioner.channel_stats
    )
    session.configure(own, adapting=False)
    session.push(samples, np.zeros(4096))
    assert session.held is None


def test_filters_that_are_too_slow_to_run_live_are_named():
    assert overload(untrained(30000).layout.features, 30000, 64) is None
    assert "64 channels at 30000 Hz" in overload(untrained(30000, decimation=1).layout.features, 30000, 64)
