"""What a calibration saw, beyond what its readouts need: the measure of all that comes later."""

from dataclasses import dataclass

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.features.baseline import COMMON_MODE_GAIN, Baseline

NEAR = 4  # times a limb's longest label so far. A label within that is learned without question
YOUNG = 200  # frames. A profile that rests on so few is taken to understate the signal's variety by half


@dataclass(frozen=True, eq=False)
class Profile(Stored):
    """A tick's *looks* are taken to be `mean`, plus a mix of a few patterns, plus each entry's own noise."""

    KEYS = ("mean", "patterns", "noise", "frames", "reach", "rested")

    baseline: Baseline
    mean: Array  # (bands + 1, channels)
    patterns: Array  # (k, bands + 1, channels): each as large as one deviation of its share
    noise: Array  # (bands + 1, channels): a deviation
    frames: Array  # (): how many it rests on
    reach: Array  # (limbs,): the longest label of each
    rested: Array  # (): whether any label meant rest


def log_features(frames: Array, channel_stats: Array) -> Array:
    """Return the log of a frame, and below it each channel's pickup. Either may have more axes in front."""
    common_mode_gains = channel_stats[..., COMMON_MODE_GAIN : COMMON_MODE_GAIN + 1, :].clip(-1, 3)
    return np.concatenate([np.log(frames + 1e-20), common_mode_gains], axis=-2, dtype=np.float32)
