"""Writing the session to disk, from shared memory. It runs in the supervisor, where no tick waits for it."""

import json
import math
import os
import shutil
import time
from pathlib import Path

import numpy as np
import structlog

from bci_rt.decoding.layout import Layout
from bci_rt.decoding.model import Model
from bci_rt.effector.status import RecordingStatus
from bci_rt.files import atomic_write
from bci_rt.service.logs import Events
from bci_rt.service.ring import Reader
from bci_rt.service.shared import Shared
from bci_rt.storage import xdf
from bci_rt.storage.facts import Facts
from bci_rt.storage.inputs import digest
from bci_rt.storage.session import CHECKPOINT, END, HISTORY, LOG, RECORDING, add_to_manifest, model_path

# In the order of writing: a file that is cut short has the inputs and signal behind each of its commands.
STREAMS = {"inputs": 1, "signal": 2, "feedback": 3, "commands": 4, "events": 5}
_OFFSET_SECONDS = 5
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
                rest = memoryview(self.waiting)
                while rest:
                    rest = rest[file.write(rest) :]
                os.fsync(file.fileno())
            except OSError:
                file.truncate(self._size)
                raise
        self._size, self.waiting = self._size + len(self.waiting), b""


class Recorder:
    def __init__(self, shared: Shared) -> None:
        self._folder = shared.folder
        self._journal, self._models, self._events = Reader(shared.journal), Reader(shared.in_use), Events(shared.logs)
        self._recording, self._log = Appender(shared.folder / RECORDING), Appender(shared.folder / LOG)
        self._recording.waiting = xdf.file_header() + b"".join(
            xdf.stream_header(number, f"bci-rt {name}", "JSON") + xdf.clock_offset(number, time.monotonic(), 0)
            for name, number in STREAMS.items()
            if name != "signal"
        )
        self._unsaved: list[tuple[int, bytes]] = []  # models, with their versions
        self._facts, self._told = Facts(), Facts().values()  # and what the manifest has of them
        self._layout: Layout | None = None
        self._samples = self._lost = 0
        self._offset_due = -math.inf
        self._error: str | None = None
        self._finished, self.writing = time.monotonic(), False

    def status(self) -> RecordingStatus:
        waited = time.monotonic() - self._finished
        slow = f"the disk has not answered for {waited:.0f} s" if waited > _SLOW_SECONDS else None
        return RecordingStatus(problem=self._error or slow, samples=self._samples, entries_lost=self._lost)

    def step(self) -> None:
        """Write what has come. While the disk refuses, new entries wait in shared memory until it is full."""
        self.writing = True
        try:
            self._flush()
            self._collect()
            self._flush()
        except OSError as error:
            if self._error is None:
                _log.error("the session is not being recorded; decoding goes on", why=error.strerror)
            self._error = f"cannot write the session: {error.strerror}"
        else:
            if self._error is not None:
                _log.info("the session is being recorded again")
            self._error = None
        if (took := time.monotonic() - self._finished) > _SLOW_SECONDS:
            _log.warning("the disk is slow", seconds=round(took, 1))
        self._finished, self.writing = time.monotonic(), False

    def finish(self) -> None:
        """Write the rest, and mark the recording as whole. Raises `OSError` if the disk will not have it."""
        self._collect()
        end = json.dumps({"op": END, "sample": self._samples})
        self._recording.waiting += xdf.strings(STREAMS["inputs"], [(time.monotonic(), end)])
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

    def _flush(self) -> None:
        if (facts := self._facts.values()) != self._told:
            add_to_manifest(self._folder, facts)
            self._told = facts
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
            if self._layout is None:
                layout = self._layout = model.layout
                header = xdf.stream_header(STREAMS["signal"], "bci-rt signal", "ECoG", layout.rate, layout.channels)
                self._recording.waiting += header
        texts: dict[str, list[tuple[float, str]]] = {name: [] for name in STREAMS}
        pieces = []
        if lost := entries.count(None):
            self._lost += lost
            _log.error("the disk fell too far behind, and the recording has a gap", entries=lost)
            texts["inputs"].append((time.monotonic(), json.dumps({"op": "lost", "sample": self._samples})))
        for kind, clock, *content in filter(None, entries):
            if kind == "samples":
                pieces.append((clock, *content))
                self._samples += len(content[1]) // 8
            else:
                place = {"sample": self._samples} if kind == "inputs" else {}
                self._facts.follow(kind, content[0])
                texts[kind].append((clock, json.dumps(content[0] | place)))
        for event in self._events:
            texts["events"].append((event.pop("clock"), json.dumps(event)))
        self._log.waiting += "".join(f"{text}\n" for _, text in texts["events"]).encode()
        for name, number in STREAMS.items():
            if name == "signal" and pieces:
                self._recording.waiting += self._signal(pieces)
            elif texts[name]:
                self._recording.waiting += xdf.strings(number, texts[name])

    def _signal(self, pieces: list[tuple[float, bytes, bytes]]) -> bytes:
        offsets, values, times = zip(*pieces, strict=True)
        stamps = np.frombuffer(b"".join(times))
        samples = np.frombuffer(b"".join(values), np.float32).reshape(len(stamps), -1)
        chunk = xdf.numbers(STREAMS["signal"], stamps, samples)
        if time.monotonic() >= self._offset_due and math.isfinite(offsets[-1]):
            self._offset_due = time.monotonic() + _OFFSET_SECONDS
            chunk += xdf.clock_offset(STREAMS["signal"], stamps[-1], offsets[-1])
        return chunk
