"""The prior of calibrations that were begun with version 2 of the checkpoint format.

They stay with it, so that their sessions can be reproduced to the last bit.
"""

from dataclasses import replace

from bci_rt.arrays import Array
from bci_rt.pls.factors import Factors, Problem
from bci_rt.pls.moments import Moments
from bci_rt.pls.parafac import Penalty
from bci_rt.pls.prior import LEARNED, Prior
from bci_rt.pls.stages import LATER, Stage
from bci_rt.pls.tuner import Tuner


class FirstPrior(Prior):
    DECAYS = (0.15, 0.6)
    SMOOTH_IN_BANDS = 0.25

    def _relevance_power(self, slices: int, stage: Stage) -> float:
        return stage.relevance_power

    def _trust(self, factors: Factors, mode: int) -> float:
        return LEARNED


class FirstTuner(Tuner):
    KEYS = tuple(key for key in Tuner.KEYS if key != "revision")
    PRIOR = FirstPrior
    FIRST_ROUNDS, FIRST_FACTORS = 3, 15
    FIRST_STAGE, EMPHASISES = LATER, False
    HANDICAP = 2

    def _rough(self, problem: Problem) -> Problem:
        return replace(super()._rough(problem), guess=problem.guess)

    def _runs_apart(self, penalty: Penalty) -> bool:
        return super()._runs_apart(penalty) or any(penalty.strengths)

    def _grams(self, variants: list[list[Array]], moments: Moments, gain: Array) -> list[Array]:
        return [moments.grams([variant], gain)[0] for variant in variants]
