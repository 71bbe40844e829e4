"""Labels with no task: a good reach that ends in rest has ended where the user wanted."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from bci_rt.decoding.observation import Observation
from bci_rt.decoding.reaches import LONGEST_SECONDS, Reach, reaches_in
from bci_rt.model.model import Model
from bci_rt.model.values import Label

_CONTROL_SECONDS = 40  # of movement, over which the control is judged
_GOOD_CONTROL = 0.4
_LET_GO_SECONDS = 0.4  # before the effort is seen to fade, the user has already let go
_MOST_BLOCKED = 0.5  # the share of the commanded movement by which the reported one may differ
_CLEAR_EFFORT = 0.7  # the least mean effort of a reach. Less may be a false start


@dataclass(slots=True)
class Step:
    """One tick of an engaged limb."""

    limb: str
    delta: list[float]
    position: list[float] | None  # as the effector reports it
    effort: float
    observation: Observation | None


class Inference:
    """Follows the engaged limb. `control` is the recent share of its time that it spent in good reaches.

    A reach is labelled only if the control is good, and is given out only once the next reach was good too.
    """

    def __init__(self, step: float, bins: int) -> None:
        self._step, self._bins = step, bins
        self._steps: list[Step] = []  # of the present movement, as far as it has not been judged
        self._whole = True  # whether they go back to its start
        self._recent: deque[Observation] = deque(maxlen=math.ceil(2 * LONGEST_SECONDS / step) + bins)
        self._labelled: list[Observation] = []  # of the last reach
        self._last_labelled = -1  # its `seq`
        self.forget_control()

    @property
    def control(self) -> float | None:
        """None until the limb has moved for some seconds."""
        return self._good_seconds / self._seconds if self._seconds >= LONGEST_SECONDS / 2 else None

    def forget_control(self) -> None:
        self._good_seconds = self._seconds = 0.0

    def observe(self, observation: Observation | None) -> None:
        if observation:
            self._recent.append(observation)

    def move(self, step: Step, model: Model) -> None:
        """Take one more tick of the engaged limb. A long movement is judged as it goes."""
        if self._steps and self._steps[0].limb != step.limb:
            self.interrupt()
        self._steps.append(step)
        if len(self._steps) * self._step > 2 * LONGEST_SECONDS:
            self._whole = False
            reaches = self._reaches(self._steps, model)
            finished = reaches[:-1] or reaches
            self._judge(finished)
            del self._steps[: finished[-1].stop]

    def rest(self, fading: int, model: Model) -> list[Observation]:
        """The effort has been fading for so many ticks. Return the frames that are ready to be learned, if any."""
        count = len(self._steps) - fading - round(_LET_GO_SECONDS / self._step)
        ready = []
        if count > 0:
            reaches = self._reaches(self._steps[:count], model)
            self._judge(reaches)
            ready, self._labelled = self._labelled, []
            if reaches[-1].good and (self.control or 0) >= _GOOD_CONTROL:
                self._labelled = self._label(self._steps[reaches[-1].start : count], model)
        self.interrupt()
        return ready

    def interrupt(self) -> None:
        """The movement was cut short by something other than the user, so its end says nothing."""
        self._steps, self._whole = [], True

    def _reaches(self, steps: list[Step], model: Model) -> list[Reach]:
        """They are judged by the commands, which go on where the limb itself meets a wall."""
        path = np.cumsum([step.delta for step in steps], axis=0)
        efforts = np.array([step.effort for step in steps])
        return [
            Reach(start, stop, good and bool(efforts[start:stop].mean() >= _CLEAR_EFFORT))
            for start, stop, good in reaches_in(path, self._step, model.reach(steps[0].limb), self._whole)
        ]

    def _judge(self, reaches: list[Reach]) -> None:
        for start, stop, good in reaches:
            seconds = (stop - start) * self._step
            kept = math.exp(-seconds / _CONTROL_SECONDS)
            self._good_seconds = kept * self._good_seconds + (seconds if good else 0)
            self._seconds = kept * self._seconds + seconds
        if not reaches[0].good:
            self._labelled = []

    def _label(self, steps: list[Step], model: Model) -> list[Observation]:
        """Return the frames of a reach with their labels, after the unlabelled ones that fill its first epoch."""
        limb = steps[0].limb
        path = np.cumsum([step.delta for step in steps], axis=0)
        if all(step.position for step in steps):
            commanded, path = path[-1] - path[0], np.array([step.position for step in steps])
            if np.linalg.norm(path[-1] - path[0] - commanded) > _MOST_BLOCKED * np.linalg.norm(commanded):
                return []  # it ended where something stopped it, or the position is in another unit
        labels = {
            step.observation.seq: Label(limb, tuple(to_end.tolist()), inferred=True)
            for step, to_end in zip(steps, path[-1] - path, strict=True)
            if step.observation
        }
        if not labels:
            return []
        first, last = max(self._last_labelled + 1, min(labels) - self._bins + 1), max(labels)
        self._last_labelled = last
        return [replace(each, label=labels.get(each.seq)) for each in self._recent if first <= each.seq <= last]
