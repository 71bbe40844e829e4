"""Moments that keep no XX: its products come from rows of data, or from loadings that stand in for them."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import DTypeLike

from bci_rt.arrays import Array
from bci_rt.pls.moments import Moments
from bci_rt.pls.parafac import outer


class RowMoments(Moments):
    """XX = rows' rows. The rows are all the data so far, centred, until `compress` replaces them."""

    KEYS = (*Moments.KEYS, "rows", "y_rows")

    def __init__(self, shape: tuple[int, ...], outputs: int, dtype: DTypeLike) -> None:
        super().__init__(shape, outputs, dtype)
        self.rows, self.y_rows = np.zeros((0, len(self.x_mean)), dtype), np.zeros((0, outputs))

    def _add_rows(self, rows: Array, y_rows: Array, forgetting: float) -> None:
        weight = math.sqrt(forgetting)
        self.rows = np.concatenate([weight * self.rows, rows]) if len(self.rows) else rows
        self.y_rows = np.concatenate([weight * self.y_rows, y_rows])

    def product(self, projectors: list[Array], gain: Array) -> Array:
        return (outer(projectors) * gain).astype(self.dtype) @ self.rows.T @ self.rows * gain

    def compress(self, projectors: list[Array], gain: Array) -> None:
        """Keep only the loadings on these factors' orthonormalised scores (Eliseyev and Aksenova 2013)."""
        weights = outer([part.astype(self.dtype) for part in projectors])
        weights *= gain
        basis, _ = np.linalg.qr(self.rows @ weights.T)
        self.rows, self.y_rows = basis.T @ self.rows, basis.T @ self.y_rows
        self.xy = (self.y_rows.T.astype(self.dtype) @ self.rows).astype(float)


class StreamedMoments(Moments):
    """Every product is one more pass over the blocks, of which only one is in memory at a time."""

    blocks: Callable[[], Iterable[Array]] | None = None  # of (n, features), for as long as fitting lasts

    def _add_rows(self, rows: Array, y_rows: Array, forgetting: float) -> None:
        """The rows will be read again."""

    def product(self, projectors: list[Array], gain: Array) -> Array:
        assert self.blocks is not None
        vectors = (outer(projectors) * gain).astype(self.dtype)
        total = np.zeros(vectors.shape)
        for x in self.blocks():
            rows = self.centred(x)
            total += vectors @ rows.T @ rows
        return total * gain
