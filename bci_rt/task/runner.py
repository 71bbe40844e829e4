"""The reaching task in real time, as a client of a daemon's sockets."""

import threading
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

from bci_rt.effector.client import Effector
from bci_rt.effector.control import Connection, NoAnswer, request
from bci_rt.effector.keys import operator_keys
from bci_rt.effector.status import Status
from bci_rt.errors import BadInput
from bci_rt.settings import Settings
from bci_rt.task.reaching import Task
from bci_rt.threads import repeating

_STATUS_SECONDS = 0.2  # between requests for the status
Watch = Callable[[Task], None]


class Runner:
    """Runs a task. It waits for a daemon that has not started yet, or is being restarted."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._addresses = settings.effector
        self._keys = operator_keys(self._addresses.keys)
        self._status: Status | None = None
        self.cancelled = threading.Event()

    def request(self, op: str, timeout: float = 3.0, **arguments: Any) -> Status:
        return Status.model_validate(request(op, self._addresses.control, self._keys, timeout, **arguments))

    def settings_for(self, status: Status) -> Settings:
        """Return our settings with the daemon's tick, and with its limbs unless we were given some."""
        own = self._settings
        features = own.features.model_copy(update={"step_ms": status.step_ms})
        limbs = own.task.limbs if "limbs" in own.task.model_fields_set else status.task.limbs
        _require_limbs(status.task.limbs, limbs)
        task = own.task.model_copy(update={"limbs": limbs, "idle": status.task.gated})
        return own.model_copy(update={"features": features, "task": task})

    def run(self, task: Task, seconds: float, watch: Watch) -> None:
        """Follow commands for this long, counted from the first active one."""
        end = task.seconds + seconds
        with (
            Effector(self._addresses.commands, self._addresses.feedback, self._keys) as effector,
            closing(Connection(self._addresses.control, self._keys)) as connection,
            repeating(partial(self._read_status, connection), _STATUS_SECONDS),  # so the avatar never waits for it
        ):
            while task.seconds < end and not self.cancelled.is_set():
                command = effector.receive(0.15)
                if command is None or self._status is None:
                    continue
                _require_limbs({limb: len(vector) for limb, vector in command.delta.items()}, task.limbs)
                task.hear(self._status)
                task.obey(command)
                effector.send_feedback(**task.feedback())
                watch(task)

    def _read_status(self, connection: Connection) -> None:
        with suppress(NoAnswer, BadInput):
            self._status = Status.model_validate(connection.request("status", timeout=1))


def _require_limbs(daemons: dict[str, int], own: dict[str, int]) -> None:
    if daemons != own:
        raise BadInput(f"The daemon has the limbs {daemons}, but this task has {own}. Give both one settings file.")
