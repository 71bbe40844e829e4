"""From the timestamps in a file to seconds, a rate and breaks."""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.sources.timing import Continuity

LONGEST_GAP = 3.5  # usual steps; a longer one is a gap
_UNIX_SECONDS = 3e8, 5e9  # from 1979 to 2128
_LONGEST_WAIT_SECONDS = 1.1  # from one bunch to the next
_LONGEST_PERIOD_SECONDS = 0.1  # slower rows that come close together are events, not a packet
_FEWEST_STAMPS = 50
_BUNCHED_SHARE = 0.02  # of the steps
_WINDOW_SECONDS, _WINDOW_BUNCHES = 2, 8  # in which some sample arrives without delay


class Evened(NamedTuple):
    stamps: Array
    breaks: Array
    wait: float  # seconds from one bunch to the next


def unix_unit(times: Array) -> float:
    """Return the seconds in the unit of Unix milliseconds, microseconds or nanoseconds, and 1 for other times."""
    first = times[np.isfinite(times)][:1]
    for unit in (1e-3, 1e-6, 1e-9):
        if len(first) and _UNIX_SECONDS[0] < first[0] * unit < _UNIX_SECONDS[1]:
            return unit
    return 1.0


def in_seconds(times: Array) -> Array:
    unit = unix_unit(times)
    return times if unit == 1 else times * unit


def sample_times(stamps: Array) -> Array:
    """Return when the samples were taken, in seconds. Stamps that tell that already are returned as they are."""
    seconds = in_seconds(stamps)
    even = evened(seconds)
    return even.stamps if even else seconds


def timing_of(stamps: Array, path: Path) -> tuple[float, tuple[int, ...]]:
    """Return the rate and the breaks that a time for each sample shows."""
    stamps = in_seconds(stamps)
    if even := evened(stamps):
        breaks = even.breaks
        steps, spread = np.delete(np.diff(even.stamps), breaks - 1), even.wait
    else:
        steps = np.diff(stamps)
        if not np.isfinite(stamps).all() or not len(steps) or np.median(steps) <= 0:
            raise BadInput(f"The times in {path} are missing, repeat or run backwards. Give the rate with --rate.")
        period = steps[(steps >= 0) & (steps < LONGEST_GAP * np.median(steps))].mean()  # rounding averages out
        breaks = Continuity(1 / period, jitter=1.2 * period).breaks(stamps)
        steps = np.delete(steps, breaks - 1)
        spread = np.ptp(steps)
    rate = 1 / steps.mean()
    uncertainty = max(1e-6, (len(breaks) + 1) * spread * rate / (len(stamps) - 1))
    return float(round(rate) if abs(round(rate) / rate - 1) <= uncertainty else f"{rate:.7g}"), tuple(breaks.tolist())


def evened(stamps: Array) -> Evened | None:
    """Space out the stamps of regular samples that were stamped as their packets arrived, or too coarsely.

    A sample's lag is its stamp minus its count of periods. A delay raises the lag for a moment and a loss for good,
    so the least lag nearby tells when the samples were taken. Return None unless the stamps are of this kind.
    """
    if len(stamps) < _FEWEST_STAMPS or not np.isfinite(stamps).all():
        return None
    steps = np.diff(stamps)
    wait = _usual_wait(steps)
    period = steps[np.abs(steps) <= LONGEST_GAP * wait].mean() if wait > 0 else 0.0
    if not 0 < period <= _LONGEST_PERIOD_SECONDS or np.mean(steps < period / 4) < _BUNCHED_SHARE:
        return None
    seconds = max(_WINDOW_SECONDS, _WINDOW_BUNCHES * wait)
    window = min(max(round(seconds / period), _FEWEST_STAMPS), len(stamps) // 4)
    index = np.arange(len(stamps))
    period += np.median(_rise(stamps - period * index, window)) / window  # the mean step was a first guess
    counted = stamps[0] + period * index
    lag = stamps - counted
    rise = _rise(lag, window)
    rise -= np.median(rise)
    scatter = float(np.median(np.abs(rise)))
    if scatter > max(period / 2, wait / 4):
        return None
    breaks = _losses(steps, rise > max(2.5 * period, 8 * scatter), wait, window)
    runs = pairwise([0, *breaks, len(stamps)])
    times = counted + np.concatenate([_least_lag(lag[start:stop], window) for start, stop in runs])
    return Evened(times - times[0] if stamps[0] == 0 else times, breaks, wait)


def _usual_wait(steps: Array) -> float:
    """Return the longest step of a usual stretch, in stretches as long as the gaps allow. Without any, return 0."""
    for most in (2048, 256, 32):
        size = min(most, len(steps) // 5)
        wait = float(np.median(steps[: len(steps) // size * size].reshape(-1, size).max(axis=1)))
        if wait <= _LONGEST_WAIT_SECONDS:
            return wait
    return 0.0


def _rise(lag: Array, window: int) -> Array:
    """Return, for each step, by how much the least lag after it exceeds that before it."""
    from scipy.ndimage import minimum_filter1d

    before = minimum_filter1d(lag, window, mode="nearest", origin=(window - 1) // 2)
    after = minimum_filter1d(lag, window, mode="nearest", origin=-(window // 2))
    return after[1:] - before[:-1]


def _losses(steps: Array, risen: Array, wait: float, window: int) -> Array:
    """Return the samples that follow a loss, or a jump back. A loss lies at the longest step where the lag rises."""
    lost = (risen & (steps > LONGEST_GAP * wait)) | (steps < -LONGEST_GAP * wait)
    for start, stop in np.flatnonzero(np.diff(risen, prepend=False, append=False)).reshape(-1, 2):
        if stop - start > window / 2:
            lost[start + steps[start:stop].argmax()] = True
    return 1 + np.flatnonzero(lost)


def _least_lag(lag: Array, window: int) -> Array:
    """Return a line through the least lag of each window, which carries on to both ends."""
    index = np.arange(len(lag))
    knots = np.array([part[lag[part].argmin()] for part in np.array_split(index, max(1, len(lag) // window))])
    slope = (lag[knots[-1]] - lag[knots[0]]) / (knots[-1] - knots[0]) if len(knots) > 2 else 0.0
    return slope * index + np.interp(index, knots, lag[knots] - slope * knots)
