"""A learner, with the checks that stand between it and the model in use."""

from bci_rt.decoding.pipeline import Observation
from bci_rt.learning.learner import Learner
from bci_rt.learning.validator import ModelValidator
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance


class Trainer:
    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        self._validator = ModelValidator()

    def add(self, observation: Observation) -> None:
        self.learner.add(observation)
        self._validator.add(observation)

    def update(self, version: int, provenance: Provenance | None, flush: bool = False) -> bytes:
        """Learn what waits, and return the new model's file. If this raises, the learner keeps its last good model."""
        last_good = self.learner.model
        try:
            content = self.learner.update(flush, version, provenance).to_bytes()
            Model.from_bytes(content)  # a model that cannot be read back is never used
        except Exception:
            self.learner.model = last_good
            raise
        return content

    def objection(self, in_use: Model) -> str | None:
        """Return why the newest model must not take over, if so. A checkpoint then keeps the one in use too."""
        objection = self._validator.objection(self.learner.model, in_use)
        self.learner.fallback_model = in_use if objection else None
        return objection
