"""What each raw channel looked like in a calibration."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bci_rt.arrays import Array

# The rows of a tick's *signature* (3, channels), all taken from the sample-to-sample changes:
LEVEL = 0  # the log of their root mean square
OWN = 1  # the same, of what the other channels' mean leaves unexplained
PICKUP = 2  # how much of that mean the channel has
WANDER_TICKS = 20
_CLEAR_PICKUP = 1.5  # times its scatter
_USUAL_WANDER, _USUAL_SWING = 0.05, 0.3  # those of epidural ECoG, on the safe side


@dataclass(frozen=True, eq=False)
class Baseline:
    """Statistics of the signature. Deviations of a level are those of its ratio to the other channels'."""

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
        clear = self.mean[PICKUP] > _CLEAR_PICKUP * self.scatter[PICKUP]
        return self.complete and bool(clear[self.known].mean() > 0.5)


def middle(values: Array) -> float:
    """Return the upper median, or 0 of nothing. It takes a tenth of the time of `np.median`."""
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0
