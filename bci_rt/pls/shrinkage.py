"""Choosing the ridge and the sparsity, and how far to trust the result, from blocks that were not yet learned.

The best factor count grows with the data, so validation on older models lags behind it. The best ridge is the
ratio of the noise to the prior's variance, which more data do not change, so older blocks still count for it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.pls.stages import Stage
from bci_rt.pls.validation import MEMORY

RIDGES = np.geomspace(2.0**-8, 2.0**10, 19)  # in epochs: at 15, the prior weighs as much as 15 independent ones
CUTS = np.array([0, 0.003, 0.01, 0.02, 0.04, 0.08, 0.16])  # the dropped slices' share of the squared coefficients

_CUT_SPREAD = 1.0  # of the guess of an index into `CUTS`
_WORTH_OF_SPARSITY = 0.04  # the share of the validated correlation that dropping every slice would be worth
_LARGEST = 4  # deviations, to which values are clipped so that an artefact cannot dominate
_CONVINCING = 1.5, 4.5  # standard errors above zero, at which trust in a correlation begins, and is whole
_SCALES = 0.01, 4  # the range of `scale`. It stays above zero, so that a model keeps its direction


@dataclass(frozen=True)
class Scores(Stored):
    """Discounted sums over validated blocks, for an array of models."""

    KEYS = ("predicted", "shared", "wanted", "values")

    predicted: Array  # squared predictions
    shared: Array  # predictions times targets
    wanted: Array  # (): squared targets
    values: Array  # (): how many of them were independent

    @classmethod
    def empty(cls, models: tuple[int, ...]) -> Self:
        return cls(np.zeros(models), np.zeros(models), np.zeros(()), np.zeros(()))

    def after(self, predictions: Array, targets: Array, overlap: int) -> Self:
        """Add standardised predictions (*models, n, outputs) and targets. `overlap` epochs count as one."""
        predictions, targets = predictions.clip(-_LARGEST, _LARGEST), targets.clip(-_LARGEST, _LARGEST)
        return type(self)(
            predicted=MEMORY * self.predicted + (predictions**2).sum(axis=(-2, -1)),
            shared=MEMORY * self.shared + (predictions * targets).sum(axis=(-2, -1)),
            wanted=np.asarray(MEMORY * self.wanted + (targets**2).sum()),
            values=np.asarray(MEMORY * self.values + len(targets) * targets.any(axis=0).sum() / overlap),
        )

    def correlations(self) -> Array:
        norms = np.sqrt(self.predicted * self.wanted)
        return np.divide(self.shared, norms, out=np.zeros_like(norms), where=norms > 0).clip(-1 + 1e-12, 1 - 1e-12)

    def evidence(self, correlations: Array) -> Array:
        """Return the log likelihood of models with these correlations, over that of the mean."""
        return -0.5 * self.values * np.sign(correlations) * np.log1p(-(correlations**2))


class Shrinkage:
    """The choices that follow from the scores of every cut and ridge."""

    def __init__(self, scores: Scores, stage: Stage) -> None:
        self._scores, self._correlations, self._stage = scores, scores.correlations(), stage
        self.ridge = self._best(self._correlations[0], np.log(RIDGES / stage.ridge) / stage.ridge_spread)  # an index
        self.evidence = float(scores.evidence(self._correlations[0, self.ridge]))

    def cut(self, dropped: Array) -> int:
        """Return the index of the best cut, given the share of the slices that each drops now."""
        worth = self._correlations[:, self.ridge] * (1 - _WORTH_OF_SPARSITY * (1 - dropped))
        return self._best(worth, (np.arange(len(CUTS)) - self._stage.cut) / _CUT_SPREAD)

    def confidence(self) -> float:
        """Return 0 while the validated correlation could be chance, and 1 once it cannot."""
        standard_errors = np.sqrt(2 * max(0.0, self.evidence))
        share = float(np.interp(standard_errors, _CONVINCING, (0, 1)))
        return share**2 * (3 - 2 * share)

    def scale(self, cut: int) -> float:
        """Return what the predictions should be multiplied by: their validated slope, as far as it is trusted."""
        shared, predicted = self._scores.shared[cut, self.ridge], self._scores.predicted[cut, self.ridge]
        return float(np.clip(self.confidence() * shared / predicted if predicted else 0.0, *_SCALES))

    def _best(self, correlations: Array, distances: Array) -> int:
        """Choose an option from the evidence and a guess. `distances` are from that guess, in its deviations.

        The posterior's mean moves smoothly with the data, whereas its maximum would jump with a few labels.
        """
        log_posterior = self._scores.evidence(correlations) - 0.5 * distances**2
        return round(np.average(np.arange(len(log_posterior)), weights=np.exp(log_posterior - log_posterior.max())))
