"""Holding each frame against the calibration's profile, with no idea of what may be wrong."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import COMMON_MODE_GAIN, Baseline, middle
from bci_rt.jit import kernel
from bci_rt.model.profile import YOUNG, Profile

_SMOOTHING = 0.2  # per tick
_ODD, _ODD_AMONG_OTHERS = 1.3, 3  # a channel's surprise, and that over the median channel's: it must pass both
_ONE_ALONE = 0.5  # what a single entry counts for: the largest of many is larger by chance
_STRANGE = 0.8  # the median channel's surprise
_CLEARS = 0.7  # of each limit
_TINY = np.float32(1e-20)
_LARGEST_SHARE, _LARGEST_RESIDUAL = 5, 12  # deviations


class _Known(NamedTuple):
    """A profile, cut down to the channels that are computed. Entries run along the last two axes."""

    channels: Array
    counted: Array  # which entries have values
    mean: Array
    noise: Array
    patterns: Array  # (k, entries), in deviations of the noise
    lenience: float


class BadChannelDetector:
    """The patterns explain what the channels do together, the user's doing included. The rest is *surprise*.

    A channel's surprise is what stays unexplained for half a second, in deviations of its noise: in all its bands
    together, in one band, or in its pickup. The same patterns tell what a channel that is left out would have shown.
    """

    def __init__(self, bands: int, channels: int) -> None:
        self._lasting = np.zeros((bands + 1, channels), np.float32)
        self.odd = np.zeros(channels, bool)  # which channels are unlike their calibration
        self.odd_count, self.strange = 0, False  # and whether most are

    @classmethod
    def warm_up(cls) -> None:
        """Compile now what the first profile will need."""
        detector, ones, frame = cls(1, 1), np.ones((2, 1), np.float32), np.ones((1, 1), np.float32)
        profile = Profile(Baseline.of_levels(np.ones(1)), ones, ones[None], ones, np.ones(()), np.ones(1), np.ones(()))
        detector.expect(profile, frame > 0)
        detector.judge(frame, np.ones((3, 1)), np.ones(1, bool))
        detector.interpolated(frame, np.ones((3, 1)), np.ones(1, bool))

    def expect(self, profile: Profile, computed: Array) -> None:
        """`computed` (bands, channels) is where frames have values."""
        channels = np.flatnonzero(computed.any(axis=0) & profile.baseline.known)
        counted = np.vstack([computed, computed.any(axis=0) & profile.baseline.shares_a_signal])
        arrays = (counted, profile.mean, profile.noise, profile.patterns)
        counted, mean, noise, patterns = (array.take(channels, axis=-1) for array in arrays)
        patterns = (patterns / noise * counted).reshape(len(patterns), counted.size)
        self._known = _Known(channels, counted, mean, noise, patterns, 1 + YOUNG / float(profile.frames))
        self._unmixing = lru_cache(4)(partial(_unmixing, self._known))
        self.odd &= np.isin(np.arange(len(self.odd)), channels)

    def restart(self) -> None:
        self._lasting[:], self.odd[:], self.odd_count, self.strange = 0, False, 0, False

    def judge(self, frame: Array, channel_stats: Array, sound: Array) -> None:
        """Set `odd` and `strange`, going by the `sound` channels of one more tick."""
        trusted = sound & ~self.odd if self.odd_count else sound
        standard, explained = _explain(frame, channel_stats, self._known, trusted, self._unmixing(trusted.tobytes()))
        self.odd_count, usual = _judge(standard, explained, self._known, sound, self._lasting, self.odd)
        self.strange = usual > _STRANGE * self._known.lenience * (_CLEARS if self.strange else 1)

    def interpolated(self, frame: Array, channel_stats: Array, live: Array) -> Array:
        """Return a frame in which the channels that are not `live` have what the others suggest."""
        known, guess = self._known, np.zeros_like(frame)
        _, explained = _explain(frame, channel_stats, known, live, self._unmixing(live.tobytes()))
        expected = np.exp(known.mean + known.noise * explained + known.noise**2 / 2) * known.counted
        guess[:, known.channels] = expected[:-1]
        return np.where(live, frame, guess)


def _unmixing(known: _Known, trusted: bytes) -> Array:
    """Return what turns overlaps with the patterns into their likeliest shares, for a mask of channels."""
    seen = known.patterns * np.tile(np.frombuffer(trusted, bool)[known.channels], len(known.mean))
    return np.linalg.inv(seen @ seen.T + np.eye(len(seen)))


@kernel
def _explain(frame: Array, channel_stats: Array, known: _Known, trusted: Array, unmixing: Array) -> tuple[Array, Array]:
    """Return a tick's `looks` in deviations of their noise, and the mix of patterns that fits the trusted ones."""
    rows, columns = known.mean.shape
    standard, seen = np.empty((rows, columns), np.float32), np.empty(rows * columns, np.float32)
    for row in range(rows):
        for column in range(columns):
            c = known.channels[column]
            look = (
                np.log(frame[row, c] + _TINY) if row < rows - 1 else min(3, max(-1, channel_stats[COMMON_MODE_GAIN, c]))
            )
            standard[row, column] = (look - known.mean[row, column]) / known.noise[row, column]
            seen[row * columns + column] = standard[row, column] if trusted[c] else 0
    overlaps, explained = np.empty(len(unmixing)), np.zeros(rows * columns, np.float32)
    for k in range(len(unmixing)):
        pattern, total = known.patterns[k], np.float32(0)
        for i in range(len(seen)):
            total += pattern[i] * seen[i]
        overlaps[k] = total
    for k in range(len(unmixing)):
        pattern, share = known.patterns[k], 0.0
        for other in range(len(unmixing)):
            share += unmixing[k, other] * overlaps[other]
        held = np.float32(min(_LARGEST_SHARE, max(-_LARGEST_SHARE, share)))
        for i in range(len(seen)):
            explained[i] += held * pattern[i]
    return standard, explained.reshape(rows, columns)


@kernel
def _judge(
    standard: Array, explained: Array, known: _Known, sound: Array, lasting: Array, odd: Array
) -> tuple[int, float]:
    """Smooth one more residual into `lasting`, and set `odd`. Return how many are, and the median surprise."""
    rows, columns = standard.shape
    surprise, judged, count = np.empty(columns), np.empty(columns, np.bool_), 0
    for column in range(columns):
        c, squares, bands, largest = known.channels[column], 0.0, 0, 0.0
        for row in range(rows):
            residual = standard[row, column] - explained[row, column] if sound[c] and known.counted[row, column] else 0
            residual = min(_LARGEST_RESIDUAL, max(-_LARGEST_RESIDUAL, residual))
            lasting[row, c] += _SMOOTHING * (residual - lasting[row, c])
            largest = max(largest, abs(lasting[row, c]))
            if row < rows - 1 and known.counted[row, column]:
                squares, bands = squares + lasting[row, c] ** 2, bands + 1
        surprise[column], judged[column] = max(_ONE_ALONE * largest, math.sqrt(squares / bands)), sound[c]
    usual = middle(surprise, judged)
    limit = max(_ODD * known.lenience, _ODD_AMONG_OTHERS * usual)
    for column in range(columns):
        c = known.channels[column]
        odd[c] = surprise[column] > (_CLEARS * limit if odd[c] else limit)
        count += odd[c]
    return count, usual
