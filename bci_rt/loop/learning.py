"""The core's learning part: frames to accepted models, with a history to go back in."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from bci_rt.arrays import Array
from bci_rt.decoding.observation import Observation
from bci_rt.effector.status import LearnerStatus
from bci_rt.errors import BadInput
from bci_rt.learning.checkpoint import load_checkpoint, save_checkpoint, write_checkpoint
from bci_rt.learning.learner import Learner
from bci_rt.learning.validator import ModelValidator
from bci_rt.loop.logger import Logger
from bci_rt.model.archive import digest, peek
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.settings import Settings
from bci_rt.storage.history import History
from bci_rt.storage.model_facts import with_facts
from bci_rt.storage.session import FORMAT_VERSION
from bci_rt.storage.stores import Store


def first_learner(
    checkpoint: Path | BinaryIO | None,
    model: Model,
    settings: Settings,
    session_format: int = FORMAT_VERSION,
    first_methods: bool = False,
) -> Learner:
    """Return the learner that a session begins with: that of a checkpoint, or a new one for the layout of `model`."""
    guarded = session_format > 1
    if checkpoint:
        learner, _ = load_checkpoint(checkpoint, settings.model, guarded)
    else:
        untrained = Model.untrained(model.layout, model.limbs, model.gated)
        learner = Learner(untrained, settings.model, guarded, first_methods or session_format < 4)
    if guarded:
        learner.model = learner.model.under(settings.safety)
    if session_format > 3:
        learner.learn_rest()
    return learner


def next_model(learner: Learner, version: int, provenance: Provenance | None, flush: bool = False) -> bytes:
    """Learn what waits, and return the new model's file. If this raises, the learner keeps its last good model."""
    last_good = learner.model
    try:
        content = learner.update(flush, version, provenance).to_bytes()
        Model.from_bytes(content)  # a model that cannot be read back is never used
    except Exception:
        learner.model = last_good
        raise
    return content


class Update(NamedTuple):
    version: int
    content: bytes | None = None  # the new model's file; None if the update failed
    accepted: bool = False  # whether it may take over


class Learning:
    """Counts what it does in `status`. Its driver keeps `session` up to date."""

    def __init__(
        self,
        settings: Settings,
        model: Model,
        checkpoint: Path | None,
        history: History,
        status: LearnerStatus,
        log: Logger,
        first_methods: bool = False,
    ) -> None:
        self._settings, self._history, self._log = settings, history, log
        self.learner = first_learner(checkpoint, model, settings, first_methods=first_methods)
        self._validator = ModelValidator()
        self._inherited = with_facts(self.learner.model, checkpoint).provenance if checkpoint else None
        self._history_error: str | None = None
        self.status = status
        self.session: Provenance | None = None  # of the signal that it is given
        self.failed = False  # whether the last update did. Such a state must replace no checkpoint
        if checkpoint:  # no version is used twice, not even one that a rewind has undone
            status.published = max(status.published, peek(checkpoint)["notes"].get("published", 0))
        with self._writing_history():
            status.published = max([status.published, *history.versions()])
            history.begin(self.learner)
        self._count()

    @property
    def provenance(self) -> Provenance | None:
        """That of the calibration, with this session in it."""
        model = self.learner.model
        earlier = (model.provenance or self._inherited) if model.version else None
        return earlier.followed_by(self.session) if earlier and self.session else earlier or self.session

    def add(self, observation: Observation) -> None:
        self.learner.add(observation)
        self._validator.add(observation)
        self._history.add_frame(observation)
        self.status.epochs_waiting = self.learner.waiting

    def update(self, in_use: Model, flush: bool = False) -> Update:
        """Learn all whole blocks that wait, and with `flush` the rest too. Follow it with `remember`."""
        learner, status, started = self.learner, self.status, time.perf_counter()
        version = 1 + max(learner.model.version, status.published, in_use.version)
        blocks, dropped_before = learner.waiting // learner.block, learner.labels_dropped
        try:
            content = next_model(learner, version, self.provenance, flush)
        except Exception:
            self._log.exception("the update failed, and the last good model stays in use")
            status.failed_updates += 1
            self.failed = True
            self._history.interrupt()
            self._count()
            return Update(version)
        self.failed = False
        status.published, status.update_seconds = version, round(time.perf_counter() - started, 3)
        status.updates += 1
        self._count()
        objection = self._validator.objection(learner.model, in_use)
        learner.fallback_model = in_use if objection else None  # so that a checkpoint keeps the better one too
        if objection:
            status.models_refused += 1
            self._log.warning("a new model is clearly worse, and does not take over", model=version, why=objection)
        else:
            self._log.info("model learned", **learner.model.summary(), blocks=blocks, took=status.update_seconds)
        if dropped := learner.labels_dropped - dropped_before:
            status.labels_dropped += dropped
            self._log.warning("labels far beyond all before them were dropped; check the tracker", labels=dropped)
        return Update(version, content, accepted=not objection)

    def remember(self, update: Update, **notes: Any) -> None:
        """Add an update to the history. That waits for the disk, so hand the model over first."""
        if update.content:
            with self._writing_history():
                self._history.add_model(self.learner, digest(update.content), self.status.update_seconds or 0, **notes)

    def rewind(
        self, version: int, session: str, files: Store, name: str, working: Callable[[], None] = lambda: None
    ) -> tuple[Model, dict[str, Any]]:
        """Take the learner back to just after a model. Return that model, and the notes that `remember` was given.

        A learner from before this `session` takes today's settings. It is first kept as `name` in `files`, and
        the only note is then that `start`.
        """
        learner, notes = self._history.recall(version, working)
        model = learner.model
        if notes.get("session") != session:
            with files.write(name) as file:
                write_checkpoint(file, learner, **self._facts())
            with files.open(name) as file:
                learner = first_learner(file, model, self._settings)
            notes = {"start": name}
        self.learner = learner
        self._restart()
        return model, notes

    def return_to_supervised(self) -> Model:
        """Forget all that was learned in use, and return the supervised model. That needs no history."""
        if not self.learner.in_use:
            raise BadInput("Nothing has been learned in use, so the calibration is the supervised one already.")
        self.learner.return_to_supervised()
        self._restart()
        return self.learner.model

    def save(self, path: Path, band_scale: Array | None = None, **notes: Any) -> None:
        """Write a checkpoint of everything, an unfinished block and the baseline in force included."""
        self.learner.band_scale = band_scale
        save_checkpoint(path, self.learner, published=self.status.published, **notes, **self._facts())

    def _restart(self) -> None:
        self._validator, self.failed = ModelValidator(), False
        self._history.interrupt()
        self._count()
        self._log.info("rewound", **self.learner.model.summary())

    def _facts(self) -> dict[str, Any]:
        return (self.provenance or Provenance()).model_dump()

    def _count(self) -> None:
        self.status.version = self.learner.model.version
        self.status.supervised = self.learner.in_use.supervised.version if self.learner.in_use else None
        self.status.seconds_inferred = round(self.learner.model.seconds_inferred, 1)
        self.status.calibrated = self.status.version > 0
        self.status.epochs_waiting = self.learner.waiting

    @contextmanager
    def _writing_history(self) -> Iterator[None]:
        """Learning goes on without a history."""
        try:
            yield
            self.status.oldest = min(self._history.versions(), default=None)
        except OSError as error:
            if error.strerror != self._history_error:
                self._log.warning("the history cannot be written, so a rewind will lack models", why=error.strerror)
            self._history_error = error.strerror
