"""The model of a stream's clock, for live streams and files alike.

Samples are taken at a steady period, and each is stamped after some delay. A sample's *lag* is its stamp minus its
count of periods. A delay raises the lag for a moment, and a loss raises it for good.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array

JITTER_SECONDS = 0.1  # the most that stamps may stray, where the user has not said
DRIFT = 0.005  # the most that two sound clocks drift apart
LONGEST_GAP = 3.5  # usual steps; a longer one is a gap
SAME_RATE = 0.02  # rates or steps that differ by less are the same
_UNIX_SECONDS = 3e8, 5e9  # from 1979 to 2128
_OTHER_UNIT = 10  # stamps that run this many times too fast or too slowly are no seconds
_LONGEST_BUNCH_SECONDS = 1.1  # bunches that lie further apart have gaps between them
_LONGEST_CHUNK_SECONDS = 0.25  # the same for packets whose stamps are dated back
_RARE_SECONDS = 2.5  # odd steps that lie further apart are faults, not the source's way of stamping
_FEWEST_STAMPS = 16  # that can show packets
_WINDOW_SECONDS, _WINDOW_PACKETS = 2, 16  # in which some sample is stamped without delay
_FLOOR_PACKETS = 8  # among which one is hardly delayed


class Gaps(NamedTuple):
    samples: Array  # those that do not follow on from the one before
    missing: Array  # how many samples are missing before each; below 1, time has jumped back


@dataclass(frozen=True)
class Clock:
    """How a source stamps its samples. All times are in seconds."""

    period: float
    unit: float = 1.0  # the seconds in 1 of the source's stamps
    packet: float = 0.0  # the usual time between packets that are stamped on arrival; 0 if the stamps are even
    jitter: float = 0.0  # by how much the delay of those packets varies
    usual_rise: float = 0.0  # of the lag, at a packet that follows on
    limit: float = JITTER_SECONDS  # on the jitter

    @classmethod
    def fit(cls, stamps: Array, rate: float | None = None, limit: float = JITTER_SECONDS) -> "Clock | None":
        """Fit stamps in any unit, given the declared rate if there is one. Return None if they do not advance."""
        if len(stamps) < 2 or not np.isfinite(stamps).all():
            return None
        steps = np.diff(stamps)
        unit = unix_unit(stamps)
        rough = _rough_period(steps)
        too_fast = rate and rough * unit * rate > _OTHER_UNIT  # a count of ticks can be as large as a Unix time
        if rate and too_fast:
            unit = _unit(rough, rate)
        steps *= unit
        starts = _packet_starts(steps, rough * unit, rate, resolution=4 * unit * np.spacing(np.abs(stamps).max()))
        clock = cls(_even_period(steps), limit=limit) if starts is None else _fit_packets(steps, starts, limit)
        if not clock.period > 0:
            return None
        if rate and (too_fast or clock.period * rate < 1 / _OTHER_UNIT):
            scale = _unit(clock.period / unit, rate) / unit
            unit *= scale
            times = clock.period, clock.packet, clock.jitter, clock.usual_rise
            period, packet, jitter, usual_rise = (scale * each for each in times)
            return cls(period, unit, packet, jitter, usual_rise, limit)
        return replace(clock, unit=unit)

    @property
    def tolerance(self) -> float:
        """The largest rise of the lag that is no loss."""
        return self.period / 2 + 2 * DRIFT * self.packet + min(self.jitter, max(self.limit, self.packet / 2))

    def rises(self, steps: Array, slack: float = 0.0) -> Array:
        """Return how far each step takes the lag above its peak so far. Before the first, it is `slack` below it.

        Old peaks fade at the pace of `DRIFT`. With the steps in reverse, this gives the rises that last.
        """
        excess = steps - self.period * (1 - DRIFT)
        lag = np.cumsum(np.where(self._jumps_back(steps), 0.0, np.minimum(excess, 1e3 * self.period + 10)))
        below_peak = np.maximum(np.maximum.accumulate(lag), slack) - lag
        return excess - np.append(slack, below_peak[:-1])

    def gaps_among(self, steps: Array, rises: Array) -> Gaps:
        """Return which steps are a loss or a jump. The clocks may drift apart during a long step too."""
        found = np.flatnonzero((rises > self.tolerance + 2 * DRIFT * steps) | self._jumps_back(steps))
        return Gaps(found, np.rint((rises[found] - self.usual_rise) / self.period))

    def gaps(self, stamps: Array) -> Gaps:
        """Return the gaps in a whole stretch. With hindsight, a delay that passes is no loss, however long it is."""
        steps = np.diff(stamps) * self.unit
        rises = self.rises(steps[::-1])[::-1]
        if self.packet:  # the last packets have had no time to catch up
            rises[-round(4 * self.packet / self.period + 1) :] -= self.limit
        found, missing = self.gaps_among(steps, rises)
        # A packet that is late or cut short just before a gap has had no time either. Its rise is part of that gap.
        until_next = np.diff(found, append=np.inf)
        real = (missing < 1) | (until_next + missing > 1.5 * self.packet / self.period)
        return Gaps(found[real] + 1, np.diff(missing.cumsum()[real], prepend=0))

    def times(self, stamps: Array, breaks: Array) -> Array:
        """Return when each sample was taken. The least lag nearby tells that, and follows the clock's drift."""
        seconds = stamps if self.unit == 1 else stamps * self.unit
        if not self.packet:
            return seconds
        counted = seconds[0] + self.period * np.arange(len(seconds))
        lag = seconds - counted
        window = math.ceil(max(_WINDOW_SECONDS, _WINDOW_PACKETS * self.packet) / self.period)
        runs = pairwise([0, *breaks, len(seconds)])
        return counted + np.concatenate([_least_lag(lag[start:stop], window) for start, stop in runs])

    def findings(self, rate: float | None = None) -> list[str]:
        """Return what the user should know about the stamps, given the declared rate."""
        found = []
        if self.unit != 1:
            found.append(f"Its timestamps are not in seconds: they count {1 / self.unit:.6g} to the second.")
        if self.packet > 1.5 * self.period or self.jitter > self.period:
            found.append(
                f"Its timestamps are uneven: they come in packets about {1000 * self.packet:.3g} ms apart, "
                f"with {1000 * self.jitter:.2g} ms of jitter. That is not counted as loss."
            )
        if rate and abs(self.period * rate - 1) > SAME_RATE:
            found.append(f"It declares {rate:g} Hz, but its timestamps show {1 / self.period:.1f} Hz.")
        return found

    def _jumps_back(self, steps: Array) -> Array:
        return steps < -(max(self.limit, LONGEST_GAP * self.packet) if self.packet else self.period / 2)


def unix_unit(times: Array) -> float:
    """Return the seconds in the unit of Unix milliseconds, microseconds or nanoseconds, and 1 for other times."""
    first = times[np.isfinite(times)][:1]
    for unit in (1e-3, 1e-6, 1e-9):
        if len(first) and _UNIX_SECONDS[0] < first[0] * unit < _UNIX_SECONDS[1]:
            return unit
    return 1.0


def _unit(step: float, rate: float) -> float:
    """Return the seconds in 1 of the stamps, if they advance by `step` for each sample. Round units are likelier."""
    unit = 1 / (step * rate)
    rounded = 1000.0 ** round(math.log(unit, 1000))
    return rounded if abs(unit / rounded - 1) < SAME_RATE / 2 else unit


def _rough_period(steps: Array) -> float:
    """Return the mean step, without the jumps and the long gaps."""
    size = max(1, min(2048, len(steps) // 5))
    longest = np.median(steps[: len(steps) // size * size].reshape(-1, size).max(axis=1))
    usual = steps[np.abs(steps) <= LONGEST_GAP * longest]
    return float(usual.mean()) if len(usual) else 0.0


def _even_period(steps: Array) -> float:
    """Return the mean of the usual steps, in which rounding averages out."""
    middle = np.quantile(steps, 0.5, method="lower")
    return float(steps[np.abs(steps - middle) <= 0.6 * abs(middle)].mean())


def _packet_starts(steps: Array, rough: float, rate: float | None, resolution: float) -> Array | None:
    """Return the steps that lead into a packet. Return None if the stamps are even, but for losses and jumps.

    A packet's samples are either stamped together, in a bunch, or dated back from the last at the declared rate.
    `rough` is the mean step.
    """
    inner = float(np.median(steps))
    if len(steps) < _FEWEST_STAMPS or not rough > 0:
        return None
    margin = max(SAME_RATE * inner, resolution)
    odd = np.flatnonzero(np.abs(steps - inner) > margin)
    if len(odd) < 2:
        return None
    if inner > 0:
        multiples = np.maximum(1, np.rint(steps[odd] / inner))
        no_jump_back = steps[odd] > -_LONGEST_CHUNK_SECONDS
        off_grid = np.count_nonzero(no_jump_back & (np.abs(steps[odd] - multiples * inner) > margin))
        if rate and abs(inner * rate - 1) < SAME_RATE:
            believable = True
        else:  # rounded stamps lie on a grid too, but often skip one place of it
            believable = inner > rough / 2 and np.mean(multiples <= 2) * len(odd) < SAME_RATE * len(steps)
        if believable and off_grid <= max(len(odd) / 10, len(steps) * inner / _RARE_SECONDS):
            return None
    if inner < rough / 2:
        bunches = np.flatnonzero(np.abs(steps) > rough)
        if len(bunches) > 1 and np.median(steps[bunches]) <= _LONGEST_BUNCH_SECONDS:
            return bunches
    if np.mean(steps[odd] < inner) > 0.05:  # only a delay can make a step shorter
        return _without_queued_packets(_with_punctual_packets(odd, len(steps)), steps, inner)
    # Every odd step is too long. A wrong rate adds as much to each sample, and losses come at random.
    added, sizes = steps[odd[1:]] - inner, np.diff(odd)
    low, middle, high = np.quantile(added / sizes, [0.25, 0.5, 0.75])
    wrong_rate = high - low < middle and np.median(added + sizes * inner) <= _LONGEST_CHUNK_SECONDS
    return odd if wrong_rate and len(odd) > 4 else None


def _with_punctual_packets(starts: Array, length: int) -> Array:
    """A packet that is on time leaves no odd step, so cut long even stretches into packets too."""
    size = int(np.quantile(np.diff(starts), 0.25))
    edges, grid = np.concatenate([[0], starts, [length]]), np.arange(0, length, size)
    stretch = np.diff(edges)[np.searchsorted(edges, grid, "right") - 1]
    return np.union1d(starts, grid[stretch > LONGEST_GAP * size])


def _without_queued_packets(starts: Array, steps: Array, period: float) -> Array:
    """Packets that have waited in a queue arrive together, so they count as one."""
    waits = np.add.reduceat(steps, starts)
    apart = np.abs(waits) >= np.diff(starts, append=len(steps)) * period / 4
    return starts[apart] if apart.sum() > 1 else starts


def _fit_packets(steps: Array, starts: Array, limit: float) -> Clock:
    """Estimate the period from the packets that follow on, and those from the period, in turn."""
    sizes = np.diff(starts)
    durations = np.add.reduceat(steps, starts)[:-1]
    size = float(np.median(sizes))
    kept = np.abs(durations) <= LONGEST_GAP * np.quantile(np.abs(durations), 0.9, method="lower")
    period = float(durations[kept].sum() / sizes[kept].sum())
    most_of_a_packet = 0.6 * np.median(durations)
    for _ in range(3):  # a delay makes one packet longer and the next as much shorter, and a loss does not
        excess = durations - sizes * period
        kept &= excess <= max(most_of_a_packet, abs(period) / 2 + 1.5 * abs(np.quantile(excess[kept], 0.01)))
        period = float(durations[kept].sum() / sizes[kept].sum())
    clock = Clock(period, packet=size * period, limit=limit)
    for _ in range(2):
        if not clock.period > 0:
            break
        rises = clock.rises(steps[::-1])[::-1][starts[:-1]]
        forward = ~clock._jumps_back(steps[starts[:-1]])
        clock = replace(clock, jitter=-float(np.quantile(np.where(forward, rises, 0).clip(max=0), 0.01)))
        if (kept := forward & (rises <= clock.tolerance)).any():
            period = float(durations[kept].sum() / sizes[kept].sum())
            clock = replace(clock, period=period, packet=size * period, usual_rise=float(np.median(rises[kept])))
    if clock.jitter > clock.packet / 2 > 0 and len(sizes) > 10 * _FLOOR_PACKETS:
        period = min(clock.period, _period_by_least_lag(durations, sizes, clock))
        clock = replace(clock, period=period, packet=size * period)
    return clock


def _period_by_least_lag(durations: Array, sizes: Array, clock: Clock) -> float:
    """Where jitter hides a loss in a single packet, the least lag among several packets still shows it."""
    lag = np.cumsum(durations - sizes * clock.period)
    groups = lag[: len(lag) // _FLOOR_PACKETS * _FLOOR_PACKETS].reshape(-1, _FLOOR_PACKETS)
    quickest = _FLOOR_PACKETS * np.arange(len(groups)) + groups.argmin(axis=1)
    rises = np.diff(lag[quickest])
    samples = np.diff(sizes.cumsum()[quickest])
    low, usual = np.quantile(rises, [0.05, 0.5])
    kept = np.abs(rises - usual) <= max(clock.packet / 2, 1.5 * (usual - low))
    return clock.period + float(rises[kept].sum() / samples[kept].sum())


def _least_lag(lag: Array, window: int) -> Array:
    """Return a line through the least lag of each window, which carries on to both ends."""
    index = np.arange(len(lag))
    knots = np.array([part[lag[part].argmin()] for part in np.array_split(index, max(1, len(lag) // window))])
    slope = (lag[knots[-1]] - lag[knots[0]]) / (knots[-1] - knots[0]) if len(knots) > 2 else 0.0
    return slope * index + np.interp(index, knots, lag[knots] - slope * knots)
