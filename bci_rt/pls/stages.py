"""What the tuner assumes in the first minute, and afterwards.

The early values gain on a minute of real signal. Kept for longer, they drop channels that a closed loop needs.
"""

from typing import NamedTuple

FEW_EPOCHS = 650  # a calibration with fewer is at its early stage


class Stage(NamedTuple):
    ridge: float  # a log-normal guess, which decides while there are few validated blocks
    ridge_spread: float
    cut: int  # a similar guess of the index into `CUTS`
    relevance_power: float  # of a slice's squared weights. At 0.5 it is the group lasso
    least_relevance: float  # of the mean, so that a slice which chance has hidden, or which comes to matter, is found


EARLY = Stage(ridge=7.5, ridge_spread=0.6, cut=1, relevance_power=0.75, least_relevance=0.2)
LATER = Stage(ridge=15, ridge_spread=1.0, cut=3, relevance_power=0.6, least_relevance=0.03)
