"""Telling states apart: from a readout's scores to probabilities, through a hidden Markov model (HMM)."""

from dataclasses import dataclass

import numpy as np

from bci_rt.arrays import Array, Stored
from bci_rt.model.readout import Readout

TOWARDS_REST = 0.5  # see `Emission.drifted`
_LONGEST = 3  # times its usual length, beyond which an output says no more


@dataclass(frozen=True, eq=False)
class Emission(Stored):
    """What the scores look like in each state, as a Gaussian with one covariance. The first state is rest.

    With several limbs, the gate's scores are followed by one for the length of each limb's output. A limb in use has
    some direction, and the gate, being linear, cannot see that.
    """

    KEYS = ("means", "weights", "drift_rate", "drift_limit")

    means: Array  # (states, scores), minus the prior
    weights: Array  # (states, scores): the means times the inverse covariance
    drift_rate: Array  # (): per tick
    drift_limit: Array  # (scores,)
    usual_lengths: Array | None = None  # of the outputs of the limbs that move

    def evidence(self, centred: Array) -> Array:
        """Return each state's log likelihood, up to a constant."""
        return centred @ self.weights.T - 0.5 * (self.weights * self.means).sum(axis=1)

    def drifted(self, drift: Array, centred: Array, belief: Array) -> Array:
        """Move the estimate of the scores' drift towards what the believed state leaves unexplained.

        If the believed state explained all of the scores, a wrong belief would confirm itself, and could keep a resting
        user's limb moving. So a moving state explains only half of its distance from rest, which favours rest.
        """
        expected = TOWARDS_REST * self.means[0] + (1 - TOWARDS_REST) * belief @ self.means
        return (drift + self.drift_rate * (centred - expected)).clip(-self.drift_limit, self.drift_limit)


@dataclass(frozen=True, eq=False)
class Gate(Stored):
    """A readout of one-hot labels, and the HMM that smooths it."""

    KEYS = ("prior", "transitions", "temperature")

    readout: Readout
    prior: Array  # (states,): zero for a state that has had no data
    transitions: Array  # (from, to)
    temperature: Array  # ()
    emission: Emission | None = None  # without it, as in the papers, the scores themselves are the evidence


def length_scores(lengths: Array, usual: Array) -> Array:
    """Return by how much outputs are longer than usual. It is 0 for a limb whose usual length is not yet known."""
    return np.minimum(np.divide(lengths, usual, out=np.ones_like(lengths), where=usual > 0), _LONGEST) - 1


def forward(gate: Gate, belief: Array | None, evidence: Array) -> Array:
    """Return the state probabilities after one more epoch: one forward step of the HMM.

    A column of temperatures, or rows of evidence, give a row of probabilities for each.
    """
    logits = np.where(gate.prior > 0, evidence / gate.temperature, -np.inf)
    emission = np.exp(logits - logits.max(axis=-1, keepdims=True))
    joint = emission * (gate.prior if belief is None else belief @ gate.transitions)
    return joint / joint.sum(axis=-1, keepdims=True)


def follow(gate: Gate, belief: Array | None, drift: Array, scores: Array) -> tuple[Array, Array]:
    """Return the belief and the drift after one more epoch's scores. Scores equal to the prior are neutral."""
    centred = scores - np.pad(gate.prior, (0, len(scores) - len(gate.prior)))
    if gate.emission is None:
        return forward(gate, belief, centred), drift
    centred = centred - drift
    belief = forward(gate, belief, gate.emission.evidence(centred))
    return belief, gate.emission.drifted(drift, centred, belief)
