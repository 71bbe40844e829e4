"""Tracking each channel's gain, with no labels.

A channel's share of the common mode changes with its gain, and not with anything that the user does. So gains are
measured against the common mode, and a long rest or reach is not taken for drift. Only if there is no common mode
are they measured by each channel's own level. A gain has two parts: one that all channels share, and the channel's own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.baseline import COMMON_MODE_GAIN, LEVEL, OWN_LEVEL, WANDER_TICKS, Baseline, upper_median
from bci_rt.features.guard_rules import GuardRules
from bci_rt.jit import kernel

_MEMORY, _SHORT_MEMORY = 1200, 20  # ticks
_DELAY, _DELAY_ROUGH = 10, 50  # ticks before the first correction, with a complete baseline and with a rough one
_EVERY = 5  # ticks between corrections
_AUTOCORRELATION = 2  # how much more a long mean varies than its number of ticks suggests
_BIAS, _BIAS_ROUGH = 0.7, 0.4  # the share of a level's scatter that the brain can keep up for any length of time
_STEADY = 4  # the shared gain is measured on the channels whose bias variance is at most this many times the least
_SURE = 3  # standard errors
_JUMP_SWINGS, _LEAST_JUMP = 3, 0.05  # the shared level has jumped if it moves by this many swings, plus this much
_LARGEST, _LARGEST_SHARED = math.log(3), math.log(4)


class _Expected(NamedTuple):
    """What follows from a baseline. Each array has one entry per channel."""

    known: Array
    own_level: Array
    scale: Array  # one over the common-mode gain
    noise_variance: Array  # of a mean gain, times its count of ticks
    bias_variance: Array  # of a mean gain, whatever its count. With a rough baseline, it is estimated at each tick
    swing: float
    by_common_mode: bool
    complete: bool
    unbiased_median: bool


class _Own(NamedTuple):
    """Running statistics of each channel's gain, relative to the other channels."""

    mean: Array
    weight: Array  # the ticks in `mean`
    variance: Array
    applied: Array  # the log of the correction in use, without the shared part


# Running statistics of the log of the gain that all channels share.
_SHARED = np.dtype(
    [
        ("mean", float),
        ("weight", float),  # the ticks in `mean`
        ("recent", float),  # the mean over about `WANDER_TICKS`
        ("ticks", int),
        ("jumped_at", int),
    ]
)


class GainsState(NamedTuple):
    own: _Own
    shared: Array  # one record of `_SHARED`
    expected: _Expected
    log_gains: Array


class Gains:
    """Keeps running means of the measured gains, and corrects as much as chance cannot explain. Call `expect` first."""

    def __init__(self, channels: int, rules: GuardRules) -> None:
        self._rules = rules
        self._own, self._shared = _Own(*np.zeros((4, channels))), np.zeros(1, _SHARED)
        self._shared["jumped_at"] = -WANDER_TICKS
        self._by_common_mode = False
        self.log_gains = np.zeros(channels)  # in use

    def expect(self, baseline: Baseline) -> None:
        by_common_mode, ones = baseline.shares_a_signal, np.ones(len(baseline.known))
        if by_common_mode != self._by_common_mode:
            self._own.mean[:] = np.expm1(self._own.applied) if by_common_mode else self._own.applied
        self._by_common_mode = by_common_mode
        scale = 1 / np.maximum(baseline.mean[COMMON_MODE_GAIN], 0.01) if by_common_mode else ones
        wander = baseline.wander[COMMON_MODE_GAIN if by_common_mode else OWN_LEVEL] * scale
        bias = 0 * ones if by_common_mode else _BIAS * baseline.scatter[OWN_LEVEL]
        expected = _Expected(
            known=baseline.known.copy(),
            own_level=baseline.mean[OWN_LEVEL].copy(),
            scale=scale,
            noise_variance=_AUTOCORRELATION * WANDER_TICKS * wander**2,
            bias_variance=1e-12 + bias**2,
            swing=float(baseline.swing),
            by_common_mode=by_common_mode,
            complete=baseline.complete,
            unbiased_median=self._rules.unbiased_median,
        )
        self.state = GainsState(self._own, self._shared, expected, self.log_gains)

    def shorten_memory(self, channels: Array | None = None) -> None:
        """Let the next ticks count for more, for some channels (a mask) or for all."""
        if channels is None:
            self._shared["weight"] = np.minimum(self._shared["weight"], _SHORT_MEMORY)
        np.minimum(self._own.weight, _SHORT_MEMORY, out=self._own.weight, where=True if channels is None else channels)


@kernel
def follow_gains(state: GainsState, stats: Array, good: Array) -> bool:
    """Learn from the `good` channels of one tick, whose `stats` were measured with `log_gains` taken out.

    Return whether all gains have just changed at once, and are being measured again.
    """
    own, shared, expected, log_gains = state.own, state.shared[0], state.expected, state.log_gains
    usable, levels, least_bias = np.empty_like(good), np.empty(len(good)), math.inf
    for c in range(len(good)):
        usable[c] = good[c] and expected.known[c]
        level = stats[OWN_LEVEL if expected.complete else LEVEL, c]
        levels[c] = level - expected.own_level[c] + log_gains[c] - own.applied[c]
        least_bias = min(least_bias, expected.bias_variance[c]) if usable[c] else least_bias
    if least_bias == math.inf:
        return False
    steady = usable & (expected.bias_variance <= _STEADY * least_bias)
    shared_level = upper_median(levels, steady)
    if expected.unbiased_median and not expected.by_common_mode:
        # The own gains are then measured against this level, so any bias in it adds up until they reach their limit.
        lower_median = -upper_median(-levels, steady)
        shared_level = (lower_median + shared_level) / 2
    _follow_shared(shared, shared_level, _JUMP_SWINGS * expected.swing + _LEAST_JUMP + math.sqrt(least_bias))
    for c in range(len(good)):
        if usable[c]:
            # One tick's common-mode gain can be zero or negative, so it is averaged before the log is taken.
            by_common_mode = stats[COMMON_MODE_GAIN, c] * expected.scale[c] * math.exp(own.applied[c]) - 1
            measured = by_common_mode if expected.by_common_mode else levels[c] + own.applied[c] - shared_level
            error = measured - own.mean[c]
            own.weight[c] = weight = min(own.weight[c] + 1, _MEMORY)
            own.mean[c] += error / weight
            own.variance[c] += ((1 - 1 / weight) * error**2 - own.variance[c]) / weight
            if not expected.complete:
                expected.bias_variance[c] = 1e-12 + _BIAS_ROUGH**2 * own.variance[c]
    if shared.ticks >= (_DELAY if expected.complete else _DELAY_ROUGH) and shared.ticks % _EVERY == 0:
        _correct(own, expected, usable)
        error = least_bias + expected.swing**2 * (_BIAS**2 + _AUTOCORRELATION * WANDER_TICKS / shared.weight)
        shared_gain = _shrunk(shared.mean, shared.mean**2 - _SURE * error, error, _LARGEST_SHARED)
        for c in range(len(good)):
            log_gains[c] = (own.applied[c] + shared_gain) * expected.known[c]
    return shared.ticks - shared.jumped_at < WANDER_TICKS


@kernel
def _follow_shared(shared: Any, level: float, jump: float) -> None:
    """Add a level to the running mean, which starts again when the recent mean is more than `jump` away from it."""
    shared.ticks += 1
    recent = shared.recent + (level - shared.recent) / WANDER_TICKS
    jumped = shared.weight >= WANDER_TICKS and abs(recent - shared.mean) > jump
    shared.weight = 1.0 if jumped else min(shared.weight + 1, _MEMORY)
    shared.mean += (level - shared.mean) / shared.weight
    shared.recent = shared.mean if shared.weight < WANDER_TICKS else recent
    if jumped:
        shared.jumped_at = shared.ticks


@kernel
def _correct(own: _Own, expected: _Expected, usable: Array) -> None:
    """Set `own.applied` to each mean, shrunk by its share of error. The spread of all channels helps to judge that."""
    found, squares, errors = np.empty(len(usable)), np.empty(len(usable)), np.empty(len(usable))
    for c in range(len(usable)):
        found[c] = math.log(max(1 + own.mean[c], 0.1)) if expected.by_common_mode else own.mean[c]
        squares[c] = found[c] ** 2
        errors[c] = expected.noise_variance[c] / max(own.weight[c], 1) + expected.bias_variance[c]
    spread = 2 * upper_median(squares, usable) - _SURE**2 / 2 * upper_median(errors, usable)
    for c in range(len(usable)):
        # With a rough baseline, a change in one channel alone may be caused by the user.
        alone = squares[c] - _SURE**2 * errors[c] if expected.complete else 0.0
        own.applied[c] = _shrunk(found[c], max(spread, alone), errors[c], _LARGEST)


@kernel
def _shrunk(found: float, true_variance: float, error_variance: float, largest: float) -> float:
    share = max(0.0, true_variance) / (max(0.0, true_variance) + error_variance)
    return min(largest, max(-largest, share * found))
