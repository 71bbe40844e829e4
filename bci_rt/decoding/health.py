"""How well a model still fits its user, judged with no labels."""

from typing import Literal

import numpy as np
from pydantic import BaseModel

from bci_rt.arrays import Array

_OFFSET_SECONDS, _LEAST_SECONDS = 20, 5
_HALF_OFFSET = 0.35  # in deviations of the noise: the offset at which the fit is one half
_BURST_SECONDS, _ACTIVITY_SECONDS = 1.5, 40  # activity is smoothed over the first, and its power over the second
_LARGEST_BURST = 0.8  # deviations. An artefact must count for little more than an effort
_BUSIEST, _FEWEST_CHANNELS = 1 / 8, 16
_HALF_EXCESS = 0.47  # by which the busiest channels pass the median one, where the fit is one half
_POOR, _POOR_FIT = 0.4, 0.75

Advice = Literal["carry on", "take a baseline", "calibrate"]


class Health(BaseModel):
    """Each figure runs from 0 to 1, and is None until there is enough to judge by."""

    figure: float | None = None  # the product of the next two
    signal: float | None = None  # how closely the features match the calibration's
    control: float | None = None  # the share of the time in motion that was spent in good reaches
    advice: Advice | None = None


class HealthMonitor:
    """Follows what the calibration's patterns leave unexplained in each band and channel.

    A lasting offset shows another day's signal. Activity on a few channels, while no limb is engaged, shows an effort
    that the model cannot see.
    """

    def __init__(self, step: float, bands: int, channels: int) -> None:
        self._step = step
        self._offsets, self._bursts = np.zeros((2, bands, channels), np.float32)
        self._activity = np.zeros(channels)
        self.restart()

    def restart(self) -> None:
        self._ticks = self._resting_ticks = 0

    def follow(self, residuals: Array, unengaged: bool) -> None:
        self._ticks += 1
        self._offsets += (residuals - self._offsets) / min(self._ticks, _OFFSET_SECONDS / self._step)
        if not unengaged:
            self._bursts[:] = 0
            return
        self._resting_ticks += 1
        self._bursts += (residuals - self._bursts) * min(1, self._step / _BURST_SECONDS)
        power = np.minimum(np.mean(self._bursts**2, axis=0), _LARGEST_BURST**2)
        self._activity += (power - self._activity) / min(self._resting_ticks, _ACTIVITY_SECONDS / self._step)

    def health(self, control: float | None, has_rest: bool, has_baseline: bool) -> Health:
        offsets = self._offsets[self._offsets != 0]
        if self._ticks * self._step < _LEAST_SECONDS or not len(offsets):
            return Health()
        offset_fit = 1 / (1 + (float(np.sqrt(np.mean(offsets**2))) / _HALF_OFFSET) ** 4)
        activity_fit = 1 / (1 + (self._excess() / _HALF_EXCESS) ** 8)
        signal = min(offset_fit, activity_fit)
        figure = signal if control is None else signal * control
        advice: Advice = "carry on"
        if figure < _POOR:
            baseline_may_help = offset_fit < _POOR_FIT or (activity_fit < _POOR_FIT and not has_baseline)
            advice = "take a baseline" if has_rest and baseline_may_help else "calibrate"
        control = None if control is None else round(control, 2)
        return Health(figure=round(figure, 2), signal=round(signal, 2), control=control, advice=advice)

    def _excess(self) -> float:
        levels = np.sqrt(np.sort(self._activity[self._activity > 0]))
        if len(levels) < _FEWEST_CHANNELS or self._resting_ticks * self._step < _ACTIVITY_SECONDS / 2:
            return 0.0
        busiest = levels[-round(_BUSIEST * len(levels)) :]
        return min(10.0, float(busiest.mean() / levels[len(levels) // 2]) - 1)
