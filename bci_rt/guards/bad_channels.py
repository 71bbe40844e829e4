"""Finding bad channels by comparing each frame with the calibration's profile, whatever kind of fault they have."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import COMMON_MODE_GAIN, Baseline, upper_median
from bci_rt.features.guard_rules import CURRENT_RULES, GuardRules
from bci_rt.jit import Pinned, kernel, pin
from bci_rt.model.profile import FEW_FRAMES, GAIN_RANGE, TINY, Profile

_SMOOTHING = 0.2  # per tick
_OUTLIER, _OUTLIER_TIMES_MEDIAN = 1.3, 3  # a channel is an outlier if its score is over both limits
_SINGLE_ENTRY = 0.5  # the weight of a channel's largest residual: the largest of many is large by chance
_SHIFTED = 0.8  # the whole signal has shifted if the median score is over this
_LASTING_SMOOTHING = 0.03  # per tick, of the median score
_LASTING = 0.8  # a shift is lasting if the smoothed median score is over this share of its limit
_HYSTERESIS = 0.7  # a flag is cleared below this share of its limit
_FEWEST_FOR_MEDIAN = 5  # a stream with fewer computed channels is judged by the median of all streams
_LARGEST_SHARE, _LARGEST_RESIDUAL = 5, 12  # deviations


class _Known(NamedTuple):
    """A profile, cut down to the channels that are computed. Entries run along the last two axes."""

    channels: Array
    counted: Array  # which entries have values
    mean: Array
    noise: Array
    patterns: Array  # (k, entries), in deviations of the noise
    tolerance: float  # multiplies the limits; it is larger after a short calibration


class _State(NamedTuple):
    known: _Known
    edges: Array  # of the streams, among the computed channels
    unmixing: Array  # for the channels that are trusted
    residuals: Array
    outliers: Array


class BadChannelDetector:
    """The profile's patterns explain what the channels do together, which includes the user's activity.

    A channel's *score* is its residual over half a second, in deviations of its noise: in all its bands together, in
    one band, or in its common-mode gain. The same patterns also interpolate a channel that is left out.
    """

    def __init__(self, bands: int, groups: Sequence[slice], rules: GuardRules = CURRENT_RULES) -> None:
        """`groups` are the channels of each stream. One stream can shift while the others stay as they were."""
        self._rules, self._stream_edges = rules, [0, *(group.stop for group in groups)]
        channels = groups[-1].stop
        self.residuals = np.zeros((bands + 1, channels), np.float32)  # smoothed
        self.outliers = np.zeros(channels, bool)  # the channels that are unlike their calibration
        self.restart()

    @classmethod
    def warm_up(cls) -> None:
        """Compile now what the first profile will need."""
        detector, ones, frame = cls(1, [slice(0, 1)]), np.ones((2, 1), np.float32), np.ones((1, 1), np.float32)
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
        self._known = _Known(channels, counted, mean, noise, patterns, 1 + FEW_FRAMES / float(profile.frames))
        edges = np.searchsorted(channels, self._stream_edges)
        sizes = np.diff(edges)
        self._fewest = min(sizes[sizes >= _FEWEST_FOR_MEDIAN].tolist(), default=max(1, len(channels)))
        self._trusting = lru_cache(4)(partial(_trusting, self._known, edges, self.residuals, self.outliers))
        self.outliers &= np.isin(np.arange(len(self.outliers)), channels)

    def restart(self) -> None:
        self.residuals[:] = 0
        self.outliers[:] = False
        self.outlier_count = 0
        self._lasting_median = 0.0
        self.shifted = False  # whether most channels are unlike their calibration

    def judge(self, frame: Array, channel_stats: Array, clean: Array) -> None:
        """Update `outliers` and `shifted` from the `clean` channels of one more tick."""
        trusted = clean & ~self.outliers if self.outlier_count else clean
        self.outlier_count, median = _judge(self._trusting(trusted.tobytes()), frame, channel_stats, trusted, clean)
        self._lasting_median += _LASTING_SMOOTHING * (median - self._lasting_median)
        self.shifted = self._has_shifted(median)

    def _has_shifted(self, median: float) -> bool:
        """The median score of a few channels often passes the limit by chance, so it must pass it far or for long."""
        limit = _SHIFTED * self._known.tolerance
        if self.shifted:
            return median > _HYSTERESIS * limit
        by_chance = self._rules.chance_score * self._known.tolerance / math.sqrt(self._fewest)
        return median > limit and (median > by_chance or self._lasting_median > _LASTING * limit)

    def interpolated(self, frame: Array, channel_stats: Array, live: Array) -> Array:
        """Return a frame in which the channels that are not `live` are interpolated from the others."""
        known, guess = self._known, np.zeros_like(frame)
        _, explained = _explain(self._trusting(live.tobytes()), frame, channel_stats, live)
        expected = np.exp(known.mean + known.noise * explained + known.noise**2 / 2) * known.counted
        guess[:, known.channels] = expected[:-1]
        return np.where(live, frame, guess)


def widened(wanted: Array, fewest: int) -> Array:
    """Add evenly spread channels to a mask (bands x channels), in the bands that it has, until it has `fewest`."""
    used = wanted.any(axis=0)
    unused = np.flatnonzero(~used)
    missing = min(len(unused), max(0, fewest - int(used.sum())))
    added = unused[np.linspace(0, len(unused), missing, endpoint=False, dtype=int)]
    return wanted | np.outer(wanted.any(axis=1), np.isin(np.arange(wanted.shape[1]), added))


def _trusting(known: _Known, edges: Array, residuals: Array, outliers: Array, trusted: bytes) -> Pinned[_State]:
    """Work out the matrix that turns dot products with the patterns into their likeliest weights, on these channels."""
    seen = known.patterns * np.tile(np.frombuffer(trusted, bool)[known.channels], len(known.mean))
    unmixing = np.linalg.inv(seen @ seen.T + np.eye(len(seen)))
    return pin(_State(known, edges, unmixing, residuals, outliers))


@kernel
def _explain(state: Pinned[_State], frame: Array, channel_stats: Array, trusted: Array) -> tuple[Array, Array]:
    """Return a tick's standardised `log_features`, and the mix of patterns that best fits its trusted channels."""
    known, unmixing = state.value.known, state.value.unmixing
    rows, columns = known.mean.shape
    standard, seen = np.empty((rows, columns), np.float32), np.empty(rows * columns, np.float32)
    for row in range(rows):
        for column in range(columns):
            c = known.channels[column]
            if row < rows - 1:
                feature = np.log(frame[row, c] + np.float32(TINY))
            else:
                feature = min(GAIN_RANGE[1], max(GAIN_RANGE[0], channel_stats[COMMON_MODE_GAIN, c]))
            standard[row, column] = (feature - known.mean[row, column]) / known.noise[row, column]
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
        clipped = np.float32(min(_LARGEST_SHARE, max(-_LARGEST_SHARE, share)))
        for i in range(len(seen)):
            explained[i] += clipped * pattern[i]
    return standard, explained.reshape(rows, columns)


@kernel
def _judge(
    state: Pinned[_State], frame: Array, channel_stats: Array, trusted: Array, clean: Array
) -> tuple[int, float]:
    """Smooth in one more residual, and set the outliers. Return their count and the worst median score."""
    known, edges, _, smoothed, outliers = state.value
    standard, explained = _explain(state, frame, channel_stats, trusted)
    rows, columns = standard.shape
    scores, judged, count = np.empty(columns), np.empty(columns, np.bool_), 0
    for column in range(columns):
        c, squares, bands, largest = known.channels[column], 0.0, 0, 0.0
        for row in range(rows):
            residual = standard[row, column] - explained[row, column] if clean[c] and known.counted[row, column] else 0
            residual = min(_LARGEST_RESIDUAL, max(-_LARGEST_RESIDUAL, residual))
            smoothed[row, c] += _SMOOTHING * (residual - smoothed[row, c])
            largest = max(largest, abs(smoothed[row, c]))
            if row < rows - 1 and known.counted[row, column]:
                squares += smoothed[row, c] ** 2
                bands += 1
        scores[column] = max(_SINGLE_ENTRY * largest, math.sqrt(squares / bands))
        judged[column] = clean[c]
    worst = 0.0
    for stream in range(len(edges) - 1):
        first, end = edges[stream], edges[stream + 1]
        low, high = (first, end) if end - first >= _FEWEST_FOR_MEDIAN else (0, columns)
        median = upper_median(scores[low:high], judged[low:high])
        limit, worst = max(_OUTLIER * known.tolerance, _OUTLIER_TIMES_MEDIAN * median), max(worst, median)
        for column in range(first, end):
            c = known.channels[column]
            outliers[c] = scores[column] > (_HYSTERESIS * limit if outliers[c] else limit)
            count += outliers[c]
    return count, worst
