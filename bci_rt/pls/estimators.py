"""REW-NPLS and PREW-NPLS as scikit-learn estimators."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_array, check_is_fitted

from bci_rt.arrays import Array, require_memory
from bci_rt.errors import BadInput
from bci_rt.pls.factors import Factors, Problem, extract
from bci_rt.pls.lagged import LaggedMoments
from bci_rt.pls.moments import DenseMoments, Moments
from bci_rt.pls.parafac import Penalty, split
from bci_rt.pls.penalties import RULES, strength_for
from bci_rt.pls.validation import Validation

_SMALL = 2**20  # entries of XX up to which float64 costs next to nothing
# The thresholds that automatic strength tries, in units of a flat unit projector's entry.
_AUTO_THRESHOLDS = (0.0, 0.2, 0.4, 0.7, 1.1, 1.6)


class REWNPLS(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Recursive exponentially weighted N-way partial least squares (Eliseyev et al. 2017).

    X is (n, *modes) and Y is (n, *modes), each of any order. Both are standardised as they arrive.

    Parameters
    ----------
    max_factors : the most factors to compute. Recursive validation chooses how many predict.
    forgetting : the weight that the past keeps when a block is added, in (0, 1].
    block_size : the epochs per block in `fit`.
    sliding : True if the first mode is a window that moves by one frame from each epoch to the next, gaps
        aside. XX is then kept by lag, and a feature's deviation is pooled over that mode.
    warm_start : start ALS from the previous update's projectors.
    tol, max_iter : ALS stops when no entry moves by `tol`, or after `max_iter` sweeps. None is the square
        root of the rounding error of `dtype`.
    dtype : the precision of XX. None is float64 for small problems and float32 for large ones.

    Attributes
    ----------
    coef_ : (*Y modes, *X modes), in the units of the data.
    intercept_ : (*Y modes).
    n_factors_ : the validated number of factors; 0 while X or Y has been constant.
    n_factors_computed_ : how many there are to choose from.
    mode_sparsity_ : for each mode of X, the share of its slices that are exactly zero in `coef_`.
    sparsity_ : that of the last mode.
    """

    def __init__(
        self,
        max_factors: int = 100,
        forgetting: float = 1.0,
        *,
        block_size: int = 100,
        sliding: bool = False,
        warm_start: bool = True,
        tol: float | None = None,
        max_iter: int = 200,
        dtype: DTypeLike | None = None,
    ) -> None:
        self.max_factors = max_factors
        self.forgetting = forgetting
        self.block_size = block_size
        self.sliding = sliding
        self.warm_start = warm_start
        self.tol = tol
        self.max_iter = max_iter
        self.dtype = dtype

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Start afresh and learn block by block. A single block is halved, so that validation has a say."""
        X, y = _checked(X, y)
        self._start(X.shape[1:], y.shape[1:])
        size = self.block_size if len(X) > self.block_size else math.ceil(len(X) / 2)
        for start in range(0, len(X), size):
            self.partial_fit(X[start : start + size], y[start : start + size])
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Validate the present models on one block, then learn it."""
        return self.partial_fit_blocks([(X, y)])

    def partial_fit_blocks(
        self, blocks: Iterable[tuple[ArrayLike, ArrayLike]], ignore: ArrayLike = False
    ) -> Self:
        """Learn several blocks for the price of one: each is validated and added, then factors are found.

        Features where `ignore` is true (it broadcasts to an epoch) get no weight in this update.
        """
        checked = [_checked(X, y) for X, y in blocks]
        if not hasattr(self, "moments_"):
            self._start(checked[0][0].shape[1:], checked[0][1].shape[1:])
        for X, y in checked:
            self._require_shape(X)
            if y.shape[1:] != self._y_shape:
                raise BadInput(f"Y has modes {y.shape[1:]}, but earlier blocks had {self._y_shape}.")
            if max(np.abs(X).max(), np.abs(y).max()) > np.finfo(self.moments_.dtype).max ** 0.4:
                raise BadInput("The data are so large that their squares would overflow. Rescale them.")
        flat = [(X.reshape(len(X), -1), y.reshape(len(y), -1)) for X, y in checked]
        if self._factors:
            for x, y in flat:
                self._validation.record(self._errors(x, y))
        for x, y in flat:
            self.moments_.add(x, y, self.forgetting)
        self._factorise(np.broadcast_to(np.asarray(ignore, bool), self.moments_.shape).ravel())
        return self

    def predict(self, X: ArrayLike, n_factors: int | None = None) -> Array:
        """Predict with the validated number of factors, or with `n_factors` (as far as they exist)."""
        check_is_fitted(self, "coef_")
        X = check_array(X, allow_nd=True, dtype=(np.float64, np.float32))
        self._require_shape(X)
        if n_factors is None:
            coefficients = self.coef_.reshape(-1, self.n_features_in_)
        elif isinstance(n_factors, Integral) and 1 <= int(n_factors) <= self.max_factors:
            coefficients = self._coefficients(n_factors)
        else:
            raise BadInput(f"n_factors is {n_factors!r}. Give a whole number from 1 to {self.max_factors}.")
        centred = X.reshape(len(X), -1) - self.moments_.x_mean
        return (centred @ coefficients.T + self.moments_.y_mean).reshape(len(X), *self._y_shape)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R^2, averaged over the entries of Y."""
        predicted = self.predict(X)
        flat = (len(predicted), -1)
        return float(r2_score(np.reshape(y, flat), predicted.reshape(flat), sample_weight=sample_weight))

    def precision(self, shape: tuple[int, ...]) -> np.dtype:
        """Return the type in which XX is kept for epochs of this shape."""
        if self.dtype is None:
            return np.dtype(np.float64 if self._form().entries(shape) <= _SMALL else np.float32)
        if np.dtype(self.dtype) not in (np.float32, np.float64):
            raise BadInput(f"dtype is {self.dtype!r}. Give float32, float64 or None.")
        return np.dtype(self.dtype)

    def memory_needed(self, shape: tuple[int, ...], outputs: int = 1) -> int:
        """Return about how many bytes learning takes for epochs of this shape."""
        form, dtype = self._form(), self.precision(shape)
        per_candidate = self.max_factors * dtype.itemsize + 16 * outputs
        per_feature = (
            len(self._penalties(shape)) * per_candidate + 8 * self.max_factors + 32 * self.block_size
        )
        return form.entries(shape) * dtype.itemsize + math.prod(shape) * per_feature

    def get_state(self) -> dict[str, Array]:
        """Return all that has been learned, as plain arrays (not copies)."""
        state = {"x_shape": np.array(self.moments_.shape), "y_shape": np.array(self._y_shape, int)}
        state |= {"x_gain": self._x_gain, "y_gain": self._y_gain, "n_factors": np.array(self.n_factors_)}
        groups = {"moments": self.moments_.arrays(), "validation": vars(self._validation)}
        groups |= {f"factors{index}": vars(factors) for index, factors in enumerate(self._factors)}
        return state | {
            f"{group}.{name}": a for group, arrays in groups.items() for name, a in arrays.items()
        }

    def set_state(self, state: Mapping[str, Array]) -> Self:
        """Carry on from `get_state` of an estimator with the same parameters."""
        self._start(tuple(state["x_shape"].tolist()), tuple(state["y_shape"].tolist()))
        vars(self.moments_).update({name: state[f"moments.{name}"] for name in self.moments_.arrays()})
        vars(self._validation).update({name: state[f"validation.{name}"] for name in vars(self._validation)})
        self._factors = [
            Factors(*(state[f"factors{index}.{name}"] for name in Factors.__dataclass_fields__))
            for index in range(len(self._candidates))
        ]
        self._x_gain, self._y_gain = state["x_gain"], state["y_gain"]
        self._publish(int(self._validation.choice), int(state["n_factors"]))
        return self

    def _penalties(self, shape: tuple[int, ...]) -> list[Penalty]:
        """Return the candidates that validation chooses from."""
        return [Penalty((0.0,) * len(shape), shape)]

    def _form(self) -> type[Moments]:
        return LaggedMoments if self.sliding else DenseMoments

    def _start(self, shape: tuple[int, ...], y_shape: tuple[int, ...]) -> None:
        for name in ("max_factors", "block_size", "max_iter"):
            if not isinstance(value := getattr(self, name), Integral) or int(value) < 1:
                raise BadInput(f"{name} is {value!r}. Give a whole number of at least 1.")
        if not isinstance(self.forgetting, Real) or not 0 < float(self.forgetting) <= 1:
            raise BadInput(f"forgetting is {self.forgetting!r}. Give a number above 0 and at most 1.")
        outputs = math.prod(y_shape)
        require_memory(
            self.memory_needed(shape, outputs),
            f"Learning from epochs of shape {shape}",
            "Use fewer features or factors, or sliding=True if the epochs overlap.",
        )
        form, dtype = self._form(), self.precision(shape)
        self._candidates = self._penalties(shape)
        self._validation = Validation(len(self._candidates), self.max_factors)
        self._factors: list[Factors] = []
        self._y_shape = y_shape
        self.moments_ = form(shape, outputs, dtype)
        self.n_features_in_ = math.prod(shape)

    def _require_shape(self, X: Array) -> None:
        if X.shape[1:] != self.moments_.shape:
            found, expected = (" x ".join(map(str, shape)) for shape in (X.shape[1:], self.moments_.shape))
            raise BadInput(
                f"X has {found} features, but {type(self).__name__} is expecting {expected} features as input."
            )

    def _errors(self, x: Array, y: Array) -> list[Array]:
        """Return each candidate's squared error on a block, for every factor count."""
        moments = self.moments_
        standard = ((x - moments.x_mean) * self._x_gain).astype(moments.dtype)
        residuals = (
            factors.predictions(standard, moments.shape) * self._y_deviation() - (y - moments.y_mean)
            for factors in self._factors
        )
        return [np.einsum("fno,fno->f", residual, residual) for residual in residuals]

    def _factorise(self, ignored: Array) -> None:
        moments, shape = self.moments_, self.moments_.shape
        x_gain, y_gain = np.where(ignored, 0.0, moments.x_gain()), moments.y_gain()
        most = min(self.max_factors, self.n_features_in_)
        tol = math.sqrt(np.finfo(moments.dtype).eps) if self.tol is None else self.tol
        problem = Problem(
            moments.xy * x_gain * y_gain[:, None], shape, most, moments.dtype, tol, self.max_iter
        )
        warm = [factors.projectors for factors in self._factors if self.warm_start]
        starts = warm or [np.empty(0)] * len(self._candidates)
        self._factors = extract(problem, self._candidates, starts, lambda w: moments.product(w, x_gain))
        self._x_gain, self._y_gain = x_gain, y_gain
        in_use = (np.logical_or.accumulate(factors.projectors != 0) for factors in self._factors)
        slices = [split(used, shape)[self._sparse_mode()].sum(axis=1) for used in in_use]
        self._publish(*self._validation.choose(slices))

    def _publish(self, candidate: int, count: int) -> None:
        shape = self.moments_.shape
        self._candidate, self.n_factors_ = candidate, count
        self.n_factors_computed_ = len(self._factors[candidate])
        coefficients = self._coefficients(count)
        self.coef_ = coefficients.reshape(*self._y_shape, *shape)
        self.intercept_ = (self.moments_.y_mean - coefficients @ self.moments_.x_mean).reshape(self._y_shape)
        used = coefficients.any(axis=0).reshape(shape)
        self.mode_sparsity_ = tuple(
            1 - float(np.moveaxis(used, mode, 0).reshape(length, -1).any(axis=1).mean())
            for mode, length in enumerate(shape)
        )
        self.sparsity_ = self.mode_sparsity_[self._sparse_mode()]

    def _sparse_mode(self) -> int:
        return -1

    def _y_deviation(self) -> Array:
        return np.divide(1, self._y_gain, out=np.zeros_like(self._y_gain), where=self._y_gain > 0)

    def _coefficients(self, count: int) -> Array:
        standard = self._factors[self._candidate].coefficients(count, self.moments_.shape)
        return standard * self._x_gain * self._y_deviation()[:, None]


class PREWNPLS(REWNPLS):
    """Penalised REW-NPLS (Moly et al. 2023): whole slices of X, such as channels, get weight zero.

    Parameters
    ----------
    penalty : "l1", "l0.5", "l0" or "none".
    strength : from 0 to 1; one number, or one per penalised mode. "auto" lets validation choose.
    modes : the penalised modes of X, counted from 0 without the epochs' axis.
    max_slices : the most slices of the last of `modes` that a model may use.

    The other parameters and attributes are those of `REWNPLS`. `strength_` is the strength in use, and
    it and `sparsity_` describe the last of `modes`.
    """

    def __init__(
        self,
        max_factors: int = 100,
        penalty: str = "l1",
        strength: float | Sequence[float] | str = "auto",
        forgetting: float = 1.0,
        *,
        modes: int | Sequence[int] = -1,
        max_slices: int | None = None,
        block_size: int = 100,
        sliding: bool = False,
        warm_start: bool = True,
        tol: float | None = None,
        max_iter: int = 200,
        dtype: DTypeLike | None = None,
    ) -> None:
        super().__init__(
            max_factors,
            forgetting,
            block_size=block_size,
            sliding=sliding,
            warm_start=warm_start,
            tol=tol,
            max_iter=max_iter,
            dtype=dtype,
        )
        self.penalty = penalty
        self.strength = strength
        self.modes = modes
        self.max_slices = max_slices

    @property
    def strength_(self) -> float:
        return self._candidates[self._candidate].strengths[self._sparse_mode()]

    def _sparse_mode(self) -> int:
        return int(np.atleast_1d(self.modes)[-1])

    def _penalties(self, shape: tuple[int, ...]) -> list[Penalty]:
        modes = np.atleast_1d(self.modes).tolist()
        if not modes or any(mode not in range(-len(shape), len(shape)) for mode in modes):
            raise BadInput(f"modes is {self.modes!r}. Give modes of X from 0 to {len(shape) - 1}.")
        if self.penalty not in (*RULES, "none"):
            raise BadInput(f"penalty is {self.penalty!r}. Choose from: {', '.join(RULES)}, none.")
        limits = list(shape)
        if self.max_slices is not None:
            if not isinstance(self.max_slices, Integral) or int(self.max_slices) < 1:
                raise BadInput(f"max_slices is {self.max_slices!r}. Give a whole number of at least 1.")
            limits[modes[-1]] = self.max_slices
        if self.penalty == "none":
            return [Penalty((0.0,) * len(shape), tuple(limits))]
        rule = RULES[self.penalty]
        grid = self._strengths([shape[mode] for mode in modes], rule)
        strengths = np.zeros((len(grid), len(shape)))
        strengths[:, modes] = grid
        return [Penalty(tuple(row), tuple(limits), rule) for row in strengths.tolist()]

    def _strengths(self, lengths: list[int], rule: int) -> Any:
        """Return the strengths to try: (candidates, penalised modes)."""
        if isinstance(self.strength, str) and self.strength == "auto":
            return [[strength_for(t / math.sqrt(n), rule) for n in lengths] for t in _AUTO_THRESHOLDS]
        given = np.atleast_1d(np.asarray(self.strength))
        fits = given.dtype.kind in "iuf" and given.shape in ((1,), (len(lengths),))
        if not fits or not np.all((given >= 0) & (given <= 1)):
            raise BadInput(
                f'strength is {self.strength!r}. Give "auto", a number from 0 to 1, or one per penalised mode.'
            )
        return [given]


def _checked(X: ArrayLike, y: ArrayLike | None) -> tuple[Array, Array]:
    if y is None:
        raise BadInput("This estimator requires y to be passed, but the target y is None.")
    epochs = check_array(X, allow_nd=True, dtype=(np.float64, np.float32), input_name="X")
    targets = check_array(y, allow_nd=True, ensure_2d=False, dtype=np.float64, input_name="y")
    if len(epochs) != len(targets):
        raise BadInput(f"X has {len(epochs)} epochs and Y has {len(targets)}. Give one target per epoch.")
    if not epochs.size or not targets.size:
        raise BadInput(f"X {epochs.shape} or Y {targets.shape} has a mode of length 0.")
    return epochs, targets
