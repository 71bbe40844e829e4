"""Deciding whether the user means to move a limb, by Page's cumulative sum test on its effort."""

import math

from bci_rt.arrays import Array
from bci_rt.model.rest import Rest

_FALSE_STOPS_PER_HOUR = 30  # of effort. A false stop costs only the time to start again
_INDEPENDENT_SECONDS = 1.0  # about so often does the test get a new chance to err
_LEAST_START, _LEAST_STOP = 0.1, 0.3  # seconds of full evidence, however clear the calibration was
_MOST_STOP = 1.0
_FULL_SPEED_DEVIATIONS = 1.5  # an effort that is no further below 1 than this moves the limb at full speed
_RAMP = 0.35  # of effort, over which the speed then falls to zero


def log_odds(errors_per_hour: float) -> float:
    """Return the h / v at which a cumulative sum passes by chance so often. See `Engagement`."""
    return math.log(3600 / _INDEPENDENT_SECONDS / errors_per_hour)


class Engagement:
    """At most one limb is engaged.

    Each limb has a sum of its effort above one half, and the engaged one a sum of its effort below that. The sums
    never fall under zero. With a noise v for each tick, such a sum passes h by chance about once in exp(h / v) tries.
    """

    def __init__(self, limbs: list[str], step: float, false_starts_per_hour: float) -> None:
        self._limbs, self._step = limbs, step
        self._start_odds = log_odds(false_starts_per_hour / len(limbs))
        self._stop_odds = log_odds(_FALSE_STOPS_PER_HOUR)
        self.restart()

    def restart(self) -> None:
        self.limb: str | None = None
        self.effort = 0.0  # of the engaged limb, or else the largest
        self.fading = 0  # ticks since the engaged limb's effort was last clear
        self._for = [0.0] * len(self._limbs)
        self._against = 0.0

    def share(self, rest: Rest) -> float:
        """Return how much of its output the engaged limb gets. It falls at once when the user lets go."""
        noise = rest.effort_noise.item(self._limbs.index(self.limb or ""))
        deviation = math.sqrt(noise * self._step / _INDEPENDENT_SECONDS)
        full_speed = max(0.5, 1 - _FULL_SPEED_DEVIATIONS * deviation)
        return min(1.0, max(0.0, 1 + (self.effort - full_speed) / _RAMP))

    def follow(self, rest: Rest, scores: Array) -> None:
        efforts = rest.efforts(scores)
        if not math.isfinite(sum(efforts)):
            self.restart()
            return
        if self.limb:
            index = self._limbs.index(self.limb)
            self.effort = efforts[index]
            self._against = max(0.0, self._against + 0.5 - self.effort)
            self.fading = self.fading + 1 if self._against else 0
            needed = min(_MOST_STOP / self._step, self._stop_odds * rest.effort_noise.item(index))
            if self._against > max(needed, _LEAST_STOP / self._step):
                self.limb = None
        for index, (limb, effort) in enumerate(zip(self._limbs, efforts, strict=True)):
            self._for[index] = 0.0 if limb == self.limb else max(0.0, self._for[index] + effort - 0.5)
            needed = max(self._start_odds * rest.rest_noise.item(index), _LEAST_START / self._step)
            if self._for[index] > needed and effort == max(efforts):
                self.restart()
                self.limb, self.effort = limb, effort
        if not self.limb:
            self.effort = max(efforts)
