"""The simplest baseline: ridge regression on standardised epochs, with a cross-validated strength."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bci_rt.arrays import Array
from bci_rt.study.epochs import Epochs

STRENGTHS = np.geomspace(1e-3, 1e4, 15)  # per epoch that is cross-validated
FOLDS = 5
_MOST_VALIDATED = 2000  # epochs; cross-validation takes their square in memory, and their cube in time
_VALUES_AT_ONCE = 2**22
_TOLERANCE, _MOST_PASSES = 1e-6, 500  # of conjugate gradients
_CONSTANT = 1e-12  # a deviation below this share of the mean is rounding error


class Ridge:
    """Minimises |Y - X B|^2 + strength |B|^2. Neither all epochs nor their covariance are ever in memory.

    After `fit`: `coef_` (outputs, bins, bands, channels), `intercept_` (outputs) and `strength_`.
    """

    def fit(self, epochs: Epochs) -> Self:
        mean, gain = _standardisation(epochs)
        y_mean = epochs.targets.mean(axis=0, dtype=float)
        self.strength_ = _validated_strength(_stretches(epochs), mean, gain)
        coefficients = _solve(epochs, epochs.targets - y_mean, mean, gain, self.strength_)
        self.coef_ = np.moveaxis(coefficients, -1, 0).reshape(-1, epochs.bins, *epochs.frames.shape[1:])
        self.intercept_ = y_mean - np.tensordot(mean, coefficients, 2)
        return self

    def predict(self, x: Array) -> Array:
        return x.reshape(len(x), -1) @ self.coef_.reshape(len(self.coef_), -1).T + self.intercept_


def _parts(epochs: Epochs) -> Iterator[slice]:
    size = max(1, _VALUES_AT_ONCE // (epochs.bins * epochs.frames[0].size))
    return (slice(start, start + size) for start in range(0, len(epochs), size))


def _standardisation(epochs: Epochs) -> tuple[Array, Array]:
    """Return each feature's mean, and one over its deviation or zero if it is constant: (bins, frame entries)."""
    shape = (epochs.bins, *epochs.frames.shape[1:])
    mean, variance = np.zeros(shape), np.zeros(shape)
    for part in _parts(epochs):
        mean += epochs[part].arrays()[0].sum(axis=0, dtype=float) / len(epochs)
    for part in _parts(epochs):
        variance += ((epochs[part].arrays()[0] - mean) ** 2).sum(axis=0) / len(epochs)
    deviation = np.sqrt(variance)
    gain = np.divide(1, deviation, out=np.zeros(shape), where=deviation > _CONSTANT * abs(mean))
    return mean.reshape(epochs.bins, -1), gain.reshape(epochs.bins, -1)


def _stretches(epochs: Epochs) -> Epochs:
    """Return all of a short calibration. Of a long one, return a stretch per fold, spread from start to end."""
    if len(epochs) <= _MOST_VALIDATED:
        return epochs
    length = _MOST_VALIDATED // FOLDS
    starts = np.linspace(0, len(epochs) - length, FOLDS).astype(int)
    return epochs[(starts[:, None] + np.arange(length)).ravel()]


def _validated_strength(epochs: Epochs, mean: Array, gain: Array) -> float:
    """Hold out contiguous folds in turn. An epoch that shares a frame with the fold is not learned from."""
    gram = np.zeros((len(epochs), len(epochs)))
    for index in range(epochs.bins):
        frames = epochs.frames[epochs.ends + index + 1 - epochs.bins].reshape(len(epochs), -1)
        standard = (frames - mean[index]) * gain[index]
        gram += standard @ standard.T
    deviation = epochs.targets.std(axis=0, dtype=float)
    targets = epochs.targets / np.where(deviation > 0, deviation, 1)  # every output counts alike
    strengths, errors = len(epochs) * STRENGTHS, np.zeros(len(STRENGTHS))
    for held in np.array_split(np.arange(len(epochs)), min(FOLDS, len(epochs))):
        before = epochs.ends <= epochs.ends[held[0]] - epochs.bins
        after = epochs.ends >= epochs.ends[held[-1]] + epochs.bins
        kept = np.flatnonzero(before | after)
        if len(kept):
            errors += _held_out_errors(gram, targets, kept, held, strengths)
    return float(strengths[errors == errors.min()].max())


def _held_out_errors(gram: Array, targets: Array, kept: Array, held: Array, strengths: Array) -> Array:
    """Return each strength's squared error, by ridge in its dual form about the mean of the kept epochs."""
    products = gram[:, kept]
    products -= products[kept].mean(axis=0)
    products -= products.mean(axis=1, keepdims=True)
    centred = targets - targets[kept].mean(axis=0)
    values, vectors = np.linalg.eigh(products[kept])
    inputs, outputs = products[held] @ vectors, vectors.T @ centred[kept]
    return np.array([np.sum((inputs / (values + strength) @ outputs - centred[held]) ** 2) for strength in strengths])


def _solve(epochs: Epochs, targets: Array, mean: Array, gain: Array, strength: float) -> Array:
    """Return the coefficients (bins, frame entries, outputs) in the data's units, by conjugate gradients."""
    shape, gain = (*mean.shape, targets.shape[1]), gain[..., None]

    def normal(flat: Array) -> Array:  # (X'X + strength) B, for standardised X
        coefficients = gain * flat.reshape(shape)
        predicted = _times(epochs, coefficients) - np.tensordot(mean, coefficients, 2)
        return (gain * _transposed_times(epochs, predicted)).ravel() + strength * flat

    # Predictions and targets sum to zero, so X' needs no centring.
    operator = LinearOperator((math.prod(shape),) * 2, normal, dtype=float)
    right = (gain * _transposed_times(epochs, targets)).ravel()
    solution, _ = cg(operator, right, rtol=_TOLERANCE, maxiter=_MOST_PASSES)
    return gain * solution.reshape(shape)


def _distinct_frames(epochs: Epochs) -> tuple[Array, Array]:
    """Return each frame once (frames, frame entries), and where each epoch's are among them (epochs, bins)."""
    ticks, places = np.unique(epochs.ends[:, None] + np.arange(1 - epochs.bins, 1), return_inverse=True)
    return epochs.frames[ticks].reshape(len(ticks), -1).astype(float), places.reshape(len(epochs), epochs.bins)


def _times(epochs: Epochs, coefficients: Array) -> Array:
    """Return X B (epochs, outputs)."""
    product = np.empty((len(epochs), coefficients.shape[-1]))
    by_entry = np.ascontiguousarray(coefficients.swapaxes(0, 1))
    for part in _parts(epochs):
        frames, places = _distinct_frames(epochs[part])
        product[part] = np.tensordot(frames, by_entry, 1)[places, np.arange(epochs.bins)].sum(axis=1)
    return product


def _transposed_times(epochs: Epochs, values: Array) -> Array:
    """Return X' values (bins, frame entries, outputs)."""
    product = np.zeros((epochs.frames[0].size, epochs.bins, values.shape[1]))
    for part in _parts(epochs):
        frames, places = _distinct_frames(epochs[part])
        by_frame = np.zeros((len(frames), *product.shape[1:]))
        by_frame[places, np.arange(epochs.bins)] = values[part, None]
        product += np.tensordot(frames.T, by_frame, 1)
    return product.swapaxes(0, 1)
