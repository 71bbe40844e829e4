"""Following a live stream's clock, one chunk at a time."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from bci_rt.arrays import Array
from bci_rt.sources.clock import JITTER_SECONDS, Clock, Gaps, unix_unit

_HISTORY_SECONDS = 10
_HISTORY_STAMPS = 1 << 16  # at most, which bounds the cost of a fit
_STARTING_SECONDS = 0.3
_STARTING_CHUNKS = 8
_SETTLING_SECONDS = 2  # until then, too few packets have been seen to tell their jitter
_REFIT_SECONDS = 1
# Among so many packets, one is hardly delayed. A longer time would keep a miscounted loss in the times for longer.
_QUICKEST_SECONDS, _QUICKEST_PACKETS = 0.2, 12
_JITTER_MEMORY = 0.97  # from one fit to the next


class LiveClock:
    """Judges each chunk as it comes, by a `Clock` that is fitted to the last seconds. It has no hindsight."""

    def __init__(self, rate: float, limit: float = JITTER_SECONDS) -> None:
        self._rate, self._limit = rate, limit
        self.clock: Clock | None = None
        self._history: list[Array] = []  # of stamps, as the source gave them
        self._received = self._next_fit = 0  # samples
        self._chunks = 0
        self._last = math.nan  # the newest stamp, as the source gave it
        self._unit, self._offset = 1.0, 0.0  # from a stamp to seconds
        self._slack = 0.0  # how far the lag is below its peak
        self._jitter = 0.0  # the most that has been seen lately
        self.findings: list[str] = []  # what the operator should know about the stamps
        self._quickest: deque[tuple[int, float]] = deque()  # samples lately whose lag no later one's was below
        self._timed = 0  # samples, with the lost ones

    @property
    def starting(self) -> bool:
        """Whether it is too soon to tell even the stamps' unit. Until then, no gap is found."""
        return self._received < _STARTING_SECONDS * self._rate or self._chunks < _STARTING_CHUNKS

    def follow(self, stamps: Array) -> tuple[Array, Gaps]:
        """Return a chunk's stamps in seconds, and its gaps."""
        self._history.append(stamps)
        gaps = Gaps(np.zeros(0, int), np.zeros(0))
        starting = self.starting
        self._received += len(stamps)
        self._chunks += 1
        if starting:
            self.refit()
        elif clock := self.clock:
            steps = (stamps - np.concatenate([[self._last], stamps[:-1]])) * self._unit
            steps[~np.isfinite(steps)] = clock.period
            rises = clock.rises(steps, self._slack)
            gaps = clock.gaps_among(steps, rises)
            self._slack = 0.0 if (gaps.missing < 1).any() else max(0.0, -rises[-1])
        self._last = float(stamps[-1])
        return stamps * self._unit + self._offset, gaps

    def times(self, stamps: Array, after_break: bool) -> Array:
        """Return when samples were taken, by the least lag lately. `stamps` are seconds, with lost ones filled in."""
        if self.clock and not self.clock.packet and np.isfinite(stamps).all():
            self._quickest.clear()
            return stamps
        clock = self.clock if self.clock and not self.starting else Clock(1 / self._rate)
        first, quickest = self._timed, self._quickest
        self._timed += len(stamps)
        if after_break:
            quickest.clear()
        counted = clock.period * np.arange(len(stamps))
        lags = np.where(np.isfinite(stamps), stamps - counted, np.inf)
        if math.isfinite(least := float(lags.min())):
            while quickest and quickest[-1][1] + (first - quickest[-1][0]) * clock.period >= least:
                quickest.pop()
            index = int(lags.argmin())
            quickest.append((first + index, float(stamps[index])))  # its number and its stamp
        window = max(_QUICKEST_SECONDS, _QUICKEST_PACKETS * clock.packet) / clock.period
        while len(quickest) > 1 and quickest[0][0] < first - window:
            quickest.popleft()
        number, stamp = quickest[0] if quickest else (0, 0.0)
        return stamp + (first - number) * clock.period + counted

    def refit(self) -> None:
        """Fit the clock again, if that is due. It can take milliseconds, so call it after the commands have gone."""
        if self._received < self._next_fit or not self._history:
            return
        settled = self._received >= _SETTLING_SECONDS * self._rate
        interval = round(_REFIT_SECONDS * self._rate) if settled else self._received // 10 + 1
        self._next_fit = self._received + interval
        stamps = np.concatenate(self._history)[-min(_HISTORY_STAMPS, round(_HISTORY_SECONDS * self._rate)) :]
        self._history = [stamps]
        stamps = stamps[np.isfinite(stamps)]
        if not (clock := Clock.fit(stamps, self._rate, self._limit)):
            return
        if not settled and clock.unit > unix_unit(stamps):  # the stamps of one bunch hardly advance
            return
        if clock.unit != self._unit and math.isfinite(self._last):
            self._offset += self._last * (self._unit - clock.unit)  # so that the seconds run on
        self._unit = clock.unit
        self.clock = self._without_hindsight(clock, np.diff(stamps) * clock.unit, settled)
        if settled and len(findings := clock.findings(self._rate)) > len(self.findings):
            self.findings = findings

    def _without_hindsight(self, clock: Clock, steps: Array, settled: bool) -> Clock:
        """A delay cannot be told from a loss until it has passed, so allow for the longest that has been seen."""
        rises = clock.rises(steps)
        self._slack = max(0.0, -rises[-1]) if steps[-1] > -self._limit else 0.0
        if not clock.packet:
            return clock
        if not settled:
            return replace(clock, jitter=self._limit)
        # Inside a bunch the lag falls, and that is no jitter.
        inner = np.median(steps)
        starts = (steps > clock.period if inner < clock.period / 2 else steps != inner) & (steps > -self._limit)
        if not starts.any():
            return clock
        self._jitter = max(_JITTER_MEMORY * self._jitter, min(self._limit, -rises[starts].min()))
        # A loss is mostly a whole packet. The lag's peak covers the usual delays, and this margin the rare ones.
        allowed = min(4 * self._jitter, max(clock.packet, self._jitter) / 2)
        return replace(clock, jitter=allowed, usual_rise=float(np.median(rises[starts])))
