"""Learning the gate's hidden Markov model, from labels and from scores on epochs that were not yet learned."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.learning.regression import Regression
from bci_rt.model.gate import Emission, Gate, follow
from bci_rt.model.readout import Readout

_TRANSITION_FLOOR = 0.1  # added to every count, so that no switch is impossible
_MEMORY = 0.98  # per update; a block holds few switches, so this memory is longer than that of the factors
_TEMPERATURES = np.geomspace(2, 0.02, 15)
_TEMPERATURE_PER_BIN = 0.26  # epochs overlap. A lower value switches sooner, and is wrong more often
_DRIFT_RATES = np.array([0, 0.002, 0.006])
_DRIFT_LIMIT = 3  # deviations of a score
_ALIKE, _UNCORRELATED = 0.3, 0.1  # how far the states' means and the covariance are pulled to the simplest guess


class HmmLearner(Stored, ABC):
    """Counts transitions, and validates some candidate gates on epochs that were not yet learned."""

    KEYS: ClassVar[tuple[str, ...]] = ("transitions", "beliefs", "losses")

    def __init__(self, states: int, candidates: int) -> None:
        self.transitions = np.zeros((states, states))
        self.beliefs = np.full((candidates, states), 1 / states)
        self.losses = np.zeros(candidates)

    @abstractmethod
    def gate(self, regression: Regression, readout: Readout) -> Gate:
        """Return the gate for `readout`, which is that of `regression` or a refit of it."""

    def _chain(self, readout: Readout) -> tuple[Array, Array]:
        """Return the states' prior and the transition probabilities."""
        counts = self.transitions + _TRANSITION_FLOOR
        return np.maximum(readout.mean, 0), counts / counts.sum(axis=1, keepdims=True)

    def _validate(self, candidates: Gate, drifts: Array, scores: Array, truths: Array) -> Array:
        """Run each candidate's HMM over the scores, add up its squared error, and return the new drifts."""
        self.losses *= _MEMORY
        for row, truth in zip(scores, truths, strict=True):
            self.beliefs, drifts = follow(candidates, self.beliefs, drifts, row)
            self.losses += ((self.beliefs - truth) ** 2).sum(axis=1)
        return drifts


class TemperatureLearner(HmmLearner):
    """The papers' gate: a softmax of the scores, with a validated temperature."""

    def __init__(self, states: int) -> None:
        super().__init__(states, len(_TEMPERATURES))

    def gate(self, regression: Regression, readout: Readout) -> Gate:
        prior, transitions = self._chain(readout)
        if unseen := regression.unseen:
            candidates = Gate(readout, prior, transitions, _TEMPERATURES[:, None])
            self._validate(candidates, np.zeros(len(prior)), unseen.predictions, unseen.targets)
        return Gate(readout, prior, transitions, np.asarray(_TEMPERATURES[self.losses.argmin()]))


class EmissionLearner(HmmLearner):
    """Linear discriminant analysis of the scores, which weighs rare and common states alike, and follows drift.

    Its sums are taken about each block's own mean, so that drift between blocks does not blur the states.
    """

    KEYS = (*HmmLearner.KEYS, "temperature", "drifts", "sums", "count")

    def __init__(self, states: int, bins: int) -> None:
        super().__init__(states, len(_DRIFT_RATES))
        self.temperature = np.asarray(_TEMPERATURE_PER_BIN * bins)
        self.drifts = np.zeros((len(_DRIFT_RATES), states))
        self.sums = np.zeros((2 * states, 2 * states))  # of products of the labels and the scores, side by side
        self.count = np.zeros(())

    def gate(self, regression: Regression, readout: Readout) -> Gate:
        prior, transitions = self._chain(readout)
        gate = Gate(readout, prior, transitions, self.temperature)
        if unseen := regression.unseen:
            rows = np.hstack([unseen.targets, unseen.unscaled])
            rows -= rows.mean(axis=0)
            self.sums = _MEMORY * self.sums + rows.T @ rows
            self.count = np.asarray(_MEMORY * self.count + len(rows))
            candidates = replace(gate, emission=self._emission(prior, _DRIFT_RATES[:, None], 1.0, 1.0))
            self.drifts = self._validate(candidates, self.drifts, prior + unseen.unscaled, unseen.targets)
        rate = np.asarray(_DRIFT_RATES[self.losses.argmin()])
        estimator = regression.estimator
        return replace(gate, emission=self._emission(prior, rate, estimator.output_scale_, estimator.confidence_))

    def _emission(self, prior: Array, rate: Array, scale: float, confidence: float) -> Emission:
        """Return the emission of scores that have been multiplied by `scale`."""
        states = len(prior)
        labels, shared, scores = self.sums[:states, :states], self.sums[:states, states:], self.sums[states:, states:]
        if not labels.any() or not scores.any():  # no switch has been seen yet
            return Emission(np.zeros_like(labels), np.zeros_like(labels), np.zeros_like(rate), np.zeros(states))
        # The simplest guess: every state raises its own score, and all by the same amount.
        guess = max(0.0, shared.trace() / labels.trace()) * (np.eye(states) - prior)
        pull = _ALIKE * labels.trace() / states
        means = np.linalg.solve(labels + pull * np.eye(states), shared + pull * guess)
        means -= prior @ means
        within = (scores - means.T @ shared - shared.T @ means + means.T @ labels @ means) / self.count
        variance = np.diag(within).clip(1e-6 * scores.trace() / self.count)
        weights = means @ np.linalg.inv(within + np.diag(_UNCORRELATED * variance))
        limit = _DRIFT_LIMIT * np.sqrt(variance) * rate.any()
        return Emission(scale * means, confidence / scale * weights, rate, scale * limit)
