"""Sending commands."""

import time
from dataclasses import fields
from typing import Any

import zmq

from bci_rt.effector import wire
from bci_rt.effector.sockets import Server
from bci_rt.lsl import load_lsl
from bci_rt.model.values import Command
from bci_rt.settings import Settings, switches_among

_FIELDS = [field.name for field in fields(Command)]


def as_fields(command: Command) -> dict[str, Any]:
    return {name: getattr(command, name) for name in _FIELDS}


def axis_labels(limbs: dict[str, int]) -> list[str]:
    return [f"{limb}_{axis}" for limb, size in limbs.items() for axis in range(1, size + 1)]


class Publisher:
    """Publishes each command over ZeroMQ, and over LSL if asked. It never waits for a subscriber."""

    def __init__(self, server: Server, settings: Settings, session: str, limbs: dict[str, int]) -> None:
        self._socket = server.bind(zmq.PUB, settings.effector.commands, "effector.commands")
        self._constants = {"session": session, "ttl_ms": settings.safety.ttl_ms}
        self._limbs, self._outlet = limbs, None
        if name := settings.effector.lsl_commands:
            pylsl, labels = load_lsl(settings.source.scope), [*axis_labels(limbs), "active", *switches_among(limbs)]
            info = pylsl.StreamInfo(name, "Control", len(labels), pylsl.IRREGULAR_RATE, "double64", session)
            info.set_channel_labels(labels)
            self._outlet = pylsl.StreamOutlet(info, max_buffered=1)

    def send(self, command: Command, step_ms: int) -> None:
        extra = {"sent": time.monotonic(), "step_ms": step_ms}
        self._socket.send(wire.encode(self._constants | as_fields(command) | extra))
        if self._outlet:
            increments = [entry for limb in self._limbs for entry in command.delta[limb]]
            self._outlet.push_sample(
                [*increments, float(command.status == "active"), *map(float, command.switches.values())]
            )
