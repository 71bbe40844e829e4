"""Judging how a live stream's samples arrive: late, in long chunks, or at a wrong rate."""

import math
from collections import deque

import structlog

from bci_rt.sources.clock import DRIFT

LATE_SECONDS = 0.25  # samples this much older than usual are not acted on
_BURST_SECONDS = 0.35  # nor is a backlog that reaches further back than this, by its stamps or by its size
_NEW_NORMAL_SECONDS = 1.0  # a delay that lasts this long with nothing queued is a step of the source's clock
_RATE_WINDOW_SECONDS = 0.6
_RATE_TOLERANCE = 0.1
_MOST_FILLED = 0.4  # of the samples received; with more missing, the source simply runs slower
_CHUNKS = 3  # long ones in a row, that make a habit
_log = structlog.get_logger()


class Flow:
    """Watches samples arrive, for a backlog or a wrong rate. The source's clock may have any origin."""

    def __init__(self, rate: float, step: float = 0.1) -> None:
        self._rate, self._step = rate, step
        self._silences: deque[float] = deque(maxlen=_CHUNKS)  # between the last deliveries, if all were long
        self._flowing, self._warned = 0.0, False  # for how long, since the last silence
        self._now: float | None = None
        self._window_start, self._received, self._filled = 0.0, 0, 0
        self._measured, self._delivered = (rate, rate), rate
        self._burst = 0.0
        self._late_since: float | None = None
        self.offset = self._quickest = math.inf  # our clock minus the source's: as accepted, and at its least
        self.age = 0.0  # of the newest sample on arrival, beyond the quickest delivery

    def restart(self) -> None:
        """The source's clock may have jumped backwards."""
        self.offset = self._quickest = math.inf

    def fault(self, count: int, newest: float, now: float, filled: int = 0) -> str | None:
        """Note that `count` samples up to the stamp `newest` arrived at `now`. Return why not to act on them.

        `filled` more were lost among them.
        """
        self._filled += filled
        elapsed = 0.0 if self._now is None else now - self._now
        wrong_rate = self._wrong_rate(count, now)
        self._now = now

        self._burst = max(0.0, min(self._burst, _BURST_SECONDS) - 2 * elapsed) + count / self._rate
        bursting = self._burst > _BURST_SECONDS
        self.offset = min(self.offset + DRIFT * elapsed, now - newest)
        self._quickest = min(self._quickest + DRIFT * elapsed, now - newest)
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
        if self._now is None:
            self._window_start = now
            return None
        self._received += count
        if (seconds := now - self._window_start) >= _RATE_WINDOW_SECONDS:
            accounted = self._received + min(self._filled, _MOST_FILLED * self._received)
            self._measured, self._delivered = (self._measured[1], accounted / seconds), self._received / seconds
            self._window_start, self._received, self._filled = now, 0, 0
        slow = max(self._measured) < self._rate * (1 - _RATE_TOLERANCE)
        fast = min(self._measured) > self._rate * (1 + _RATE_TOLERANCE)
        if slow or fast:
            return f"the source declares {self._rate:g} Hz but delivers {self._delivered:.0f} Hz"
        return None
