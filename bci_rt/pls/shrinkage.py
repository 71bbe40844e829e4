"""Choosing the ridge and the sparsity, and how far to trust the result, from blocks that were not yet learned.

The best factor count grows with the data, so validation on older models lags behind it. The best ridge is the
ratio of the noise to the prior's variance, which more data do not change, and so older blocks still speak for it.
"""

import numpy as np

from bci_rt.arrays import Array

RIDGES = np.geomspace(2.0**-8, 2.0**10, 19)  # in epochs: at 15, the prior weighs as much as 15 independent ones
CUTS = np.array(
    [0, 0.003, 0.01, 0.02, 0.04, 0.08, 0.16]
)  # shares of the squared coefficients, whose slices are dropped

_USUAL_RIDGE, _RIDGE_SPREAD = 15, 1.0  # a log-normal guess, which the first blocks lean on
_MEMORY = 0.95  # how much of the sums so far is carried to the next block
_USUAL_CUT, _CUT_SPREAD = 3, 1.0  # the same, as an index
_WORTH_OF_SPARSITY = 0.04  # the share of the validated correlation that dropping every slice would be worth
_LARGEST = 4  # deviations: an artefact counts for no more
_CONVINCING = 3  # standard errors above zero, at which a correlation is half trusted
_SCALES = 0.01, 4  # the least leaves a model its direction


class Shrinkage:
    """Sums over validated blocks, for each cut and ridge. Its attributes are arrays, and its whole state."""

    def __init__(self) -> None:
        self.predicted = np.zeros((len(CUTS), len(RIDGES)))  # squared predictions
        self.shared = np.zeros((len(CUTS), len(RIDGES)))  # predictions times targets
        self.wanted = np.zeros(())  # squared targets
        self.count = np.zeros(())  # independent values

    def record(self, predictions: Array, targets: Array, overlap: int) -> None:
        """Add standardised predictions (cuts, ridges, n, outputs) and targets; `overlap` epochs count as one."""
        predictions, targets = predictions.clip(-_LARGEST, _LARGEST), targets.clip(-_LARGEST, _LARGEST)
        self.predicted = _MEMORY * self.predicted + (predictions**2).sum(axis=(2, 3))
        self.shared = _MEMORY * self.shared + (predictions * targets).sum(axis=(2, 3))
        self.wanted = np.asarray(_MEMORY * self.wanted + (targets**2).sum())
        self.count = np.asarray(_MEMORY * self.count + len(targets) * targets.any(axis=0).sum() / overlap)

    def correlations(self) -> Array:
        norms = np.sqrt(self.predicted * self.wanted)
        return np.divide(self.shared, norms, out=np.zeros_like(norms), where=norms > 0).clip(-1 + 1e-12, 1 - 1e-12)

    def ridge(self) -> int:
        """Return the index of the best ridge."""
        return self._best(self.correlations()[0], np.log(RIDGES / _USUAL_RIDGE) / _RIDGE_SPREAD)

    def cut(self, dropped: Array) -> int:
        """Return the index of the best cut, given the share of the slices that each drops now."""
        worth = self.correlations()[:, self.ridge()] * (1 - _WORTH_OF_SPARSITY * (1 - dropped))
        return self._best(worth, (np.arange(len(CUTS)) - _USUAL_CUT) / _CUT_SPREAD)

    def _best(self, correlations: Array, surprise: Array) -> int:
        """Weigh the evidence against a guess, from which each option lies `surprise` deviations away.

        The posterior's mean moves smoothly with the data, where the best score would jump with a few labels.
        """
        evidence = -0.5 * self.count * np.sign(correlations) * np.log1p(-(correlations**2))
        belief = evidence - 0.5 * surprise**2
        return round(np.average(np.arange(len(belief)), weights=np.exp(belief - belief.max())))

    def confidence(self) -> float:
        """Return near 0 while the validated correlation could be chance, and near 1 once it cannot."""
        correlation = max(0.0, self.correlations()[0, self.ridge()])
        standard_errors = correlation * np.sqrt(self.count / (1 - correlation**2))
        return float(1 - 1 / (1 + (standard_errors / _CONVINCING) ** 4))

    def scale(self, cut: int) -> float:
        """Return what the predictions should be multiplied by: their validated slope, as far as it is trusted."""
        chosen = cut, self.ridge()
        slope = self.shared[chosen] / self.predicted[chosen] if self.predicted[chosen] else 0.0
        return float(np.clip(self.confidence() * slope, *_SCALES))
