"""The client for an avatar or exoskeleton, with the dead-man rule built in."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import zmq
from pydantic import TypeAdapter, ValidationError

from bci_rt.clock import uptime
from bci_rt.effector import wire
from bci_rt.effector.sockets import connect
from bci_rt.errors import BadInput, suggestion
from bci_rt.model.values import Command

_COMMAND = TypeAdapter(Command)
_DRIFT = 0.001  # the largest drift between our clock and the daemon's, in seconds per second
_STEADY_SECONDS, _ACCEPT_DELAY_SECONDS = 0.15, 2.0
Vectors = Sequence[float] | Mapping[str, Sequence[float]]


class UnknownLimb(BadInput, KeyError):
    """A limb that is not in the daemon's task."""


class Effector:
    """Receives fresh commands only, and sends feedback.

    Drive an effector either by increments, with `delta`, or by speed, with `velocity`. Both give zero
    unless the daemon is active and its command is younger than the command's `ttl_ms`, and `reason` then says why.
    With `live_only`, commands from a rehearsal or a replay move nothing: set it for anything with motors.
    """

    def __init__(
        self,
        commands: str = wire.COMMANDS,
        feedback: str = wire.FEEDBACK,
        keys: str | Path | None = None,
        clock: Callable[[], float] = uptime,
        *,
        live_only: bool = False,
    ) -> None:
        # Both sockets keep only the newest message, and feedback is not queued for an absent daemon.
        self._commands = connect(zmq.SUB, commands, keys, conflate=True, subscribe=b"")
        self._feedback = connect(zmq.PUSH, feedback, keys, conflate=True, immediate=True)
        self._clock = clock
        self._live_only = live_only
        self._session: str | None = None
        self._quickest = math.inf  # transit time
        self._received_at = 0.0
        self._expires = -math.inf
        self._step = math.inf
        self._newest: Command | None = None
        self._unread: dict[str, list[float]] = {}  # increments of the newest command that `delta` has yet to give
        self._switches: dict[str, bool] = {}  # what each switch was last told to be, in any session
        self._seen_on: set[str] = set()  # the switches that this session has shown to be true
        self._told: set[str] = set()  # those that the newest command sets
        self._late_since: float | None = None  # since when all commands have been about equally late
        self._late_transit = 0.0  # of the first of those
        self._refusal = "no command has come from the daemon"

    @property
    def reason(self) -> str:
        """Why the effector should be still now, going by what has been received. Empty if it may move."""
        if self._newest is None or self._clock() >= self._expires:
            return self._refusal
        return self._newest.reason

    @property
    def switches(self) -> list[str]:
        """The names of the daemon's switches, once a command has come."""
        return list(self._newest.switches) if self._newest else []

    def receive(self, timeout: float = 0.3) -> Command | None:
        """Return the next fresh command, or None after `timeout` seconds. No command is returned twice."""
        deadline = time.monotonic() + timeout
        while self._commands.poll(math.ceil(1000 * max(0.0, deadline - time.monotonic()))):
            self._expires = -math.inf  # any message ends the command before it, since it may be a stop
            try:
                if command := self._accept(wire.decode(self._commands.recv_multipart(), max_bytes=1 << 20)):
                    return command
            except (wire.Malformed, ValidationError, KeyError, TypeError):
                self._refusal = "the last command could not be read"
            if time.monotonic() >= deadline:
                break
        return None

    def delta(self, limb: str, dimensions: int, timeout: float = 0.3) -> list[float]:
        """Return a limb's increment, once for each command, and wait for the next if it has been given.

        Call it for every limb in turn: the first call waits, and the others get their parts of the same command.
        """
        if limb not in self._unread or self._clock() >= self._expires:
            command = self.receive(timeout)
            if command is None:
                return [0.0] * dimensions
            _increment(command, limb, dimensions)
            self._unread = dict(command.delta)
        assert self._newest is not None
        del self._unread[limb]
        return _increment(self._newest, limb, dimensions)

    def velocity(self, limb: str, dimensions: int) -> list[float]:
        """Return the speed, in units a second, at which a limb should be moving now. Never waits."""
        self.receive(0)
        if self._newest is None or self._clock() >= self._expires:
            return [0.0] * dimensions
        return [increment / self._step for increment in _increment(self._newest, limb, dimensions)]

    def switch(self, name: str, present: bool) -> bool:
        """Return what a switch should be, given what it is at `present`. Never waits, and reads no new command.

        Only an attempt or the operator's release changes it. No hold, stop, silence or restart of the daemon does.
        """
        if self._newest and name not in self.switches:
            raise UnknownLimb(f"The daemon has no switch {name}. {suggestion(name, self.switches)}")
        return self._switches[name] if name in self._told and self._clock() < self._expires else present

    def send_feedback(self, state: str, position: Vectors = (), target: Vectors = (), **more: Any) -> None:
        """Say what the user is trying to do. Send it at least every 300 ms while the model should learn."""
        fields = {"state": state, "position": plain_vectors(position), "target": plain_vectors(target), **more}
        with suppress(zmq.Again):
            self._feedback.send(wire.encode(fields), zmq.NOBLOCK)

    def _accept(self, fields: dict[str, Any]) -> Command | None:
        """A command's age is its transit time less the quickest transit, so the two clocks need not agree."""
        command = _COMMAND.validate_python(fields)
        now = self._clock()
        transit = now - fields["sent"]
        known = fields["session"] == self._session
        self._quickest = min(transit, self._quickest + _DRIFT * (now - self._received_at)) if known else transit
        self._follow_clock_pause(transit, now)
        self._session, self._received_at = fields["session"], now
        self._seen_on = (self._seen_on if known else set()) | {name for name, on in command.switches.items() if on}
        expires = now - (transit - self._quickest) + fields["ttl_ms"] / 1000
        finite = all(math.isfinite(entry) for vector in command.delta.values() for entry in vector)
        if not known or not finite or now >= expires:  # a session's first command has no age yet
            self._refusal = "commands come too late" if known and finite else "no usable command has come yet"
            return None
        if self._live_only and command.origin != "live":
            command.status = "hold"
            command.reason = f"the commands are not live: {command.origin or 'of unknown origin'}"
            command.switches, command.released = dict.fromkeys(command.switches, False), []
        self._follow_switches(command)
        if command.status != "active":
            command.delta = {limb: [0.0] * len(vector) for limb, vector in command.delta.items()}
        self._newest, self._expires, self._step = command, expires, fields["step_ms"] / 1000
        self._unread, self._refusal = {}, "the daemon has gone silent"
        return command

    def _follow_switches(self, command: Command) -> None:
        """A new session starts with every switch false. That is no order to let go."""
        may_change = {*command.released, *(self._seen_on if command.status == "active" else ())}
        self._told = may_change & command.switches.keys()
        self._switches |= {name: command.switches[name] for name in self._told}
        command.switches = {name: self._switches.get(name, on) for name, on in command.switches.items()}

    def _follow_clock_pause(self, transit: float, now: float) -> None:
        """A backlog drains at once. Commands that stay equally late show that the daemon's clock has paused."""
        if transit - self._quickest <= _STEADY_SECONDS:
            self._late_since = None
        elif self._late_since is None or abs(transit - self._late_transit) > _STEADY_SECONDS:
            self._late_since, self._late_transit = now, transit
        elif now - self._late_since >= _ACCEPT_DELAY_SECONDS:
            self._quickest = min(transit, self._late_transit)
            self._late_since = None

    def close(self) -> None:
        self._commands.close()
        self._feedback.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _increment(command: Command, limb: str, dimensions: int) -> list[float]:
    if limb not in command.delta:
        raise UnknownLimb(f"The daemon drives no limb {limb}. {suggestion(limb, command.delta)}")
    if (size := len(command.delta[limb])) != dimensions:
        raise BadInput(f"{limb} has {size} dimensions, not {dimensions}. Ask for {size}, or change task.limbs.")
    return command.delta[limb]


def plain_vectors(vectors: Vectors) -> Any:
    if isinstance(vectors, Mapping):
        return {limb: plain_vectors(vector) for limb, vector in vectors.items()}
    return [float(entry) for entry in vectors]
