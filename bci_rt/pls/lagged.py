"""Moments of epochs cut from one signal by a sliding window, in a fifth of the memory.

Consecutive epochs share all frames but one, so block (i, j) of XX depends on little but the lag i - j.
What remains comes from the *edges*: the places where the epochs' weight changes, because a run of
consecutive epochs starts or ends, or because forgetting steps between two blocks. With `g` the frames
that the epochs on both sides of an edge share, and `step` the change of weight there,

    XX[i, j] = lag[i - j] + sum over edges of step * sum over s of g[i + s] g[j + s]'

where lag[d] = XX[last, last - d], and the sum over s runs to the end of `g`.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from bci_rt.arrays import Array
from bci_rt.jit import kernel
from bci_rt.pls.moments import Moments, accumulate
from bci_rt.pls.parafac import outer
from bci_rt.pls.products import both_products

# XX is exact up to this many edges. Then the oldest go: starts and ends enter with opposite signs, so
# what is lost is noise about zero, in the terms of a few frames each. docs/measurements.md measures it.
MAX_EDGES = 128
_ROWS_AT_ONCE = 256  # of a lag matrix, that are copied


class SlidingMoments(Moments):
    """Moments of epochs whose first mode is a window that moves by one frame at a time."""

    def x_gain(self) -> Array:
        """Pool the deviation over the bins. They see the same frames, and w stays rank one in time."""
        squares, mean = self._by_bin(self.x_squares), self._by_bin(self.x_mean)
        return np.tile(self._gain(squares.mean(axis=0), mean.mean(axis=0)), self.shape[0])

    def _by_bin(self, flat: Array) -> Array:
        return flat.reshape(*flat.shape[:-1], self.shape[0], -1)


class LaggedMoments(SlidingMoments):
    """Keeps XX by lag."""

    KEYS = (*Moments.KEYS, "lags", "edges", "steps", "overlap")

    def __init__(self, shape: tuple[int, ...], outputs: int, dtype: DTypeLike) -> None:
        super().__init__(shape, outputs, dtype)
        bins, frame = shape[0], math.prod(shape[1:])
        self.lags = np.zeros((bins, frame, frame), dtype)
        self.edges = np.zeros((0, bins - 1, frame), dtype)  # about the newest bin's mean
        self.steps = np.zeros(0)
        self.overlap = np.full((bins - 1, frame), np.nan)  # how the next epoch begins, if the run goes on

    @staticmethod
    def entries(shape: tuple[int, ...]) -> int:
        frame = math.prod(shape[1:])
        return shape[0] * frame * (frame + MAX_EDGES)

    def add(self, x: Array, y: Array, forgetting: float) -> None:
        old_centre = self._by_bin(self.x_mean)[-1]
        super().add(x, y, forgetting)
        centre = self._by_bin(self.x_mean)[-1]
        edges = list(self.edges + (old_centre - centre).astype(self.dtype))
        steps = list(forgetting * self.steps)
        for run in runs(self._by_bin(x)):
            if steps and np.array_equal(run[0, :-1], self.overlap):
                steps[-1] += 1
                if steps[-1] == 0:
                    del steps[-1], edges[-1]
            else:
                edges.append(run[0, :-1] - centre)
                steps.append(1.0)
            self.overlap = run[-1, 1:].astype(float)
            edges.append(self.overlap - centre)
            steps.append(-1.0)
        self.edges, self.steps = np.array(edges[-MAX_EDGES:], self.dtype), np.array(steps[-MAX_EDGES:])

    def _add_rows(self, rows: Array, y_rows: Array, forgetting: float) -> None:
        by_bin = self._by_bin(rows).transpose(1, 2, 0).copy()
        for lag, matrix in enumerate(self.lags):
            accumulate(matrix, forgetting, by_bin[-1], by_bin[-1 - lag])

    def product(self, projectors: list[Array], gain: Array) -> Array:
        bins, time = self.shape[0], projectors[0]
        gain = self._by_bin(gain)[0]
        vectors = frame_weights(projectors, gain).astype(self.dtype)
        total = _lag_product(self.lags, time.astype(self.dtype), vectors)

        frames = self.edges.reshape(-1, len(gain))
        mix = _edge_mix(self.steps, time, vectors @ frames.T)
        total[:, :-1] += (mix @ frames).reshape(len(time), bins - 1, len(gain))

        offsets = self._offsets()
        along = self.count * np.einsum("ki,ki->k", time, vectors @ offsets.T)
        return ((total - along[:, None, None] * offsets) * gain).reshape(len(time), -1)

    def grams(self, variants: list[list[Array]], gain: Array) -> list[Array]:
        """Many vectors go through BLAS at once, and only the rows in which they differ from the last are read."""
        before = np.zeros((len(variants[0][0]), self.lags.shape[1]), self.dtype)
        products, grams = np.zeros((len(self.lags), *before.shape), self.dtype), []
        for projectors in variants:
            vectors = frame_weights(projectors, self._by_bin(gain)[0]).astype(self.dtype)
            change, before = vectors - before, vectors
            changed = np.flatnonzero(change.any(axis=0))
            for rows in np.array_split(changed, 1 + len(changed) // _ROWS_AT_ONCE):
                for product, matrix in zip(products, self.lags, strict=True):
                    product += change[:, rows] @ matrix[rows]
            grams.append(self._gram(projectors[0], vectors, products))
        return grams

    def forget(self, entries: Array, level: Array) -> None:
        """Make it as if some entries of a frame had always been constant, at this level."""
        self.lags[:, entries] = self.lags[:, :, entries] = self.edges[..., entries] = 0
        self._by_bin(self.xy)[..., entries] = self._by_bin(self.x_squares)[:, entries] = 0
        self._by_bin(self.x_mean)[:, entries] = self.overlap[:, entries] = level

    def _gram(self, time: Array, vectors: Array, products: Array) -> Array:
        """`products` holds the vectors times each lag's matrix."""
        bins, total = self.shape[0], np.zeros((len(time), len(time)))
        for lag, product in enumerate(products):
            term = (time[:, lag:] @ time[:, : bins - lag].T) * (product @ vectors.T)
            total += term + term.T if lag else term

        dots = self.edges.reshape(-1, vectors.shape[1]) @ vectors.T
        dots = dots.reshape(len(self.steps), bins - 1, len(time))
        for shift in range(bins - 1):
            scores = np.einsum("eik,ki->ke", dots[:, shift:], time[:, : bins - 1 - shift])
            total += (scores * self.steps) @ scores.T

        along = np.einsum("ki,ki->k", time, vectors @ self._offsets().T)
        return total - self.count * np.outer(along, along)

    def _offsets(self) -> Array:
        """Lags and edges are taken about the newest bin's mean, and XX about each bin's own."""
        means = self._by_bin(self.x_mean)
        return means - means[-1]


def runs(epochs: Array) -> list[Array]:
    """Cut epochs (n, bins, frame) wherever one does not follow on from the one before."""
    return np.split(epochs, 1 + np.flatnonzero((epochs[1:, :-1] != epochs[:-1, 1:]).any(axis=(1, 2))))


def frame_weights(projectors: list[Array], gain: Array) -> Array:
    """Return what each w weighs a frame by, apart from its projector over time: (k, frame)."""
    return outer([np.ones((len(projectors[0]), 1)), *projectors[1:]]) * gain


@kernel
def _lag_product(lags: Array, time: Array, vectors: Array) -> Array:
    """Multiply the block-Toeplitz matrix of `lags` by each outer(time, vector): (k, bins, frame)."""
    bins, frame = len(lags), vectors.shape[1]
    total = np.zeros((len(vectors), bins, frame), lags.dtype)
    for lag in range(bins):
        forward, backward = np.zeros_like(vectors), np.zeros_like(vectors)
        both_products(lags[lag], 0, vectors, forward, backward)
        for k in range(len(vectors)):
            for early in range(bins - lag):
                _add_scaled(total[k, early + lag], time[k, early], forward[k])
                if lag > 0:
                    _add_scaled(total[k, early], time[k, early + lag], backward[k])
    return total


@kernel
def _add_scaled(total: Array, scale: float, vector: Array) -> None:
    for j in range(len(total)):
        total[j] += scale * vector[j]


@kernel
def _edge_mix(steps: Array, time: Array, dots: Array) -> Array:
    """Return how much of each edge frame goes into each bin of each product: (k * span, edges * span).

    `dots` (k, edges * span) holds the edge frames' products with the k vectors.
    """
    span = time.shape[1] - 1
    mix = np.zeros((len(time) * span, dots.shape[1]), dots.dtype)
    for k in range(len(time)):
        for edge in range(len(steps)):
            for shift in range(span):
                first, score = edge * span + shift, 0.0
                for i in range(span - shift):
                    score += time[k, i] * dots[k, first + i]
                for i in range(span - shift):
                    mix[k * span + i, first + i] = steps[edge] * score
    return mix
