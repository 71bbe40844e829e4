"""The optional filter against line noise."""

import math

import numpy as np

from bci_rt.arrays import Array

_WIDTH_HZ = 4.0


class Notch:
    """A causal notch at the line frequency and at each harmonic that the signal carries."""

    def __init__(self, frequency: float, rate: float) -> None:
        from scipy import signal  # slow to import, and most sessions use no notch

        harmonics = np.arange(frequency, rate / 2, frequency)
        self._sections = np.array([np.concatenate(signal.iirnotch(f, f / _WIDTH_HZ, rate)) for f in harmonics])
        self._at_rest, self._filter = signal.sosfilt_zi(self._sections), signal.sosfilt
        self.memory = math.ceil(3 * rate / (math.pi * _WIDTH_HZ))  # samples in three time constants
        self.restart()

    def restart(self) -> None:
        self._state: Array | None = None

    def apply(self, samples: Array) -> Array:
        samples = np.nan_to_num(samples, posinf=0, neginf=0)  # channels that nothing reads may hold anything
        state = self._at_rest[:, :, None] * samples[0] if self._state is None else self._state
        filtered, self._state = self._filter(self._sections, samples, axis=0, zi=state)
        return np.ascontiguousarray(filtered)
