"""How well a model still fits its user, judged with no labels."""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel

from bci_rt.arrays import Array
from bci_rt.jit import Pinned, kernel, pin

_OFFSET_SECONDS, _LEAST_SECONDS = 20, 5
_HALF_OFFSET = 0.35  # in deviations of the noise: the offset at which the fit is one half
_BURST_SECONDS, _ACTIVITY_SECONDS = 1.5, 40  # activity is smoothed over the first, and its power over the second
_LARGEST_BURST = 0.8  # deviations. An artefact must count for little more than an effort
_BUSIEST, _FEWEST_CHANNELS = 1 / 8, 16
_HALF_EXCESS = 0.47  # by which the busiest channels pass the median one, where the fit is one half
_POOR, _POOR_FIT = 0.5, 0.75

Advice = Literal["carry on", "take a baseline", "calibrate"]


class Health(BaseModel):
    """Each figure runs from 0 to 1, and is None until there is enough to judge by."""

    figure: float | None = None  # the product of the next two
    signal: float | None = None  # how closely the features match the calibration's
    control: float | None = None  # the share of the time in motion that was spent in good reaches
    advice: Advice | None = None


class _Means(NamedTuple):
    offsets: Array  # (bands, channels): of the residuals, over a long time
    bursts: Array  # the same over a short time, while no limb is engaged
    activity: Array  # (channels,): of the power of those


class HealthMonitor:
    """Follows what the calibration's patterns leave unexplained in each band and channel.

    A lasting offset shows another day's signal. Activity on a few channels, while no limb is engaged, shows an effort
    that the model cannot see.
    """

    def __init__(self, step: float, bands: int, channels: int) -> None:
        self._step = step
        self._offsets, bursts = np.zeros((2, bands, channels), np.float32)
        self._activity = np.zeros(channels)
        self._means = pin(_Means(self._offsets, bursts, self._activity))
        self.restart()

    def restart(self) -> None:
        self._ticks = self._resting_ticks = 0

    def follow(self, residuals: Array, unengaged: bool) -> None:
        self._ticks += 1
        self._resting_ticks += unengaged
        _follow(self._means, residuals, self._step, self._ticks, self._resting_ticks if unengaged else 0)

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


@kernel
def _follow(means: Pinned[_Means], residuals: Array, step: float, ticks: int, resting_ticks: int) -> None:
    """Add one tick to the running means. `resting_ticks` is 0 while a limb is engaged."""
    offsets, bursts, activity = means.value
    bands, channels = residuals.shape
    slow, fast = np.float32(max(1 / ticks, step / _OFFSET_SECONDS)), np.float32(min(1, step / _BURST_SECONDS))
    power = np.zeros(channels, np.float32)
    for band in range(bands):
        for c in range(channels):
            offsets[band, c] += slow * (residuals[band, c] - offsets[band, c])
            bursts[band, c] += fast * (residuals[band, c] - bursts[band, c]) if resting_ticks else -bursts[band, c]
            power[c] += bursts[band, c] ** 2
    if resting_ticks:
        weight = max(1 / resting_ticks, step / _ACTIVITY_SECONDS)
        for c in range(channels):
            activity[c] += weight * (min(power[c] / bands, _LARGEST_BURST**2) - activity[c])
