"""Judging a stream's timing. Time is counted in samples; timestamps and arrivals only reveal faults."""

import math

import numpy as np
import structlog

from bci_rt.arrays import Array
from bci_rt.jit import kernel

LATE_SECONDS = 0.25  # samples this much older than usual are not acted on
_BURST_SECONDS = 0.35  # nor is a backlog that reaches further back than this, by its stamps or by its size
_NEW_NORMAL_SECONDS = 1.0  # a delay that lasts this long with nothing queued is a step of the source's clock
_DRIFT = 0.005  # the most that two sound clocks drift apart
_RATE_WINDOW_SECONDS = 0.6
_RATE_TOLERANCE = 0.1
_log = structlog.get_logger()


class Continuity:
    """Finds the samples that do not follow on from the one before.

    Stamps that have been perfectly even for a second show the loss of a single sample. Others may stray by
    `jitter` seconds, and a step that makes up for stamps that came bunched together is no loss.
    """

    def __init__(self, rate: float, jitter: float) -> None:
        self._period, self._jitter = 1 / rate, jitter
        self._state = np.array([np.nan, np.nan, 0.0, 0.0])

    def breaks(self, stamps: Array) -> Array:
        """Return the indices at which a new run starts."""
        return _breaks(np.ascontiguousarray(stamps, dtype=float), self._state, self._period, self._jitter)


@kernel
def _breaks(stamps: Array, state: Array, period: float, jitter: float) -> Array:
    last, last_step, even, bunched = state[0], state[1], state[2], state[3]
    found, count = np.empty(len(stamps), np.int64), 0
    for index in range(len(stamps)):
        step, last = stamps[index] - last, stamps[index]
        if math.isnan(step):
            continue
        uneven = even >= 1 and abs(step - last_step) > period / 2
        if uneven or step - period > bunched + jitter or step - period < -jitter:
            found[count] = index
            count += 1
            bunched = 0.0
            if uneven:  # one lost sample does not make the stamps any less trustworthy
                even = min(even, 1.5) - 0.25
                continue
        else:
            bunched = min(0.5, max(0.0, bunched + 0.99 * period - step))
        even = even + period if abs(step - last_step) < 2e-6 else 0.0
        last_step = step
    state[0], state[1], state[2], state[3] = last, last_step, even, bunched
    return found[:count]


class Flow:
    """Watches samples arrive, for a backlog or a wrong rate. The source's clock may have any origin."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._now: float | None = None
        self._window_start, self._window_samples = 0.0, 0
        self._measured = (rate, rate)
        self._burst = 0.0
        self._late_since: float | None = None
        self.offset = self._quickest = math.inf  # our clock minus the source's: as accepted, and at its least
        self.age = 0.0  # of the newest sample on arrival, beyond the quickest delivery

    def restart(self) -> None:
        """The source's clock may have jumped backwards."""
        self.offset = self._quickest = math.inf

    def fault(self, count: int, newest: float, now: float) -> str | None:
        """Note that `count` samples up to the stamp `newest` arrived at `now`. Return why not to act on them."""
        elapsed = 0.0 if self._now is None else now - self._now
        wrong_rate = self._wrong_rate(count, now)
        self._now = now

        self._burst = max(0.0, min(self._burst, _BURST_SECONDS) - 2 * elapsed) + count / self._rate
        bursting = self._burst > _BURST_SECONDS
        self.offset = min(self.offset + _DRIFT * elapsed, now - newest)
        self._quickest = min(self._quickest + _DRIFT * elapsed, now - newest)
        self.age = now - newest - self._quickest
        delay = now - newest - self.offset
        if not delay > LATE_SECONDS:
            self._late_since = None
        elif self._late_since is None or bursting:
            self._late_since = now
        elif now - self._late_since > _NEW_NORMAL_SECONDS:
            self.offset = now - newest
            _log.warning("the source's samples now come later for good: its clock paused, or it lags", seconds=self.age)
        late = bursting or self._late_since is not None or delay + count / self._rate > _BURST_SECONDS
        return wrong_rate or ("catching up with late samples" if late else None)

    def _wrong_rate(self, count: int, now: float) -> str | None:
        """A stall or a backlog upsets one window. A wrong rate upsets two in a row, the same way."""
        if self._now is None:
            self._window_start = now
            return None
        self._window_samples += count
        if now - self._window_start >= _RATE_WINDOW_SECONDS:
            self._measured = (self._measured[1], self._window_samples / (now - self._window_start))
            self._window_start, self._window_samples = now, 0
        slow = max(self._measured) < self._rate * (1 - _RATE_TOLERANCE)
        fast = min(self._measured) > self._rate * (1 + _RATE_TOLERANCE)
        if slow or fast:
            return f"the source declares {self._rate:g} Hz but delivers {sum(self._measured) / 2:.0f} Hz"
        return None
