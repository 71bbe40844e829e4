"""From frames to decoded vectors: the experts, weighted by the gate's hidden Markov model."""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.belief import Belief
from bci_rt.decoding.safety import Vectors
from bci_rt.jit import Pinned, kernel, pin
from bci_rt.model.gate import Gate, length_scores
from bci_rt.model.model import Model

_SMOOTHING = 0.3  # per tick
_OVERREACH = 1.5  # times the longest label


class _Readouts(NamedTuple):
    """All readouts of a model as one, cut down to the entries that are computed."""

    entries: Array  # of a flattened frame
    epoch: Array  # (bins, entries)
    coefficients: Array  # (outputs, bins, entries)
    intercept: Array
    values: Array


class Decoder:
    """Keeps the newest epoch, as far as it is computed, and the belief about the state."""

    def __init__(self, model: Model, compiled: bool = True) -> None:
        self._entries = np.zeros(0, int)
        self._epoch = np.zeros((model.layout.features.bins, 0), np.float32)
        self._belief = Belief(len(model.states), compiled)
        self._lengths = dict.fromkeys(model.limbs, 0.0)  # of each expert's output, smoothed, over its reach

    def use(self, model: Model, wanted: Array, live: Array) -> None:
        """Switch to a model. `wanted` (bands x channels) must include each entry of a live channel that it uses.

        Channels that are not live count as being at their calibration mean.
        """
        self._model, self._states = model, model.states
        whole = np.zeros((len(self._epoch), wanted.size), np.float32)
        whole[:, self._entries] = self._epoch
        self._entries = np.flatnonzero(wanted)
        self._epoch = whole.take(self._entries, axis=1)
        rows = [readout.coefficients.reshape(-1, *whole.shape) for readout in model.readouts]
        coefficients = np.concatenate([np.zeros((0, *whole.shape), np.float32), *rows]).take(self._entries, 2)
        intercept = np.concatenate([np.zeros(0), *(readout.intercept(live) for readout in model.readouts)])
        self._values = np.zeros(len(intercept))
        self._readouts = pin(_Readouts(self._entries, self._epoch, coefficients, intercept, self._values))
        ends = accumulate(model.limbs[limb] for limb in model.experts)
        self._places = {
            limb: slice(end - model.limbs[limb], end) for limb, end in zip(model.experts, ends, strict=True)
        }
        self.expert_outputs = {limb: [0.0] * model.limbs[limb] for limb in model.experts}  # for the newest epoch
        self.gate_scores = self._values[-len(self._states) :] if model.gate else self._values[:0]
        if model.gate:
            self._belief.use(model.gate)

    def restart(self) -> None:
        self._belief.restart()

    def forget_drift(self) -> None:
        """A baseline has taken the drift out of the signal itself."""
        self._belief.forget_drift()
        self.restart()

    def add(self, frame: Array) -> None:
        _advance(self._readouts, frame)
        numbers = self._values.tolist()
        for limb, place in self._places.items():
            self.expert_outputs[limb] = numbers[place]

    def overreach(self) -> str | None:
        """Track the lengths of the outputs. Return a reason to hold if one stays far longer than any label was."""
        found = None
        for limb, output in self.expert_outputs.items():
            if reach := self._model.reach(limb):
                length = min(3 * _OVERREACH, math.hypot(*output) / reach)
                self._lengths[limb] += _SMOOTHING * (length - self._lengths[limb])
                if self._lengths[limb] > _OVERREACH:
                    found = f"the output is beyond all that the calibration saw ({limb})"
        return found

    def rest(self) -> tuple[str, dict[str, float], Vectors]:
        """Return the state, probabilities and outputs that stand for no decoding."""
        outputs = {limb: [0.0] * size for limb, size in self._model.limbs.items()}
        return self._states[0], {state: float(state == self._states[0]) for state in self._states}, outputs

    def decode(self) -> tuple[str, dict[str, float], Vectors]:
        """Return the likeliest state, each state's probability, and each limb's output."""
        model = self._model
        if not model.gated and model.experts:
            (limb,) = self._states
            return limb, {limb: 1.0}, {limb: self._values.tolist()}
        beliefs = self._follow(model.gate) if model.gate else [1.0] + [0.0] * (len(self._states) - 1)
        probabilities, outputs = dict(zip(self._states, beliefs, strict=True)), {}
        for limb, size in model.limbs.items():
            output = self.expert_outputs.get(limb)
            outputs[limb] = [probabilities[limb] * number for number in output] if output else [0.0] * size
        return self._states[beliefs.index(max(beliefs))], probabilities, outputs

    def _follow(self, gate: Gate) -> list[float]:
        if gate.emission is None or gate.emission.usual_lengths is None:
            return self._belief.follow(self.gate_scores)
        outputs = (self.expert_outputs.get(limb, ()) for limb, size in self._model.limbs.items() if size)
        lengths = length_scores(np.array([math.hypot(*output) for output in outputs]), gate.emission.usual_lengths)
        return self._belief.follow(np.concatenate([self.gate_scores, lengths]))

    def switch_efforts(self) -> dict[str, float]:
        first = sum(self._model.limbs[limb] for limb in self._model.experts)
        return dict(zip(self._model.detectors, self._values[first:].tolist(), strict=False))


@kernel
def _advance(readouts: Pinned[_Readouts], frame: Array) -> None:
    """Slide the epoch on by one frame, and set values = coefficients . epoch + intercept, summed in float64."""
    entries, epoch, coefficients, intercept, values = readouts.value
    flat, new, width = epoch.reshape(-1), frame.reshape(-1), len(entries)
    later = flat[width:]
    for i in range(len(later)):
        flat[i] = later[i]
    for i in range(width):
        epoch[-1, i] = new[entries[i]]
    for output in range(len(values)):
        row, total = coefficients[output].reshape(-1), intercept[output]
        for i in range(len(flat)):
            total += np.float64(row[i]) * flat[i]
        values[output] = total
