"""Taking in feedback, from ZeroMQ and optionally from LSL."""

import math
import socket
from collections import Counter
from contextlib import suppress
from typing import Any

import structlog
import zmq

from bci_rt.arrays import Array
from bci_rt.effector import wire
from bci_rt.effector.messages import FRESH_SECONDS, NO_INTENT, Feedback, Intent, parse
from bci_rt.effector.sockets import Server
from bci_rt.effector.status import FeedbackStatus
from bci_rt.errors import listing
from bci_rt.model.values import Label
from bci_rt.service.link import Link
from bci_rt.settings import IDLE, Settings
from bci_rt.sources.live import SourceUnavailable
from bci_rt.sources.lsl import LslStream, absence, only_stream, search

MAX_PER_PASS = 64  # messages; the application process makes at least 50 passes a second
_MAX_DROPPED_PER_PASS = 4096  # late ones are not parsed, so this takes a few milliseconds
_COMPLAINT_SECONDS = 10
_TOGETHER_SECONDS = 1.0  # two programs that both send within this time send at once
_log = structlog.get_logger()


class Listener:
    """Knows what the user is trying to do. Feedback is aged from its arrival, so no clocks need agree."""

    def __init__(self, server: Server, settings: Settings, now: float) -> None:
        self._socket = server.inbox(settings.effector.feedback, "effector.feedback")
        self._settings, self._limbs = settings, settings.task.limbs
        self._link = Link(self._open_lsl, patience=5, may_rest=True) if settings.effector.lsl_feedback else None
        self._intent = NO_INTENT
        self._arrived = self._complained = -math.inf
        self._emptied = now
        self.newest: Feedback | None = None
        self.counts: Counter[str] = Counter(accepted=0, malformed=0, late=0, contested=0)
        self._senders = _Senders()

    def intent(self, now: float) -> Intent:
        return self._intent if self._is_valid(now) else NO_INTENT

    def cue(self, now: float) -> Label | None:
        """Return what the task asks of the user. A simulated user follows it, even where it is no label."""
        if self.newest and self.newest.learn and self._is_valid(now):
            with suppress(wire.Malformed):  # the phase "use" needs no target
                return self.newest.label(self._limbs)
        return None

    def status(self, now: float) -> FeedbackStatus:
        return FeedbackStatus(
            **self.counts,
            age_ms=1000 * (now - self._arrived) if self.newest else None,
            problem=self._senders.problem(now) or (self._link.problem if self._link else None),
            newest=self.newest.model_dump() if self.newest else None,
        )

    def listen(self, now: float, in_use: bool = False) -> Feedback | None:
        """Read what waits, with bounded work. Return the newest feedback, if any came and is fresh."""
        # A message may have waited for as long as the queue has not been empty: in a flood, or a stall.
        waited_since = self._emptied
        late = now - waited_since > FRESH_SECONDS
        messages: list[Any] = []
        try:
            while len(messages) < (_MAX_DROPPED_PER_PASS if late else MAX_PER_PASS):
                if late:
                    messages.append(self._socket.recv(zmq.NOBLOCK))
                else:
                    messages.append(self._socket.recv_multipart(zmq.NOBLOCK, copy=False))
        except zmq.Again:
            self._emptied = now
        if self._link:
            self._link.accept()
            if chunk := self._link.read(0):
                messages.append(chunk[0][-1])
        if messages and late:
            self._complain("late", len(messages), "it waited behind too many other messages", now)
            return None
        fresh = None
        for message in messages:
            try:
                feedback, sender = self._read(message)
                intent = feedback.read(self._limbs, in_use)
            except wire.Malformed as error:
                self._complain("malformed", 1, str(error), now)
                continue
            self._senders.hear(sender, now)
            self._intent, self._arrived, self.newest, fresh = intent, waited_since, feedback, feedback
            if problem := self._senders.problem(now):
                self._complain("contested", 1, problem, now)
            else:
                self.counts["accepted"] += 1
        return fresh

    def _is_valid(self, now: float) -> bool:
        return now - self._arrived <= FRESH_SECONDS and not self._senders.problem(now)

    def _read(self, message: list[zmq.Frame] | Array) -> tuple[Feedback, str]:
        """Return the feedback, and who sent it."""
        if isinstance(message, list):
            return parse(Feedback, wire.decode([frame.bytes for frame in message])), _sender_of(message[0])
        return parse(Feedback, self._row(message)), "LSL"

    def _complain(self, kind: str, count: int, why: str, now: float) -> None:
        self.counts[kind] += count
        if now - self._complained > _COMPLAINT_SECONDS:
            self._complained = now
            _log.warning("feedback dropped", why=why, **self.counts)

    def _open_lsl(self) -> LslStream:
        scope, name = self._settings.source.scope, self._settings.effector.lsl_feedback
        info = only_stream(search(scope), name, "effector.lsl_feedback")
        stream = LslStream(info, scope, absence(info, scope))
        if len(stream.channels) != (expected := 1 + 2 * sum(self._limbs.values())):
            raise SourceUnavailable(f"the stream {name} has {len(stream.channels)} channels, not {expected}")
        return stream

    def _row(self, row: Array) -> dict[str, Any]:
        """Read an LSL sample: the state's number (0 is idle), every limb's position, every limb's target."""
        states, numbers = (IDLE, *self._limbs), iter(row.astype(float).tolist())
        if (state := next(numbers)) not in range(len(states)):
            raise wire.Malformed(f"the first channel must be a state's number, 0 to {len(states) - 1}")
        position, target = (
            {limb: [next(numbers) for _ in range(size)] for limb, size in self._limbs.items()} for _ in range(2)
        )
        return {"state": states[int(state)], "position": position, "target": target}


def _sender_of(frame: zmq.Frame) -> str:
    """Name the connection that a message came by."""
    try:
        descriptor = int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:
        return "an unknown program"
    with suppress(OSError, ValueError), socket.socket(fileno=socket.dup(descriptor)) as connection:
        host, port, *_ = connection.getpeername()
        return f"{host}:{port}"
    return f"connection {descriptor}"


class _Senders:
    """Notices two programs that send at once. If one only follows another, it has been restarted."""

    def __init__(self) -> None:
        self._heard: dict[str, float] = {}
        self._last, self._contested_at = "", -math.inf

    def hear(self, sender: str, now: float) -> None:
        self._heard = {name: when for name, when in self._heard.items() if now - when < _TOGETHER_SECONDS}
        if sender != self._last and sender in self._heard:
            self._contested_at = now
        self._heard[sender], self._last = now, sender

    def problem(self, now: float) -> str | None:
        if now - self._contested_at >= _TOGETHER_SECONDS or len(self._heard) < 2:
            return None
        return f"{len(self._heard)} programs send feedback ({listing(sorted(self._heard))}), so nothing is learned"
