"""Following each channel's gain, with no labels.

Unequal gains let the common signal through the reference, and that signal also shows them: a channel's share of it
changes with its gain, and not with anything that the user does. So a long rest or reach is not taken for drift.
Only where there is no common signal does the channel's own level have to serve.
"""

import math
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import COMMON_MODE_GAIN, LEVEL, OWN, WANDER_TICKS, Baseline, middle
from bci_rt.jit import kernel

_MEMORY, _SHORT_MEMORY = 1200, 20  # ticks
_FIRST_LOOK, _FIRST_LOOK_UNAIDED = 10, 50  # ticks before anything is corrected, with a whole baseline and without
_EVERY = 5  # ticks between corrections
_SLOWNESS = 2  # how much more a long mean varies than its number of ticks suggests
_LASTING = 0.7  # of a level's scatter, which the user or the brain's state can keep up for any length of time
_LASTING_UNAIDED = 0.4
_STEADY = 4  # the channels whose variance is within this of the least tell the shared gain
_SURE = 3  # standard errors
_JUMP, _LEAST_JUMP = 3, 0.05  # of the shared level, in its usual swings and besides, that is no swing
_LARGEST, _LARGEST_SHARED = math.log(3), math.log(4)

# The rows of the state, with one entry per channel:
_MEAN, _COUNT, _VARIANCE = 0, 1, 2  # of the gains that the ticks suggest, relative to the other channels
_APPLIED = 3  # the log of what is corrected, but for the shared part
_USUAL, _UNIT = 4, 5  # the calibration's own level, and one over its pickup
_PASSING, _ENDURING = 6, 7  # variances of a mean: over its count, and whatever its count
# And the entries of the state that all channels share:
_SHARED, _SHARED_COUNT, _LATELY, _TICKS, _JUMPED_AT = range(5)


class _Expected(NamedTuple):
    known: Array
    swing: float
    by_common_mode: bool
    complete: bool


class Gains:
    """Keeps running means of the gains that the ticks suggest, and applies what chance cannot explain."""

    def __init__(self, channels: int) -> None:
        self._own, self._shared = np.zeros((8, channels)), np.zeros(5)
        self._shared[_JUMPED_AT] = -WANDER_TICKS
        self._expected = _Expected(np.zeros(channels, bool), 0.0, False, False)
        self.logs = np.zeros(channels)  # of the gains in use
        self.settling = False  # whether all gains have just changed at once, and are being measured anew

    def expect(self, baseline: Baseline) -> None:
        own, by_common_mode = self._own, baseline.shares_a_signal
        if by_common_mode != self._expected.by_common_mode:
            own[_MEAN] = np.expm1(own[_APPLIED]) if by_common_mode else own[_APPLIED]
        self._expected = _Expected(baseline.known.copy(), float(baseline.swing), by_common_mode, baseline.complete)
        own[_USUAL], own[_UNIT] = (
            baseline.mean[OWN],
            1 / np.maximum(baseline.mean[COMMON_MODE_GAIN], 0.01) if by_common_mode else 1,
        )
        own[_PASSING] = (
            _SLOWNESS * WANDER_TICKS * (baseline.wander[COMMON_MODE_GAIN if by_common_mode else OWN] * own[_UNIT]) ** 2
        )
        own[_ENDURING] = 1e-12 + (0 if by_common_mode else (_LASTING * baseline.scatter[OWN]) ** 2)

    def doubt(self, channels: Array | None = None) -> None:
        """Let the recent ticks count for more, for some channels (a mask) or for all."""
        if channels is None:
            self._shared[_SHARED_COUNT] = min(self._shared[_SHARED_COUNT], _SHORT_MEMORY)
        counts = self._own[_COUNT]
        np.minimum(counts, _SHORT_MEMORY, out=counts, where=True if channels is None else channels)

    def follow(self, channel_stats: Array, sound: Array) -> None:
        """Take in the signature of a tick that `logs` have been taken out of, for its `sound` channels."""
        self.settling = _follow(self._own, self._shared, self._expected, channel_stats, sound, self.logs)


@kernel
def _follow(own: Array, shared: Array, expected: _Expected, channel_stats: Array, sound: Array, logs: Array) -> bool:
    usable, levels, steadiest = np.empty_like(sound), np.empty(len(logs)), math.inf
    for c in range(len(logs)):
        usable[c] = sound[c] and expected.known[c]
        level = channel_stats[OWN if expected.complete else LEVEL, c]
        levels[c] = level - own[_USUAL, c] + logs[c] - own[_APPLIED, c]
        steadiest = min(steadiest, own[_ENDURING, c]) if usable[c] else steadiest
    if steadiest == math.inf:
        return False
    steady = np.empty_like(sound)
    for c in range(len(logs)):
        steady[c] = usable[c] and own[_ENDURING, c] <= _STEADY * steadiest
    now = middle(levels, steady)
    _follow_shared(shared, now, _JUMP * expected.swing + _LEAST_JUMP + math.sqrt(steadiest))
    for c in range(len(logs)):
        if usable[c]:
            # A tick's pickup can be near zero or below, so its mean is taken before the log.
            common_mode_gain = channel_stats[COMMON_MODE_GAIN, c] * own[_UNIT, c] * math.exp(own[_APPLIED, c]) - 1
            error = (common_mode_gain if expected.by_common_mode else levels[c] + own[_APPLIED, c] - now) - own[
                _MEAN, c
            ]
            own[_COUNT, c] = count = min(own[_COUNT, c] + 1, _MEMORY)
            own[_MEAN, c] += error / count
            own[_VARIANCE, c] += ((1 - 1 / count) * error**2 - own[_VARIANCE, c]) / count
            if not expected.complete:
                own[_ENDURING, c] = 1e-12 + _LASTING_UNAIDED**2 * own[_VARIANCE, c]
    if shared[_TICKS] >= (_FIRST_LOOK if expected.complete else _FIRST_LOOK_UNAIDED) and shared[_TICKS] % _EVERY == 0:
        _correct(own, expected, usable)
        error = steadiest + expected.swing**2 * (_LASTING**2 + _SLOWNESS * WANDER_TICKS / shared[_SHARED_COUNT])
        together = _shrunk(shared[_SHARED], shared[_SHARED] ** 2 - _SURE * error, error, _LARGEST_SHARED)
        for c in range(len(logs)):
            logs[c] = (own[_APPLIED, c] + together) * expected.known[c]
    return shared[_TICKS] - shared[_JUMPED_AT] < WANDER_TICKS


@kernel
def _follow_shared(shared: Array, now: float, jump: float) -> None:
    """A running mean, which starts afresh when the last two seconds lie a `jump` away from it."""
    shared[_TICKS] += 1
    shared[_LATELY] += (now - shared[_LATELY]) / WANDER_TICKS
    if shared[_SHARED_COUNT] >= WANDER_TICKS and abs(shared[_LATELY] - shared[_SHARED]) > jump:
        shared[_SHARED_COUNT], shared[_JUMPED_AT] = 0, shared[_TICKS]
    shared[_SHARED_COUNT] = min(shared[_SHARED_COUNT] + 1, _MEMORY)
    shared[_SHARED] += (now - shared[_SHARED]) / shared[_SHARED_COUNT]
    if shared[_SHARED_COUNT] < WANDER_TICKS:
        shared[_LATELY] = shared[_SHARED]


@kernel
def _correct(own: Array, expected: _Expected, usable: Array) -> None:
    """Shrink each mean by how much of it is error, going by itself and by how far all channels have moved."""
    found, squares, errors = np.empty(len(usable)), np.empty(len(usable)), np.empty(len(usable))
    for c in range(len(usable)):
        found[c] = math.log(max(1 + own[_MEAN, c], 0.1)) if expected.by_common_mode else own[_MEAN, c]
        squares[c], errors[c] = found[c] ** 2, own[_PASSING, c] / max(own[_COUNT, c], 1) + own[_ENDURING, c]
    spread = 2 * middle(squares, usable) - _SURE**2 / 2 * middle(errors, usable)
    for c in range(len(usable)):
        # Without a whole baseline, one channel's level may be the user's doing.
        alone = squares[c] - _SURE**2 * errors[c] if expected.complete else 0.0
        own[_APPLIED, c] = _shrunk(found[c], max(spread, alone), errors[c], _LARGEST)


@kernel
def _shrunk(found: float, true_variance: float, error_variance: float, largest: float) -> float:
    share = max(0.0, true_variance) / (max(0.0, true_variance) + error_variance)
    return min(largest, max(-largest, share * found))
