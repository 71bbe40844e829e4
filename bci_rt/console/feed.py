"""What the console knows, from listening to the commands and asking for the status like any client."""

import threading
import time
from contextlib import suppress
from typing import Any

import zmq

from bci_rt.decoding.layout import Layout
from bci_rt.effector import wire
from bci_rt.effector.control import Connection, NoAnswer
from bci_rt.effector.keys import client_folder
from bci_rt.effector.sockets import connect
from bci_rt.errors import BadInput
from bci_rt.settings import Settings
from bci_rt.sources.positions import electrode_positions

_STALE_SECONDS = 0.5  # beyond a tick
_CURVES = ("model", "seconds_learned", "cosine", "factors", "strength", "sparsity")


class Feed:
    """One thread fills it. Readers take whole values, which are replaced and never changed."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.keys = client_folder(settings.effector.keys) if settings.effector.keys else None
        self._live: tuple[float, dict[str, Any]] | None = None
        self.model: dict[str, Any] | None = None  # its description, the electrodes' places, and the history
        self._history: dict[int, dict[str, Any]] = {}
        threading.Thread(target=self._follow, daemon=True).start()

    def live(self) -> dict[str, Any] | None:
        """Return the status and the last command, or None if the daemon has not answered lately."""
        live, limit = self._live, _STALE_SECONDS + self._settings.features.step_ms / 1000
        return live[1] if live and time.monotonic() - live[0] < limit else None

    def _follow(self) -> None:
        addresses, command = self._settings.effector, None
        commands = connect(zmq.SUB, addresses.commands, self.keys, conflate=True, subscribe=b"")
        control = Connection(addresses.control, self.keys)
        while True:
            if commands.poll(200):
                command = wire.decode(commands.recv_multipart(), max_bytes=1 << 20)
                time.sleep(0.02)  # the feedback that answers this command is on its way
            with suppress(NoAnswer, BadInput):
                asked, status = time.monotonic(), control.request("status", timeout=1)
                self._live = asked, {"status": status, "command": command if status["responding"] else None}
                if status["channels"] and (not self.model or self.model["model"] != status["model"]):
                    self._describe(control.request("describe", timeout=1), status)

    def _describe(self, model: dict[str, Any], status: dict[str, Any]) -> None:
        layout = Layout.model_validate(model["layout"])
        try:
            places, caption = electrode_positions(layout, self._settings.source.positions)
        except BadInput as error:
            places, caption = electrode_positions(layout).places, str(error)
        if model["model"]:
            success = (status["feedback"]["newest"] or {}).get("success_rate")
            self._history.setdefault(model["model"], {key: model[key] for key in _CURVES} | {"success": success})
        self.model = model | {"places": places.tolist(), "caption": caption, "history": list(self._history.values())}
