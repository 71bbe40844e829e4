"""Judging each channel of each tick of raw signal."""

import math

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.guard_rules import CURRENT_RULES, GuardRules
from bci_rt.jit import kernel

GOOD, INVALID, FLAT, CLIPPED, NOISY, FAINT = range(6)
VERDICTS = ("good", "not a number", "flat", "clipped", "noisy", "faint")

_STUCK_SECONDS = 0.04  # a channel that does not change for this long is flat
_FEWEST = 8  # samples that make a channel flat or clipped: fewer happen by chance in a coarsely quantised signal
LARGEST_UV = 1e12  # nothing beyond it is a measurement
_ADAPTATION = 0.03  # per tick, of the usual level while no model gives one


class Inspector:
    """Finds the channels that are not fit to decode.

    A channel's *level* is the root mean square of its sample-to-sample change, which offsets and slow
    waves hardly touch. It is noisy at `ratio` times its usual level, and faint at 1 / ratio^2 times.
    Its *resolution* is the smallest change that it has made in a good tick: one step of its converter.
    """

    def __init__(self, rate: float, channels: int, ratio: float, rules: GuardRules = CURRENT_RULES) -> None:
        self._rules = rules
        self._longest, self._ratio = max(_FEWEST, round(_STUCK_SECONDS * rate)), float(ratio)
        self._last = np.full(channels, np.nan, np.float32)
        self._repeats = np.zeros(channels, np.int64)
        self._resolutions = np.zeros(channels)  # 0 until known
        self._noisy_ratios = np.full(channels, self._ratio)
        self._usual = np.zeros(channels)
        self._fixed = np.zeros(channels, bool)
        self.watched = np.ones(channels, bool)
        self.levels = np.zeros(channels)
        self.verdicts = np.zeros(channels, np.int8)

    def expect(self, levels: Array, wander: Array | float = 0.0) -> None:
        """Take a calibration's levels as the usual ones. Where a level is 0, the usual level follows the signal.

        A channel whose log level had a large `wander`, as EMG has, may rise further: up to ratio^2 times.
        """
        self._noisy_ratios[:] = self._ratio ** np.clip(wander / self._rules.steady_wander, 1, 2)
        self._fixed = levels > 0
        self._usual = np.where(self._fixed, levels, self._usual)

    def inspect(self, samples: Array, decimated: Array | None = None) -> int:
        """Set `levels` and `verdicts` from one tick (n, channels). Return how many channels are not good.

        The levels are those of the `decimated` samples, if there are any: noise far above the bands does no harm.
        """
        decimated = samples[:0] if decimated is None else decimated
        return _inspect(
            samples, decimated, self.watched, self._last, self._repeats, self._longest,
            self._resolutions, self._rules.fewest_clipped_steps,
            self._usual, self._fixed, self._noisy_ratios, self._ratio, self.levels, self.verdicts,
        )  # fmt: skip


@kernel
def _inspect(
    samples: Array,
    decimated: Array,
    watched: Array,
    last: Array,
    repeats: Array,
    longest: int,
    resolutions: Array,
    fewest_steps: int,
    usual: Array,
    fixed: Array,
    noisy_ratios: Array,
    ratio: float,
    levels: Array,
    verdicts: Array,
) -> int:
    faults = 0
    for channel in range(len(watched)):
        verdict = GOOD
        if watched[channel]:
            signal = samples[:, channel]
            verdict, level, repeats[channel] = _measure(signal, last[channel], repeats[channel], longest)
            if verdict == CLIPPED and signal.max() - signal.min() <= fewest_steps * resolutions[channel]:
                verdict = GOOD  # a quiet signal on a coarse converter has few values, so it often has its extremes
            if verdict == GOOD:
                resolutions[channel] = _resolution(signal, resolutions[channel])
            if len(decimated) and level > 0:
                level = _measure(decimated[:, channel], last[channel], 0, longest)[1]
            last[channel], levels[channel] = signal[-1], level
            if verdict == GOOD and level > 0:
                change = level / usual[channel] if usual[channel] > 0 else 1.0
                verdict = NOISY if change > noisy_ratios[channel] else FAINT if change < ratio**-2 else GOOD
                if not fixed[channel]:
                    usual[channel] = level / change * min(2.0, max(0.5, change)) ** _ADAPTATION
        verdicts[channel] = verdict
        faults += verdict != GOOD
    return faults


@kernel
def _measure(signal: Array, previous: float, repeats: int, longest: int) -> tuple[int, float, int]:
    """Return the verdict that needs no usual level, the level, and the run of equal samples at the end."""
    low = high = before = signal[0]
    squares, stuck = 0.0, False
    for value in signal:
        if not abs(value) < LARGEST_UV:
            return INVALID, 0.0, 0
        repeats = repeats + 1 if value == previous else 1
        stuck |= repeats >= longest
        squares += (value - before) ** 2
        low, high, before, previous = min(low, value), max(high, value), value, value
    at_limit = 0
    for value in signal:
        at_limit += value in (low, high)
    clipped = at_limit >= max(_FEWEST, len(signal) / 3)
    verdict = FLAT if stuck or low == high else CLIPPED if clipped else GOOD
    return verdict, math.sqrt(squares / (len(signal) - 1)), repeats


@kernel
def _resolution(signal: Array, known: float) -> float:
    """Return the smallest change between two samples, or the `known` resolution if that is smaller and not 0."""
    smallest = known or math.inf
    for index in range(1, len(signal)):
        change = abs(signal[index] - signal[index - 1])
        if 0 < change < smallest:
            smallest = change
    return smallest
