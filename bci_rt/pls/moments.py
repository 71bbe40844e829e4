"""Running moments with forgetting: all that REW-NPLS remembers of its data."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_blas_funcs

from bci_rt.arrays import Array, Stored
from bci_rt.pls.parafac import outer
from bci_rt.pls.products import both_products

_FEATURES_AT_ONCE = 4096  # that are copied to float64, however large an epoch is
_CONSTANT = 1e-12  # a deviation below this share of the mean is rounding error


class Moments(Stored, ABC):
    """Count, means, and sums of products about the means. Subclasses differ in how they keep XX.

    Everything is kept centred (Chan's update), so that float32 does not lose a small variance beside a
    large mean.
    """

    KEYS: ClassVar[tuple[str, ...]] = ("count", "x_mean", "x_squares", "y_mean", "y_squares", "xy")

    def __init__(self, shape: tuple[int, ...], outputs: int, dtype: DTypeLike) -> None:
        self.shape = shape
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        features = math.prod(shape)
        self.count = np.zeros(())
        self.x_mean, self.x_squares = np.zeros(features), np.zeros(features)
        self.y_mean, self.y_squares = np.zeros(outputs), np.zeros(outputs)
        self.xy = np.zeros((outputs, features))

    def add(self, x: Array, y: Array, forgetting: float) -> None:
        """Weigh the past by `forgetting` and add a block: x (n, features), y (n, outputs)."""
        past = forgetting * float(self.count)
        self.count = np.asarray(past + len(x))
        y_rows, self.y_mean = _centre(y, self.y_mean, past)
        self.y_squares = forgetting * self.y_squares + np.einsum("ij,ij->j", y_rows, y_rows)
        self.x_mean, self.x_squares, self.xy = (self.x_mean.copy(), forgetting * self.x_squares, forgetting * self.xy)
        x_rows = np.empty((len(y_rows), x.shape[1]), self.dtype)
        for start in range(0, x.shape[1], _FEATURES_AT_ONCE):
            part = slice(start, start + _FEATURES_AT_ONCE)
            rows, self.x_mean[part] = _centre(x[:, part], self.x_mean[part], past)
            self.x_squares[part] += np.einsum("ij,ij->j", rows, rows)
            self.xy[:, part] += y_rows.T @ rows
            x_rows[:, part] = rows
        self._add_rows(x_rows, y_rows, forgetting)

    def centred(self, x: Array) -> Array:
        """Return x less its mean, in the precision of XX, with no float64 copy on the way."""
        return np.subtract(x, self.x_mean, out=np.empty(x.shape, self.dtype), casting="same_kind")

    def x_gain(self) -> Array:
        """Return what standardises each feature: one over its deviation, or zero if it is constant."""
        return self._gain(self.x_squares, self.x_mean)

    def y_gain(self) -> Array:
        return self._gain(self.y_squares, self.y_mean)

    def _gain(self, squares: Array, mean: Array) -> Array:
        deviation = np.sqrt(squares / self.count)
        return np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > _CONSTANT * abs(mean))

    def grams(self, variants: list[list[Array]], gain: Array) -> list[Array]:
        """Return W XX W' (k, k) for each variant of the `projectors` that `product` takes.

        It is quickest if each variant differs from the one before in only a few slices.
        """
        return [outer(projectors) @ self.product(projectors, gain).T for projectors in variants]

    def narrow(self, relevance: Array) -> None:
        """Hear how much each slice of the last mode matters. A form that keeps all of XX has no use for that."""

    @staticmethod
    def entries(shape: tuple[int, ...]) -> int:
        """Return how many numbers XX takes. A form that keeps no XX needs room for a block and its loadings."""
        return 200 * math.prod(shape)

    @abstractmethod
    def product(self, projectors: list[Array], gain: Array) -> Array:
        """Return XX w (k, features) for k rank-one w, with XX standardised by `gain`.

        `projectors` holds one array (k, length) per mode. All k share one pass over XX.
        """

    @abstractmethod
    def _add_rows(self, rows: Array, y_rows: Array, forgetting: float) -> None:
        """XX = forgetting * XX + rows' rows."""


class DenseMoments(Moments):
    """Moments of any tensors. XX = A + A', where A is its lower triangle, kept in panels of rows."""

    KEYS = (*Moments.KEYS, "triangle")
    PANEL_ROWS = 256

    def __init__(self, shape: tuple[int, ...], outputs: int, dtype: DTypeLike) -> None:
        super().__init__(shape, outputs, dtype)
        self.triangle = np.zeros(self.entries(shape), dtype)

    @staticmethod
    def entries(shape: tuple[int, ...]) -> int:
        features = math.prod(shape)
        return features * (features + DenseMoments.PANEL_ROWS) // 2

    def _panels(self) -> list[tuple[slice, Array]]:
        """Return each panel's rows, and its entries up to and including its diagonal block."""
        panels, offset, features = [], 0, len(self.x_mean)
        for start in range(0, features, self.PANEL_ROWS):
            stop = min(start + self.PANEL_ROWS, features)
            size = (stop - start) * stop
            panels.append((slice(start, stop), self.triangle[offset : offset + size].reshape(-1, stop)))
            offset += size
        return panels

    def _add_rows(self, rows: Array, y_rows: Array, forgetting: float) -> None:
        columns = np.ascontiguousarray(rows.T)
        for own, panel in self._panels():
            panel[:, own] *= 2  # A holds half of each diagonal block, and A' the other half
            accumulate(panel, forgetting, columns[own], columns[: own.stop])
            panel[:, own] /= 2

    def product(self, projectors: list[Array], gain: Array) -> Array:
        vectors = (outer(projectors) * gain).astype(self.dtype)
        forward, backward = np.zeros_like(vectors), np.zeros_like(vectors)
        for own, panel in self._panels():
            both_products(panel, own.start, vectors, forward, backward)
        return (forward + backward) * gain


def accumulate(matrix: Array, forgetting: float, left: Array, right: Array) -> None:
    """matrix = forgetting * matrix + left @ right.T, in place. All three are C-contiguous."""
    gemm = get_blas_funcs("gemm", (matrix,))
    gemm(1.0, right.T, left.T, beta=forgetting, c=matrix.T, trans_a=True, overwrite_c=True)


def _centre(block: Array, mean: Array, past: float) -> tuple[Array, Array]:
    """Return rows whose products are what a block adds to centred sums, and the new mean."""
    count = len(block)
    block_mean = block.mean(axis=0, dtype=float)
    shift = block_mean - mean
    rows = np.empty((count + 1, len(mean)))
    np.subtract(block, block_mean, out=rows[:-1])
    rows[-1] = shift * math.sqrt(past * count / (past + count))
    return rows, mean + shift * (count / (past + count))
