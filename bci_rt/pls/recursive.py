"""The estimators that learn block by block, and choose their factor count by recursive validation."""

import copy
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.pls.base import TensorPLS
from bci_rt.pls.factors import Factors
from bci_rt.pls.lagged import LaggedMoments
from bci_rt.pls.moments import DenseMoments, Moments
from bci_rt.pls.parafac import split
from bci_rt.pls.rows import RowMoments
from bci_rt.pls.validation import Validation


class Block(NamedTuple):
    x: Array  # (n, features)
    y: Array  # (n, outputs)
    past_weight: float


class RecursivePLS(TensorPLS):
    """Adds to `TensorPLS`:

    forgetting : how much of the past is kept when a block is added, in (0, 1].
    block_size : the epochs per block in `fit`.
    warm_start : start ALS from the previous update's projectors.
    """

    forgetting: float
    block_size: int
    warm_start: bool
    _validation: Validation

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Forget all, and learn block by block. A single block is halved, so that there is one to validate on."""
        X, y = self._first_block(X, y)
        self._start(X.shape[1:], y.shape[1:], self.block_size)
        size = self.block_size if len(X) > self.block_size else math.ceil(len(X) / 2)
        for start in range(0, len(X), size):
            block = self._block(X[start : start + size], y[start : start + size])
            self._learn([Block(*block, self._past_weight())], ignore=False)
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Validate the present models on one block, then learn it."""
        return self.partial_fit_blocks([(X, y)])

    def partial_fit_blocks(self, blocks: Iterable[tuple[ArrayLike, ArrayLike]], ignore: ArrayLike = False) -> Self:
        """Learn several blocks for the price of one: each is validated and added, then factors are found.

        Features where `ignore` is true (it broadcasts to an epoch) get no weight in this update.
        """
        fresh = not hasattr(self, "moments_")
        arrays: list[tuple[Array, Array]] = []
        for X, y in blocks:
            arrays.append(self._first_block(X, y) if fresh and not arrays else self._next_block(X, y))
        if fresh:
            self._start(arrays[0][0].shape[1:], arrays[0][1].shape[1:], len(arrays[0][0]))
        self._learn([Block(*self._block(X, y), self._past_weight()) for X, y in arrays], ignore)
        return self

    def get_state(self) -> dict[str, Array]:
        """Return all that has been learned, as plain arrays (not copies)."""
        state = {"x_shape": np.array(self._x_shape), "y_shape": np.array(self._y_shape, int)}
        state |= {"x_gain": self._x_gain, "y_deviation": self._y_deviation, "n_factors": np.array(self.n_factors_)}
        if hasattr(self, "feature_names_in_"):
            state["feature_names"] = self.feature_names_in_.astype(str)
        state |= self.moments_.arrays("moments.") | self._validation.arrays("validation.")
        for index, factors in enumerate(self._factors):
            state |= factors.arrays(f"factors{index}.")
        return state

    def set_state(self, state: Mapping[str, Array]) -> Self:
        """Carry on from `get_state` of an estimator with the same parameters."""
        self._start(tuple(state["x_shape"].tolist()), tuple(state["y_shape"].tolist()), self.block_size)
        self.moments_.restore(state, "moments.")
        self._validation.restore(state, "validation.")
        self._factors = [Factors.from_arrays(state, f"factors{index}.") for index in range(len(self._candidates))]
        self._x_gain, self._y_deviation = state["x_gain"], state["y_deviation"]
        if "feature_names" in state:
            self.feature_names_in_: Array = state["feature_names"].astype(object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        self._publish(int(self._validation.choice), int(state["n_factors"]))
        return self

    @property
    def strength_(self) -> float:
        """The strength of the penalty in use."""
        return self._candidates[self._candidate].strengths[self._sparse_mode()]

    @property
    def confidence_(self) -> float:
        """From 0 to 1: how sure validation is that X says anything about Y. Only a prior makes it less than 1."""
        return 1.0

    @property
    def output_scale_(self) -> float:
        """What the least-squares coefficients were multiplied by to give `coef_`. Only a prior changes it from 1."""
        return 1.0

    def _start(self, shape: tuple[int, ...], y_shape: tuple[int, ...], epochs: int) -> None:
        if not isinstance(self.forgetting, Real) or not 0 < float(self.forgetting) <= 1:
            raise BadInput(f"forgetting is {self.forgetting!r}. Give a number above 0 and at most 1.")
        super()._start(shape, y_shape, epochs if isinstance(epochs, int) else 1)
        self._validation = Validation(len(self._candidates), self.max_factors)

    def _past_weight(self) -> float:
        return self.forgetting

    def _learn(self, blocks: list[Block], ignore: ArrayLike) -> None:
        if self._factors:
            for block in blocks:
                self._validate(block.x, block.y)
        for block in blocks:
            self._add(*block)
        self._factorise(ignore, self.warm_start)
        self._publish(*self._choose())

    def _add(self, x: Array, y: Array, past_weight: float) -> None:
        self.moments_.add(x, y, past_weight)

    def _validate(self, x: Array, y: Array) -> None:
        """Record each candidate's squared error on a block, for every factor count."""
        standard = self._standard(x)
        residuals = (self._predictions(standard, factors) - y for factors in self._factors)
        self._validation.record([np.einsum("fno,fno->f", residual, residual) for residual in residuals])

    def _choose(self) -> tuple[int, int]:
        """Return the candidate and the factor count to publish."""
        in_use = (np.logical_or.accumulate(factors.projectors != 0) for factors in self._factors)
        slices = [split(used, self.moments_.shape)[self._sparse_mode()].sum(axis=1) for used in in_use]
        return self._validation.choose(slices)


class REWNPLS(RecursivePLS):
    """Recursive exponentially weighted N-way PLS (Eliseyev et al. 2017). It keeps the covariances.

    sliding : True if the first mode is a window that moves by one frame from each epoch to the next, gaps
        aside. XX is then kept by lag, and a feature's deviation is pooled over that mode.

    `RecursivePLS` and `TensorPLS` describe the other parameters, and the attributes.
    """

    def __init__(
        self,
        max_factors: int = 100,
        forgetting: float = 1.0,
        *,
        block_size: int = 100,
        sliding: bool = False,
        scale: bool = True,
        warm_start: bool = True,
        tol: float | None = None,
        max_iter: int = 200,
        dtype: DTypeLike | None = None,
    ) -> None:
        self.max_factors, self.forgetting, self.block_size = max_factors, forgetting, block_size
        self.sliding, self.scale, self.warm_start = sliding, scale, warm_start
        self.tol, self.max_iter, self.dtype = tol, max_iter, dtype

    def _form(self, shape: tuple[int, ...]) -> type[Moments]:
        return LaggedMoments if self.sliding and not self._unfolded else DenseMoments

    def without(self, ignore: ArrayLike) -> Self:
        """Return the present model refitted with no weight on some features, for prediction only."""
        refit = copy.copy(self)
        refit._candidates, refit._factors = [self._candidates[self._candidate]], [self._factors[self._candidate]]
        refit.max_factors = max(1, self.n_factors_)
        refit._factorise(ignore, warm=True)
        refit._publish(0, len(refit._factors[0]))
        return refit


class REWPLS(REWNPLS):
    """REW-PLS (Dayal and MacGregor): REW-NPLS on unfolded epochs. `sliding` has no effect."""

    _unfolded = True


class RNPLS(RecursivePLS):
    """Recursive N-way PLS (Eliseyev and Aksenova 2013). It keeps one loading tensor per factor.

    Memory grows with the features, not their square, at the price of losing what the factors do not hold.
    `forgetting` is that paper's gamma, which scales the loadings: the past's weight is its square.
    """

    def __init__(
        self,
        max_factors: int = 100,
        forgetting: float = 1.0,
        *,
        block_size: int = 100,
        scale: bool = True,
        warm_start: bool = True,
        tol: float | None = None,
        max_iter: int = 200,
        dtype: DTypeLike | None = None,
    ) -> None:
        self.max_factors, self.forgetting, self.block_size = max_factors, forgetting, block_size
        self.scale, self.warm_start, self.tol, self.max_iter, self.dtype = scale, warm_start, tol, max_iter, dtype

    def _form(self, shape: tuple[int, ...]) -> type[Moments]:
        return RowMoments

    def _past_weight(self) -> float:
        return self.forgetting**2

    def _factorise(self, ignore: ArrayLike = False, warm: bool = False) -> None:
        super()._factorise(ignore, warm)
        assert isinstance(self.moments_, RowMoments)
        self.moments_.compress(split(self._factors[0].projectors, self.moments_.shape), self._x_gain)
