"""Learning the gate's hidden Markov model, from labels and from scores on epochs that were not yet learned."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.learning.regression import Regression
from bci_rt.model.gate import Emission, Gate, follow, length_scores
from bci_rt.model.readout import Readout

_TRANSITION_FLOOR = 0.1  # added to every count, so that no change of state is impossible
_MEMORY = 0.98  # per update; a block holds few changes, so this memory is longer than that of the factors
_TEMPERATURES = np.geomspace(2, 0.02, 15)
_TEMPERATURE_PER_BIN = 0.26  # epochs overlap. A lower value decides sooner, and is wrong more often
_TEMPERATURE_PER_BIN_WITH_LENGTHS = 0.36  # an expert's output spans the whole epoch, and changes more slowly
# With several limbs, a change of state counts as so much less likely: a wrong limb costs more than a late one.
_CHANGE_ODDS = 0.03
_LENGTH_MEMORY = 0.95  # per update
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

    def observe(self, epoch: Array) -> None:
        """See a whole epoch, of which the gate is given the newest part to learn."""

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

    def __init__(self, states: int, bins: int, lengths: int = 0) -> None:
        super().__init__(states, len(_DRIFT_RATES))
        self.temperature = np.asarray(_TEMPERATURE_PER_BIN * bins)
        self.drifts = np.zeros((len(_DRIFT_RATES), states + lengths))
        self.sums = np.zeros((2 * states + lengths,) * 2)  # of products of the labels and the scores, side by side
        self.count = np.zeros(())

    def gate(self, regression: Regression, readout: Readout) -> Gate:
        prior, transitions = self._chain(readout)
        gate, lengths = Gate(readout, prior, transitions, self.temperature), self._length_scores(regression)
        if unseen := regression.unseen:
            lengths = lengths[-len(unseen.targets) :]  # any before those are of a block whose update failed
            rows = np.hstack([unseen.targets, unseen.unscaled, lengths])
            rows -= rows.mean(axis=0)
            self.sums = _MEMORY * self.sums + rows.T @ rows
            self.count = np.asarray(_MEMORY * self.count + len(rows))
            candidates = replace(gate, emission=self._emission(prior, _DRIFT_RATES[:, None], 1.0, 1.0))
            scores = np.hstack([prior + unseen.unscaled, lengths])
            self.drifts = self._validate(candidates, self.drifts, scores, unseen.targets)
        rate = np.asarray(_DRIFT_RATES[self.losses.argmin()])
        estimator = regression.estimator
        return replace(gate, emission=self._emission(prior, rate, estimator.output_scale_, estimator.confidence_))

    def _length_scores(self, regression: Regression) -> Array:
        """Return the further scores of the epochs that the gate has just learned: here, none."""
        return np.zeros((len(regression.unseen.targets) if regression.unseen else 0, 0))

    def _emission(self, prior: Array, rate: Array, gate_scale: float, confidence: float) -> Emission:
        """Return the emission, given what the gate's scores have been multiplied by."""
        states = len(prior)
        labels, shared, scores = self.sums[:states, :states], self.sums[:states, states:], self.sums[states:, states:]
        if not labels.any() or not scores.any():  # no change of state has been seen yet
            return Emission(np.zeros_like(shared), np.zeros_like(shared), np.zeros_like(rate), np.zeros(len(scores)))
        # The simplest guess: every state raises its own score, and all by the same amount.
        guess = max(0.0, shared.trace() / labels.trace()) * (np.eye(states) - prior)
        lengths = (0, len(scores) - states)
        guess, scale = np.pad(guess, [(0, 0), lengths]), np.pad(np.full(states, gate_scale), lengths, constant_values=1)
        pull = _ALIKE * labels.trace() / states
        means = np.linalg.solve(labels + pull * np.eye(states), shared + pull * guess)
        means -= prior @ means
        within = (scores - means.T @ shared - shared.T @ means + means.T @ labels @ means) / self.count
        variance = np.diag(within).clip(1e-6 * scores.trace() / self.count)
        weights = means @ np.linalg.inv(within + np.diag(_UNCORRELATED * variance))
        limit = _DRIFT_LIMIT * np.sqrt(variance) * rate.any()
        return Emission(scale * means, confidence / scale * weights, rate, scale * limit)


class LengthEmissionLearner(EmissionLearner):
    """For several limbs: the lengths of the experts' outputs are scores too."""

    KEYS = (*EmissionLearner.KEYS, "lengths", "length_sums", "length_counts")

    def __init__(self, states: int, bins: int, experts: list[Regression]) -> None:
        super().__init__(states, bins, len(experts))
        self._experts = experts
        self.temperature = np.asarray(_TEMPERATURE_PER_BIN_WITH_LENGTHS * bins)
        self.lengths = np.zeros((0, len(experts)))  # unscaled, of the epochs that wait for the gate
        self.length_sums, self.length_counts = np.zeros((2, len(experts)))

    def observe(self, epoch: Array) -> None:
        self.lengths = np.vstack([self.lengths, [expert.unscaled_length(epoch) for expert in self._experts]])

    def gate(self, regression: Regression, readout: Readout) -> Gate:
        gate = super().gate(regression, readout)
        assert gate.emission is not None
        scales = [expert.scale if expert.readout else 0.0 for expert in self._experts]
        return replace(gate, emission=replace(gate.emission, usual_lengths=self._usual_lengths() * scales))

    def _chain(self, readout: Readout) -> tuple[Array, Array]:
        prior, transitions = super()._chain(readout)
        transitions = np.where(np.eye(len(prior)), transitions, _CHANGE_ODDS * transitions)
        return prior, transitions / transitions.sum(axis=1, keepdims=True)

    def _length_scores(self, regression: Regression) -> Array:
        learned, self.lengths = np.split(self.lengths, [len(self.lengths) - len(regression.epochs)])
        scores = length_scores(learned, self._usual_lengths())
        self.length_sums = _LENGTH_MEMORY * self.length_sums + learned.sum(axis=0)
        self.length_counts = _LENGTH_MEMORY * self.length_counts + np.count_nonzero(learned, axis=0)
        return scores

    def _usual_lengths(self) -> Array:
        return self.length_sums / np.maximum(self.length_counts, 1)
