"""A learner, and the referee of its models."""

from typing import Self

from bci_rt.decoding.pipeline import Observation
from bci_rt.learning.learner import Learner
from bci_rt.learning.validator import ModelValidator
from bci_rt.model.model import Model
from bci_rt.settings import Settings


class Trainer:
    def __init__(self, learner: Learner) -> None:
        self.learner, self._validator = learner, ModelValidator()
        self.models_refused = 0

    @classmethod
    def beginning(cls, model: Model, settings: Settings) -> Self:
        return cls(Learner(model.under(settings.safety), settings.model))

    def add(self, observation: Observation | None) -> None:
        if observation:
            self.learner.add(observation)
            self._validator.add(observation)

    def update(self, in_use: Model, flush: bool = False) -> Model:
        """Learn what waits, and return the model to use from now on."""
        model = self.learner.update(flush)
        return in_use if self.objection(model, in_use) else model

    def objection(self, model: Model, in_use: Model) -> str | None:
        """Return why the newest model must not take over, if so. A checkpoint then keeps the other too."""
        objection = self._validator.objection(model, in_use)
        self.learner.fallback_model = in_use if objection else None
        self.models_refused += bool(objection)
        return objection
