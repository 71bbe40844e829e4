"""What each raw channel looked like in a calibration."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.jit import kernel

# The rows of a tick's *signature* (3, channels), all taken from the sample-to-sample changes:
LEVEL = 0  # the log of their root mean square
OWN = 1  # the same, of what the other channels' mean leaves unexplained
COMMON_MODE_GAIN = 2  # how much of that mean the channel has
WANDER_TICKS = 20
_CLEAR_COMMON_MODE = 1.5  # times its scatter
_USUAL_WANDER, _USUAL_SWING = 0.05, 0.3  # those of epidural ECoG, on the safe side


@dataclass(frozen=True, eq=False)
class Baseline(Stored):
    """Statistics of the signature. Deviations of a level are those of its ratio to the other channels'."""

    KEYS = ("known", "mean", "scatter", "wander", "swing")

    known: Array  # (channels,): which ones the calibration saw
    mean: Array  # (3, channels)
    scatter: Array  # (3, channels): the deviation of single ticks; 0 if it is not known
    wander: Array  # (3, channels): that of means over `WANDER_TICKS`
    swing: Array  # (): that of such means of the own level that all channels share

    @classmethod
    def of_levels(cls, levels: Array) -> Self:
        """Make do with each channel's usual level, which is 0 where it is unknown."""
        logs, nothing = np.log(np.where(levels > 0, levels, 1)), np.zeros((3, len(levels)))
        mean = np.array([logs, logs, 0 * logs])
        return cls(levels > 0, mean, nothing, nothing + _USUAL_WANDER, np.array(_USUAL_SWING))

    @cached_property
    def complete(self) -> bool:
        return bool(self.scatter.any())

    @cached_property
    def shares_a_signal(self) -> bool:
        """Whether the channels pick up enough of a common signal to be measured against it."""
        clear = self.mean[COMMON_MODE_GAIN] > _CLEAR_COMMON_MODE * self.scatter[COMMON_MODE_GAIN]
        return self.complete and bool(clear[self.known].mean() > 0.5)


@kernel
def middle(values: Array, among: Array) -> float:
    """Return the upper median of the values where `among` is true, or 0 of none."""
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
        low, high = left if right < wanted else low, right if wanted < left else high
    return ordered[wanted] if count else 0.0
