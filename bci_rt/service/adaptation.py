"""The adaptation process: labelled frames in, a model per block out, and checkpoints to the disk."""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from bci_rt.decoding.checkpoint import load_checkpoint, save_checkpoint
from bci_rt.decoding.learner import Learner
from bci_rt.decoding.model import Model
from bci_rt.decoding.referee import Referee
from bci_rt.decoding.regression import make_estimator
from bci_rt.service.child import Leaving
from bci_rt.service.ring import Reader
from bci_rt.service.shared import MAX_BACKLOG, Shared, latest_progress
from bci_rt.storage.inputs import digest
from bci_rt.storage.packing import unpack_observation
from bci_rt.storage.rescue import rescue
from bci_rt.storage.session import CHECKPOINT, RESUMED, STEP

_POLL_SECONDS = 0.05
_SAVING_SHARE = 0.1  # of the time, at most: with hundreds of channels a checkpoint has gigabytes
_log = structlog.get_logger()


def run(shared: Shared, leaving: Leaving) -> None:
    noise = np.random.default_rng(0).normal(size=(8, 2, 2, 2))
    # The layout comes from the source, and a session that stays frozen needs no learner.
    while not (len(shared.in_use) and (len(shared.frames) or shared.orders.latest()["adapting"])):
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


class Adaptation:
    """Each update is logged as a *step*: its parent, its frames and its result. That lets it be re-derived."""

    def __init__(self, shared: Shared) -> None:
        self._shared, settings = shared, shared.settings.model
        notes: dict[str, Any] = {}
        if (shared.folder / CHECKPOINT).exists():
            self._learner, notes = load_checkpoint(shared.folder / CHECKPOINT, settings)
        elif (shared.folder / RESUMED).exists():
            self._learner, _ = load_checkpoint(shared.folder / RESUMED, settings)
        else:
            model = Model.from_bytes(shared.in_use.latest())
            self._learner = Learner(Model.untrained(model.layout, model.limbs, model.gated), settings)
        self._learner.model, self._referee = self._learner.model.under(shared.settings.safety), Referee()
        self.dtype = make_estimator(settings).precision(self._learner.model.layout.shape)
        self._frames = Reader(shared.frames, notes.get("next_frame", 0))
        self._step: int | None = notes.get("step")
        self._ranges: list[list[int]] = []  # of `seq`, added since that step
        self._next_save, self._unsaved, self._failed = -math.inf, False, False
        self._progress = latest_progress(shared.progress)
        self._report()

    def step(self) -> bool:
        """Take in the frames that wait, and learn all whole blocks in one update. Return whether it did."""
        self._take_frames()
        if not self._learner.ready:
            if self._unsaved and self._checkpoint_due():  # after the last update of a calibration, or a full disk
                self.checkpoint()
            self._report()
            return False
        started, blocks = time.monotonic(), self._learner.waiting // self._learner.block
        self._report()
        in_use = Model.from_bytes(self._shared.in_use.latest())
        version = 1 + max(self._learner.model.version, self._progress.published, in_use.version)
        last_good, dropped_before = self._learner.model, self._learner.labels_dropped
        try:
            model = self._learner.update(version=version)
            content = model.to_bytes()
            Model.from_bytes(content)  # what the application process could not read is never published
        except Exception:
            _log.exception("the update failed, and the last good model stays in use")
            self._progress.failed_updates += 1
            self._log_step(version, None)
            self._learner.model, self._unsaved, self._failed = last_good, False, True
        else:
            seconds = round(time.monotonic() - started, 3)
            self._progress.published = version
            self._progress.updates += 1
            self._progress.update_seconds = seconds
            self._report()  # first, so that no restart can use this version again
            self._log_step(version, digest(content))
            objection = self._referee.objection(model, in_use)
            self._learner.better = in_use if objection else None
            if objection:
                self._progress.models_refused += 1
                _log.warning("a new model is clearly worse, and does not take over", model=version, why=objection)
            else:
                self._shared.learned.put(content)
                _log.info("model learned", **model.summary(), blocks=blocks, took=seconds)
            if dropped := self._learner.labels_dropped - dropped_before:
                self._progress.labels_dropped += dropped
                _log.warning("labels far beyond all before them were dropped; check the tracker", labels=dropped)
            self._failed = False
            if self._checkpoint_due():
                self.checkpoint()
        self._report()
        return True

    def leave(self) -> None:
        self._take_frames()
        self.checkpoint()
        self._progress.abandoned = self._failed
        if self._unsaved and (folder := rescue(self._shared.folder, self._write)):
            self._progress.rescued = str(folder)
        self._report()

    def _checkpoint_due(self) -> bool:
        return time.monotonic() >= self._next_save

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
            self._learner.add(observation)
            self._referee.add(observation)
            if not self._ranges or self._ranges[-1][1] != observation.seq:
                self._ranges.append([observation.seq, observation.seq])
            self._ranges[-1][1] += 1
        if dropped:
            _log.warning("the learner fell too far behind, and dropped the oldest frames", frames=dropped)
            self._progress.frames_dropped += dropped

    def _log_step(self, version: int | None, result: str | None) -> None:
        parent, self._step = self._step, len(self._shared.logs["adaptation"])
        _log.debug(STEP, step=self._step, parent=parent, frames=self._ranges, version=version, digest=result)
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
        save_checkpoint(folder / CHECKPOINT, self._learner, step=self._step, next_frame=self._frames.position)

    def _report(self) -> None:
        progress, learner = self._progress, self._learner
        progress.next_frame, progress.epochs_waiting = self._frames.position, learner.waiting
        progress.calibrated = bool(learner.model.version)
        self._shared.progress.put(progress.model_dump())
