"""How well a model still fits its user, judged with no labels."""

from typing import Literal

import numpy as np
from pydantic import BaseModel

from bci_rt.arrays import Array

_SECONDS = 20  # over which the signal is judged
_LEAST_SECONDS = 5
_HALF_FIT = 0.35  # the offset, in deviations of the noise, at which the signal's fit is one half
_POOR = 0.5

Advice = Literal["carry on", "take a baseline", "calibrate"]


class Health(BaseModel):
    """Each figure runs from 0 to 1, and is None until there is enough to judge by."""

    figure: float | None = None  # the product of the next two
    signal: float | None = None  # how closely the features match the calibration's
    control: float | None = None  # the share of the time in motion that was spent in good reaches
    advice: Advice | None = None


class HealthMonitor:
    """Keeps a slow mean of what the calibration's patterns leave unexplained in each band and channel."""

    def __init__(self, step: float) -> None:
        self._step = step
        self.restart()

    def restart(self) -> None:
        self._ticks = 0
        self._offsets = np.zeros((0, 0), np.float32)

    def follow(self, residuals: Array) -> None:
        self._ticks += 1
        if self._ticks == 1:
            self._offsets = residuals.copy()
        self._offsets += (residuals - self._offsets) / min(self._ticks, _SECONDS / self._step)

    def health(self, control: float | None, baseline_helps: bool) -> Health:
        judged = self._offsets != 0
        if self._ticks * self._step < _LEAST_SECONDS or not judged.any():
            return Health()
        signal = 1 / (1 + (np.sqrt(np.mean(self._offsets[judged] ** 2)) / _HALF_FIT) ** 4)
        figure = float(signal) * (1 if control is None else control)
        advice: Advice = "carry on"
        if figure < _POOR:
            advice = "take a baseline" if baseline_helps and signal < 1 - _POOR / 2 else "calibrate"
        return Health(
            figure=round(figure, 2),
            signal=round(float(signal), 2),
            control=control and round(control, 2),
            advice=advice,
        )
