"""The core's three parts in one process, called in turn."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from bci_rt.decoding.observation import Observation
from bci_rt.effector.status import LearnerStatus
from bci_rt.loop.decoding import Decoding
from bci_rt.loop.learning import Learning, Update
from bci_rt.loop.logger import LIBRARY
from bci_rt.loop.requests import Operator
from bci_rt.loop.start import Start
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.model.values import Origin
from bci_rt.storage.history import History
from bci_rt.storage.session import REWOUND
from bci_rt.storage.stores import Scratch

SESSION = "loop"  # the name of a session that has no folder


class Core:
    """Give `decoding` one tick's samples at a time, and give `learn` the observations that come out."""

    def __init__(
        self,
        start: Start,
        model: Model,
        origin: Origin,
        session: Provenance | None,
        history_mb: float = 0,
        unattended: bool = False,
    ) -> None:
        """If it is `unattended`, nothing assists, and a long hold becomes no stop, since nobody could arm it."""
        settings = self.settings = start.settings
        if unattended:
            task = settings.task.model_copy(update={"assistance": 0.0})
            safety = settings.safety.model_copy(update={"stop_after_seconds": None})
            settings = settings.model_copy(update={"task": task, "safety": safety})
        self.decoding = Decoding(settings, start.orders)
        self.decoding.start(model.to_bytes(), origin, start.orders.stopped)
        self.operator = Operator(start.settings, start.orders, self.decoding.obey, LIBRARY)
        self.learner_status = LearnerStatus()
        self._first_model, self._start, self._session = model, start, session
        self._history_mb = history_mb

    @property
    def model(self) -> Model:
        """The model in use."""
        return self.decoding.model

    @cached_property
    def learning(self) -> Learning:
        """It is made when it is first needed, since a frozen model can spare its memory."""
        start, history = self._start, History(Scratch(), self._history_mb)
        learning = Learning(
            self.settings,
            self._first_model,
            start.checkpoint,
            history,
            self.learner_status,
            LIBRARY,
            start.first_methods,
        )
        learning.session = self._session
        return learning

    def learn(self, observations: Sequence[Observation], flush: bool = False) -> Update | None:
        """Add a tick's frames. If a block is then whole, or with `flush`, learn, and use the model if it is good."""
        for observation in observations:
            self.learning.add(observation)
        due = self.learning.learner.unlearned if flush else observations and self.learning.learner.ready
        if not due:
            return None
        update = self.learning.update(self.model, flush)
        if update.content and update.accepted:
            self.decoding.adopt(update.content)
        self.learning.remember(update, session=SESSION)
        return update

    def rewind(self, version: int | str) -> None:
        if isinstance(version, str):
            model = self.learning.return_to_supervised()
        else:
            model, _ = self.learning.rewind(version, SESSION, Scratch(), REWOUND)
        self.operator.rewound(version, model.to_bytes())

    def save_checkpoint(self, path: Path) -> None:
        self.learning.save(path, self.decoding.pipeline.band_scale.scale)
