"""Synthetic ECoG with what makes a real recording hard to decode.

A few sources reach every electrode, and their power swings together: a beta rhythm waxes and wanes, and muscle
comes in bursts and in bouts of chewing. The constants are fitted to the first half of a monkey's epidural
recording; scripts/background.py holds them against the second.
"""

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


_WAVES = _Activity(band_hz=(0, 1), order=1, size_uv=36, common_uv=500, decay=1.4)
_RHYTHM = _Activity(band_hz=(12, 22), order=1, size_uv=14, common_uv=14, decay=1.4)
_MUSCLE = _Activity(band_hz=(25, 150), order=2, size_uv=2.5, common_uv=25, decay=2.3)
_SOURCES = 16  # of each activity
_SIZE_SPREAD, _PICKUP_SPREAD = 0.2, 0.04  # between electrodes: SD of the log size, and of the common mode's gain
_LINE_HZ, _LINE_UV = 50, 70
_SENSOR_DENSITY = 0.03  # µV² / Hz

_RHYTHM_SWING, _RHYTHM_SWING_HZ = 0.5, 0.25  # SD of the log amplitude, and how fast it changes
_MUSCLE_SWING, _MUSCLE_SWING_HZ = 0.8, 1.0
_BOUT_HZ, _BOUT_THRESHOLD, _BOUT_EDGE = 0.12, 0.6, 0.1  # a bout lasts while a slow noise of SD 1 is over the threshold
_CHEW_HZ, _CHEW_GAIN, _CHEW_SHARPNESS = 3.1, 22, 2.5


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
        self._columns, self._random = columns, random

    def samples(self, count: int) -> Array:
        white = self._random.standard_normal((count, self._columns))
        noise, self._state = sosfilt(self._filter, white, axis=0, zi=self._state)
        return self._gain * noise


def _mixing(activity: _Activity, sources: int, sizes: Array, pickup: Array, random: np.random.Generator) -> Array:
    """Return the µV that each source puts on each electrode (sources + 1, channels). The last is the common mode."""
    powers = np.arange(1, sources + 1) ** -activity.decay
    patterns = random.normal(size=(sources, len(sizes))) * sizes
    patterns -= patterns.mean(axis=1, keepdims=True)
    patterns *= np.sqrt(powers)[:, None] / np.linalg.norm(patterns, axis=1, keepdims=True)
    patterns *= activity.size_uv / np.median(np.linalg.norm(patterns, axis=0))
    return np.vstack([patterns, activity.common_uv * pickup])


def realistic_segments(rate: float, channels: int, count: int, random: np.random.Generator) -> Iterator[Array]:
    """Yield segments (count, channels) in µV that follow on from each other."""
    sources = min(_SOURCES, channels)
    sizes, pickup = random.lognormal(0, _SIZE_SPREAD, channels), random.normal(1, _PICKUP_SPREAD, channels)
    activities = (_WAVES, _RHYTHM, _MUSCLE)
    mixing = np.vstack([*(_mixing(each, sources, sizes, pickup, random) for each in activities), _LINE_UV * pickup])
    waves, rhythm, muscle = (_Noise(rate, each.band_hz, each.order, sources + 1, random) for each in activities)
    rhythm_swing = _Noise(rate, (0, _RHYTHM_SWING_HZ), 1, 1, random)
    muscle_swing = _Noise(rate, (0, _MUSCLE_SWING_HZ), 1, 1, random)
    bouts = _Noise(rate, (0, _BOUT_HZ), 2, 1, random)
    sensor_uv = np.sqrt(_SENSOR_DENSITY * rate / 2)
    for start in range(0, 1 << 62, count):
        angle = 2 * np.pi * np.arange(start, start + count)[:, None] / rate
        in_bout = expit((bouts.samples(count) - _BOUT_THRESHOLD) / _BOUT_EDGE)
        chewing = _CHEW_GAIN * in_bout * np.exp(_CHEW_SHARPNESS * (np.cos(_CHEW_HZ * angle) - 1))
        muscle_gain = np.exp(_MUSCLE_SWING * muscle_swing.samples(count)) + chewing
        rhythm_gain = np.exp(_RHYTHM_SWING * rhythm_swing.samples(count))
        courses = [
            waves.samples(count),
            rhythm_gain * rhythm.samples(count),
            muscle_gain * muscle.samples(count),
            np.sin(_LINE_HZ * angle),
        ]
        yield np.hstack(courses) @ mixing + random.normal(0, sensor_uv, (count, channels))
