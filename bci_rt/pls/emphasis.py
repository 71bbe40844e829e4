"""Pre-emphasis: the same high-shelf filter on the frames and on the targets, before their moments are taken.

A linear map from one to the other stays the same. But the noise in both drifts slowly, so a minute holds few
independent slow swings, and some channel follows the target through them by chance. Quick changes are better evidence.
Only the first minute is emphasised: in a closed loop, quick changes of the target are partly the decoder's own noise.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bci_rt.arrays import Array, Stored
from bci_rt.pls.lagged import runs

_BOOST = 0.6  # the share of a value's distance from its running mean that is added to it
_MEMORY = 0.5  # of that mean, in windows


class Emphasis(Stored):
    """Keeps its state from block to block, so that epochs which overlapped still do."""

    KEYS = ("given", "emphasised", "frame_mean", "target_mean")

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._bins, frame = shape[0], math.prod(shape[1:])
        self._rate = min(1.0, 1 / (_MEMORY * self._bins))
        self.given, self.emphasised = np.full((2, self._bins - 1, frame), np.nan)  # how the next epoch would begin
        self.frame_mean, self.target_mean = np.zeros(frame), np.zeros(0)

    def apply(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the emphasised block: x (n, features) and y (n, outputs). A run's first epoch stays as it is."""
        epochs = x.reshape(len(x), self._bins, -1)
        new_epochs, new_targets, part = np.empty_like(epochs), np.empty_like(y), slice(0, 0)
        for run in runs(epochs):
            part = slice(part.stop, part.stop + len(run))
            if not self.target_mean.size or not np.array_equal(run[0, :-1], self.given):
                self.emphasised, self.frame_mean, self.target_mean = run[0, :-1], run[0, -1], y[part][0]
            frames, self.frame_mean = self._filtered(run[:, -1], self.frame_mean)
            new_targets[part], self.target_mean = self._filtered(y[part], self.target_mean)
            frames = np.concatenate([self.emphasised, frames], dtype=x.dtype)
            new_epochs[part] = sliding_window_view(frames, self._bins, axis=0).swapaxes(1, 2)
            self.given, self.emphasised = run[-1, 1:].copy(), frames[len(run) :].copy()
        return new_epochs.reshape(x.shape), new_targets

    def _filtered(self, rows: Array, mean: Array) -> tuple[Array, Array]:
        filtered, mean = rows.astype(float), mean.astype(float)
        for row in filtered:
            mean += self._rate * (row - mean)
            row += _BOOST * (row - mean)
        return filtered, mean
