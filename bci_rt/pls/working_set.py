"""Moments of very many channels, in a time and memory that grow only linearly with their number.

XX is the sum of two parts, each about its own mean. The *recent* epochs are kept as frames, with every channel. Older
ones are kept by lag, for a *working set* of the most relevant channels. The other channels count as constant there.
So every channel is always in the model, and one that comes to matter gains relevance and joins the set.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from bci_rt.arrays import Array
from bci_rt.pls.lagged import LaggedMoments, SlidingMoments, frame_weights, runs
from bci_rt.pls.moments import Moments

_MOST_CHANNELS, _MOST_ENTRIES = 256, 256 * 15  # of a frame, up to which all of XX is kept
WORKING_CHANNELS = 128
RECENT_FRAMES = 1500
_EPOCHS_AT_ONCE = 200  # that are copied


class WorkingSetMoments(SlidingMoments):
    """The means and deviations are those of all epochs, so a channel with a short past is not scaled up."""

    KEYS = (*Moments.KEYS, "frames", "firsts", "targets", "weights", "channels", "past_weight")

    def __init__(self, shape: tuple[int, ...], outputs: int, dtype: DTypeLike) -> None:
        super().__init__(shape, outputs, dtype)
        self.frames = np.zeros((0, math.prod(shape[1:])), dtype)
        self.firsts = np.zeros(0, int)  # where each recent epoch begins in `frames`
        self.targets, self.weights = np.zeros((0, outputs)), np.zeros(0)  # of the recent epochs
        self.channels = np.arange(min(WORKING_CHANNELS, shape[-1]))  # the working set, in the order of `_past`
        self.past_weight = np.ones(())  # of the newest epoch in `_past`
        self._past = LaggedMoments((*shape[:-1], len(self.channels)), outputs, dtype)

    @staticmethod
    def suits(shape: tuple[int, ...]) -> bool:
        return shape[-1] > _MOST_CHANNELS and math.prod(shape[1:]) > _MOST_ENTRIES

    @staticmethod
    def entries(shape: tuple[int, ...]) -> int:
        return LaggedMoments.entries((*shape[:-1], WORKING_CHANNELS)) + 2 * RECENT_FRAMES * math.prod(shape[1:])

    def arrays(self, prefix: str = "") -> dict[str, Array]:
        return super().arrays(prefix) | self._past.arrays(prefix + "past.")

    def restore(self, state: Mapping[str, Array], prefix: str = "") -> None:
        super().restore(state, prefix)
        self._past.restore(state, prefix + "past.")

    def add(self, x: Array, y: Array, forgetting: float) -> None:
        super().add(x, y, forgetting)
        frames, firsts, count = [self.frames], [self.firsts], len(self.frames)
        for run in runs(self._by_bin(x)):
            frames += [run[0, :-1], run[:, -1]]
            firsts.append(count + np.arange(len(run)))
            count += self.shape[0] - 1 + len(run)
        self.frames, self.firsts = np.concatenate(frames, dtype=self.dtype), np.concatenate(firsts)
        self.targets = np.concatenate([self.targets, y])
        self.weights = np.concatenate([forgetting * self.weights, np.ones(len(x))])
        self.past_weight = np.asarray(forgetting * self.past_weight)
        self._sum_xy()

    def narrow(self, relevance: Array) -> None:
        """Choose the working set, and move the epochs that are no longer recent to the past."""
        old = int(np.searchsorted(self.firsts, len(self.frames) - max(RECENT_FRAMES, self.shape[0])))
        if not old:
            return
        self._choose(np.argsort(-relevance, kind="stable")[: len(self.channels)])
        frames = self.frames[:, self._entries(self.channels)]
        steps = 1 + np.flatnonzero(np.diff(self.weights[:old]))
        for part in np.split(np.arange(old), np.union1d(steps, np.arange(_EPOCHS_AT_ONCE, old, _EPOCHS_AT_ONCE))):
            epochs, weight = frames[self.firsts[part, None] + np.arange(self.shape[0])], self.weights[part[0]]
            forgetting = self.past_weight / weight if self._past.count and weight else 1.0
            self._past.add(epochs.reshape(len(part), -1), self.targets[part], float(forgetting))
            self.past_weight = np.asarray(weight)
        self.frames, self.firsts = self.frames[self.firsts[old] :], self.firsts[old:] - self.firsts[old]
        self.targets, self.weights = self.targets[old:], self.weights[old:]
        self._sum_xy()

    def product(self, projectors: list[Array], gain: Array) -> Array:
        vectors = frame_weights(projectors, self._by_bin(gain)[0]).astype(self.dtype)
        total = self._times_recent(self._scores(projectors[0], vectors @ self.frames.T)) * gain
        if self._past.count:
            past = self._past.product(self._in_past(projectors), self._of_working_set(gain))
            total[:, self._entries(self.channels, whole_epoch=True)] += self.past_weight * past
        return total

    def grams(self, variants: list[list[Array]], gain: Array) -> list[Array]:
        grams = []
        for projectors in variants:
            vectors = frame_weights(projectors, self._by_bin(gain)[0]).astype(self.dtype)
            scores = self._scores(projectors[0], vectors @ self.frames.T)
            grams.append(scores * self.weights @ scores.T)
        if self._past.count:
            past = self._past.grams([self._in_past(each) for each in variants], self._of_working_set(gain))
            grams = [recent + self.past_weight * old for recent, old in zip(grams, past, strict=True)]
        return grams

    def _add_rows(self, rows: Array, y_rows: Array, forgetting: float) -> None:
        """`add` keeps the frames instead."""

    def _scores(self, time: Array, dots: Array) -> Array:
        """Return each w times each recent epoch, centred, given its frame weights times each frame."""
        scores = np.einsum("kni,ki->kn", dots[:, self.firsts[:, None] + np.arange(self.shape[0])], time)
        return scores - np.average(scores, axis=1, weights=self.weights, keepdims=True)

    def _times_recent(self, centred: Array) -> Array:
        """Return the weighted sums of products of some centred rows (k, epochs) with the recent epochs."""
        spread = np.zeros((len(centred), self.shape[0], len(self.frames)), self.dtype)
        for age in range(self.shape[0]):
            spread[:, age, self.firsts + age] = centred * self.weights
        return (spread.reshape(-1, len(self.frames)) @ self.frames).reshape(len(centred), -1)

    def _sum_xy(self) -> None:
        self.xy = self._times_recent((self.targets - np.average(self.targets, 0, self.weights)).T).astype(float)
        self.xy[:, self._entries(self.channels, whole_epoch=True)] += self.past_weight * self._past.xy

    def _choose(self, wanted: Array) -> None:
        """A channel that stays keeps its place and its past."""
        places = np.flatnonzero(~np.isin(self.channels, wanted))
        self.channels = self.channels.copy()
        self.channels[places] = np.setdiff1d(wanted, self.channels)
        level = self._by_bin(self.x_mean)[-1, self._entries(self.channels[places])]
        self._past.forget(np.arange(self._past.lags.shape[1]).reshape(-1, len(self.channels))[:, places].ravel(), level)

    def _entries(self, channels: Array, whole_epoch: bool = False) -> Array:
        """Return where these channels lie in a flattened frame, or epoch."""
        size = math.prod(self.shape if whole_epoch else self.shape[1:])
        return (np.arange(0, size, self.shape[-1])[:, None] + channels).ravel()

    def _in_past(self, projectors: list[Array]) -> list[Array]:
        return [*projectors[:-1], projectors[-1][:, self.channels]]

    def _of_working_set(self, flat: Array) -> Array:
        return flat[self._entries(self.channels, whole_epoch=True)]
