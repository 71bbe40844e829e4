"""The limits of the guards, and the arithmetic, that differ between versions of the session format."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class GuardRules:
    # A channel can be clipped only if a tick spans more than this many steps of its converter.
    fewest_clipped_steps: int = 16
    # `safety.artefact_ratio` is widened for a channel whose log level wandered more than this in the calibration.
    steady_wander: float = 0.2
    # The median score of n channels can reach this, divided by the root of n, for a moment by chance.
    chance_score: float = 2.1
    # Whether a lasting outlier counts as a failed channel while learning is on.
    outliers_fail_in_learning: bool = False
    # Whether the shared gain of an even count of channels is the mean of the middle two, or else the upper one.
    unbiased_median: bool = True
    # Under a common average, the frames of at least so many channels are computed. In fewer, hum can pass for activity.
    fewest_computed: int = 16
    # Whether the gate and the levels are worked out by kernels, or else by NumPy, whose last digits differ.
    compiled: bool = True


CURRENT_RULES = GuardRules()
# Only for reproducing sessions in versions 1 to 3 of their format:
FORMAT_3_RULES = GuardRules(
    fewest_clipped_steps=0,
    steady_wander=math.inf,
    chance_score=0.0,
    outliers_fail_in_learning=True,
    unbiased_median=False,
    fewest_computed=0,
    compiled=False,
)
