"""The adaptation process: labelled frames in, a model per block out, and checkpoints to the disk."""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from bci_rt.arrays import runs
from bci_rt.errors import BadInput
from bci_rt.learning.regression import make_estimator
from bci_rt.loop.learning import Learning
from bci_rt.model.archive import digest, peek
from bci_rt.model.model import Model
from bci_rt.model.provenance import Provenance
from bci_rt.recordings.readers.session_marks import STEP
from bci_rt.service.child import Leaving
from bci_rt.service.ring import Reader
from bci_rt.service.shared import MAX_BACKLOG, Shared, latest_progress, latest_report, scale_in_force
from bci_rt.storage.catalogue import Session
from bci_rt.storage.history import History
from bci_rt.storage.packing import unpack_observation
from bci_rt.storage.rescue import rescue
from bci_rt.storage.session import CHECKPOINT, HISTORY, REWOUND, is_session
from bci_rt.storage.stores import Folder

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
    """Runs the core's learning on the shared memory.

    Each update is logged as a *step*: its parent, its frames and its result. That lets it be derived again.
    """

    def __init__(self, shared: Shared) -> None:
        self._shared, folder, settings = shared, shared.folder, shared.settings
        session = Session.at(folder)
        restarted = session.checkpoint == folder / CHECKPOINT
        own = peek(folder / CHECKPOINT)["notes"] if restarted else {}
        self._date = session.provenance.date
        self._frames = Reader(shared.frames, own.get("next_frame", 0))
        self._step: int | None = own.get("step")
        self._ticks: list[int] = []  # the `seq` of the frames since that step
        self._rewound = own.get("rewound", False)
        self._next_save, self._unsaved = -math.inf, False
        self._progress = progress = latest_progress(shared.progress)
        progress.rewind = min(progress.rewind, own.get("rewind", 0))  # redo a rewind unless it was saved and reported
        first = Model.from_bytes(shared.in_use.get(0) or shared.in_use.latest())  # it fixes the session's layout
        history = History(Folder(folder / HISTORY), settings.storage.history_mb)
        self._learning = Learning(settings, first, session.checkpoint, history, progress, _log)
        self.dtype = make_estimator(settings.model).precision(first.layout.shape)
        self._report()

    def step(self) -> bool:
        """Take in the frames that wait, and learn all whole blocks in one update. Return whether it did."""
        self._take_frames()
        rewind = (self._shared.orders.latest() or {}).get("rewind")
        if rewind and rewind[0] > self._progress.rewind:
            self._rewind(*rewind)
        ready = self._learning.learner.ready
        if ready:
            self._update()
        if self._unsaved and time.monotonic() >= self._next_save:
            self._checkpoint()
        self._report()
        return ready

    def leave(self) -> None:
        self._take_frames()
        self._checkpoint()
        self._progress.abandoned = self._learning.failed
        if self._unsaved and (folder := rescue(self._shared.folder, self._write)):
            self._progress.rescued = str(folder)
        self._report()

    def _take_frames(self) -> None:
        report = latest_report(self._shared.report)
        origin = report.origin if report.connected else None
        self._learning.session = Provenance(participant=self._shared.participant, origin=origin, date=self._date)
        dropped = max(0, self._frames.behind - MAX_BACKLOG)
        self._frames.position += dropped
        for packed in self._frames:
            if packed is None:
                dropped += 1
                continue
            observation = unpack_observation(packed)
            self._learning.add(observation)
            self._ticks.append(observation.seq)
        if dropped:
            _log.warning("the learner fell too far behind, and dropped the oldest frames", frames=dropped)
            self._progress.frames_dropped += dropped

    def _update(self) -> None:
        self._report()
        update = self._learning.update(Model.from_bytes(self._shared.in_use.latest()))
        self._report()  # before anything else, so that no restart can use this version again
        if update.content is None:
            self._log_step(update.version)
            self._unsaved = False
            return
        provenance = self._learning.provenance or Provenance()
        self._log_step(update.version, digest(update.content), provenance=provenance.model_dump())
        if update.accepted:
            self._shared.learned.put(update.content)
        self._learning.remember(update, session=self._shared.folder.name, step=self._step)

    def _rewind(self, number: int, version: int | str) -> None:
        """The checkpoint follows at once, so that no restart can bring back what was undone."""
        folder, progress = self._shared.folder, self._progress
        try:
            if isinstance(version, str):
                model, notes = self._learning.return_to_supervised(), None
            else:
                name = REWOUND.format(number)
                model, notes = self._learning.rewind(version, folder.name, Folder(folder), name, self._report)
        except (BadInput, OSError) as error:
            progress.rewind, progress.rewind_error = number, str(error)
            return
        if self._ticks:
            self._log_step()
        if notes is None:
            self._log_step(rewind=version, supervised=model.version)
        else:
            self._step = notes.get("step")
            self._log_step(rewind=version, **({"start": notes["start"]} if "start" in notes else {}))
        progress.rewind, progress.rewind_error, progress.rewound_to = number, None, len(self._shared.learned)
        self._shared.learned.put(model.to_bytes())
        self._rewound = True
        self._save()

    def _log_step(self, version: int | None = None, result: str | None = None, **more: Any) -> None:
        parent, self._step = self._step, len(self._shared.logs["adaptation"])
        frames = [[first, last + 1] for first, last in runs(self._ticks)]
        _log.debug(STEP, step=self._step, parent=parent, frames=frames, version=version, digest=result, **more)
        self._ticks, self._unsaved = [], True

    def _checkpoint(self) -> None:
        if self._learning.failed:
            return
        if self._ticks and (self._unsaved or self._learning.learner.unlearned):
            self._log_step()
        if self._unsaved:
            self._save()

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
        scale = scale_in_force(self._shared.band_scale, self._learning.learner.model)
        self._learning.save(folder / CHECKPOINT, scale, **place, rewound=self._rewound)

    def _report(self) -> None:
        self._progress.next_frame = self._frames.position
        self._shared.progress.put(self._progress.model_dump())
