"""From frames to decoded vectors: the experts, weighted by the gate's hidden Markov model."""

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.model import Gate, Model
from bci_rt.decoding.safety import Vectors
from bci_rt.settings import IDLE


def posterior(gate: Gate, scores: Array) -> Array:
    """Return the state probabilities that one epoch's gate scores give, without the past."""
    logits = np.where(gate.prior > 0, scores / gate.temperature, -np.inf)
    odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


def forward(gate: Gate, belief: Array | None, scores: Array) -> Array:
    """Return the state probabilities after one more epoch: one forward step of the HMM."""
    emission = posterior(gate, scores) / np.where(gate.prior > 0, gate.prior, 1)
    joint = emission * (gate.prior if belief is None else belief @ gate.transitions)
    return joint / joint.sum()


class Decoder:
    """Keeps the newest epoch and the belief about the state."""

    def __init__(self, model: Model) -> None:
        self._epoch = np.zeros(model.layout.shape)
        self._flat = self._epoch.reshape(-1)
        self._belief: Array | None = None
        self.gate_scores = np.zeros(0)  # of the newest epoch
        self.use(model, np.ones(len(model.layout.channels), bool))

    def use(self, model: Model, live: Array) -> None:
        """Switch to a model. Channels that are not live count as being at their calibration mean."""
        self._model, self._states = model, model.states
        readouts = model.readouts
        rows = [readout.coefficients.reshape(len(readout.mean), -1) for readout in readouts]
        self._coefficients = np.concatenate([np.zeros((0, len(self._flat))), *rows])
        self._intercept = np.concatenate([np.zeros(0), *(readout.intercept(live) for readout in readouts)])

    def restart(self) -> None:
        self._belief = None

    def add(self, frame: Array) -> None:
        self._epoch[:-1] = self._epoch[1:]
        self._epoch[-1] = frame

    def rest(self) -> tuple[str, dict[str, float], Vectors]:
        """Return the state, probabilities and outputs that stand for no decoding."""
        outputs = {limb: [0.0] * size for limb, size in self._model.limbs.items()}
        return self._states[0], {state: float(state == self._states[0]) for state in self._states}, outputs

    def decode(self) -> tuple[str, dict[str, float], Vectors]:
        """Return the likeliest state, each state's probability, and each limb's output."""
        model = self._model
        state, probabilities, outputs = self.rest()
        values = self._coefficients @ self._flat + self._intercept
        if model.gate:
            self.gate_scores = values[-len(self._states) :]
            self._belief = forward(model.gate, self._belief, self.gate_scores)
            probabilities = dict(zip(self._states, self._belief.tolist(), strict=True))
            state = max(probabilities, key=probabilities.__getitem__, default=IDLE)
        numbers, start = values.tolist(), 0
        for limb in model.experts:
            stop = start + model.limbs[limb]
            outputs[limb] = [probabilities[limb] * number for number in numbers[start:stop]]
            start = stop
        return state, probabilities, outputs
