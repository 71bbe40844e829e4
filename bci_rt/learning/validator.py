"""Deciding whether a new model may take over."""

from collections import deque

import numpy as np

from bci_rt.arrays import Array
from bci_rt.decoding.observation import Observation
from bci_rt.model.model import Model
from bci_rt.model.profile import within_reach
from bci_rt.model.readout import Readout

_RECENT = 200  # frames
_FEWEST = 30  # epochs
_CLEARLY = 1.5  # a new model is refused if its squared error is over this many times the old one's


class ModelValidator:
    """Scores both models on the newest labelled epochs.

    The new one has just learned them, so it has the advantage, and after a real change it always wins. It loses
    if its calibration is spoilt, or has far less data than that of the model in use.
    """

    def __init__(self) -> None:
        self._recent: deque[Observation] = deque(maxlen=_RECENT)

    def add(self, observation: Observation) -> None:
        self._recent.append(observation)

    def objection(self, new: Model, old: Model) -> str | None:
        """Return why the new model must not replace the old one, if so."""
        recent, bins = list(self._recent), new.layout.features.bins
        ends = [i for i in range(bins - 1, len(recent)) if recent[i].seq - recent[i + 1 - bins].seq == bins - 1]
        labels = {end: label for end in ends if (label := recent[end].label)}
        frames = np.array([observation.frame.ravel() for observation in recent])
        for limb, size in new.limbs.items():
            reach = new.reach(limb) if new.profile else np.inf
            own = {}
            for end, label in labels.items():
                if label.state == limb and within_reach(label.target, reach):
                    own[end] = label.target
                elif label.state != limb and not new.gated:
                    own[end] = (0.0,) * size
            if limb not in old.experts or len(own) < _FEWEST:
                continue
            errors = [_error(model.experts.get(limb), frames, own) for model in (new, old)]
            if errors[0] > _CLEARLY * errors[1]:
                ratio = errors[0] / max(errors[1], 1e-300)
                return f"its error for {limb} is {ratio:.2g} times that of model {old.version}"
        return None


def _error(readout: Readout | None, frames: Array, targets: dict[int, tuple[float, ...]]) -> float:
    """Return the squared error on the epochs that end at these frames. Without a readout, the output is zero."""
    ends, residual = np.array(list(targets)), np.array(list(targets.values()))
    if readout:
        residual -= readout.mean - readout.offsets.sum(axis=1)
        for age, weights in enumerate(readout.coefficients.swapaxes(0, 1)[::-1]):
            residual -= (frames @ weights.reshape(len(weights), -1).T)[ends - age]
    return float((residual**2).sum())
