"""Lowering a high sample rate before any other filter runs."""

import math

import numpy as np

from bci_rt.arrays import Array
from bci_rt.features.quality import LARGEST_UV
from bci_rt.jit import kernel
from bci_rt.settings import PASSBAND

DELAY = 10  # samples at the lower rate: half of the filter's length
_KAISER_BETA = 7.8  # at that length, 78 dB from the passband to half the lower rate


def low_pass(factor: int) -> Array:
    """Return a linear-phase filter that keeps the passband, and stops all that the lower rate cannot carry."""
    time = np.arange(-DELAY * factor, DELAY * factor + 1) / factor
    cutoff = (PASSBAND + 0.5) / 2
    taps = np.sinc(2 * cutoff * time) * np.kaiser(len(time), _KAISER_BETA)
    return taps / taps.sum()


class Decimator:
    """A causal low-pass filter, of whose output every `factor`-th sample is computed.

    A value that is no measurement is replaced by the channel's recent mean. So a gap does not grow by the
    filter's length, and what comes out is always a number.
    """

    def __init__(self, factor: int, channels: int) -> None:
        self._factor, self._channels, self._taps = factor, channels, low_pass(factor)
        self.restart()

    @classmethod
    def warm_up(cls) -> None:
        """Compile now what a fast source will need."""
        cls(2, 1).apply(np.zeros((2, 1), np.float32), np.zeros(2, bool))

    def restart(self) -> None:
        """The next sample does not follow on from the last."""
        self._past = np.zeros((len(self._taps) - 1, self._channels), np.float32)
        self._past_lost = np.zeros(len(self._past), bool)
        self._recent_mean = np.zeros(self._channels)
        self._seen = 0  # samples

    def apply(self, samples: Array, lost: Array) -> tuple[Array, Array]:
        """Take samples (n, channels) and a mask of the lost ones. Return the same at the lower rate.

        There, a sample is lost if most of those that it stands for were, or if the filter is still filling.
        """
        factor, memory = self._factor, len(self._past)
        signal, lost = np.concatenate([self._past, samples]), np.concatenate([self._past_lost, lost])
        _fill_in(signal[memory:], self._recent_mean, 1 - math.exp(-1 / factor))
        starts = np.arange(factor - 1 - self._seen % factor, len(samples), factor)  # of each output's window
        around_middle = memory // 2 - factor // 2 + np.arange(factor)
        mostly_lost = lost[starts[:, None] + around_middle].mean(axis=1) > 0.5
        filling = self._seen + starts < memory
        self._past, self._past_lost, self._seen = signal[-memory:], lost[-memory:], self._seen + len(samples)
        return _filtered(signal, self._taps, starts), mostly_lost | filling


@kernel
def _fill_in(samples: Array, mean: Array, weight: float) -> None:
    """Replace each value that is no measurement by the running `mean`, which is updated in place."""
    for n in range(len(samples)):
        row = samples[n]
        for c in range(len(mean)):
            row[c] = row[c] if abs(row[c]) < LARGEST_UV else mean[c]
            mean[c] += weight * (row[c] - mean[c])


@kernel
def _filtered(signal: Array, taps: Array, starts: Array) -> Array:
    """Return the filter's output for each window. The sums are in float64, so that an offset costs no precision."""
    sums = np.zeros((len(starts), signal.shape[1]))
    for n in range(len(starts)):
        total = sums[n]
        for k in range(len(taps)):
            row, tap = signal[starts[n] + k], taps[k]
            for c in range(len(total)):
                total[c] += tap * row[c]
    return sums.astype(np.float32)
