"""What all the estimators share: from moments to factors, and from factors to predictions."""

import math
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from bci_rt.arrays import Array, require_memory
from bci_rt.errors import BadInput
from bci_rt.pls.factors import Factors, Problem, extract
from bci_rt.pls.moments import Moments
from bci_rt.pls.parafac import Penalty

_SMALL = 2**20  # entries of XX up to which float64 costs next to nothing
_VALUES_AT_ONCE = 2**23  # of X, in prediction


class TensorPLS(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """X is (n, *modes) and Y is (n, *modes), each of any order.

    Parameters
    ----------
    max_factors : the most factors to compute.
    scale : divide each entry of X and Y by its deviation. Both are always centred.
    tol, max_iter : ALS stops when no entry moves by `tol`, or after `max_iter` sweeps. None is the square
        root of the rounding error of `dtype`.
    dtype : the precision of XX. None is float64 for small problems and float32 for large ones.

    Attributes
    ----------
    coef_ : (*Y modes, *X modes), in the units of the data.
    intercept_ : (*Y modes).
    n_factors_ : the number of factors behind them; 0 while X or Y has been constant.
    n_factors_computed_ : how many there are to choose from.
    mode_sparsity_ : for each mode of X, the share of its slices that are exactly zero in `coef_`.
    sparsity_ : that of the last mode.
    feature_names_in_ : the columns, only if X was a data frame that names them. Later frames must have the same.
    """

    max_factors: int
    scale: bool
    tol: float | None
    max_iter: int
    dtype: DTypeLike | None
    _unfolded = False  # treat an epoch as one long vector

    def predict(self, X: ArrayLike, n_factors: int | None = None) -> Array:
        """Predict with `n_factors_`, or with `n_factors` (as far as they exist)."""
        x = self._flat(X)
        if n_factors is None:
            coefficients = self.coef_.reshape(-1, self.n_features_in_)
        elif isinstance(n_factors, Integral) and 1 <= int(n_factors) <= self.max_factors:
            coefficients = self._coefficients(n_factors)
        else:
            raise BadInput(f"n_factors is {n_factors!r}. Give a whole number from 1 to {self.max_factors}.")
        parts = np.array_split(x, math.ceil(x.size / _VALUES_AT_ONCE))
        centred = np.concatenate([(part - self.moments_.x_mean) @ coefficients.T for part in parts])
        return (centred + self.moments_.y_mean).reshape(len(x), *self._y_shape)

    def predict_all(self, X: ArrayLike) -> Array:
        """Return the predictions with 0 to `n_factors_computed_` factors: (counts, n, *Y modes)."""
        x = self._flat(X)
        return self._predictions(self._standard(x), self._factors[self._candidate]).reshape(-1, len(x), *self._y_shape)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R^2, averaged over the entries of Y."""
        predicted = self.predict(X)
        flat = (len(predicted), -1)
        return float(r2_score(np.asarray(y).reshape(flat), predicted.reshape(flat), sample_weight=sample_weight))

    def precision(self, shape: tuple[int, ...]) -> np.dtype:
        """Return the type in which XX is kept for epochs of this shape."""
        if self.dtype is None:
            return np.dtype(np.float64 if self._form(shape).entries(shape) <= _SMALL else np.float32)
        if np.dtype(self.dtype) not in (np.float32, np.float64):
            raise BadInput(f"dtype is {self.dtype!r}. Give float32, float64 or None.")
        return np.dtype(self.dtype)

    def memory_needed(self, shape: tuple[int, ...], outputs: int = 1, epochs: int = 100) -> int:
        """Return about how many bytes it takes to learn from blocks of this many epochs of this shape."""
        size = self.precision(shape).itemsize
        per_candidate = self.max_factors * size + 16 * outputs
        per_feature = len(self._penalties(shape)) * per_candidate + 8 * self.max_factors + 2 * size * epochs
        return self._form(shape).entries(shape) * size + math.prod(shape) * per_feature

    def _form(self, shape: tuple[int, ...]) -> type[Moments]:
        raise NotImplementedError

    def _penalties(self, shape: tuple[int, ...]) -> list[Penalty]:
        """Return the candidates. Each gets its own factors."""
        return [Penalty((0.0,) * len(shape), shape)]

    def _sparse_mode(self) -> int:
        return -1

    def _start(self, shape: tuple[int, ...], y_shape: tuple[int, ...], epochs: int) -> None:
        for name in {"max_factors", "block_size", "max_iter"} & vars(self).keys():
            if not isinstance(value := getattr(self, name), Integral) or int(value) < 1:
                raise BadInput(f"{name} is {value!r}. Give a whole number of at least 1.")
        modes, outputs = (math.prod(shape),) if self._unfolded else shape, math.prod(y_shape)
        require_memory(
            self.memory_needed(modes, outputs, epochs),
            f"{type(self).__name__} on epochs of shape {shape}",
            "Use fewer features or factors, sliding=True if the epochs overlap, or RNPLS.",
        )
        self._candidates = self._penalties(modes)
        self._factors: list[Factors] = []
        self._x_shape, self._y_shape = shape, y_shape
        self.moments_ = self._form(modes)(modes, outputs, self.precision(modes))
        self.n_features_in_ = math.prod(shape)

    def _first_block(self, X: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """Check the first data of a fit, and keep their column names in place of any earlier ones."""
        arrays = checked(X, y)
        self._match_names(X, reset=True)
        return arrays

    def _next_block(self, X: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        self._match_names(X)
        return checked(X, y)

    def _match_names(self, X: ArrayLike, reset: bool = False) -> None:
        if not isinstance(X, np.ndarray) or hasattr(self, "feature_names_in_"):
            validate_data(self, X, reset=reset, skip_check_array=True, ensure_2d=False)  # the names alone

    def _flat(self, X: ArrayLike) -> Array:
        check_is_fitted(self, "coef_")
        self._match_names(X)
        epochs = check_array(X, allow_nd=True, dtype=(np.float64, np.float32))
        self._require_shape(epochs)
        return epochs.reshape(len(epochs), -1)

    def _block(self, X: Array, y: Array) -> tuple[Array, Array]:
        """Check a block against those before it, and flatten it."""
        self._require_shape(X)
        if y.shape[1:] != self._y_shape:
            raise BadInput(f"Y has modes {y.shape[1:]}, but earlier blocks had {self._y_shape}.")
        if max(X.max(), -X.min(), np.abs(y).max()) > np.finfo(self.moments_.dtype).max ** 0.4:
            raise BadInput("The data are so large that their squares would overflow. Rescale them.")
        return X.reshape(len(X), -1), y.reshape(len(y), -1)

    def _require_shape(self, X: Array) -> None:
        if X.shape[1:] != self._x_shape:
            found, expected = (" x ".join(map(str, shape)) for shape in (X.shape[1:], self._x_shape))
            raise BadInput(
                f"X has {found} features, but {type(self).__name__} is expecting {expected} features as input."
            )

    def _factorise(self, ignore: ArrayLike = False, warm: bool = False) -> None:
        moments = self.moments_
        x_gain, y_gain = moments.x_gain(), moments.y_gain()
        if not self.scale:
            x_gain, y_gain = np.sign(x_gain), np.sign(y_gain)
        x_gain[np.broadcast_to(np.asarray(ignore, bool), self._x_shape).ravel()] = 0
        tol = math.sqrt(np.finfo(moments.dtype).eps) if self.tol is None else self.tol
        most = min(self.max_factors, self.n_features_in_)
        problem = Problem(moments, x_gain, moments.xy * x_gain * y_gain[:, None], most, tol, self.max_iter)
        starts = [factors.projectors for factors in self._factors if warm] or [np.empty(0)] * len(self._candidates)
        self._factors = self._extract(problem, starts)
        self._x_gain = x_gain
        self._y_deviation = np.divide(1, y_gain, out=np.zeros_like(y_gain), where=y_gain > 0)

    def _extract(self, problem: Problem, starts: list[Array]) -> list[Factors]:
        return extract(problem, self._candidates, starts)

    def _publish(self, candidate: int, count: int) -> None:
        shape = self._x_shape
        self._candidate, self.n_factors_ = candidate, count
        self.n_factors_computed_ = len(self._factors[candidate])
        self.n_iter_ = max(1, self.n_factors_computed_)  # turns of the factor loop
        coefficients = self._coefficients(count)
        self.coef_ = coefficients.reshape(*self._y_shape, *shape)
        self.intercept_ = (self.moments_.y_mean - coefficients @ self.moments_.x_mean).reshape(self._y_shape)
        used = np.reshape(coefficients.any(axis=0), shape)
        self.mode_sparsity_ = tuple(
            1 - float(np.moveaxis(used, mode, 0).reshape(length, -1).any(axis=1).mean())
            for mode, length in enumerate(shape)
        )
        self.sparsity_ = self.mode_sparsity_[self._sparse_mode()]

    def _coefficients(self, count: int) -> Array:
        standard = self._factors[self._candidate].coefficients(count, self.moments_.shape)
        return standard * self._x_gain * self._y_deviation[:, None]

    def _standard(self, x: Array) -> Array:
        standard = self.moments_.centred(x)
        standard *= self._x_gain
        return standard

    def _predictions(self, standard: Array, factors: Factors) -> Array:
        return factors.predictions(standard, self.moments_.shape) * self._y_deviation + self.moments_.y_mean


def checked(X: ArrayLike, y: Any) -> tuple[Array, Array]:
    """Return a block as finite arrays of floats with one target per epoch."""
    if y is None:
        raise BadInput("This estimator requires y to be passed, but the target y is None.")
    epochs = check_array(X, allow_nd=True, dtype=(np.float64, np.float32), input_name="X")
    targets = check_array(y, allow_nd=True, ensure_2d=False, dtype=np.float64, input_name="y")
    if len(epochs) != len(targets):
        raise BadInput(f"X has {len(epochs)} epochs and Y has {len(targets)}. Give one target per epoch.")
    if not epochs.size or not targets.size:
        raise BadInput(f"X {epochs.shape} or Y {targets.shape} has a mode of length 0.")
    return epochs, targets
