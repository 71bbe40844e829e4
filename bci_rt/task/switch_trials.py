"""The trials of a switch: an attempt, which teaches it, and a delivery, which tests it together with a limb."""

import numpy as np

from bci_rt.arrays import Array
from bci_rt.effector.messages import Item
from bci_rt.settings import IDLE
from bci_rt.task.trial import Trial, radius

ATTEMPT_SECONDS = (1.5, 2.5)  # for which the cue is shown
DELIVERY_SECONDS = 30.0
_RELAX_SECONDS = 2.0  # after an attempt
_WATCHED_SECONDS = 0.7  # after the cue, the switch of a watched attempt flips by itself
_GRASP_SECONDS, _PAUSE_SECONDS = 3.0, 0.8  # in a delivery: the longest cue to grasp, and the rest after each cue


class Attempt:
    """The cue, and then a short rest. It is a hit if the switch flips exactly once in all that time."""

    def __init__(self, switch: str, cue_seconds: float, step: float) -> None:
        self.switch, self._step = switch, step
        self._cue_ticks = round(cue_seconds / step)
        self._ticks = self._flips = 0

    @property
    def state(self) -> str:
        return self.switch if self._ticks < self._cue_ticks else IDLE

    @property
    def shows_flip(self) -> bool:
        """Whether this is the tick in which the switch flips, if the user only watches."""
        return self._ticks == round(_WATCHED_SECONDS / self._step)

    def advance(self, flipped: bool) -> None:
        self._ticks += 1
        self._flips += flipped

    @property
    def finished(self) -> bool:
        return (self._ticks - self._cue_ticks) * self._step >= _RELAX_SECONDS

    @property
    def hit(self) -> bool:
        return self._flips == 1


class Delivery:
    """Reach an object, grasp it, carry it to a goal, and release it there.

    The hand picks the object up if it closes on it. The trial ends when the hand opens again, and is a hit if that is
    on the goal. The user is asked to grasp or release only once the hand has come to rest in the right place. After
    a grasp that misses, the user is asked to open the hand and try again, while there is time.
    """

    def __init__(self, switch: str, reach: Trial, goal: Array, closed: bool) -> None:
        self.switch, self.limb, self._step = switch, reach.limb, reach.step
        self.place, self.goal = reach.target, goal  # where the object is, and where it belongs
        self._closed = closed
        self._carried = self._put_down = self.hit = False
        self._seconds = 0.0
        self._next_cue(reach.start)

    @property
    def item(self) -> Item:
        return Item(limb=self.limb, position=self.place.tolist(), goal=self.goal.tolist(), carried=self._carried)

    def advance(self, delta: Array, position: Array, closed: bool, flipped: bool) -> None:
        """Take one tick, in which the limb has moved by `delta` to `position`. Only the user has `flipped` a switch."""
        self._seconds += self._step
        self._cue_left -= self._step
        if self.reach:
            self.reach.advance(delta)
        if closed != self._closed:
            self._closed, self._put_down = closed, self._carried
            self.hit = self._put_down and flipped and _touches(position, self.goal)
            self._carried = closed and _touches(position, self.place)
            self._cue(IDLE, _PAUSE_SECONDS)
        elif (self.reach and self.reach.dwell_ticks) or (self.state == self.switch and self._cue_left <= 0):
            self._cue(IDLE, _PAUSE_SECONDS)
        elif self._cue_left <= 0:
            self._next_cue(position)
        if self._carried:
            self.place = position

    @property
    def finished(self) -> bool:
        return self._put_down or self._seconds >= DELIVERY_SECONDS

    def _next_cue(self, position: Array) -> None:
        aim = self.goal if self._carried else self.place
        if _touches(position, aim) or (self._closed and not self._carried):
            self._cue(self.switch, _GRASP_SECONDS)
        else:
            self._cue(self.limb, DELIVERY_SECONDS, Trial(self.limb, position, aim, self._step))

    def _cue(self, state: str, seconds: float, reach: Trial | None = None) -> None:
        self.state, self._cue_left, self.reach = state, seconds, reach


def _touches(position: Array, place: Array) -> bool:
    return bool(np.linalg.norm(position - place) <= radius(len(place)))
