"""Cutting a stream of samples into ticks, whatever chunks it comes in."""

from fractions import Fraction

import numpy as np

from bci_rt.arrays import Array


class Ticker:
    """Tick k of a run ends at sample floor(k * rate * step), in exact arithmetic."""

    def __init__(self, rate: float, step_ms: int) -> None:
        per_tick = Fraction(rate).limit_denominator(10**6) * step_ms / 1000
        self._samples, self._ticks = per_tick.as_integer_ratio()
        self.restart()

    def restart(self) -> None:
        """Begin a new run, and drop the samples of an unfinished tick."""
        self._tick = 1
        self._waiting: list[Array] = []
        self.missing = self.end_of(1)  # samples until the present tick is whole

    def end_of(self, tick: int) -> int:
        return tick * self._samples // self._ticks

    def ends(self, length: int) -> Array:
        """Return where each whole tick of a run of this many samples ends."""
        count = ((length + 1) * self._ticks - 1) // self._samples
        return np.array([self.end_of(tick) for tick in range(1, count + 1)], int)

    def cut(self, samples: Array) -> list[tuple[int, Array]]:
        """Return each tick that these samples finish: the index of its last sample here, and its samples."""
        ticks, start = [], 0
        while len(samples) - start >= self.missing:
            stop = start + self.missing
            whole = np.concatenate([*self._waiting, samples[start:stop]]) if self._waiting else samples[start:stop]
            ticks.append((stop - 1, whole))
            self._waiting, start = [], stop
            self._tick += 1
            self.missing = self.end_of(self._tick) - self.end_of(self._tick - 1)
        if start < len(samples):
            self._waiting.append(samples[start:].copy())
            self.missing -= len(samples) - start
        return ticks
