"""Judging each channel of each tick of raw signal."""

import math
from typing import NamedTuple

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


class InspectorState(NamedTuple):
    """Each array has one entry per channel, and is changed in place."""

    watched: Array
    levels: Array
    verdicts: Array
    last: Array  # sample
    repeats: Array  # equal samples in a row, up to the last
    resolutions: Array  # 0 until known
    usual: Array  # level
    fixed: Array  # whether a calibration gave the usual level
    noisy_ratios: Array
    ratio: float
    longest: int  # the run of equal samples that makes a channel flat
    fewest_steps: int


class Inspector:
    """Finds the channels that are not fit to decode.

    A channel's *level* is the root mean square of its sample-to-sample change, which offsets and slow
    waves hardly touch. It is noisy at `ratio` times its usual level, and faint at 1 / ratio^2 times.
    Its *resolution* is the smallest change that it has made in a good tick: one step of its converter.
    """

    def __init__(self, rate: float, channels: int, ratio: float, rules: GuardRules = CURRENT_RULES) -> None:
        self._steady_wander = rules.steady_wander
        self.watched = np.ones(channels, bool)  # change it in place
        self.levels = np.zeros(channels)
        self.verdicts = np.zeros(channels, np.int8)
        self.state = InspectorState(
            self.watched,
            self.levels,
            self.verdicts,
            last=np.full(channels, np.nan, np.float32),
            repeats=np.zeros(channels, np.int64),
            resolutions=np.zeros(channels),
            usual=np.zeros(channels),
            fixed=np.zeros(channels, bool),
            noisy_ratios=np.full(channels, float(ratio)),
            ratio=float(ratio),
            longest=max(_FEWEST, round(_STUCK_SECONDS * rate)),
            fewest_steps=rules.fewest_clipped_steps,
        )

    def expect(self, levels: Array, wander: Array | float = 0.0) -> None:
        """Take a calibration's levels as the usual ones. Where a level is 0, the usual level follows the signal.

        A channel whose log level had a large `wander`, as EMG has, may rise further: up to ratio^2 times.
        """
        state = self.state
        state.noisy_ratios[:] = state.ratio ** np.clip(wander / self._steady_wander, 1, 2)
        state.fixed[:] = levels > 0
        np.copyto(state.usual, levels, where=state.fixed)

    def inspect(self, samples: Array) -> int:
        """Set `levels` and `verdicts` from one tick (n, channels). Return how many channels are not good."""
        return inspect(self.state, samples, samples[:0])


@kernel
def inspect(state: InspectorState, samples: Array, decimated: Array) -> int:
    """The levels are those of the `decimated` samples, if there are any: noise far above the bands does no harm."""
    levels, least_changes = _changes(samples)
    lows, highs, at_limit = _extremes(samples)
    repeats, most_repeats = _repeats(samples, state.last, state.repeats)
    slow_levels = _changes(decimated)[0] if len(decimated) else levels
    faults = 0
    for c, watched in enumerate(state.watched):
        if not watched:
            state.verdicts[c] = GOOD
            continue
        verdict, level = GOOD, slow_levels[c] if levels[c] > 0 else levels[c]
        # A quiet signal on a coarse converter has few values, so it often has its extremes.
        wide = highs[c] - lows[c] > state.fewest_steps * state.resolutions[c]
        if math.isnan(levels[c]) or max(-lows[c], highs[c]) >= LARGEST_UV:
            verdict, level, repeats[c] = INVALID, 0.0, 0
        elif most_repeats[c] >= state.longest or lows[c] == highs[c]:
            verdict = FLAT
        elif at_limit[c] >= max(_FEWEST, len(samples) / 3) and wide:
            verdict = CLIPPED
        else:
            state.resolutions[c] = min(state.resolutions[c] or math.inf, least_changes[c])
        if verdict == GOOD and level > 0:
            change = level / state.usual[c] if state.usual[c] > 0 else 1.0
            verdict = NOISY if change > state.noisy_ratios[c] else FAINT if change < state.ratio**-2 else GOOD
            if not state.fixed[c]:
                state.usual[c] = level / change * min(2.0, max(0.5, change)) ** _ADAPTATION
        state.last[c], state.repeats[c] = samples[-1, c], repeats[c]
        state.levels[c], state.verdicts[c] = level, verdict
        faults += verdict != GOOD
    return faults


@kernel
def _changes(samples: Array) -> tuple[Array, Array]:
    """Return each channel's level, and its smallest change between two samples that is not 0."""
    count, channels = samples.shape
    levels, least = np.zeros(channels), np.full(channels, np.inf, np.float32)
    for n in range(1, count):
        for c in range(channels):
            change = samples[n, c] - samples[n - 1, c]
            levels[c] += change**2
            least[c] = min(least[c], abs(change) if change else np.float32(np.inf))
    for c in range(channels):
        levels[c] = math.sqrt(levels[c] / (count - 1))
    return levels, least


@kernel
def _extremes(samples: Array) -> tuple[Array, Array, Array]:
    """Return each channel's lowest and highest value, and how many of its samples have either."""
    count, channels = samples.shape
    lows, highs, at_limit = samples[0].copy(), samples[0].copy(), np.zeros(channels, np.int32)
    for n in range(count):
        for c in range(channels):
            lows[c], highs[c] = min(lows[c], samples[n, c]), max(highs[c], samples[n, c])
    for n in range(count):
        for c in range(channels):
            at_limit[c] += (samples[n, c] == lows[c]) | (samples[n, c] == highs[c])
    return lows, highs, at_limit


@kernel
def _repeats(samples: Array, last: Array, repeats: Array) -> tuple[Array, Array]:
    """Go on from so many `repeats` of the `last` sample. Return each channel's run at the end, and its longest."""
    runs, longest = repeats.copy(), np.zeros_like(repeats)
    for n in range(len(samples)):
        before = samples[n - 1] if n else last
        for c in range(len(runs)):
            runs[c] = (samples[n, c] == before[c]) * runs[c] + 1
            longest[c] = max(longest[c], runs[c])
    return runs, longest
