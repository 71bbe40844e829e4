"""What the console knows, from the daemon's sockets and its journal. No command waits for it."""

import math
import shutil
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import zmq

from bci_rt.console.scope import Scope
from bci_rt.effector import wire
from bci_rt.effector.control import Connection, NoAnswer
from bci_rt.effector.keys import client_options, operator_keys
from bci_rt.effector.sockets import connect
from bci_rt.errors import BadInput
from bci_rt.model.layout import Layout
from bci_rt.recordings.positions import electrode_names, electrode_positions
from bci_rt.service.ring import Reader
from bci_rt.service.shared import Shared

_STALE_SECONDS = 0.5  # plus one tick
_ANSWER_SECONDS = 0.045  # for which a frame waits for the feedback that answers its command
_PAUSE_SECONDS = 0.03  # after each frame, however short the ticks are
_ASSISTED_SECONDS = 100  # for which another task's success may still rest on assisted trials
_CURVES = ("model", "seconds_learned", "cosine", "factors", "strength", "sparsity")


class Feed:
    """Its own threads update it. They replace each value whole, so a reader needs no lock."""

    def __init__(self, shared: Shared) -> None:
        self._settings = settings = shared.settings
        folder = operator_keys(settings.effector.keys)
        self.keys = client_options(folder) if folder else None  # read once, so that STOP does not need the disk
        self._journal = Reader(shared.journal, len(shared.journal))
        self.scope = Scope()
        self.command: dict[str, Any] | None = None  # the newest
        self._live: dict[str, Any] | None = None
        self._feedback: dict[str, Any] = {}
        self._live_at = self._feedback_at = self._assisted_at = -math.inf
        self.model: dict[str, Any] | None = None  # its description, the electrodes' places, and the history
        self._history: dict[int, dict[str, Any]] = {}
        self.free_bytes = 0
        threading.Thread(target=self._follow, daemon=True).start()
        threading.Thread(target=self._watch_disk, args=(shared.folder,), daemon=True).start()

    def live(self) -> dict[str, Any] | None:
        """Return the status, the last command and fresh feedback, or None if the daemon has not answered lately."""
        limit = _STALE_SECONDS + self._settings.features.step_ms / 1000
        return self._live if time.monotonic() - self._live_at < limit else None

    def _follow(self) -> None:
        addresses = self._settings.effector
        commands = connect(zmq.SUB, addresses.commands, self.keys, conflate=True, subscribe=b"")
        control = Connection(addresses.control, self.keys)
        while True:
            if commands.poll(200):
                self.command = command = wire.decode(commands.recv_multipart(), max_bytes=1 << 20)
                if command["assistance"]:
                    self._assisted_at = time.monotonic()
                self._wait_for_feedback(command["sent"])
            self._read_journal()
            with suppress(NoAnswer, BadInput):
                asked = time.monotonic()
                status = control.request("status", timeout=1)
                feedback = self._feedback if asked - self._feedback_at < 1 + status["step_ms"] / 1000 else None
                success = self._success(feedback or {})
                shown = self.command if status["responding"] else None
                self._live = {"status": status, "command": shown, "feedback": feedback, "success": success}
                self._live_at = asked
                self.scope.rate = status["rate"] or 0
                if status["channels"] and (not self.model or self.model["model"] != status["model"]):
                    self._describe(control.request("describe", timeout=1), success)
                time.sleep(max(0.0, asked + _PAUSE_SECONDS - time.monotonic()))

    def _watch_disk(self, folder: Path) -> None:
        """In a thread of its own, since a disk can hang."""
        while True:
            with suppress(OSError):
                self.free_bytes = shutil.disk_usage(folder).free
            time.sleep(5)

    def _wait_for_feedback(self, sent: float) -> None:
        while self._feedback_at <= sent and time.monotonic() < sent + _ANSWER_SECONDS:
            time.sleep(0.01)
            self._read_journal()

    def _read_journal(self) -> None:
        for kind, clock, *content in filter(None, self._journal):
            if kind == "samples":
                self.scope.add(*content)
            elif kind == "feedback":
                self._feedback, self._feedback_at = content[0], clock

    def _success(self, feedback: dict[str, Any]) -> dict[str, float | None]:
        """If a task gives only one success rate, it counts as assisted until some time after assistance ends."""
        if reaching := feedback.get("reaching"):
            return {kind: reaching.get(kind) for kind in ("assisted", "unassisted")}
        kind = "assisted" if time.monotonic() - self._assisted_at < _ASSISTED_SECONDS else "unassisted"
        return {"assisted": None, "unassisted": None, kind: feedback.get("success_rate")}

    def _describe(self, model: dict[str, Any], success: dict[str, float | None]) -> None:
        layout = Layout.model_validate(model["layout"])
        try:
            places, caption = electrode_positions(layout, self._settings.source.positions)
        except BadInput as error:
            places, caption = electrode_positions(layout).places, str(error)
        if model["model"]:
            row = {key: model[key] for key in _CURVES} | success | {"time": time.strftime("%H:%M:%S")}
            self._history.setdefault(model["model"], row)
        history = [row for _, row in sorted(self._history.items())]
        electrodes = {"places": places.tolist(), "names": electrode_names(layout), "caption": caption}
        self.model = model | electrodes | {"history": history}
