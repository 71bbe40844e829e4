"""Taking in feedback, from ZeroMQ and optionally from LSL."""

import math
from collections import Counter
from typing import Any

import structlog
import zmq

from bci_rt.arrays import Array
from bci_rt.decoding.values import Label
from bci_rt.effector import wire
from bci_rt.effector.messages import Feedback, parse
from bci_rt.effector.sockets import Server
from bci_rt.service.link import Link
from bci_rt.settings import IDLE, Settings
from bci_rt.sources.live import SourceUnavailable
from bci_rt.sources.lsl import LslStream, only_stream, search

FRESH_SECONDS = 0.3
MAX_PER_PASS = 64  # messages; the application process makes at least 50 passes a second
_COMPLAINT_SECONDS = 10
_log = structlog.get_logger()


class Listener:
    """Knows what the user is trying to do. Feedback is aged from its arrival, so no clocks need agree."""

    def __init__(self, server: Server, settings: Settings, now: float) -> None:
        self._socket = server.bind(zmq.PULL, settings.effector.feedback, "effector.feedback")
        self._settings, self._limbs = settings, settings.task.limbs
        self._link = Link(self._open_lsl, patience=5) if settings.effector.lsl_feedback else None
        self._label: Label | None = None
        self._arrived = self._complained = -math.inf
        self._emptied = now
        self.newest: Feedback | None = None
        self.counts: Counter[str] = Counter(accepted=0, malformed=0, late=0)

    def label(self, now: float) -> Label | None:
        return self._label if self.age(now) <= FRESH_SECONDS else None

    def age(self, now: float) -> float:
        return now - self._arrived

    def problem(self) -> str | None:
        return self._link.problem if self._link else None

    def listen(self, now: float) -> Feedback | None:
        """Read what waits, with bounded work. Return the newest feedback, if any came and is fresh."""
        messages: list[Any] = []
        while len(messages) < MAX_PER_PASS and self._socket.poll(0):
            messages.append(self._socket.recv_multipart())
        # A message may have waited for as long as the queue has not been empty: in a flood, or a stall.
        waited_since = self._emptied
        if len(messages) < MAX_PER_PASS:
            self._emptied = now
        if self._link:
            self._link.accept()
            if chunk := self._link.read(0):
                messages.append(chunk[0][-1])
        if messages and now - waited_since > FRESH_SECONDS:
            self._complain("late", len(messages), "it waited behind too many other messages", now)
            return None
        fresh = None
        for message in messages:
            try:
                feedback = parse(Feedback, wire.decode(message) if isinstance(message, list) else self._row(message))
                self._label, self._arrived = feedback.label(self._limbs), waited_since
                self.newest = fresh = feedback
                self.counts["accepted"] += 1
            except wire.Malformed as error:
                self._complain("malformed", 1, str(error), now)
        return fresh

    def _complain(self, kind: str, count: int, why: str, now: float) -> None:
        self.counts[kind] += count
        if now - self._complained > _COMPLAINT_SECONDS:
            self._complained = now
            _log.warning("feedback dropped", why=why, **self.counts)

    def _open_lsl(self) -> LslStream:
        scope, name = self._settings.source.scope, self._settings.effector.lsl_feedback
        stream = LslStream(only_stream(search(scope), name, "effector.lsl_feedback"), scope)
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
