"""PREW-NPLS: REW-NPLS with a penalty, of a given strength or one that validation chooses."""

import copy
import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bci_rt.arrays import Array
from bci_rt.errors import BadInput
from bci_rt.pls.factors import Factors, Problem
from bci_rt.pls.first_tuner import FirstTuner
from bci_rt.pls.moments import Moments
from bci_rt.pls.parafac import Penalty
from bci_rt.pls.penalties import RULES, strength_for
from bci_rt.pls.recursive import REWNPLS, Block
from bci_rt.pls.tuner import Tuner
from bci_rt.pls.working_set import WorkingSetMoments

# The thresholds that automatic strength tries, in units of a flat unit projector's entry. They lie
# closest just above 1, where a penalty goes from dropping nothing to dropping too much.
_AUTO_THRESHOLDS = (0.0, 0.4, 0.7, 1.1, 1.32, 1.6)


class PREWNPLS(REWNPLS):
    """Penalised REW-NPLS (Moly et al. 2023): whole slices of X, such as channels, get weight zero.

    Parameters
    ----------
    penalty : "l1", "l0.5", "l0" or "none".
    strength : from 0 to 1; one number, or one per penalised mode. "auto" lets validation choose.
    modes : the penalised modes of X, counted from 0 without the epochs' axis.
    max_slices : the most slices of X's last mode that a model may use.
    prior : "none" is the papers' learner. "auto" learns from far less data: it takes the coefficients to be
        small, smooth and in few slices of the last mode, and finds out from the data how much so. With `sliding`
        and over 256 such slices, it keeps old cross moments only for the most relevant: see `WorkingSetMoments`.

    The other parameters and attributes are those of `REWNPLS`. `strength_` is the strength in use, and
    it and `sparsity_` describe the last of `modes`. With a prior, `coef_` shrinks with `confidence_`, so a
    model that has found nothing predicts the mean.
    """

    _tuner: Tuner | None = None
    _tuner_kind = Tuner

    def __init__(
        self,
        max_factors: int = 100,
        penalty: str = "l1",
        strength: float | Sequence[float] | str = "auto",
        forgetting: float = 1.0,
        *,
        modes: int | Sequence[int] = -1,
        max_slices: int | None = None,
        prior: str = "none",
        block_size: int = 100,
        sliding: bool = False,
        scale: bool = True,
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
            scale=scale,
            warm_start=warm_start,
            tol=tol,
            max_iter=max_iter,
            dtype=dtype,
        )
        self.penalty = penalty
        self.strength = strength
        self.modes = modes
        self.max_slices = max_slices
        self.prior = prior

    @property
    def strength_(self) -> float:
        if self._tuner and self._automatic():
            return strength_for(float(self._tuner.threshold), RULES[self.penalty])
        return super().strength_

    @property
    def confidence_(self) -> float:
        return self._tuner.shrinkage(self.moments_).confidence() if self._tuner else 1.0

    @property
    def output_scale_(self) -> float:
        return float(self._tuner.scale) if self._tuner else 1.0

    def get_state(self) -> dict[str, Array]:
        return super().get_state() | (self._tuner.get_state() if self._tuner else {})

    def set_state(self, state: Mapping[str, Array]) -> Self:
        if self.prior == "auto" and "tuner.projectors" not in state:
            raise BadInput('This state was learned without a prior. Carry it on with prior="none".')
        self._tuner_kind = Tuner if "tuner.revision" in state else FirstTuner
        super().set_state(state)
        if self._tuner:
            self._tuner.set_state(state)
        return self

    def use_first_prior(self) -> None:
        """Before any fit: learn as calibrations with version 2 of the checkpoint format did, to reproduce one."""
        self._tuner_kind = FirstTuner

    def without(self, ignore: ArrayLike) -> Self:
        refit = copy.copy(self)
        refit._tuner = copy.deepcopy(self._tuner)
        return super(PREWNPLS, refit).without(ignore)

    def _start(self, shape: tuple[int, ...], y_shape: tuple[int, ...], epochs: int) -> None:
        if self.prior not in ("auto", "none"):
            raise BadInput(f"prior is {self.prior!r}. Choose from: auto, none.")
        super()._start(shape, y_shape, epochs)
        penalised = {int(mode) % len(shape) for mode in np.atleast_1d(self.modes)}
        has_prior = self.prior == "auto"
        self._tuner = self._tuner_kind(shape, self.sliding, penalised, self._automatic()) if has_prior else None

    def _form(self, shape: tuple[int, ...]) -> type[Moments]:
        knows_relevance = self.prior == "auto" and self._tuner_kind is Tuner
        if knows_relevance and self.sliding and WorkingSetMoments.suits(shape):
            return WorkingSetMoments
        return super()._form(shape)

    def _learn(self, blocks: list[Block], ignore: ArrayLike) -> None:
        x, y, past_weight = blocks[0]
        if self._tuner and not self._factors and (half := len(x) // 2):  # so that even the first model is validated
            super()._learn([Block(x[:half], y[:half], past_weight)], ignore)
            blocks = [Block(x[half:], y[half:], 1.0), *blocks[1:]]
        super()._learn(blocks, ignore)
        if self._tuner:
            self.moments_.narrow(self._tuner.prior.covariances[-1])

    def _add(self, x: Array, y: Array, past_weight: float) -> None:
        if self._tuner:
            x, y = self._tuner.emphasised(x, y, past_weight * float(self.moments_.count))
        super()._add(x, y, past_weight)

    def _validate(self, x: Array, y: Array) -> None:
        if not self._tuner:
            super()._validate(x, y)
            return
        y_gain = self.moments_.y_gain()
        self._tuner.validate(self._standard(x), (y - self.moments_.y_mean) * y_gain, self._y_deviation * y_gain)

    def _extract(self, problem: Problem, starts: list[Array]) -> list[Factors]:
        if not self._tuner:
            return super()._extract(problem, starts)
        return [self._tuner.fit(problem, self.moments_, self._candidates[0])]

    def _choose(self) -> tuple[int, int]:
        return (0, len(self._factors[0])) if self._tuner else super()._choose()

    def _automatic(self) -> bool:
        return self.penalty != "none" and isinstance(self.strength, str) and self.strength == "auto"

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
            limits[-1] = self.max_slices
        if self.penalty == "none":
            return [Penalty((0.0,) * len(shape), tuple(limits))]
        rule = RULES[self.penalty]
        grid = self._strengths([shape[mode] for mode in modes], rule)
        strengths = np.zeros((len(grid), len(shape)))
        strengths[:, modes] = grid
        return [Penalty(tuple(row), tuple(limits), rule) for row in strengths.tolist()]

    def _strengths(self, lengths: list[int], rule: int) -> Any:
        """Return the strengths to try: (candidates, penalised modes)."""
        if self._automatic():
            thresholds = (0.0,) if self.prior == "auto" else _AUTO_THRESHOLDS  # the tuner makes its own cuts
            return [[strength_for(t / math.sqrt(n), rule) for n in lengths] for t in thresholds]
        given = np.atleast_1d(np.asarray(self.strength))
        fits = given.dtype.kind in "iuf" and given.shape in ((1,), (len(lengths),))
        if not fits or not np.all((given >= 0) & (given <= 1)):
            raise BadInput(
                f'strength is {self.strength!r}. Give "auto", a number from 0 to 1, or one per penalised mode.'
            )
        return [given]
