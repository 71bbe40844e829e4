"""A few factors found with no prior at all, so that data which contradict the prior can correct it.

A prior that learns from its own coefficients hardly finds a shape that it thinks unlikely, such as a weight on the
oldest bin alone. The papers' factor loop has no such blind spot.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from bci_rt.arrays import Array
from bci_rt.pls.factors import Factors, Problem, extract
from bci_rt.pls.parafac import Penalty
from bci_rt.pls.prior import Prior
from bci_rt.pls.shrinkage import Scores

_FACTORS = 4


class Challenger:
    """Its factors from the last update, and the validated scores of each count of them."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.factors = Factors(np.zeros((0, sum(shape))), np.zeros((0, 0)), np.zeros((0, 0)))
        self.scores = Scores.empty((_FACTORS,))

    def validate(self, predictions: Array, targets: Array, overlap: int) -> None:
        """Add what the models with 1 to F factors predict for a standardised block."""
        missing = _FACTORS - len(predictions)
        self.scores = self.scores.after(np.pad(predictions, [(0, missing), (0, 0), (0, 0)], "edge"), targets, overlap)

    def fit(self, problem: Problem, free: Penalty) -> None:
        few = replace(problem, max_factors=min(_FACTORS, problem.max_factors))
        self.factors = extract(few, [free], [np.empty(0)])[0]

    def challenge(self, prior: Prior, evidence: float, handicap: float) -> Prior:
        """Pull the prior towards these factors, as far as they have done better than its own `evidence`."""
        own = self.scores.evidence(self.scores.correlations())
        count = 1 + int(own.argmax())
        odds = float(expit(own.max() - evidence - handicap))
        return prior.towards(self.factors.first(count), odds) if odds > 0.25 and len(self.factors) else prior
