"""Each stream of a signal has its own reference, gains and losses."""

from functools import cache

import numpy as np
import pytest

from bci_rt.learning.learner import Learner
from bci_rt.model.layout import Layout
from bci_rt.model.model import Model
from bci_rt.settings import FeatureSettings, load_settings
from tests.signals import LABELS, QUICK, RATE, accuracy, armed, play, teach, tuned, untrained

SETTINGS = load_settings(None, QUICK)
CHANNELS = (*LABELS, *(f"R{number}" for number in range(16)))
STREAMS = ("left",) * 8 + ("right",) * 16


def two_implants(seconds, seed):
    """The left one is tuned. Each has a common mode of its own, which is far larger than the signal."""
    left, target = tuned(seconds, seed)
    random = np.random.default_rng(seed + 100)
    parts = left, 20 * random.normal(size=(len(left), 16))
    return np.hstack([part + 200 * random.normal(size=(len(left), 1)) for part in parts]), target


def blank():
    return Model.untrained(Layout.of(CHANNELS, RATE, SETTINGS.features, streams=STREAMS), {"hand": 3}, False)


@cache
def calibrated():
    model = teach(Learner(blank(), SETTINGS.model), play(armed(blank(), SETTINGS), *two_implants(40, 0)))
    return Model.from_bytes(model.to_bytes())


def test_a_streams_frames_are_those_that_it_has_alone():
    samples, _ = two_implants(3, 0)
    samples[500:520, 8:] = samples[700:720, :8] = np.nan
    both = play(armed(blank(), SETTINGS), samples)[-10:]
    alone = play(armed(untrained(SETTINGS), SETTINGS), samples[:, :8])[-10:]
    for ours, its in zip(both, alone, strict=True):
        np.testing.assert_allclose(ours.observation.frame[:, :8], its.observation.frame, rtol=1e-5)
        np.testing.assert_array_equal(ours.observation.channel_stats[:, :8], its.observation.channel_stats)


def test_a_new_gain_of_one_stream_is_corrected():
    samples, target = two_implants(30, 1)
    before = accuracy(play(armed(calibrated(), SETTINGS, False), samples), target)
    samples[:, :8] *= 0.5
    ticks = play(armed(calibrated(), SETTINGS, False), samples)
    assert all(tick.command.status == "active" for tick in ticks[100:])
    assert accuracy(ticks[100:], target[10 * RATE :]) > before - 0.03 > 0.7


def test_hum_on_the_smaller_stream_holds_until_it_ends():
    samples, _ = two_implants(30, 1)
    hum = np.outer(np.sin(2 * np.pi * 80 * np.arange(5 * RATE) / RATE), 60 * (-1) ** np.arange(8))
    samples[5 * RATE : 10 * RATE, :8] += hum
    commands = [tick.command for tick in play(armed(calibrated(), SETTINGS, False), samples)]
    assert all("unlike the calibration's" in command.reason for command in commands[60:100])
    assert all(command.status == "active" for command in commands[200:])


def test_a_gap_in_one_stream_names_it():
    samples, _ = two_implants(3, 0)
    samples[-80:, 8:] = np.nan
    assert play(armed(blank(), SETTINGS), samples)[-1].command.reason.endswith("in the stream right")


def test_a_layout_keeps_each_stream_together_and_one_stream_leaves_no_trace():
    assert blank().layout.groups == {"left": slice(0, 8), "right": slice(8, 24)}
    assert "streams" not in untrained(SETTINGS).layout.model_dump()
    for streams in ("aba", "ab"):
        with pytest.raises(ValueError, match="stream"):
            Layout.of(("A", "B", "C"), RATE, FeatureSettings(), streams=tuple(streams))
