"""What each raw channel looked like in a calibration."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.jit import kernel

# The rows of a tick's `channel_stats` (3, channels). All are measured on the changes from sample to sample.
LEVEL = 0  # the log of their root mean square
OWN_LEVEL = 1  # the same, after the mean of the other channels (the common mode) is regressed out
COMMON_MODE_GAIN = 2  # the slope of that regression
WANDER_TICKS = 20
_CLEAR_COMMON_MODE = 1.5  # a common-mode gain is clear if it is this many times its scatter
_USUAL_WANDER, _USUAL_SWING = 0.05, 0.3  # those of epidural ECoG, on the safe side


@dataclass(frozen=True, eq=False)
class Baseline(Stored):
    """The mean and deviations of `channel_stats`. A level's deviation is relative to the rest of its stream."""

    KEYS = ("known", "mean", "scatter", "wander", "swing")

    known: Array  # (channels,): which ones the calibration saw
    mean: Array  # (3, channels)
    scatter: Array  # (3, channels): the deviation of single ticks; 0 if it is not known
    wander: Array  # (3, channels): the deviation of means over `WANDER_TICKS`
    swing: Array  # (): the same, for the part of the own level that all channels of a stream share

    @classmethod
    def of_levels(cls, levels: Array) -> Self:
        """Make a rough baseline from each channel's usual level, which is 0 where it is unknown."""
        logs, nothing = np.log(np.where(levels > 0, levels, 1)), np.zeros((3, len(levels)))
        mean = np.array([logs, logs, 0 * logs])
        return cls(levels > 0, mean, nothing, nothing + _USUAL_WANDER, np.array(_USUAL_SWING))

    def part(self, channels: slice) -> "Baseline":
        mean, scatter, wander = (rows[:, channels] for rows in (self.mean, self.scatter, self.wander))
        return Baseline(self.known[channels], mean, scatter, wander, self.swing)

    @cached_property
    def complete(self) -> bool:
        return bool(self.scatter.any())

    @cached_property
    def shares_a_signal(self) -> bool:
        """Whether the common mode is strong enough to measure the channels' gains against it."""
        clear = self.mean[COMMON_MODE_GAIN] > _CLEAR_COMMON_MODE * self.scatter[COMMON_MODE_GAIN]
        return self.complete and bool(2 * clear[self.known].sum() > self.known.sum())


@kernel
def upper_median(values: Array, among: Array) -> float:
    """Return the upper median of the values where `among` is true, or 0 if there are none."""
    ordered, count = np.empty(len(values)), 0
    for index in range(len(values)):
        if among[index]:
            ordered[count] = values[index]
            count += 1
    low, high, wanted = 0, count - 1, count // 2
    while low < high:  # Hoare's selection, which compiles in a tenth of the time of numba's own
        pivot, left, right = ordered[wanted], low, high
        while left <= right:
            while ordered[left] < pivot:
                left += 1
            while pivot < ordered[right]:
                right -= 1
            if left <= right:
                ordered[left], ordered[right] = ordered[right], ordered[left]
                left, right = left + 1, right - 1
        low = left if right < wanted else low
        high = right if wanted < left else high
    return ordered[wanted] if count else 0.0
