"""Keeping the signal's timestamps on one clock, through pauses and jumps of the source's."""

import math
from collections.abc import Sequence

_STEP_SECONDS = 0.04  # a lasting change of the delay by more is a step of the source's clock
_SETTLING_SECONDS = 1.2  # in which a backlog would have drained
_DRIFT = 0.002


class SourceClock:
    """XDF's readers fit one line to a stream's clock offsets, which cannot follow a step. `shift` takes steps out."""

    def __init__(self) -> None:
        self.shift = 0.0  # to add to the source's stamps
        self._delay = math.nan  # our clock less the source's, at the quickest delivery lately

    @property
    def offset(self) -> float:
        """Our clock less the shifted stamps."""
        return self._delay - self.shift

    def follow(self, arrivals: Sequence[tuple[float, float]], seconds: float, now: float) -> bool:
        """Take in a piece of so many seconds. Return False if it is too soon to tell a step from a backlog.

        `arrivals` has when it, and the pieces after it, arrived, and their delays.
        """
        first, delay = arrivals[0]
        if not math.isfinite(delay):
            return True
        if not abs(delay - self._delay) <= _STEP_SECONDS:
            delay = min(each for arrived, each in arrivals if arrived <= first + _SETTLING_SECONDS)
        if abs(delay - self._delay) <= _STEP_SECONDS:
            self._delay = min(self._delay + _DRIFT * seconds, delay)
            return True
        if now < first + _SETTLING_SECONDS:
            return False
        self.shift += 0.0 if math.isnan(self._delay) else delay - self._delay
        self._delay = delay
        return True
