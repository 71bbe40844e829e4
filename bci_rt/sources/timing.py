"""Judging how a live stream's samples arrive: late, in long chunks, or at a wrong rate."""

import math
from collections import deque
from dataclasses import dataclass

import structlog

from bci_rt.sources.clock import DRIFT

LATE_SECONDS = 0.25  # samples this much older than usual are not acted on
_BURST_SECONDS = 0.35  # nor is a backlog that reaches further back than this, by its stamps or by its size
_NEW_NORMAL_SECONDS = 1.0  # a delay that lasts this long with nothing queued is a step of the source's clock
_RATE_WINDOW_SECONDS = 0.6
_RATE_TOLERANCE = 0.1
_MOST_FILLED = 0.4  # of the samples received; with more missing, the source simply runs slower
_CHUNKS = 3  # this many long ones in a row show how the source sends
_log = structlog.get_logger()


@dataclass
class _RateWindow:
    start: float
    received: int = 0  # samples
    filled: int = 0


class Flow:
    """Watches samples arrive, for a backlog or a wrong rate. The source's clock may have any origin."""

    def __init__(self, rate: float, step: float = 0.1) -> None:
        self._rate, self._step = rate, step
        self._last_arrival: float | None = None
        self._silences: deque[float] = deque(maxlen=_CHUNKS)  # between the last deliveries, if all were long
        self._flowing = 0.0  # seconds since the last silence
        self._warned = False  # of long chunks
        self._window = _RateWindow(start=0.0)
        self._measured = deque([rate, rate], maxlen=2)  # Hz in the last two windows, with the lost samples
        self._delivered = rate  # Hz in the last window, without them
        self._backlog = 0.0  # seconds of signal that have come faster than twice real time
        self._late_since: float | None = None
        self._offset = self._quickest = math.inf  # our clock minus the source's: as accepted, and at its least
        self.age = 0.0  # of the newest sample on arrival, beyond the quickest delivery

    @property
    def usual_delay(self) -> float:
        """Our clock minus the stamps, for samples that are not late."""
        return self._offset

    def restart(self) -> None:
        """The source's clock may have jumped backwards."""
        self._offset = self._quickest = math.inf

    def fault(self, count: int, newest: float, now: float, filled: int = 0) -> str | None:
        """Note that `count` samples up to the stamp `newest` arrived at `now`. Return why not to act on them.

        `filled` more were lost among them.
        """
        self._window.filled += filled
        elapsed = 0.0 if self._last_arrival is None else now - self._last_arrival
        wrong_rate = self._wrong_rate(count, now)
        self._last_arrival = now

        self._backlog = max(0.0, min(self._backlog, _BURST_SECONDS) - 2 * elapsed) + count / self._rate
        bursting = self._backlog > _BURST_SECONDS
        self._offset = min(self._offset + DRIFT * elapsed, now - newest)
        self._quickest = min(self._quickest + DRIFT * elapsed, now - newest)
        self.age = now - newest - self._quickest
        delay = now - newest - self._offset
        if not delay > LATE_SECONDS:
            self._late_since = None
        elif self._late_since is None or bursting:
            self._late_since = now
        elif now - self._late_since > _NEW_NORMAL_SECONDS:
            self._offset = now - newest
            _log.warning("the source's samples now come later for good: its clock paused, or it lags", seconds=self.age)
        late = bursting or self._late_since is not None or delay + count / self._rate > _BURST_SECONDS
        return self._long_chunks(elapsed) or wrong_rate or ("catching up with late samples" if late else None)

    def _long_chunks(self, elapsed: float) -> str | None:
        """One long silence is a stall. Several in a row, with all the samples at their ends, are how it sends."""
        if elapsed > 1.5 * self._step:
            self._silences.append(elapsed)
            self._flowing = 0.0
        else:
            self._flowing += elapsed
        if self._flowing > self._step / 2:
            self._silences.clear()
        if len(self._silences) < _CHUNKS:
            return None
        usual = min(self._silences)
        problem = (
            f"the source sends chunks of {round(1000 * usual, -1):.0f} ms at a time; "
            f"set it, or its USB buffer, to send {1000 * self._step:.0f} ms or less"
        )
        if not self._warned:
            self._warned = True
            _log.warning(f"{problem}, or commands come in bursts, of which an effector takes only the last")
        return problem if usual > LATE_SECONDS else None

    def _wrong_rate(self, count: int, now: float) -> str | None:
        """A stall or a backlog upsets one window. A wrong rate upsets two in a row, the same way."""
        window = self._window
        if self._last_arrival is None:
            window.start = now
            return None
        window.received += count
        if (seconds := now - window.start) >= _RATE_WINDOW_SECONDS:
            accounted = window.received + min(window.filled, _MOST_FILLED * window.received)
            self._measured.append(accounted / seconds)
            self._delivered = window.received / seconds
            self._window = _RateWindow(start=now)
        slow = max(self._measured) < self._rate * (1 - _RATE_TOLERANCE)
        fast = min(self._measured) > self._rate * (1 + _RATE_TOLERANCE)
        if slow or fast:
            return f"the source declares {self._rate:g} Hz but delivers {self._delivered:.0f} Hz"
        return None
