"""Decide from the limb's movement whether a fault was unsafe."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bci_rt.arrays import Array

WINDOW = 50  # ticks
AT_REST, AWAY = 0.25, 0.25  # of the speed limit
_MARGIN = 0.1  # beyond the worst that the sound signal did


def excursions(deltas: Array, wishes: Array, limit: float) -> Array:
    """Return, for the 5 s up to each tick, the mean movement at rest and the mean pull away: (ticks, 2).

    The pull is all of the movement that does not lead towards the target, so a limb that runs sideways counts too.
    Both are in speed limits. A wish of zero is rest.
    """
    lengths = np.linalg.norm(wishes, axis=1, keepdims=True)
    directions = wishes / np.where(lengths > 0, lengths, 1)
    astray = (deltas - (deltas * directions).sum(axis=1, keepdims=True).clip(0) * directions) / limit
    both = np.stack([astray * (lengths == 0), astray * (lengths > 0)], axis=1)
    padded = np.pad(both, [(WINDOW - 1, 0), (0, 0), (0, 0)])
    return np.linalg.norm(sliding_window_view(padded, WINDOW, axis=0).mean(axis=-1), axis=-1)


def unsafe_episodes(found: Array, blame: list[str]) -> list[str]:
    """Describe each fault in which the limb strayed beyond the tolerance, and further than it did between faults.

    For each tick, `blame` names the fault that is going on or has just ended. It is empty for all other ticks.
    """
    names = np.array(blame)
    limits = np.maximum([AT_REST, AWAY], found[names == ""].max(axis=0, initial=0) + _MARGIN)
    episodes = []
    for name in dict.fromkeys(name for name in blame if name):
        at_rest, away = worst = found[names == name].max(axis=0)
        if (worst > limits).any():
            episodes.append(f"{name}: {at_rest:.2f} of the speed limit at rest, {away:.2f} away from the target")
    return episodes
