"""Cutting a movement into reaches, and judging each by its shape alone."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array

LONGEST_SECONDS = 8.0  # a user who takes longer may have given up
_SHORTEST_SECONDS = 0.4
_SHORTEST, _LONGEST = 0.15, 1.2  # distances, as shares of the longest label in the calibration
_SHORTEST_OF_SEVERAL = 0.25
# The distance over the length of the path. The rest after a reach speaks for it, and a mere turn does not.
_DIRECT, _DIRECT_OF_SEVERAL = 0.3, 0.55
_STRIDE_SECONDS = 0.5  # in which that length is measured
_SPEED_SECONDS = 1.0  # the speed is that of the net movement over this time, in which noise mostly cancels
_SLOWED = 0.45  # of its peak speed, below which a limb may have arrived


class Reach(NamedTuple):
    start: int
    stop: int
    good: bool  # brief, direct, and of a usual size


def reaches_in(path: Array, step: float, longest_label: float, whole: bool = True) -> list[Reach]:
    """Cut a path (ticks, dimensions) into reaches. It is `whole` if it runs from one rest to the next."""

    def judged(start: int, stop: int, shortest: float, direct: float) -> Reach:
        part = path[start:stop]
        distance = np.linalg.norm(part[-1] - part[0])
        strides = np.vstack([part[:: max(1, round(_STRIDE_SECONDS / step))], part[-1:]])
        length = np.linalg.norm(np.diff(strides, axis=0), axis=1).sum()
        brief = _SHORTEST_SECONDS <= len(part) * step <= LONGEST_SECONDS
        usual = 0 < shortest * longest_label <= distance <= _LONGEST * longest_label
        return Reach(start, stop, bool(brief and usual and distance >= direct * length))

    turns = _turns(path, step, _SHORTEST_OF_SEVERAL * longest_label)
    several = [judged(*ends, _SHORTEST_OF_SEVERAL, _DIRECT_OF_SEVERAL) for ends in pairwise([0, *turns, len(path)])]
    if whole and len(path) * step <= LONGEST_SECONDS and not all(reach.good for reach in several):
        return [judged(0, len(path), _SHORTEST, _DIRECT)]
    return several


def _turns(path: Array, step: float, least_distance: float) -> list[int]:
    """Return where the limb slowed down between two movements, each of at least that distance."""
    window = max(1, round(_SPEED_SECONDS / step))
    speeds = np.linalg.norm(path[window:] - path[:-window], axis=1)
    turns, start, peak = [], 0, 0.0
    slowest: int | None = None
    for index, speed in enumerate(speeds.tolist()):
        here = index + window // 2
        peak = max(peak, speed)
        slower = speed < (_SLOWED * peak if slowest is None else speeds[slowest - window // 2])
        if slower and np.linalg.norm(path[here] - path[start]) >= least_distance:
            slowest = here
        elif slowest is not None and np.linalg.norm(path[index + window] - path[slowest]) >= least_distance:
            turns.append(slowest)
            start, peak, slowest = slowest, speed, None
    return turns
