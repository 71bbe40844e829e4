"""Writing the session to disk, from shared memory. It runs in the supervisor, where no tick waits for it."""

import json
import os
import shutil
import time
from pathlib import Path

import structlog

from bci_rt.effector.status import RecordingStatus
from bci_rt.files import atomic_write, sync
from bci_rt.model.archive import digest
from bci_rt.model.model import Model
from bci_rt.service.logs import Events
from bci_rt.service.ring import Reader
from bci_rt.service.shared import Shared
from bci_rt.storage.facts import Facts
from bci_rt.storage.session import CHECKPOINT, HISTORY, LOG, RECORDING, model_path, read_manifest, write_manifest
from bci_rt.storage.transcript import Transcript

_SLOW_SECONDS = 2
_log = structlog.get_logger()


class Appender:
    """A file that only ever gains whole pieces. What the disk refuses is kept, and offered again."""

    def __init__(self, path: Path) -> None:
        self.path, self._size = path, 0
        self.waiting = b""

    def flush(self) -> None:
        if not self.waiting:
            return
        with self.path.open("ab", buffering=0) as file:
            try:
                file.truncate(self._size)  # a failed write may have left a part of a piece behind
                rest = memoryview(self.waiting)
                while rest:
                    rest = rest[file.write(rest) :]
                os.fsync(file.fileno())
                if not self._size:
                    sync(self.path.parent)
            except OSError:
                file.truncate(self._size)
                raise
        self._size, self.waiting = self._size + len(self.waiting), b""


class Recorder:
    def __init__(self, shared: Shared) -> None:
        self._folder = shared.folder
        self._journal, self._models, self._events = Reader(shared.journal), Reader(shared.in_use), Events(shared.logs)
        self._recording, self._log = Appender(shared.folder / RECORDING), Appender(shared.folder / LOG)
        self._transcript = Transcript(time.monotonic())
        self._unsaved: list[tuple[int, bytes]] = []  # models, with their versions
        self._facts, self._manifest = Facts(), read_manifest(shared.folder)  # as it is on the disk
        self._lost = 0
        self._error: str | None = None
        self._finished, self.writing = time.monotonic(), False

    def status(self) -> RecordingStatus:
        waited = time.monotonic() - self._finished
        slow = f"the disk has not answered for {waited:.0f} s" if waited > _SLOW_SECONDS else None
        return RecordingStatus(problem=self._error or slow, samples=self._transcript.samples, entries_lost=self._lost)

    def step(self) -> None:
        """Write what has come. While the disk refuses, new entries wait in shared memory until it is full."""
        self.writing = True
        try:
            self._flush()
            self._collect()
            self._flush()
        except Exception as error:  # whatever it is, the next step tries again
            why = getattr(error, "strerror", None) or repr(error)
            if self._error is None:
                _log.error("the session is not being recorded; decoding goes on", why=why)
            self._error = f"cannot write the session: {why}"
        else:
            if self._error is not None:
                _log.info("the session is being recorded again")
            self._error = None
        if (took := time.monotonic() - self._finished) > _SLOW_SECONDS:
            _log.warning("the disk is slow", seconds=round(took, 1))
        self._finished, self.writing = time.monotonic(), False

    def finish(self) -> None:
        """Write the rest, and mark the recording as whole. Raises `OSError` if the disk refuses."""
        self._collect()
        self._recording.waiting += self._transcript.end(time.monotonic())
        self._flush()

    def copy_to(self, other: Path) -> None:
        """Copy the session to another folder, which may have a newer checkpoint, with all that still waits."""
        unwanted = [HISTORY, CHECKPOINT] if (other / CHECKPOINT).exists() else [HISTORY]
        shutil.copytree(self._folder, other, ignore=shutil.ignore_patterns(*unwanted), dirs_exist_ok=True)
        for appender in (self._recording, self._log):
            with (other / appender.path.name).open("ab") as file:
                file.write(appender.waiting)
        for version, content in self._unsaved:
            model_path(other, version, digest(content)).write_bytes(content)
        write_manifest(other, self._manifest | self._facts.values())

    def _flush(self) -> None:
        if (manifest := self._manifest | self._facts.values()) != self._manifest:
            write_manifest(self._folder, manifest)
            self._manifest = manifest
        while self._unsaved:
            version, content = self._unsaved[0]
            with atomic_write(model_path(self._folder, version, digest(content))) as file:
                file.write(content)
            del self._unsaved[0]
        self._recording.flush()
        self._log.flush()

    def _collect(self) -> None:
        entries = list(self._journal)  # before the models, so that every model that they name is there
        for content in filter(None, self._models):
            model = Model.from_bytes(content)
            self._unsaved.append((model.version, content))
            self._transcript.layout = model.layout
        if lost := entries.count(None):
            self._lost += lost
            _log.error("the disk fell too far behind, and the recording has a gap", entries=lost)
            entries = [["inputs", time.monotonic(), {"op": "lost"}], *filter(None, entries)]
        for kind, _, *content in entries:
            if kind not in ("samples", "stream"):
                self._facts.follow(kind, content[0])
        events = [["events", event.pop("clock"), event] for event in self._events]
        self._log.waiting += "".join(f"{json.dumps(event)}\n" for _, _, event in events).encode()
        self._recording.waiting += self._transcript.take([*entries, *events], time.monotonic())
