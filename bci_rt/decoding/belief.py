"""The belief about the user's state, from tick to tick."""

import math
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.jit import Pinned, kernel, pin
from bci_rt.model.gate import TOWARDS_REST, Gate, follow


class _Hmm(NamedTuple):
    belief: Array
    drift: Array
    prior: Array
    transitions: Array
    means: Array
    weights: Array
    drift_limit: Array
    temperature: float
    drift_rate: float


class Belief:
    """Runs `gate.follow` on each epoch's scores. If it is `compiled`, a kernel does the same in a tenth of the time."""

    def __init__(self, states: int, compiled: bool) -> None:
        self._compiled = compiled
        self._belief, self._drift = np.zeros((2, states))
        self._fresh = True

    def use(self, gate: Gate) -> None:
        self._gate, self._hmm = gate, None
        if len(self._drift) != (scores := len(gate.emission.drift_limit if gate.emission else gate.prior)):
            self._drift = np.zeros(scores)
        if self._compiled and (emission := gate.emission):
            arrays = gate.prior, gate.transitions, emission.means, emission.weights, emission.drift_limit
            prior, transitions, means, weights, limit = (np.array(each, float, order="C") for each in arrays)
            numbers = float(gate.temperature), float(emission.drift_rate)
            self._hmm = pin(_Hmm(self._belief, self._drift, prior, transitions, means, weights, limit, *numbers))

    def restart(self) -> None:
        self._fresh = True

    def forget_drift(self) -> None:
        self._drift[:] = 0

    def follow(self, scores: Array) -> list[float]:
        """Return each state's probability after one more epoch."""
        if self._hmm:
            _follow(self._hmm, scores, self._fresh)
        else:
            self._belief[:], drift = follow(self._gate, None if self._fresh else self._belief, self._drift, scores)
            if np.isfinite(drift).all():
                self._drift[:] = drift
        self._fresh = False
        return self._belief.tolist()


@kernel
def _follow(hmm: Pinned[_Hmm], scores: Array, fresh: bool) -> None:
    belief, drift, prior, transitions, means, weights, drift_limit, temperature, drift_rate = hmm.value
    states = range(len(prior))
    centred, logits, joint = scores - drift, np.zeros(len(prior)), np.zeros(len(prior))
    centred[: len(prior)] -= prior
    for state in states:
        for score in range(len(scores)):
            logits[state] += weights[state, score] * (centred[score] - means[state, score] / 2) / temperature
        for other in states:
            joint[state] += belief[other] * transitions[other, state]
        if not prior[state] > 0:
            logits[state] = -math.inf
    largest = logits.max()
    for state in states:
        joint[state] = (prior[state] if fresh else joint[state]) * math.exp(logits[state] - largest)
    total = joint.sum()
    for state in states:
        belief[state] = joint[state] / total
    if not math.isfinite(total):
        return
    for score in range(len(scores)):
        expected = TOWARDS_REST * means[0, score]
        for state in states:
            expected += (1 - TOWARDS_REST) * belief[state] * means[state, score]
        moved = drift[score] + drift_rate * (centred[score] - expected)
        drift[score] = min(drift_limit[score], max(-drift_limit[score], moved))
