"""Synthetic ECoG with what makes a real recording hard to decode.

A few sources reach every electrode, and their power swings together: a beta rhythm grows and fades, and muscle
comes in bursts and in bouts of chewing. The constants are fitted to the first half of a monkey's epidural
recording; scripts/background.py compares them with the second.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import butter, sosfilt
from scipy.special import expit

from bci_rt.arrays import Array


class _Activity(NamedTuple):
    """One kind of activity, which several sources have."""

    band_hz: tuple[float, float]
    order: int  # of the band's edges
    size_uv: float  # RMS on a typical electrode, after the average reference
    common_uv: float  # RMS of its common mode
    decay: float  # the k-th source has k ** -decay of the power of the first
    swing: float  # SD of the log amplitude, which all its sources share
    swing_hz: float  # how fast that changes


_CORTEX = (
    _Activity(band_hz=(0, 1), order=1, size_uv=38, common_uv=500, decay=1.6, swing=0.35, swing_hz=0.25),
    _Activity(band_hz=(12, 26), order=2, size_uv=14, common_uv=14, decay=1.6, swing=0.4, swing_hz=0.25),
    _Activity(band_hz=(25, 45), order=1, size_uv=4, common_uv=4, decay=1.6, swing=0.4, swing_hz=0.25),
)
_MUSCLE = _Activity(band_hz=(20, 130), order=2, size_uv=2.4, common_uv=14, decay=2.6, swing=0.7, swing_hz=1)
_SOURCES = 16  # of each activity
_SIZE_SPREAD, _COMMON_MODE_SPREAD = 0.3, 0.03  # between electrodes: SD of the log size, and of the common mode's gain
_LINE_HZ, _LINE_UV = 50, 70
_SENSOR_DENSITY = 0.03  # µV² / Hz

_BOUT_HZ, _BOUT_THRESHOLD, _BOUT_EDGE = 0.12, 0.6, 0.1  # a bout lasts while a slow noise of SD 1 is over the threshold
_CHEW_HZ, _CHEW_GAIN, _CHEW_SHARPNESS = 3.1, 23, 3
_CHEW_SWING = 0.35  # chews vary too, by this share of the muscle's swing


class _Noise:
    """Independent Gaussian noises in a band, with an SD of about 1 at any rate."""

    def __init__(
        self, rate: float, band_hz: tuple[float, float], order: int, columns: int, random: np.random.Generator
    ) -> None:
        low, high = band_hz
        if low:
            self._filter = butter(order, band_hz, "bandpass", fs=rate, output="sos")
        else:
            self._filter = butter(order, high, "lowpass", fs=rate, output="sos")
        bandwidth = (high - low) / np.sinc(1 / (2 * order))  # of the ideal filter that passes as much power
        self._gain = np.sqrt(rate / 2 / bandwidth)
        self._state = np.zeros((len(self._filter), 2, columns))
        self._random = random

    def samples(self, count: int) -> Array:
        white = self._random.standard_normal((count, self._state.shape[-1]))
        noise, self._state = sosfilt(self._filter, white, axis=0, zi=self._state)
        return self._gain * noise


class _Sources:
    """The sources of one activity. `mixing` (sources, channels) is how many µV each puts on each electrode."""

    def __init__(
        self, activity: _Activity, rate: float, sizes: Array, common_mode_gain: Array, random: np.random.Generator
    ) -> None:
        sources = min(_SOURCES, len(sizes) // 2)
        powers = np.arange(1, sources + 1) ** -activity.decay
        patterns = random.normal(size=(sources, len(sizes))) * sizes
        patterns -= patterns.mean(axis=1, keepdims=True)
        patterns *= np.sqrt(powers)[:, None] / np.linalg.norm(patterns, axis=1, keepdims=True)
        patterns *= activity.size_uv / np.median(np.linalg.norm(patterns, axis=0))
        patterns[0] += activity.common_uv * common_mode_gain  # the strongest source is the common mode too
        self.mixing = patterns
        self.noise = _Noise(rate, activity.band_hz, activity.order, sources, random)
        self._swing = activity.swing
        self._swing_noise = _Noise(rate, (0, activity.swing_hz), 1, 1, random)

    def gain(self, count: int) -> Array:
        """Return the next values (count, 1) of the swing that all the sources share."""
        return np.exp(self._swing * self._swing_noise.samples(count))


def realistic_segments(rate: float, channels: int, count: int, random: np.random.Generator) -> Iterator[Array]:
    """Yield segments (count, channels) in µV that follow on from each other."""
    sizes = random.lognormal(0, _SIZE_SPREAD, channels)
    common_mode_gain = random.normal(1, _COMMON_MODE_SPREAD, channels)
    cortex = [_Sources(activity, rate, sizes, common_mode_gain, random) for activity in _CORTEX]
    muscle = _Sources(_MUSCLE, rate, sizes, common_mode_gain, random)
    mixing = np.vstack([*(sources.mixing for sources in cortex), muscle.mixing, _LINE_UV * common_mode_gain])
    bouts = _Noise(rate, (0, _BOUT_HZ), 2, 1, random)
    sensor_uv = np.sqrt(_SENSOR_DENSITY * rate / 2)
    for start in itertools.count(0, count):
        angle = 2 * np.pi * np.arange(start, start + count)[:, None] / rate
        in_bout = expit((bouts.samples(count) - _BOUT_THRESHOLD) / _BOUT_EDGE)
        chews = _CHEW_GAIN * in_bout * np.exp(_CHEW_SHARPNESS * (np.cos(_CHEW_HZ * angle) - 1))
        tension = muscle.gain(count)
        courses = [sources.gain(count) * sources.noise.samples(count) for sources in cortex]
        courses.append((tension + chews * tension**_CHEW_SWING) * muscle.noise.samples(count))
        courses.append(np.sin(_LINE_HZ * angle))
        yield np.hstack(courses) @ mixing + random.normal(0, sensor_uv, (count, channels))
