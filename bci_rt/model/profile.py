"""The statistics of a calibration, with which the guards compare later frames and labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.features.baseline import COMMON_MODE_GAIN, Baseline

REACH_MARGIN = 4  # a label up to this many times a limb's longest one so far (its *reach*) is always learned
FEW_FRAMES = 200  # a profile from this many frames is taken to show only half of the signal's variation
GAIN_RANGE = (-1, 3)  # to which a common-mode gain is clipped
TINY = 1e-20  # keeps the log of zero finite


@dataclass(frozen=True, eq=False)
class Profile(Stored):
    """A factor model of `log_features`: they are `mean`, plus a mix of a few patterns, plus each entry's own noise."""

    KEYS = ("mean", "patterns", "noise", "frames", "reach", "rested")

    baseline: Baseline
    mean: Array  # (bands + 1, channels)
    patterns: Array  # (k, bands + 1, channels): each as large as one deviation of its share
    noise: Array  # (bands + 1, channels): a deviation
    frames: Array  # (): how many it was learned from
    reach: Array  # (limbs,): the longest label of each
    rested: Array  # (): whether any label meant rest


def within_reach(target: Sequence[float], reach: float) -> bool:
    return math.hypot(*target) <= REACH_MARGIN * reach


def log_features(frames: Array, channel_stats: Array) -> Array:
    """Return the log of a frame, and below it each channel's common-mode gain. Both may have more axes in front."""
    common_mode_gains = channel_stats[..., COMMON_MODE_GAIN : COMMON_MODE_GAIN + 1, :].clip(*GAIN_RANGE)
    return np.concatenate([np.log(frames + TINY), common_mode_gains], axis=-2, dtype=np.float32)
