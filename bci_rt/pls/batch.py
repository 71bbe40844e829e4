"""The offline baselines. They see all the data, and use all `max_factors`: choose that by cross-validation."""

from collections.abc import Callable, Iterable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bci_rt.errors import BadInput
from bci_rt.pls.base import TensorPLS, checked
from bci_rt.pls.moments import Moments
from bci_rt.pls.rows import RowMoments, StreamedMoments


class NPLS(TensorPLS):
    """N-way PLS on all the data at once. For one output and `scale=False`, it is Bro's N-PLS.

    `TensorPLS` describes the parameters and attributes.
    """

    def __init__(
        self,
        max_factors: int = 10,
        *,
        scale: bool = True,
        tol: float | None = None,
        max_iter: int = 200,
        dtype: DTypeLike | None = None,
    ) -> None:
        self.max_factors, self.scale, self.tol, self.max_iter, self.dtype = max_factors, scale, tol, max_iter, dtype

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        X, y = self._first_block(X, y)
        self._start(X.shape[1:], y.shape[1:], len(X))
        self.moments_.add(*self._block(X, y), forgetting=1.0)
        self._factorise()
        self._publish(0, len(self._factors[0]))
        assert isinstance(self.moments_, RowMoments)
        self.moments_.rows = self.moments_.rows[:0].copy()  # a model need not carry its data about
        return self

    def _form(self, shape: tuple[int, ...]) -> type[Moments]:
        return RowMoments


class UnfoldedPLS(NPLS):
    """Ordinary PLS on unfolded epochs."""

    _unfolded = True


class IterativeNPLS(NPLS):
    """The model of `NPLS` from one pass over the data per factor, with one block in memory at a time."""

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        epochs, targets = checked(X, y)
        cuts = range(100, len(epochs), 100)
        self.fit_blocks(lambda: zip(np.split(epochs, cuts), np.split(targets, cuts), strict=True))
        self._match_names(X, reset=True)
        return self

    def fit_blocks(self, blocks: Callable[[], Iterable[tuple[ArrayLike, ArrayLike]]]) -> Self:
        """Learn from data that need not fit in memory. Each call of `blocks` must give the same (X, Y) pairs."""
        moments = None
        for block in blocks():
            if moments is None:
                X, y = self._first_block(*block)
                self._start(X.shape[1:], y.shape[1:], len(X))
                moments = self.moments_
            else:
                X, y = self._next_block(*block)
            moments.add(*self._block(X, y), forgetting=1.0)
        if not isinstance(moments, StreamedMoments):
            raise BadInput("There are no blocks to learn from.")
        moments.blocks = lambda: (np.asarray(X).reshape(-1, self.n_features_in_) for X, _ in blocks())
        try:
            self._factorise()
        finally:
            del moments.blocks
        self._publish(0, len(self._factors[0]))
        return self

    def _form(self, shape: tuple[int, ...]) -> type[Moments]:
        return StreamedMoments
