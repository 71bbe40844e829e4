"""The adaptation process: labelled frames in, a model per block out, and checkpoints to the disk."""

import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from bci_rt.errors import BadInput
from bci_rt.learning.checkpoint import save_checkpoint
from bci_rt.learning.learner import Learner
from bci_rt.learning.regression import make_estimator
from bci_rt.learning.trainer import Trainer
from bci_rt.model.archive import digest, peek
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.recordings.readers.session_marks import STEP
from bci_rt.service.child import Leaving
from bci_rt.service.report import latest_report
from bci_rt.service.ring import Reader
from bci_rt.service.shared import MAX_BACKLOG, Shared, latest_progress
from bci_rt.storage.catalogue import Session
from bci_rt.storage.history import History, first_learner
from bci_rt.storage.model_facts import with_facts
from bci_rt.storage.packing import unpack_observation
from bci_rt.storage.rescue import rescue
from bci_rt.storage.session import CHECKPOINT, HISTORY, RESUMED, REWOUND, is_session

_POLL_SECONDS = 0.05
_SAVING_SHARE = 0.1  # of the time, at most: with hundreds of channels a checkpoint has gigabytes
_log = structlog.get_logger()


def run(shared: Shared, leaving: Leaving) -> None:
    noise = np.random.default_rng(0).normal(size=(8, 2, 2, 2))
    # The layout comes from the source, and a session that stays frozen needs no learner.
    # While the disk is away, a checkpoint would seem not to exist, and a new learner would later replace it.
    while not (_is_needed(shared) and is_session(shared.folder)):
        if leaving():
            return
        shared.progress.put(latest_progress(shared.progress).model_dump())  # a sign of life
        time.sleep(_POLL_SECONDS)
    adaptation = Adaptation(shared)
    # Compile now, while the first block is still coming in.
    make_estimator(shared.settings.model).set_params(dtype=adaptation.dtype).fit(noise, noise[:, 0, 0])
    while not leaving():
        if not adaptation.step():
            time.sleep(_POLL_SECONDS)
    adaptation.leave()


def _is_needed(shared: Shared) -> bool:
    orders = shared.orders.latest()
    return bool(len(shared.in_use) and (len(shared.frames) or orders["adapting"] or orders["rewind"]))


class Adaptation:
    """Each update is logged as a *step*: its parent, its frames and its result. That lets it be re-derived."""

    def __init__(self, shared: Shared) -> None:
        self._shared, folder, settings = shared, shared.folder, shared.settings
        restarted = (folder / CHECKPOINT).exists()
        start = folder / (CHECKPOINT if restarted else RESUMED)
        first = Model.from_bytes(shared.in_use.get(0) or shared.in_use.latest())  # it fixes the session's layout
        self._trainer = Trainer(first_learner(start, first, settings))
        self.dtype = make_estimator(settings.model).precision(self._learner.model.layout.shape)
        notes = peek(start)["notes"] if start.exists() else {}
        own = notes if restarted else {}
        self._inherited = with_facts(self._learner.model, start).provenance if start.exists() else None
        self._date = Session.at(folder).provenance.date
        self._frames = Reader(shared.frames, own.get("next_frame", 0))
        self._step: int | None = own.get("step")
        self._ranges: list[list[int]] = []  # of `seq`, added since that step
        self._next_save, self._unsaved, self._failed = -math.inf, False, False
        self._history = History(folder / HISTORY, settings.storage.history_mb)
        self._history_error: str | None = None
        self._progress = progress = latest_progress(shared.progress)
        progress.published = max([progress.published, notes.get("published", 0), *self._history.versions()])
        progress.rewind = min(progress.rewind, own.get("rewind", 0))  # one not both saved and reported is done again
        self._rewound = own.get("rewound", False)
        self._keep(partial(self._history.begin, self._learner))
        self._report()

    @property
    def _learner(self) -> Learner:
        return self._trainer.learner

    def step(self) -> bool:
        """Take in the frames that wait, and learn all whole blocks in one update. Return whether it did."""
        self._take_frames()
        rewind = (self._shared.orders.latest() or {}).get("rewind")
        if rewind and rewind[0] > self._progress.rewind:
            self._rewind(*rewind)
        ready = self._learner.ready
        if ready:
            self._update()
        if self._unsaved and time.monotonic() >= self._next_save:
            self.checkpoint()
        self._report()
        return ready

    def _update(self) -> None:
        started, learner, progress = time.monotonic(), self._learner, self._progress
        self._report()
        in_use = Model.from_bytes(self._shared.in_use.latest())
        version = 1 + max(learner.model.version, progress.published, in_use.version)
        last_good, blocks, dropped_before = learner.model, learner.waiting // learner.block, learner.labels_dropped
        provenance = self._provenance()
        try:
            model = learner.update(version=version, provenance=provenance)
            content = model.to_bytes()
            Model.from_bytes(content)  # what the application process could not read is never published
        except Exception:
            _log.exception("the update failed, and the last good model stays in use")
            progress.failed_updates += 1
            self._log_step(version, None)
            self._history.interrupt()
            learner.model, self._unsaved, self._failed = last_good, False, True
            return
        seconds, self._failed = round(time.monotonic() - started, 3), False
        progress.published, progress.updates, progress.update_seconds = version, progress.updates + 1, seconds
        self._report()  # first, so that no restart can use this version again
        self._log_step(version, digest(content), provenance=provenance.model_dump())
        if objection := self._trainer.objection(model, in_use):
            progress.models_refused += 1
            _log.warning("a new model is clearly worse, and does not take over", model=version, why=objection)
        else:
            self._shared.learned.put(content)
            _log.info("model learned", **model.summary(), blocks=blocks, took=seconds)
        if dropped := learner.labels_dropped - dropped_before:
            progress.labels_dropped += dropped
            _log.warning("labels far beyond all before them were dropped; check the tracker", labels=dropped)
        self._keep(
            partial(self._history.add_model, learner, seconds, session=self._shared.folder.name, step=self._step)
        )

    def _rewind(self, number: int, version: int) -> None:
        """Take the learner back. The checkpoint follows at once, so that no restart can bring the rest back."""
        folder, progress, origin = self._shared.folder, self._progress, {}
        try:
            learner, notes = self._history.recall(version, self._report)
            model = learner.model
            if notes.get("session") != folder.name:  # `--verify` will need it whole, and it takes today's settings
                origin, notes = {"start": REWOUND.format(number)}, {}
                save_checkpoint(folder / origin["start"], learner, **self._provenance().model_dump())
                learner = first_learner(folder / origin["start"], model, self._shared.settings)
        except (BadInput, OSError) as error:
            progress.rewind, progress.rewind_error = number, str(error)
            return
        if self._ranges:
            self._log_step(None, None)
        self._trainer, self._step, self._failed = Trainer(learner), notes.get("step"), False
        self._history.interrupt()
        self._log_step(None, None, rewind=version, **origin)
        progress.rewind, progress.rewind_error, progress.rewound_to = number, None, len(self._shared.learned)
        self._shared.learned.put(model.to_bytes())
        self._rewound = True
        self._save()
        _log.info("rewound", **model.summary())

    def _keep(self, addition: Callable[[], None]) -> None:
        """Add to the history. Learning goes on without it."""
        try:
            addition()
            self._progress.oldest = min(self._history.versions(), default=None)
        except OSError as error:
            if error.strerror != self._history_error:
                _log.warning("the history cannot be written, so a rewind will lack these models", why=error.strerror)
            self._history_error = error.strerror

    def leave(self) -> None:
        self._take_frames()
        self.checkpoint()
        self._progress.abandoned = self._failed
        if self._unsaved and (folder := rescue(self._shared.folder, self._write)):
            self._progress.rescued = str(folder)
        self._report()

    def checkpoint(self) -> None:
        """Save everything, an unfinished block included. A state whose last update failed replaces nothing."""
        if self._failed:
            return
        if self._ranges and (self._unsaved or self._learner.unlearned):
            self._log_step(None, None)
        if self._unsaved:
            self._save()

    def _take_frames(self) -> None:
        dropped = max(0, self._frames.behind - MAX_BACKLOG)
        self._frames.position += dropped
        for packed in self._frames:
            if packed is None:
                dropped += 1
                continue
            observation = unpack_observation(packed)
            self._trainer.add(observation)
            self._history.add_frame(packed)
            if not self._ranges or self._ranges[-1][1] != observation.seq:
                self._ranges.append([observation.seq, observation.seq])
            self._ranges[-1][1] += 1
        if dropped:
            _log.warning("the learner fell too far behind, and dropped the oldest frames", frames=dropped)
            self._progress.frames_dropped += dropped

    def _log_step(self, version: int | None, result: str | None, **more: Any) -> None:
        parent, self._step = self._step, len(self._shared.logs["adaptation"])
        _log.debug(STEP, step=self._step, parent=parent, frames=self._ranges, version=version, digest=result, **more)
        self._ranges, self._unsaved = [], True

    def _save(self) -> None:
        started = time.monotonic()
        try:
            self._write(self._shared.folder)
            self._progress.checkpoint_error, self._unsaved = None, False
        except OSError as error:
            self._progress.checkpoint_error = error.strerror
            _log.error("the checkpoint could not be written; the one before is intact", why=error.strerror)
        now = time.monotonic()
        pause = max(1, self._shared.settings.storage.checkpoint_seconds, (now - started) / _SAVING_SHARE)
        self._next_save = now + pause

    def _write(self, folder: Path) -> None:
        place = {"step": self._step, "next_frame": self._frames.position, "rewind": self._progress.rewind}
        past = {"published": self._progress.published, "rewound": self._rewound}
        save_checkpoint(folder / CHECKPOINT, self._learner, **place, **past, **self._provenance().model_dump())

    def _provenance(self) -> Provenance:
        """Return that of the calibration, with this session in it."""
        model, report = self._learner.model, latest_report(self._shared.report)
        earlier = (model.provenance or self._inherited) if model.version else None
        origin = report.origin if report.connected else None
        session = Provenance(participant=self._shared.participant, origin=origin, date=self._date)
        return (earlier or Provenance()).followed_by(session)

    def _report(self) -> None:
        progress, learner = self._progress, self._learner
        progress.next_frame, progress.epochs_waiting = self._frames.position, learner.waiting
        progress.version, progress.calibrated = learner.model.version, bool(learner.model.version)
        self._shared.progress.put(progress.model_dump())
