"""Learning in step with a pipeline, in one process."""

from bci_rt.decoding.learner import Learner
from bci_rt.decoding.model import Model
from bci_rt.decoding.pipeline import Observation
from bci_rt.decoding.referee import Referee
from bci_rt.settings import Settings


class Tutor:
    """Does for replay and rehearsals what the daemon's adaptation process does."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.learner, self._referee = Learner(model.under(settings.safety), settings.model), Referee()
        self.models_refused = 0

    def add(self, observation: Observation | None) -> None:
        if observation:
            self.learner.add(observation)
            self._referee.add(observation)

    def update(self, in_use: Model, flush: bool = False) -> Model:
        """Learn what waits, and return the model to use from now on."""
        model = self.learner.update(flush)
        if self._referee.objection(model, in_use):
            self.models_refused += 1
            return in_use
        return model
