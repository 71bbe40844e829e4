"""PREW-NPLS: REW-NPLS with a penalty, of a given strength or one that validation chooses."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from bci_rt.errors import BadInput
from bci_rt.pls.parafac import Penalty
from bci_rt.pls.penalties import RULES, strength_for
from bci_rt.pls.recursive import REWNPLS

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
        if isinstance(self.strength, str) and self.strength == "auto":
            return [[strength_for(t / math.sqrt(n), rule) for n in lengths] for t in _AUTO_THRESHOLDS]
        given = np.atleast_1d(np.asarray(self.strength))
        fits = given.dtype.kind in "iuf" and given.shape in ((1,), (len(lengths),))
        if not fits or not np.all((given >= 0) & (given <= 1)):
            raise BadInput(
                f'strength is {self.strength!r}. Give "auto", a number from 0 to 1, or one per penalised mode.'
            )
        return [given]
