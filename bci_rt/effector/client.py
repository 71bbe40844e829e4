"""The client for an avatar or exoskeleton, with the dead-man rule built in."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import zmq
from pydantic import TypeAdapter, ValidationError

from bci_rt.decoding.values import Command
from bci_rt.effector import wire
from bci_rt.effector.sockets import connect

_COMMAND = TypeAdapter(Command)
_DRIFT = 0.001  # the most that our clock and the daemon's drift apart
Vectors = Sequence[float] | Mapping[str, Sequence[float]]


class Effector:
    """Receives fresh commands only, and sends feedback.

    Drive an effector either by increments, with `delta`, or by speed, with `velocity`. Both give zero
    unless the daemon is active and its command is younger than the command's `ttl_ms`.
    """

    def __init__(
        self,
        commands: str = wire.COMMANDS,
        feedback: str = wire.FEEDBACK,
        keys: str | Path | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        # Both sockets keep only the newest message, and feedback is not queued for an absent daemon.
        self._commands = connect(zmq.SUB, commands, keys, conflate=True, subscribe=b"")
        self._feedback = connect(zmq.PUSH, feedback, keys, conflate=True, immediate=True)
        self._clock = clock
        self._session: str | None = None
        self._quickest, self._heard = math.inf, 0.0
        self._expires, self._step = -math.inf, math.inf
        self._newest: Command | None = None

    def receive(self, timeout: float = 0.3) -> Command | None:
        """Return the next fresh command, or None after `timeout` seconds. No command is returned twice."""
        deadline = time.monotonic() + timeout
        while self._commands.poll(math.ceil(1000 * max(0.0, deadline - time.monotonic()))):
            with suppress(wire.Malformed, ValidationError, KeyError, TypeError):
                if command := self._accept(wire.decode(self._commands.recv_multipart(), max_bytes=1 << 20)):
                    return command
            if time.monotonic() >= deadline:
                break
        return None

    def delta(self, limb: str, dimensions: int, timeout: float = 0.3) -> list[float]:
        """Wait for the next command, and return one limb's increment. With several limbs, use `receive`."""
        command = self.receive(timeout)
        return command.delta[limb] if command else [0.0] * dimensions

    def velocity(self, limb: str, dimensions: int) -> list[float]:
        """Return the speed, in units a second, at which a limb should be moving now. Never waits."""
        self.receive(0)
        if self._newest is None or self._clock() >= self._expires:
            return [0.0] * dimensions
        return [increment / self._step for increment in self._newest.delta[limb]]

    def send_feedback(self, state: str, position: Vectors = (), target: Vectors = (), **more: Any) -> None:
        """Say what the user is trying to do. Send it at least every 300 ms while the model should learn."""
        fields = {"state": state, "position": _plain(position), "target": _plain(target), **more}
        with suppress(zmq.Again):
            self._feedback.send(wire.encode(fields), zmq.NOBLOCK)

    def _accept(self, fields: dict[str, Any]) -> Command | None:
        """Age a command by how much slower it came than the quickest, so the clocks need not agree."""
        command, now = _COMMAND.validate_python(fields), self._clock()
        transit, known = now - fields["sent"], fields["session"] == self._session
        self._quickest = min(transit, self._quickest + _DRIFT * (now - self._heard)) if known else transit
        self._session, self._heard = fields["session"], now
        expires = now - (transit - self._quickest) + fields["ttl_ms"] / 1000
        finite = all(math.isfinite(entry) for vector in command.delta.values() for entry in vector)
        if not known or not finite or now >= expires:  # a session's first command has no age yet
            return None
        if command.status != "active":
            command.delta = {limb: [0.0] * len(vector) for limb, vector in command.delta.items()}
        self._newest, self._expires, self._step = command, expires, fields["step_ms"] / 1000
        return command

    def close(self) -> None:
        self._commands.close()
        self._feedback.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _plain(vectors: Vectors) -> Any:
    if isinstance(vectors, Mapping):
        return {limb: _plain(vector) for limb, vector in vectors.items()}
    return [float(entry) for entry in vectors]
