"""Learning from inferred labels, beside the supervised calibration and never in it."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from bci_rt.arrays import Array
from bci_rt.learning.regression import Regression
from bci_rt.model.model import Model
from bci_rt.model.readout import Readout
from bci_rt.model.values import Label

_FORGETTING = 0.95  # per block, of the expert
_TURN_FORGETTING = 0.7  # of the rotation


class TurningExpert:
    """A copy of an expert that forgets, and a rotation of its output.

    An expert has thousands of weights, and needs minutes to follow a change. But what costs the user most is an output
    that has turned, which makes the limb circle its target. A rotation has few numbers, and follows within seconds.
    """

    def __init__(self, expert: Regression, dimensions: int, block: int) -> None:
        self.expert, self._block = copy.deepcopy(expert), block
        self.expert.epochs, self.expert.targets = [], []
        self.products = np.eye(dimensions) / dimensions / (1 - _TURN_FORGETTING)  # of labels and outputs

    @property
    def rotation(self) -> Array:
        """The one that brings the outputs closest to the labels (orthogonal Procrustes)."""
        left, _, right = np.linalg.svd(self.products)
        return left @ right

    def learn(self, ignore: Array, flush: bool) -> None:
        expert = self.expert
        count = len(expert.epochs) if flush else len(expert.epochs) // self._block * self._block
        if count and expert.readout:
            labels = np.array(expert.targets[:count])
            products = labels.T @ expert.estimator.predict(np.array(expert.epochs[:count]))
            if size := np.linalg.norm(products, "nuc"):
                self.products = _TURN_FORGETTING * self.products + products / size
            expert.targets[:count] = labels @ self.rotation
            # However long the calibration was, it weighs no more than this forgetting would leave of it.
            excess = float(expert.estimator.moments_.count) * (1 - _FORGETTING) / self._block
            expert.estimator.forgetting = _FORGETTING / max(1.0, excess)
        expert.learn(ignore, flush)

    def readout_within(self, channels: Array) -> Readout | None:
        if not (readout := self.expert.readout_within(channels)):
            return None
        rotation = self.rotation
        coefficients = np.tensordot(rotation, readout.coefficients, 1).astype(np.float32)
        return replace(
            readout, coefficients=coefficients, offsets=rotation @ readout.offsets, mean=rotation @ readout.mean
        )


class InUseLearner:
    """Only the experts learn. The gate and the guards stay supervised, so it cannot teach itself to start."""

    def __init__(self, supervised: Model, experts: Mapping[str, Regression], block: int) -> None:
        self.supervised, self._block = supervised, block
        self._limbs = {limb: TurningExpert(each, supervised.limbs[limb], block) for limb, each in experts.items()}
        self.epochs = 0  # with inferred labels

    @property
    def ready(self) -> bool:
        return any(len(each.expert.epochs) >= self._block for each in self._limbs.values())

    def add(self, epoch: Array, label: Label) -> None:
        if label.state in self._limbs:
            self._limbs[label.state].expert.add(epoch, np.array(label.target))
            if label.inferred:
                self.epochs += 1

    def model(self, ignore: Array, allowed: Array, flush: bool) -> Model:
        """Learn what waits. Return the supervised model, with these experts in place of its own."""
        for each in self._limbs.values():
            each.learn(ignore, flush)
        readouts = {limb: readout for limb, each in self._limbs.items() if (readout := each.readout_within(allowed))}
        return replace(self.supervised, experts=readouts, seconds_inferred=self.epochs * self.supervised.layout.step)

    def get_state(self) -> dict[str, dict[str, Array]]:
        supervised = np.frombuffer(self.supervised.to_bytes(), np.uint8)
        parts = {"in_use": {"supervised": supervised, "epochs": np.asarray(self.epochs)}}
        for index, each in enumerate(self._limbs.values()):
            parts[f"in_use{index}"] = each.expert.get_state() | {"products": each.products}
        return parts

    def set_state(self, part: Callable[[str], dict[str, Array]], model: Model) -> None:
        self.epochs = int(part("in_use")["epochs"])
        for index, (limb, each) in enumerate(self._limbs.items()):
            state = part(f"in_use{index}")
            each.expert.set_state(state, model.experts.get(limb))
            each.products = state["products"]
