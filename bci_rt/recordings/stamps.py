"""From the timestamps in a file to a rate, breaks and the time of each sample."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.sources.clock import Clock, unix_unit

_LONGEST_PERIOD_SECONDS = 0.1  # slower rows that come close together are events, not a packet
_FEWEST_STAMPS = 50


class Timing(NamedTuple):
    rate: float  # that the stamps show
    times: Array  # of the samples, in seconds
    breaks: tuple[int, ...]
    clock: Clock


def read_timing(stamps: Array, path: Path, declared: float | None = None) -> Timing:
    """Return what a signal's stamps show. With a declared rate, they may be in any unit."""
    if not (clock := Clock.fit(stamps, declared)):
        raise BadInput(f"The times in {path} are missing, repeat or run backwards. Give the rate with --rate.")
    breaks = clock.gaps(stamps).samples
    times = clock.times(stamps, breaks)
    steps = np.delete(np.diff(times), breaks - 1)
    rate = 1 / (steps.mean() if clock.packet else clock.period)
    spread = np.ptp(stamps * clock.unit - times if clock.packet else steps)
    uncertainty = max(1e-6, (len(breaks) + 1) * spread * rate / (len(stamps) - 1))
    rate = float(round(rate) if abs(round(rate) / rate - 1) <= uncertainty else f"{rate:.7g}")
    return Timing(rate, times, tuple(breaks.tolist()), clock)


def timing_of(stamps: Array, path: Path) -> tuple[float, tuple[int, ...]]:
    """Return the rate and the breaks that a time for each sample shows."""
    timing = read_timing(stamps, path)
    return timing.rate, timing.breaks


def in_seconds(times: Array) -> Array:
    unit = unix_unit(times)
    return times if unit == 1 else times * unit


def sample_times(stamps: Array) -> Array:
    """Return when rows were taken, in seconds. Only regular rows that were stamped in packets are moved."""
    seconds = in_seconds(stamps)
    clock = Clock.fit(seconds) if len(seconds) >= _FEWEST_STAMPS else None
    if not clock or clock.period > _LONGEST_PERIOD_SECONDS or clock.packet < 1.5 * clock.period:
        return seconds
    times = clock.times(seconds, clock.gaps(seconds).samples)
    usual, long = np.quantile(seconds - times, [0.5, 0.9])
    if long < 0.6 * clock.period or usual > 2 * clock.packet:  # only rounded, or not regular
        return seconds
    return times - times[0] if stamps[0] == 0 else times
