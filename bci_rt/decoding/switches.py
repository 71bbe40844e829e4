"""Switches: the limbs of no dimensions, such as a grasp or a click. Each attempt flips one once."""

import math
from collections.abc import Iterable

from bci_rt.arrays import Array
from bci_rt.model.model import Model

_INDEPENDENT_SECONDS = 1.0
_LEAST_FLIP, _LEAST_RELAX = 0.1, 0.3  # seconds of full evidence, however clear the calibration was
_LONG_HOLD_SECONDS = 3.0


class _Detector:
    """Finds the start of each attempt at one switch, by Page's cumulative sum test on its effort."""

    def __init__(self) -> None:
        self.ready = False  # whether the user has relaxed since the last attempt
        self.evidence = 0.0

    def follow(self, effort: float, to_flip: float, to_relax: float) -> bool:
        self.evidence = max(0.0, self.evidence + (effort - 0.5 if self.ready else 0.5 - effort))
        if self.evidence <= (to_flip if self.ready else to_relax):
            return False
        self.ready, self.evidence = not self.ready, 0.0
        return not self.ready


class Switches:
    """Only an attempt or the operator changes a value. No hold, stop, phase or new model does."""

    def __init__(self, model: Model, false_flips_per_hour: float) -> None:
        self._step = model.layout.step
        self.values = dict.fromkeys(model.switches, False)
        self._released: set[str] = set()
        self._detectors = {name: _Detector() for name in self.values}
        self._odds = math.log(3600 / _INDEPENDENT_SECONDS / false_flips_per_hour)
        self._held_ticks = 0

    @property
    def released(self) -> list[str]:
        """The switches that the operator has released, and that have not flipped since."""
        return sorted(self._released)

    def restore(self, values: dict[str, bool], released: list[str]) -> None:
        """Take up where another process ended."""
        self.values, self._released = dict(values), set(released)

    def release(self, names: Iterable[str]) -> None:
        """Set some switches to false. An attempt that is under way does not undo that."""
        for name in names:
            self.values[name], self._detectors[name] = False, _Detector()
            self._released.add(name)

    def suspend(self) -> None:
        """Take a tick in which the user knows that nothing moves. No attempt counts until the user has relaxed."""
        self._detectors = {name: _Detector() for name in self.values}

    def hold(self) -> None:
        """Take a tick whose signal cannot be trusted. An attempt may outlast a short hold, and still flips once."""
        self._held_ticks += 1
        for detector in self._detectors.values():
            detector.evidence = 0.0
        if self._held_ticks * self._step > _LONG_HOLD_SECONDS:
            self.suspend()

    def follow(self, model: Model, scores: Array) -> None:
        """Take the gate's scores of an active tick."""
        self._held_ticks = 0
        if model.rest is None or model.gate is None:
            return
        efforts = model.rest.efforts(scores)
        for name, detector in self._detectors.items():
            index = list(model.limbs).index(name)
            to_flip = max(self._odds * model.rest.rest_noise[index], _LEAST_FLIP / self._step)
            if detector.follow(efforts[index], to_flip, _LEAST_RELAX / self._step):
                self.values[name] = not self.values[name]
                self._released.discard(name)
