"""Switches: the limbs of no dimensions, such as a grasp or a click. Each attempt flips one once."""

from collections.abc import Iterable

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.engagement import log_odds
from bci_rt.model.detector import Detector
from bci_rt.model.model import Model
from bci_rt.model.rest import EFFORT_RANGE

_ATTEMPTING, _RELAXED = 0.5, 0.35  # the efforts above and below which the two sums grow
_LEAST_FLIP, _LEAST_RELAX, _MOST_RELAX = 0.12, 0.15, 0.4  # of the sums, in effort times seconds
_RELAX_ODDS = 5.0
_QUICKEST_SECONDS = 0.22  # however large the effort is, since the guards take about that long to see a fault
_SUSPECTED = 0.25  # of the evidence that is needed
_LONG_HOLD_SECONDS = 3.0


class _Trigger:
    """Finds the start of each attempt, and then waits for its end. Both are Page's cumulative sum tests."""

    def __init__(self, step: float, odds: float) -> None:
        self._step, self._odds = step, odds
        self.ready = False  # whether the user has relaxed since the last attempt
        self.evidence = 0.0  # for the next change of that, which comes at 1

    @property
    def attempting(self) -> bool:
        """Whether the user seems to be trying. It errs far more often than `fires`, but is sooner."""
        return self.evidence > _SUSPECTED if self.ready else self.evidence < _SUSPECTED

    def wait_for_rest(self) -> None:
        self.ready, self.evidence = False, 0.0

    def fires(self, effort: float, detector: Detector) -> bool:
        effort = min(max(effort, EFFORT_RANGE[0]), EFFORT_RANGE[1])
        if self.ready:
            gained = effort - _ATTEMPTING
            needed = max(self._odds * float(detector.rest_noise) * self._step, _LEAST_FLIP)
        else:
            gained = _RELAXED - effort
            needed = min(max(_RELAX_ODDS * float(detector.effort_noise) * self._step, _LEAST_RELAX), _MOST_RELAX)
        per_second = min(gained / needed, 1 / _QUICKEST_SECONDS)
        self.evidence = max(0.0, self.evidence + per_second * self._step)  # an effort that is NaN sets it back to zero
        if self.evidence < 1:
            return False
        self.ready, self.evidence = not self.ready, 0.0
        return not self.ready


class Switches:
    """Only an attempt or the operator changes a value. No hold, stop, phase or new model does."""

    def __init__(self, model: Model, false_flips_per_hour: float) -> None:
        self._step = model.layout.step
        self.values = dict.fromkeys(model.switches, False)
        self._released: set[str] = set()
        self._triggers = {name: _Trigger(self._step, log_odds(false_flips_per_hour)) for name in self.values}
        self._held_ticks = 0
        self._live = np.ones(len(model.layout.channels), bool)

    @property
    def released(self) -> list[str]:
        """The switches that the operator has released, and that have not flipped since."""
        return sorted(self._released)

    @property
    def attempting(self) -> bool:
        return bool(self._triggers) and any(trigger.attempting for trigger in self._triggers.values())

    def restore(self, values: dict[str, bool], released: list[str]) -> None:
        """Take up where another process ended."""
        self.values, self._released = dict(values), set(released)

    def release(self, names: Iterable[str]) -> None:
        """Set some switches to false. An attempt that is under way does not undo that."""
        for name in names:
            self.values[name] = False
            self._released.add(name)
            self._triggers[name].wait_for_rest()

    def suspend(self) -> None:
        """Take a tick in which nothing may move. No attempt counts until the user has been seen to relax."""
        for trigger in self._triggers.values():
            trigger.wait_for_rest()

    def hold(self) -> None:
        """Take a tick whose signal cannot be trusted. An attempt may outlast a short hold, and still flips once."""
        self._held_ticks += 1
        for trigger in self._triggers.values():
            trigger.evidence = 0.0
        if self._held_ticks * self._step > _LONG_HOLD_SECONDS:
            self.suspend()

    def follow(self, efforts: dict[str, float], live: Array, model: Model) -> None:
        """Take the efforts of an active tick, and which channels the guards let through."""
        new_fault = (self._live & ~live).any()
        self._live, self._held_ticks = live.copy(), 0
        for name, trigger in self._triggers.items():
            if new_fault and trigger.ready:  # it may have begun before the guards saw it, and look like an attempt
                trigger.evidence = 0.0
            if name not in efforts:  # the model has no detector for it
                trigger.ready, trigger.evidence = True, 0.0
            elif trigger.fires(efforts[name], model.detectors[name]):
                self.values[name] = not self.values[name]
                self._released.discard(name)
