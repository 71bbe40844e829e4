"""Noticing that this process, or another, has stood still."""

from collections.abc import Callable
from contextlib import suppress

import psutil

from bci_rt.clock import uptime

STALL_SECONDS = 1.0
STALLED = "the daemon stalled, or was suspended"
_IDLE_SECONDS, _BUSY_SECONDS = 15.0, 120.0


class Pulse:
    """Notices a stall in a loop that runs many times a second. Requests that waited may then be out of date."""

    def __init__(self, clock: Callable[[], float] = uptime) -> None:
        self._clock, self._last = clock, clock()

    def missed(self) -> bool:
        """Return whether the loop has stalled since the last call."""
        before, self._last = self._last, self._clock()
        return self._last - before > STALL_SECONDS


class Watchdog:
    """Tells a learner that hangs from one in a long update, by whether it still computes."""

    def __init__(self) -> None:
        self._seen: tuple[int | None, int] = (None, 0)  # the process, and its reports
        self._silent = self._idle = self._worked = 0.0

    def hangs(self, pid: int | None, reports: int, elapsed: float, size: float) -> bool:
        """`size` is how many times as long as the usual update one of this layout may take."""
        worked = self._worked
        with suppress(psutil.Error):
            worked = sum(psutil.Process(pid).cpu_times()[:2])
        self._silent = self._silent + elapsed if (pid, reports) == self._seen else 0.0
        self._idle = self._idle + elapsed if self._silent and worked == self._worked else 0.0
        self._seen, self._worked = (pid, reports), worked
        return self._idle > _IDLE_SECONDS * max(1, size**0.5) or self._silent > _BUSY_SECONDS * max(1, size)
